"""Measuring the terms of an objective at the point that a solver returned, and at no other.

An optimal value of zero has no relative error, so it is judged against these. A size from anywhere else would be a
guess, and an exponential loss can be 1e30 times larger a short step away.
"""

from typing import Protocol

import numpy as np

from cvxdro._inputs import Array, Indices, Mask, group_maxima
from cvxdro._judge.verdict import Terms
from cvxdro._problem import ConeProgram

_INFLATED = 1e3  # far out along a flat direction, a loss's terms count as at most so many times its data
_TRACE = 1e-5  # an unknown in a budget is only known up to rounding in that, so it counts as this share of it


class Model(Protocol):
    """The user's problem, as a cone program with an epigraph variable for each worst case."""

    program: ConeProgram
    epigraphs: Indices
    is_nonnegative: bool  # whether CVXPY's rules of signs keep the program's objective from falling below zero

    def added_terms(self, u: Array, wanted: Mask) -> Array:
        """In each `wanted` epigraph's place, the size of the terms that add up to its loss at u."""

    def inner_terms(self, u: Array, wanted: Mask, least: Array | None = None, squared: bool = False) -> Array:
        """The same for the terms that a maximum compares, and if `squared`, those that cancel inside a smooth function.

        Each unknown counts as at least its `least`.
        """


def objective_terms(model: Model, u: Array, y: Array | None) -> Terms:
    """At the unknowns u, with the multipliers y of the model's own rows."""
    program = model.program
    x = u[: len(program.c)]
    curvature = np.zeros(len(x)) if program.P is None else program.P.diagonal()
    weights = np.abs(program.c)  # what a unit of each unknown is worth: its cost, and for a worst case its multiplier
    if y is not None:
        weights[model.epigraphs] = np.abs(program.c + y @ program.A)[model.epigraphs]
    wanted = weights > 0

    missed = (program.cones.violation(program.b) > 0) & (program.b != 0)  # the rows that keep x from zero
    trace = _TRACE * _filling(program, missed, np.abs(program.b))
    most = np.full(len(x), np.inf)
    if not missed.any():
        data = model.inner_terms(0 * x, wanted, squared=True)
        most[data > 0] = _INFLATED * data[data > 0]

    added = weights @ np.maximum(np.abs(x), np.minimum(model.added_terms(x, wanted), most))
    added += curvature @ x**2 / 2 + abs(program.offset)

    inner = weights @ np.maximum(trace, np.minimum(model.inner_terms(x, wanted, trace, squared=True), most))
    is_equality = np.arange(len(program.b)) < program.cones.zero  # CVXPY defines what it squares by these
    inner += curvature @ _filling(program, is_equality, np.abs(program.b) + abs(program.A) @ np.abs(x)) ** 2 / 2
    if y is not None:
        inner += np.abs(program.b * _holds_data(program)) @ program.cones.norms(y)
    return Terms(float(added), float(max(added, inner)))


def _filling(program: ConeProgram, rows: Mask, sizes: Array) -> Array:
    """For each unknown, the least size at which it alone would match one of these rows' sizes, or else zero."""
    chosen = np.flatnonzero(rows & (sizes > 0))
    entries = program.A[chosen].tocoo()
    effect = group_maxima(entries.col, np.abs(entries.data) / sizes[chosen][entries.row], np.zeros(len(program.c)))
    return 1 / np.where(effect > 0, effect, np.inf)


def _holds_data(program: ConeProgram) -> Mask:
    """The rows whose constants are the user's. CVXPY writes a square or an exponential with an arbitrary 1."""
    cones, b = program.cones, program.b
    is_data = np.arange(len(b)) < cones.linear + sum(cones.second_order)
    heads = cones.heads[np.array(cones.second_order, np.intp) > 1]
    is_square = (b[heads] != 0) & (np.abs(b[heads]) == np.abs(b[heads + 1]))
    return is_data & ~np.isin(cones.owner, cones.owner[heads[is_square]])
