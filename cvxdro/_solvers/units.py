"""The problem's own scale, so that nothing depends on the units of the data.

The objective fixes the size of a multiplier on each row that touches it. Those rows fix the size of the dual
equations of further unknowns, and so on outwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Rows
from cvxdro._solvers.layout import Layout, Slot
from cvxdro._sparse import row_numbers
from cvxdro._tolerances import CANCELLATION, NEGLIGIBLE_VALUE, TINY

_EVEN_SHARE = 0.02  # rows without mass count this much in total, so that no column's size is taken for zero
_OUTLIER = 30.0  # and none of them as more than this many times a usual row
_NEGLIGIBLE = 30.0  # a row's tiny entries raise its multiplier to at most this many times what its largest asks for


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
        return float(min(ordinary, (abs(value) + error) / (NEGLIGIBLE_VALUE * first_scale)))


def measure_units(layout: Layout, rows: Sequence[Rows], mass: Sequence[Array], x: Array, least: float = 0) -> Units:
    """Units at the point x, given each term's rows and their multipliers. `least` bounds `objective` below."""
    problem, count, host = layout.base, len(layout.base.b), layout.host_sizes
    entries = [(layout.leader[row_numbers(host)], host.indices, host.data)]
    flow, loss, binding = np.abs(problem.c), np.zeros(len(rows)), np.zeros(len(rows))
    for k, (slot, held, y) in enumerate(zip(layout.slots, rows, mass, strict=True)):
        columns, slopes, loss[k], binding[k] = _term_sizes(slot, held, y, x)
        conic = slot.multipliers[slot.term.plans.conic]  # their usage is about 1
        columns, slopes = np.append(columns, conic), np.append(slopes, np.ones(len(conic)))
        # The whole term acts as one more row, between its epigraph variable and the loss's.
        entries.append(
            (np.full(len(columns) + 1, count + k), np.append(slot.term.epigraph, columns), np.append(1.0, slopes))
        )
        np.add.at(flow, columns, abs(problem.c[slot.term.epigraph]) * slopes)
    row, column, size = (np.concatenate(part) for part in zip(*entries, strict=True))
    row, column, size = row[size > 0], column[size > 0], size[size > 0]
    epigraphs = [slot.term.epigraph for slot in layout.slots]
    known = np.concatenate([np.zeros(count), np.abs(problem.c[epigraphs])])
    curvature = np.zeros(len(x)) if problem.P is None else problem.P.diagonal()
    missed = np.where(np.arange(count) < problem.cones.zero, np.abs(problem.b), -problem.b)  # by x = 0
    own = np.abs(problem.c) @ np.abs(x) + curvature @ x**2

    objective = float(curvature @ x**2) or 1.0
    # A quadratic's slope and the objective's size set each other.
    for _ in range(8 if curvature.any() else 1):
        total, multiplier = _spread(row, column, size, flow + np.sqrt(curvature * objective), known.copy())
        multiplier[:count] = multiplier[layout.leader]
        given = (multiplier[:count] * np.abs(problem.b))[problem.b != 0]
        objective = max(own + multiplier[count:] @ loss, (multiplier[:count] * missed).max(initial=0), least)
        # With no constant anywhere to go by, take the decisions to be of unit size.
        objective = float(
            objective or (np.median(given) if len(given) else np.delete(flow, epigraphs).max(initial=0)) or 1.0
        )

    flows, multipliers = np.zeros(layout.size), np.zeros(len(layout.rhs))
    flows[: len(x)], multipliers[:count] = total, multiplier[:count]
    for slot, weight in zip(layout.slots, multiplier[count:], strict=True):
        bounds = np.abs([slot.term.plans.lower, slot.term.plans.upper])
        flows[slot.multipliers] = weight * bounds.max(0, initial=1.0, where=bounds < np.inf)  # usage is about 1
        flows[slot.magnitudes] = multipliers[slot.rows] = weight
        multipliers[slot.rows][1 : 1 + len(slot.signed)] = flows[slot.signed]
        flows[slot.levels] = weight * slot.term.plans.weights
    loss = np.where(loss > 0, loss, objective / multiplier[count:])
    return Units(objective, float(own + known[count:] @ binding), flows, multipliers, loss)


def _term_sizes(slot: Slot, rows: Rows, mass: Array, x: Array) -> tuple[Indices, Array, float, float]:
    """The entries of x that a loss depends on, its slope in each, its size, and its size on the rows with mass."""
    decides = slot.present < slot.term.loss.size
    columns, slopes = slot.columns[decides], rows.coefficients[:, slot.present[decides]]
    sizes = np.abs(rows.constant) + np.abs(slopes) @ np.abs(x[columns])
    plan, even = mass / (mass.sum() or 1), 1 / rows.stretch
    if sizes.any():
        # A piece that never binds may be as large as it likes, like a big-M. So go by the rows with mass, or
        # else by each sample's highest row, or else by the smaller rows.
        values, highest = (rows.constant + slopes @ x[columns], np.full(len(slot.term.plans.weights), -np.inf))
        np.maximum.at(highest, rows.sample, values)
        usual = (
            plan @ sizes or (sizes * even)[values == highest[rows.sample]].mean() or np.quantile(sizes[sizes > 0], 0.25)
        )
        cap = max(_OUTLIER * usual, 1e-9 * sizes.max())
        even *= cap / np.maximum(sizes, cap)
    share = plan + even / len(rows) * (_EVEN_SHARE if mass.any() else 1)
    return columns, share @ np.abs(slopes), share @ sizes, plan @ sizes


def _spread(row: Indices, column: Indices, size: Array, flow: Array, multiplier: Array) -> tuple[Array, Array]:
    """Fill the zeros of `flow` and `multiplier` so that ``multiplier[row] * size`` is about ``flow[column]``."""
    while (pending := multiplier[row] == 0).any():
        reached = pending & (flow[column] > 0)
        if not reached.any():  # a part of the problem that the objective does not touch
            flow[column[pending]] = 1.0
            continue
        count = np.bincount(row[reached], minlength=len(multiplier))
        logs, least = np.log(flow[column[reached]] / size[reached]), np.full(len(multiplier), np.inf)
        np.minimum.at(least, row[reached], logs)
        mean = np.bincount(row[reached], logs, len(multiplier)) / np.maximum(count, 1)
        multiplier[count > 0] = np.exp(np.minimum(mean, least + np.log(_NEGLIGIBLE)))[count > 0]
        opened = flow[column] == 0
        np.maximum.at(flow, column[opened], multiplier[row[opened]] * size[opened])
    # The slope of a smooth loss can vanish, but the unknown still takes part in its constraints.
    np.maximum.at(flow, column, 1e-3 * multiplier[row] * size)
    return np.where(flow > 0, flow, 1.0), np.where(multiplier > 0, multiplier, 1.0)
