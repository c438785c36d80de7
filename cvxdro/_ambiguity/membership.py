"""Finding a member of a set, or saying why there is none.

An empty set makes the dual unbounded, which in a constraint would silently remove that constraint. So every
route finds a member first. The solvers then keep its rows, which bound their programs.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import nnls

from cvxdro._ambiguity.parts import MomentTable
from cvxdro._errors import EmptyAmbiguitySetError
from cvxdro._inputs import Array, Indices
from cvxdro._solvers.inner import least_violation
from cvxdro._solvers.pricing.sweep import nearest_points
from cvxdro._solvers.problem import Ambiguity, Region, Transport
from cvxdro._solvers.runtime import Clock

_SLACK = 1e-9  # a bound missed by less than this share of its feature's range counts as met


def with_member(ambiguity: Ambiguity, table: MomentTable, samples: Array | None, clock: Clock) -> Ambiguity:
    """The set with anchors that carry a member. Those it comes with are each sample's nearest point.

    `samples` are points whose empirical distribution is worth trying.
    """
    crossed = np.flatnonzero(~(ambiguity.lower <= ambiguity.upper + _SLACK) | (ambiguity.upper == -np.inf))
    if len(crossed):
        names = dict.fromkeys(table.describe(crossed[0], side) for side in (0, 1) if table.present[side, crossed[0]])
        raise EmptyAmbiguitySetError(
            f"The ambiguity set is empty: no distribution can meet {' and '.join(names)}. Loosen the bounds."
        )
    ambiguity = replace(ambiguity, lower=np.minimum(ambiguity.lower, ambiguity.upper))
    if ambiguity.transport is not None:
        ambiguity = _reach_support(ambiguity)
    elif samples is not None:
        points = nearest_points(ambiguity.support, Transport(samples, 2.0, 1.0), clock)
        moves = np.zeros(len(points), np.intp), points
        if _meets_bounds(ambiguity, moves, np.full(len(points), 1 / len(points))):
            return replace(ambiguity, anchors=_thinned(ambiguity, moves))
    if _meets_bounds(ambiguity, ambiguity.anchors, ambiguity.weights):
        return ambiguity
    closest = least_violation(ambiguity, slice(ambiguity.features.size), clock)
    if closest.bound < -_SLACK:
        raise _why_empty(ambiguity, table, closest.multipliers, closest.exact, clock)
    used = closest.rows[closest.mass > 0]
    kept = ambiguity.anchors[0][~np.isin(ambiguity.anchors[0], used.sample)]  # weights too small for the LP to see
    return replace(ambiguity, anchors=(np.r_[used.sample, kept], np.vstack([used.points, ambiguity.anchors[1][kept]])))


def _meets_bounds(ambiguity: Ambiguity, moves: tuple[Indices, Array], mass: Array) -> bool:
    usage = mass @ ambiguity.usage(*moves)
    return bool(np.all((usage >= ambiguity.lower - _SLACK / 100) & (usage <= ambiguity.upper + _SLACK / 100)))


def _thinned(ambiguity: Ambiguity, moves: tuple[Indices, Array]) -> tuple[Indices, Array]:
    """At most one point more than there are moments, which suffices to match them (Caratheodory)."""
    if len(moves[0]) <= 2 * (ambiguity.size + 1):
        return moves
    system = np.c_[np.ones(len(moves[0])), ambiguity.usage(*moves)]
    mass = nnls(system.T, system.mean(0), maxiter=100 * len(system))[0]
    return moves[0][mass > 0], moves[1][mass > 0]


def _reach_support(ambiguity: Ambiguity) -> Ambiguity:
    assert ambiguity.transport is not None
    least = float(ambiguity.weights @ ambiguity.transport.cost(*ambiguity.anchors))
    if ambiguity.upper[-1] < least * (1 - 1e-12):
        remedy = "put the samples in the support: box.sample(size, include=samples), in a box that contains them"
        if isinstance(ambiguity.support, Region):
            remedy = "widen the box to contain the samples, and check that both are in the same units"
        raise EmptyAmbiguitySetError(
            f"The Wasserstein ball is empty: its samples are not all in the support, and a radius of "
            f"{_radius(ambiguity, ambiguity.upper[-1]):.6g} is too small to move them there. The least radius "
            f"that would do is {_rounded_up(_radius(ambiguity, least))}. Better, {remedy}."
        )
    return replace(ambiguity, upper=np.r_[ambiguity.upper[:-1], max(ambiguity.upper[-1], least)])


def _why_empty(ambiguity: Ambiguity, table: MomentTable, multipliers: Array, exact: bool, clock: Clock) -> Exception:
    count, remedy = ambiguity.features.size, "Loosen the bounds, or widen the support."
    where = "on the support" if exact else "that a heuristic search of the box could find"
    alone = ambiguity
    if ambiguity.transport is not None:
        anchor = np.zeros(1, np.intp), ambiguity.anchors[1][:1]
        alone = Ambiguity(
            ambiguity.support, ambiguity.features, None, np.ones(1), ambiguity.lower[:-1], ambiguity.upper[:-1], anchor
        )
        if ambiguity.support.bounded and (found := least_violation(alone, slice(count), clock)).bound < -_SLACK:
            multipliers = found.multipliers
        else:
            alone, where = ambiguity, "in the ball"
            no_budget = replace(ambiguity, upper=np.r_[ambiguity.upper[:-1], 0])
            least = _radius(ambiguity, -least_violation(no_budget, slice(count, None), clock).bound)
            remedy = f"Loosen the bounds, or raise the radius: the least that would do is {_rounded_up(least)}."
    # The bounds with a multiplier are impossible together. Usually one of the largest is impossible alone.
    blamed = [k for k in np.argsort(-np.abs(multipliers[:count]), kind="stable") if abs(multipliers[k]) > 1e-9]
    for k in blamed[:8]:
        soft = np.arange(alone.size) == k
        free = ~soft & (np.arange(alone.size) < count)
        single = replace(alone, lower=np.where(free, -1e3, alone.lower), upper=np.where(free, 1e3, alone.upper))
        if least_violation(single, slice(count), clock).bound < -_SLACK:
            blamed = [k]
            break
    names = list(dict.fromkeys(table.describe(k, int(multipliers[k] > 0)) for k in blamed))
    listed = " together with ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")
    return EmptyAmbiguitySetError(f"The ambiguity set is empty: no distribution {where} meets {listed}. {remedy}")


def _radius(ambiguity: Ambiguity, budget: float) -> float:
    assert ambiguity.transport is not None
    return (budget * ambiguity.transport.unit) ** (1 / ambiguity.transport.order)


def _rounded_up(value: float) -> str:
    """Six digits, and not less than the value, so that the printed radius works."""
    step = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.ceil(value / step * (1 - 1e-13)) * step:.6g}"
