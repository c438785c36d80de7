"""Questions about a convex set that take a solver."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.rescaling import balanced
from cvxdro._conic.solvers import Clarabel, solved
from cvxdro._inputs import Array, group_maxima
from cvxdro._problem import ConicSet
from cvxdro._runtime import Clock

_FEW_AXES = 30  # up to here a box around a set is made tight; above, what single rows imply is enough
_PASSES = 6
_ROUNDING = 1e-8
_ENDLESS = 1e8  # in balanced units. A solver sees no ray in a set such as the inside of a parabola.


def violation(convex: ConicSet, v: Array) -> float:
    """The least amount by which some slack must move for v to lie in the set."""
    slack = convex.b - convex.A @ v
    if not convex.B.shape[1]:
        return float(convex.cones.violation(slack).max(initial=0))
    every = sp.eye_array(len(slack), format="csr")
    unknowns = sp.hstack([every, sp.csr_array((len(slack), 1))], format="csr")
    shifted = replace(convex, A=unknowns, b=slack)
    bounds = ConicSet.box(np.zeros(len(slack)), np.zeros(len(slack)))
    bounds = replace(bounds, A=sp.hstack([bounds.A, -np.ones((len(bounds.b), 1))], format="csr"))
    x = solved(ConicSet.intersection([shifted, bounds]).program(np.eye(1, len(slack) + 1, len(slack)))).x
    return np.inf if x is None else float(x[len(slack)])


def extreme_points(convex: ConicSet, directions: Array, origin: Array, room: Array | None = None) -> Array:
    """The set's farthest point along each direction, or NaN where there is none. `origin` lies near the set."""
    size, points = len(origin), np.full(directions.shape, np.nan)
    offsets = convex.offsets_from(origin, 0 * origin if room is None else room)
    program = replace(convex, b=offsets).program(np.zeros((1, size)))
    units = balanced(program)
    scaled = units.applied_to(program)
    for k, direction in enumerate(directions * units.columns[:size]):
        cost = np.append(-direction / (np.abs(direction).max() or 1), np.zeros(len(program.c) - size))
        found = Clarabel()(replace(scaled, c=cost), _ROUNDING / 10, Clock())
        if found.x is not None and found.status.startswith("optimal") and np.abs(found.x[:size]).max() < _ENDLESS:
            is_sound = found.status == "optimal" or np.abs(found.x[:size]).max() < _ENDLESS**0.5
            points[k] = origin + (units.columns * found.x)[:size] if is_sound else np.nan
    return points


def enclosing_box(convex: ConicSet, origin: Array, room: Array | None = None) -> tuple[Array, Array]:
    """Its lower and upper corner. `origin` lies in the set, with about so much `room` around it."""
    size, sides = len(origin), _implied_bounds(convex)
    wanted = np.flatnonzero(np.isinf(sides) | (size <= _FEW_AXES))
    directions = np.vstack([-np.eye(size), np.eye(size)])[wanted]
    found = (extreme_points(convex, directions, origin, room) * directions).sum(1)
    allowance = _ROUNDING * np.abs(found - directions @ origin) + 1e-14 * np.abs(found)
    sides[wanted] = np.fmin(sides[wanted], np.where(np.abs(found) < allowance, 0, found + allowance))
    return np.minimum(-sides[:size], sides[size:]), sides[size:]


def _implied_bounds(convex: ConicSet) -> Array:
    """Upper bounds on -v and then on v, each from one row and the bounds so far."""
    cones, size = convex.cones, convex.A.shape[1]
    every = sp.eye_array(len(convex.b), format="csr")
    tails = np.setdiff1d(np.arange(cones.linear, cones.linear + sum(cones.second_order)), cones.heads)
    heads = every[cones.starts[cones.owner[tails]]]
    mix = sp.vstack([every[: cones.linear], -every[: cones.zero], heads + every[tails], heads - every[tails]])
    rows, limits = sp.csr_array(mix @ sp.hstack([convex.A, convex.B])), mix @ convex.b
    rows.eliminate_zeros()
    entries, width = rows.tocoo(), rows.shape[1]
    side, bounds = entries.col + width * (entries.data > 0), np.full(2 * width, np.inf)
    for _ in range(_PASSES):
        relief = np.abs(entries.data) * bounds[(side + width) % (2 * width)]  # how far each term may fall
        finite, endless = np.where(np.isinf(relief), 0, relief), np.isinf(relief)
        others = np.bincount(entries.row, finite, len(limits))[entries.row] - finite
        others[np.bincount(entries.row, endless, len(limits))[entries.row] > endless] = np.inf
        bounds = -group_maxima(side, -(limits[entries.row] + others) / np.abs(entries.data), -bounds)
    return bounds.reshape(2, width)[:, :size].ravel()
