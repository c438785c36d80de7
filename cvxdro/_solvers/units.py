"""The problem's own scale, so that nothing depends on the units of the data.

The objective fixes the size of a multiplier on each row that touches it. Those rows fix the size of the dual
equations of further unknowns, and so on outwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.problem import Rows

_EVEN_SHARE = 0.02  # rows without mass count this much in total, so that no column's size is taken for zero


@dataclass(frozen=True)
class Units:
    objective: float  # the size of the terms that add up to the objective
    flow: Array  # for each unknown, the size of the terms of its dual equation
    multiplier: Array  # for each fixed row, the size of its multiplier if it binds
    loss: Array  # for each term, the size of its loss


def measure_units(
    layout: Layout, rows: Sequence[Rows], mass: Sequence[Array], x: Array, least: float = 0
) -> Units:
    """Units at the point x, given each term's rows and their multipliers. `least` bounds `objective` below."""
    problem, count = layout.problem, len(layout.problem.b)
    host = layout.host
    entries = [(host.row, host.col, np.abs(host.data))]
    flow, loss = np.abs(problem.c), np.zeros(len(rows))
    for k, (slot, held, y) in enumerate(zip(layout.slots, rows, mass, strict=True)):
        share = _EVEN_SHARE / len(held) / held.stretch + (y / y.sum() if y.any() else 0)
        share /= max(share.sum(), _EVEN_SHARE)
        decides = slot.present < slot.term.loss.size
        slopes, columns = share @ np.abs(held.coefficients[:, slot.present[decides]]), slot.columns[decides]
        loss[k] = share @ np.abs(held.constant) + slopes @ np.abs(x[columns])
        # The whole term acts as one more row, between its epigraph variable and the loss's.
        entries.append(
            (np.full(len(columns) + 1, count + k), np.r_[slot.term.epigraph, columns], np.r_[1.0, slopes])
        )
        np.add.at(flow, columns, abs(problem.c[slot.term.epigraph]) * slopes)
    row, column, size = (np.concatenate(part) for part in zip(*entries, strict=True))
    row, column, size = row[size > 0], column[size > 0], size[size > 0]
    known = np.r_[np.zeros(count), [abs(problem.c[term.epigraph]) for term in problem.terms]]
    curvature = np.zeros(len(x)) if problem.P is None else problem.P.diagonal()
    missed = np.r_[np.abs(problem.b[: problem.zero]), np.maximum(-problem.b[problem.zero :], 0)]  # by x = 0

    objective = float(curvature @ x**2) or 1.0
    for _ in range(
        8 if curvature.any() else 1
    ):  # a quadratic's slope and the objective's size set each other
        total, multiplier = _spread(row, column, size, flow + np.sqrt(curvature * objective), known.copy())
        parts = np.abs(problem.c) @ np.abs(x) + curvature @ x**2 + multiplier[count:] @ loss
        given = (multiplier[:count] * np.abs(problem.b))[problem.b != 0]
        objective = max(parts, (multiplier[:count] * missed).max(initial=0), least)
        objective = float(objective or (np.median(given) if len(given) else 1.0))

    flows, multipliers = np.r_[total, np.zeros(layout.size - len(x))], np.zeros(len(layout.rhs))
    multipliers[:count] = multiplier[:count]
    for slot, weight in zip(layout.slots, multiplier[count:], strict=True):
        bounds = np.abs([slot.term.ambiguity.lower, slot.term.ambiguity.upper])
        flows[slot.multipliers] = weight * bounds.max(
            0, initial=1.0, where=bounds < np.inf
        )  # usage is about 1
        flows[slot.magnitudes] = multipliers[slot.rows] = weight
        multipliers[slot.rows][1 : 1 + len(slot.signed)] = flows[slot.signed]
        flows[slot.levels] = weight * slot.term.ambiguity.weights
    return Units(objective, flows, multipliers, np.where(loss > 0, loss, objective / multiplier[count:]))


def _spread(
    row: Indices, column: Indices, size: Array, flow: Array, multiplier: Array
) -> tuple[Array, Array]:
    """Fill the zeros of `flow` and `multiplier` so that ``multiplier[row] * size`` is about ``flow[column]``."""
    while (pending := multiplier[row] == 0).any():
        reached = pending & (flow[column] > 0)
        if not reached.any():  # a part of the problem that the objective does not touch
            flow[column[pending]] = 1.0
            continue
        count = np.bincount(row[reached], minlength=len(multiplier))
        logs = np.bincount(row[reached], np.log(flow[column[reached]] / size[reached]), len(multiplier))
        multiplier[count > 0] = np.exp(logs[count > 0] / count[count > 0])
        opened = flow[column] == 0
        np.maximum.at(flow, column[opened], multiplier[row[opened]] * size[opened])
    return np.where(flow > 0, flow, 1.0), np.where(multiplier > 0, multiplier, 1.0)
