"""Questions about a convex set that take a solver: whether a point lies in it, and how far it extends.

The extent along a direction d is the cone program ``max d . v`` over the set. A solver can call that program solved
when it is unbounded, so an answer counts only if its point and its multipliers prove each other optimal.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.certificates import optimality_error
from cvxdro._conic.rescaling import balanced
from cvxdro._conic.solvers import Clarabel, solved
from cvxdro._inputs import Array, group_maxima
from cvxdro._problem import ConeProgram, ConeSolution, ConicSet
from cvxdro._runtime import Clock, current_effort
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING, SOLVER_ACCURACY

_FEW_AXES = 30  # up to here a box around a set is made tight; above, what single rows imply is enough
_PROPAGATION_PASSES = 6
_EXTENT_ACCURACY = 10 * SOLVER_ACCURACY  # to which an extreme point must be proven


def violation(convex: ConicSet, v: Array) -> float:
    """The least amount by which some slack must move for v to lie in the set."""
    slack = convex.b - convex.A @ v
    if not convex.B.shape[1]:
        return float(convex.cones.violation(slack).max(initial=0))
    # Minimise t over shifts s of the slack, with -t <= s <= t. The unknowns are (s, t).
    height = len(slack)
    shifts = sp.eye_array(height, height + 1, format="csr")
    shifted = replace(convex, A=shifts, b=slack)
    bounds = ConicSet.box(np.zeros(height), np.zeros(height))
    bounds = replace(bounds, A=sp.hstack([bounds.A, -np.ones((len(bounds.b), 1))], format="csr"))
    x = solved(ConicSet.intersection([shifted, bounds]).program(np.eye(1, height + 1, height))).x
    return np.inf if x is None else float(x[height])


def extreme_points(convex: ConicSet, directions: Array, origin: Array, room: Array | None = None) -> Array:
    """The set's farthest point along each direction, or NaN where none is proven. `origin` lies near the set."""
    size = len(origin)
    points = np.full(directions.shape, np.nan)
    if not len(convex.b):
        return points
    offsets = convex.offsets_from(origin, np.zeros(size) if room is None else room)
    program = replace(convex, b=offsets).program(np.zeros((1, size)))
    units = balanced(program)
    scaled = units.applied_to(program)
    clock = current_effort().clock
    for k, direction in enumerate(directions * units.columns[:size]):
        clock.check()
        cost = np.zeros(len(program.c))
        cost[:size] = -direction / (np.abs(direction).max() or 1)
        x = _proven_minimiser(replace(scaled, c=cost), clock)
        if x is not None:
            points[k] = origin + (units.columns * x)[:size]
    return points


def _proven_minimiser(program: ConeProgram, clock: Clock) -> Array | None:
    """The solution of a program in balanced units whose largest cost is one, or None if none is proven."""
    solution = Clarabel()(program, SOLVER_ACCURACY / 10, Clock())
    if solution.status == "unbounded":
        return None
    if _is_proven(program, solution):
        return solution.x
    solution = solved(program, clock)  # it tries other units
    return solution.x if _is_proven(program, solution) else None


def _is_proven(program: ConeProgram, solution: ConeSolution) -> bool:
    error, terms = optimality_error(program, solution)
    if error > _EXTENT_ACCURACY * terms + FACTOR_ROUNDING:  # along a flat direction, all the terms vanish
        return False
    assert solution.x is not None and solution.y is not None
    # On a line in the set, a solver may stop at x = 0, where a dual residual of any size adds nothing to the error.
    dual_residual = np.abs(program.c + solution.y @ program.A).max()
    primal_residual = program.cones.violation(program.b - program.A @ solution.x).max()
    size = max(np.abs(solution.x).max(), 1.0)  # the matrix's entries are about one
    return bool(dual_residual <= _EXTENT_ACCURACY and primal_residual <= _EXTENT_ACCURACY * size)


def enclosing_box(convex: ConicSet, origin: Array, room: Array | None = None) -> tuple[Array, Array]:
    """The lower and upper corner of a box around the set. A side that is not proven to be finite is open.

    `origin` lies in the set, with about so much `room` around it.
    """
    size = len(origin)
    sides = _implied_bounds(convex)
    wanted = np.flatnonzero(np.isinf(sides) | (size <= _FEW_AXES))
    directions = np.vstack([-np.eye(size), np.eye(size)])[wanted]
    extents = (extreme_points(convex, directions, origin, room) * directions).sum(1)
    allowance = SOLVER_ACCURACY * np.abs(extents - directions @ origin) + ROUNDING / 100 * np.abs(extents)
    # A side that is zero within its allowance becomes zero, so that the signs of xi are known.
    sides[wanted] = np.fmin(sides[wanted], np.where(np.abs(extents) < allowance, 0, extents + allowance))
    return np.minimum(-sides[:size], sides[size:]), sides[size:]


def _implied_bounds(convex: ConicSet) -> Array:
    """Upper bounds on -v and then on v, by bound propagation: each comes from one row and the bounds so far."""
    cones = convex.cones
    size = convex.A.shape[1]
    # The linear inequalities that the cones imply. In a second-order cone, each entry lies within +- the first.
    identity = sp.eye_array(len(convex.b), format="csr")
    tails = np.setdiff1d(np.arange(cones.linear, cones.linear + sum(cones.second_order)), cones.heads)
    heads = identity[cones.starts[cones.owner[tails]]]
    implied = sp.vstack(
        [identity[: cones.linear], -identity[: cones.zero], heads + identity[tails], heads - identity[tails]]
    )
    rows = sp.csr_array(implied @ sp.hstack([convex.A, convex.B]))
    rows.eliminate_zeros()
    limits = implied @ convex.b
    entries = rows.tocoo()
    width = rows.shape[1]
    side = entries.col + width * (entries.data > 0)  # the bound that each entry gives
    opposite = (side + width) % (2 * width)
    bounds = np.full(2 * width, np.inf)
    for _ in range(_PROPAGATION_PASSES):
        relief = np.abs(entries.data) * bounds[opposite]  # how far below zero each term may fall
        is_endless = np.isinf(relief)
        finite = np.where(is_endless, 0, relief)
        total = np.bincount(entries.row, finite, len(limits))[entries.row]
        # Taking a huge term back out of the total would lose the small ones, so allow for that rounding.
        has_others = np.bincount(entries.row, finite != 0, len(limits))[entries.row] > (finite != 0)
        others = total - finite + np.where(has_others, 2 * np.finfo(float).eps * np.abs(finite), 0)
        others[np.bincount(entries.row, is_endless, len(limits))[entries.row] > is_endless] = np.inf
        bounds = -group_maxima(side, -(limits[entries.row] + others) / np.abs(entries.data), -bounds)
    return bounds.reshape(2, width)[:, :size].ravel()
