"""Finding a member of a set, or saying why there is none.

An empty set makes the dual unbounded, which in a constraint would silently remove that constraint. So every
route finds a member first. The solvers then keep its rows, which bound their programs.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import nnls

from cvxdro._blas import serial_blas
from cvxdro._conic.sets import violation
from cvxdro._errors import EmptyAmbiguitySetError, SolverError
from cvxdro._inputs import Array, Indices
from cvxdro._problem import NoTransport, PlanSet, Transport
from cvxdro._runtime import Clock
from cvxdro._sets.definition import Definition
from cvxdro._sets.scale import likely_points
from cvxdro._sets.table import MomentTable
from cvxdro._solvers.inner import fixed_term, least_violation
from cvxdro._solvers.reweighted import least_reweighted_violation

_SLACK = 1e-9  # a bound missed by less than this share of its feature's range counts as met


def plans_of(definition: Definition, clock: Clock | None = None) -> PlanSet:
    """The set in numbers, at the parameters' current values, once it is known not to be empty."""
    numbers = definition.numbers()
    if numbers.plans is None:
        samples = next((bound.samples for bound in definition.bounds if bound.samples is not None), None)
        check = partial(_with_member, table=numbers.table, samples=samples, clock=clock or Clock())
        with serial_blas(), np.errstate(all="ignore"):
            plans = definition.unchecked_plans(clock or Clock())
            try:
                numbers.plans = check(simpler := plans.simplified())
            except EmptyAmbiguitySetError:
                if simpler is not plans:  # the error should name the least radius of the ball's own order
                    check(plans)
                raise
    return numbers.plans


def _with_member(plans: PlanSet, table: MomentTable, samples: Array | None, clock: Clock) -> PlanSet:
    """The set with anchors that carry a member. Those it comes with are each sample's nearest point.

    `samples` are points whose empirical distribution is worth trying.
    """
    crossed = np.flatnonzero(~(plans.lower <= plans.upper + _SLACK) | (plans.upper == -np.inf))
    if len(crossed):
        names = dict.fromkeys(table.describe(crossed[0], side) for side in (0, 1) if table.present[side, crossed[0]])
        raise EmptyAmbiguitySetError(
            f"The ambiguity set is empty: no distribution can meet {' and '.join(names)}. Loosen the bounds."
        )
    plans = replace(plans, lower=np.minimum(plans.lower, plans.upper))
    if plans.reweighting is not None:
        return _with_reweighted_member(plans, table, clock)
    if plans.transport.budgets:
        plans = _reach_support(plans)
    else:
        for guess in _guesses(plans, table, samples):
            moves = np.zeros(len(guess), np.intp), plans.space.nearest(Transport(guess, 2.0, 1.0), clock)
            if _meets_bounds(plans, usage := plans.usage(*moves).mean(0)):
                return replace(_admitting(plans, usage), anchors=_thinned(plans, moves))
    if _meets_bounds(plans, usage := plans.weights @ plans.usage(*plans.anchors)):
        return _admitting(plans, usage)
    if not plans.space.bounded and (
        reason := plans.space.why_inexact(fixed_term(None, np.zeros(0), plans).loss, plans)
    ):
        raise SolverError(
            f"No method takes this set on an unbounded support, because {reason}. Give the support finite bounds."
        )
    closest = least_violation(plans, slice(plans.features.size), clock)
    if closest.bound < -_SLACK:
        raise _why_empty(plans, table, closest.multipliers, closest.exact, clock)
    used = closest.rows[closest.mass > 0]
    kept = plans.anchors[0][~np.isin(plans.anchors[0], used.sample)]  # weights too small for the LP to see
    plans = replace(plans, anchors=(np.r_[used.sample, kept], np.vstack([used.points, plans.anchors[1][kept]])))
    sample, mass = plans.anchors[0], np.append(closest.mass[closest.mass > 0], np.ones(len(kept)))
    usage = mass * plans.weights[sample] / np.bincount(sample, mass)[sample] @ plans.usage(*plans.anchors)
    return _admitting(plans, usage) if closest.bound < 0 and _meets_bounds(plans, usage, _SLACK) else plans


def _guesses(plans: PlanSet, table: MomentTable, samples: Array | None) -> Iterator[Array]:
    """Points whose even mixture may be a member. Where the bounds are convex, some single point is one."""
    if samples is not None:
        yield samples
    is_worth_it = plans.cone is not None or plans.squares or not plans.space.bounded
    if not plans.space.listed and plans.features.size and is_worth_it:
        yield from likely_points(table)[0][:, None]


