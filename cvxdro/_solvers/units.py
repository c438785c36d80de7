"""Estimating the problem's own scale, so that no step or tolerance depends on the units of the data.

At a solution, each unknown's dual equation ``c_j + sum over i of y_i A_ij = 0`` holds. Its `flow` is the size of the
terms in that equation, which is what a unit of the unknown is worth to the objective. So the costs fix the size of a
multiplier on each row that they touch. Those rows fix the flows of further unknowns, and so on outwards, breadth first.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Rows
from cvxdro._solvers.layout import Layout, Slot
from cvxdro._sparse import row_numbers
from cvxdro._tolerances import CANCELLATION, NEGLIGIBLE_VALUE, TINY

_IDLE_SHARE = 0.02  # rows without mass count this much in total, so that no column's size is taken for zero,
_OUTLIER = 30.0  # and none of them as more than this many times a usual row
_TINY_ENTRIES = 30.0  # a row's tiny entries raise its multiplier to at most this many times what its largest asks for
_QUADRATIC_PASSES = 8  # a quadratic's slope and the objective's size set each other, so they are iterated


@dataclass(frozen=True)
class Units:
    objective: float  # the size of the terms that add up to the objective
    binding: float  # the same from the rows with mass alone, which may be zero
    flow: Array  # for each unknown, the size of the terms of its dual equation
    multiplier: Array  # for each fixed row, the size of its multiplier if it binds
    loss: Array  # for each term, the size of its loss

    def relative_gap(self, error: float, value: float, first_scale: float) -> float:
        """The error relative to the value, with the two exceptions that an optimal value of zero needs."""
        ordinary = error / max(abs(value), CANCELLATION * self.binding, TINY)
        near_zero = (abs(value) + error) / (NEGLIGIBLE_VALUE * first_scale)
        return float(min(ordinary, near_zero))


class _LossSizes(NamedTuple):
    columns: Indices  # the entries of x that a loss depends on
    slopes: Array  # its usual slope in each
    size: float
    binding_size: float  # on the rows with mass


def measure_units(layout: Layout, rows: Sequence[Rows], mass: Sequence[Array], x: Array, least: float = 0) -> Units:
    """Units at the point x, given each term's rows and their multipliers. `least` bounds `objective` below."""
    problem = layout.base
    count = len(problem.b)
    epigraphs = [slot.term.epigraph for slot in layout.slots]
    losses = [_loss_sizes(slot, working, y, x) for slot, working, y in zip(layout.slots, rows, mass, strict=True)]
    loss_sizes = np.array([loss.size for loss in losses], float)
    entries, costs = _entries_and_costs(layout, losses)
    known = np.concatenate([np.zeros(count), np.abs(problem.c[epigraphs])])  # a term's multiplier is its cost
    curvature = np.zeros(len(x)) if problem.P is None else problem.P.diagonal()
    violations_at_zero = np.where(np.arange(count) < problem.cones.zero, np.abs(problem.b), -problem.b)
    objective_terms = np.abs(problem.c) @ np.abs(x) + curvature @ x**2

    objective = float(curvature @ x**2) or 1.0
    for _ in range(_QUADRATIC_PASSES if curvature.any() else 1):
        x_flow, multiplier = _propagated(*entries, costs + np.sqrt(curvature * objective), known.copy())
        row_multiplier = multiplier[layout.cone_head]  # a cone's rows share one
        term_multiplier = multiplier[count:]
        cost_of_feasibility = (row_multiplier * violations_at_zero).max(initial=0)
        objective = float(max(objective_terms + term_multiplier @ loss_sizes, cost_of_feasibility, least))
        if not objective:
            # Go by the right-hand sides. With no constant anywhere, take the decisions to be of unit size.
            sides = (row_multiplier * np.abs(problem.b))[problem.b != 0]
            guess = np.median(sides) if len(sides) else np.delete(costs, epigraphs).max(initial=0)
            objective = float(guess) or 1.0

    flow = np.zeros(layout.size)
    flow[: len(x)] = x_flow
    fixed_multiplier = np.zeros(len(layout.rhs))
    fixed_multiplier[:count] = row_multiplier
    for slot, weight in zip(layout.slots, term_multiplier, strict=True):
        bounds = np.abs([slot.term.plans.lower, slot.term.plans.upper])
        flow[slot.multipliers] = weight * bounds.max(0, initial=1.0, where=bounds < np.inf)  # usage is about 1
        flow[slot.magnitudes] = weight
        flow[slot.levels] = weight * slot.term.plans.weights
        fixed_multiplier[slot.rows] = weight
        fixed_multiplier[slot.rows][1 : 1 + len(slot.signed)] = flow[slot.signed]
    binding = float(objective_terms + known[count:] @ np.array([loss.binding_size for loss in losses], float))
    loss_sizes = np.where(loss_sizes > 0, loss_sizes, objective / term_multiplier)
    return Units(objective, binding, flow, fixed_multiplier, loss_sizes)