def _with_reweighted_member(plans: PlanSet, table: MomentTable, clock: Clock) -> PlanSet:
    ball = plans.reweighting
    assert ball is not None
    if not plans.features.size:
        return plans
    parts = np.array_split(np.arange(len(ball.points)), 1 + len(ball.points) * plans.features.size // 2**20)
    usage = np.sum([ball.weights[part] @ plans.features(ball.points[part]) for part in parts], axis=0)
    if _meets_bounds(plans, usage):
        return _admitting(plans, usage)
    closest = least_reweighted_violation(plans, clock)
    if closest.bound < -10 * _SLACK:
        blamed = np.flatnonzero(np.abs(closest.multipliers) > 1e-3 * np.abs(closest.multipliers).max())
        raise EmptyAmbiguitySetError(
            f"The ambiguity set is empty: no distribution in the divergence ball meets "
            f"{_listed(table, blamed, closest.multipliers)}. Loosen the bounds, or raise the radius."
        )
    return plans


def _meets_bounds(plans: PlanSet, usage: Array, slack: float = _SLACK / 100) -> bool:
    if np.abs(plans.excess(usage)).max(initial=0) > slack:
        return False
    return plans.cone is None or violation(plans.cone, usage[plans.conic]) <= max(slack, _SLACK * plans.cone.B.shape[1])


def _admitting(plans: PlanSet, usage: Array) -> PlanSet:
    """The set with its moments' bounds moved to a plan that misses them by rounding. Else the dual is unbounded."""
    miss = np.where(np.arange(plans.size) < plans.features.size, plans.excess(usage), 0)
    is_equality = plans.lower == plans.upper
    return replace(
        plans,
        lower=plans.lower + np.where(is_equality, miss, np.minimum(miss, 0)),
        upper=plans.upper + np.where(is_equality, miss, np.maximum(miss, 0)),
    )


def _thinned(plans: PlanSet, moves: tuple[Indices, Array]) -> tuple[Indices, Array]:
    """At most one point more than there are moments, which suffices to match them (Caratheodory)."""
    if len(moves[0]) <= 2 * (plans.size + 1):
        return moves
    system = np.c_[np.ones(len(moves[0])), plans.usage(*moves)]
    mass = nnls(system.T, system.mean(0), maxiter=100 * len(system))[0]
    return moves[0][mass > 0], moves[1][mass > 0]


def _reach_support(plans: PlanSet) -> PlanSet:
    least = float(plans.weights @ plans.transport.cost(*plans.anchors))
    if least == np.inf:
        distances = plans.transport.distance(*plans.anchors)
        remedy = (
            f"The least radius that would do is {_rounded_up(distances.max())}. Better,"
            if distances.max() < np.inf
            else "So"
        )
        raise EmptyAmbiguitySetError(
            f"The Wasserstein ball is empty: the sample {plans.transport.samples[distances.argmax()].tolist()} is not "
            f"in the support, and cannot move there. {remedy} {plans.space.how_to_include}."
        )
    if plans.upper[-1] < least * (1 - 1e-12):
        raise EmptyAmbiguitySetError(
            f"The Wasserstein ball is empty: its samples are not all in the support, and a radius of "
            f"{_radius(plans, plans.upper[-1]):.6g} is too small to move them there. The least radius "
            f"that would do is {_rounded_up(_radius(plans, least))}. Better, {plans.space.how_to_include}."
        )
    return replace(plans, upper=np.r_[plans.upper[:-1], max(plans.upper[-1], least)])


def _why_empty(plans: PlanSet, table: MomentTable, multipliers: Array, exact: bool, clock: Clock) -> Exception:
    count, remedy = plans.features.size, "Loosen the bounds, or widen the support."
    where = "on the support" if exact else "that a heuristic search of the support could find"
    alone = plans
    if plans.transport.budgets:
        anchor = np.zeros(1, np.intp), plans.anchors[1][:1]
        nowhere = NoTransport(plans.features.centre)
        alone = replace(
            plans, transport=nowhere, weights=np.ones(1), lower=plans.lower[:-1], upper=plans.upper[:-1], anchors=anchor
        )
        if plans.space.bounded and (found := least_violation(alone, slice(count), clock)).bound < -_SLACK:
            multipliers = found.multipliers
        elif plans.transport.order == np.inf:
            alone, where, remedy = plans, "in the ball", "Loosen the bounds, or raise the radius."
        else:
            alone, where = plans, "in the ball"
            no_budget = replace(plans, upper=np.r_[plans.upper[:-1], 0])
            least = _radius(plans, -least_violation(no_budget, slice(count, None), clock).bound)
            remedy = f"Loosen the bounds, or raise the radius: the least that would do is {_rounded_up(least)}."
    noise = 1e-9 if plans.cone is None else 1e-5
    # The bounds with a multiplier are impossible together. Usually one of the largest is impossible alone.
    blamed = [k for k in np.argsort(-np.abs(multipliers[:count]), kind="stable") if abs(multipliers[k]) > noise]
    for k in blamed[:8] if plans.cone is None else ():
        soft = np.arange(alone.size) == k
        free = ~soft & (np.arange(alone.size) < count)
        single = replace(alone, lower=np.where(free, -1e3, alone.lower), upper=np.where(free, 1e3, alone.upper))
        if least_violation(single, slice(count), clock).bound < -_SLACK:
            blamed = [k]
            break
    listed = _listed(table, blamed, multipliers)
    return EmptyAmbiguitySetError(f"The ambiguity set is empty: no distribution {where} meets {listed}. {remedy}")


def _listed(table: MomentTable, features: Iterable[int], multipliers: Array) -> str:
    names = list(dict.fromkeys(table.describe(k, int(multipliers[k] > 0)) for k in features))
    return " together with ".join(names[:4]) + (f" and {len(names) - 4} more" if len(names) > 4 else "")


def _radius(plans: PlanSet, budget: float) -> float:
    return (budget * plans.transport.unit) ** (1 / plans.transport.order)


def _rounded_up(value: float) -> str:
    """Six digits, and not less than the value, so that the printed radius works."""
    step = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.ceil(value / step * (1 - 1e-13)) * step:.6g}"