def _entries_and_costs(layout: Layout, losses: Sequence[_LossSizes]) -> tuple[tuple[Indices, Indices, Array], Array]:
    """The row, column and size of each nonzero entry, and the size of each cost, including that through a loss.

    A cone counts as one row. So does each term, between its epigraph variable and its loss's variables.
    """
    problem, sizes = layout.base, layout.entry_sizes
    entries = [(layout.cone_head[row_numbers(sizes)], sizes.indices, sizes.data)]
    costs = np.abs(problem.c)
    for k, (slot, loss) in enumerate(zip(layout.slots, losses, strict=True)):
        conic = slot.multipliers[slot.term.plans.conic]  # they are among x, and their usage is about 1
        columns = np.append(loss.columns, conic)
        slopes = np.append(loss.slopes, np.ones(len(conic)))
        term_row = np.full(len(columns) + 1, len(problem.b) + k)
        entries.append((term_row, np.append(slot.term.epigraph, columns), np.append(1.0, slopes)))
        np.add.at(costs, columns, abs(problem.c[slot.term.epigraph]) * slopes)
    row, column, size = (np.concatenate(part) for part in zip(*entries, strict=True))
    return (row[size > 0], column[size > 0], size[size > 0]), costs


def _loss_sizes(slot: Slot, rows: Rows, mass: Array, x: Array) -> _LossSizes:
    """Averages over a term's rows, mostly by their mass."""
    is_decision = slot.present < slot.term.loss.size
    columns = slot.columns[is_decision]
    slopes = rows.coefficients[:, slot.present[is_decision]]
    sizes = np.abs(rows.constant) + np.abs(slopes) @ np.abs(x[columns])
    plan = mass / (mass.sum() or 1)
    idle_weights = 1 / rows.stretch
    if sizes.any():
        # A piece that never binds may be as large as it likes, like a big-M. So go by the rows with mass, or
        # else by each sample's highest row, or else by the smaller rows.
        usual = plan @ sizes
        if not usual:
            values = rows.constant + slopes @ x[columns]
            highest = np.full(len(slot.term.plans.weights), -np.inf)
            np.maximum.at(highest, rows.sample, values)
            usual = (sizes * idle_weights)[values == highest[rows.sample]].mean()
        if not usual:
            usual = np.quantile(sizes[sizes > 0], 0.25)
        cap = max(_OUTLIER * usual, 1e-9 * sizes.max())
        idle_weights *= cap / np.maximum(sizes, cap)
    weights = plan + idle_weights / len(rows) * (_IDLE_SHARE if mass.any() else 1)
    return _LossSizes(columns, weights @ np.abs(slopes), weights @ sizes, plan @ sizes)


def _propagated(row: Indices, column: Indices, size: Array, flow: Array, multiplier: Array) -> tuple[Array, Array]:
    """Fill the zeros of `flow` and `multiplier` so that ``multiplier[row] * size`` is about ``flow[column]``."""
    while (pending := multiplier[row] == 0).any():
        reached = pending & (flow[column] > 0)
        if not reached.any():  # a part of the problem that the objective does not touch
            flow[column[pending]] = 1.0
            continue
        # Each entry asks for a multiplier. Its row takes their geometric mean.
        logs = np.log(flow[column[reached]] / size[reached])
        count = np.bincount(row[reached], minlength=len(multiplier))
        mean = np.bincount(row[reached], logs, len(multiplier)) / np.maximum(count, 1)
        least = np.full(len(multiplier), np.inf)
        np.minimum.at(least, row[reached], logs)
        multiplier[count > 0] = np.exp(np.minimum(mean, least + np.log(_TINY_ENTRIES)))[count > 0]
        is_new = flow[column] == 0
        np.maximum.at(flow, column[is_new], multiplier[row[is_new]] * size[is_new])
    # The slope of a smooth loss can vanish, but the unknown still takes part in its constraints.
    np.maximum.at(flow, column, 1e-3 * multiplier[row] * size)
    return np.where(flow > 0, flow, 1.0), np.where(multiplier > 0, multiplier, 1.0)
