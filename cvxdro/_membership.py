"""Finding a member of a set, or saying why there is none.

An empty set makes the dual unbounded, which in a constraint would silently remove that constraint. So every
route finds a member first. The solvers then keep its rows, the *anchors*, which bound their programs.

A few guesses are tried first, such as the samples' own distribution. If none fits, row generation finds the plan that
violates the bounds least, as in the first phase of the simplex method. If that violates them, its multipliers say which
bounds are to blame.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from cvxdro._blas import serial_blas
from cvxdro._conic.sets import violation
from cvxdro._errors import EmptyAmbiguitySetError, SolverError
from cvxdro._inputs import Array, Indices
from cvxdro._problem import NoTransport, PlanSet, TermState, Transport
from cvxdro._runtime import Clock, current_effort
from cvxdro._sets.definition import Definition
from cvxdro._sets.scale import likely_points
from cvxdro._sets.table import MomentTable
from cvxdro._solvers.inner import fixed_term, least_violation
from cvxdro._solvers.reweighted import NEEDS_BOUNDS, least_reweighted_violation
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING

_SLACK = FACTOR_ROUNDING  # a bound that a solver's plan misses by less, in its feature's unit, counts as met
_SLACK_OF_GUESS = 10 * ROUNDING  # the same for a plan whose usage is only a sum
_SLACK_AT_ZERO = 1e-14  # and for two bounds that should both be zero
_WIDER_SEARCHES = (1e4, 1e8)  # an open side is searched so many times further before a set is called empty
_CHUNK_ENTRIES = 2**20
_NNLS_WORK = 1e9  # columns times rows squared. Nothing interrupts SciPy's solver, and this takes it about a second.
_MOST_SUSPECTS = 8  # bounds that are each tried alone, to name a single one that no distribution meets
_MOST_NAMED = 4
_NO_BOUND = 1e3  # in a feature's unit; it keeps the program bounded where a bound is left out


def plans_of(definition: Definition, clock: Clock | None = None) -> PlanSet:
    """The set in numbers, at the parameters' current values, once it is known not to be empty."""
    numbers = definition.numbers()
    if numbers.plans is not None:
        return numbers.plans
    clock = clock or current_effort().clock
    samples = next((bound.samples for bound in definition.bounds if bound.samples is not None), None)
    with serial_blas(), np.errstate(all="ignore"):
        plans = definition.unchecked_plans(clock)
        simpler = plans.simplified()
        try:
            numbers.plans = _with_member(simpler, numbers.table, samples, clock)
        except EmptyAmbiguitySetError:
            if simpler is not plans:  # the error should name the least radius of the ball's own order
                _with_member(plans, numbers.table, samples, clock)
            raise
    return numbers.plans


def misses_bounds(plans: PlanSet, sample: Indices, points: Array, mass: Array, tol: float) -> bool:
    """Whether a plan misses a bound on its moments or its cost by more than this share of the bound's terms."""
    if not plans.size:
        return False
    usage, terms = np.zeros((2, plans.size))
    for chunk in _chunks(plans, len(mass), Clock()):
        each = plans.usage(sample[chunk], points[chunk])
        usage += mass[chunk] @ each
        terms += mass[chunk] @ np.abs(each)
    allowed = tol * terms + _SLACK
    if (np.abs(plans.excess(usage)) > allowed).any():
        return True
    if plans.cone is None:
        return False
    return violation(plans.cone, usage[plans.conic]) > (allowed[plans.conic] + tol * np.abs(plans.cone.b)).max()


def advice_for_unbounded(plans: PlanSet, is_heuristic: bool) -> str:
    """How to get an answer where an unbounded support is refused. `is_heuristic` is about a bounded one's search."""
    has_samples = plans.transport.budgets or plans.reweighting is not None
    finite = f"Box(lower, upper).sample(size{', include=samples' if has_samples else ''})"
    if is_heuristic:
        return (
            f"Use a finite support, such as {finite}, on which every worst case is exact. With finite bounds alone, "
            'prob.solve(method="dro") searches by a heuristic, and gives only a lower bound.'
        )
    return (
        'Give the support finite bounds and use prob.solve(method="dro"), which is exact within them; or use a finite '
        f"support, such as {finite}."
    )


def _with_member(plans: PlanSet, table: MomentTable, samples: Array | None, clock: Clock) -> PlanSet:
    """The set with anchors that carry a member. Those it comes with are each sample's nearest point.

    `samples` are points whose empirical distribution is worth trying.
    """
    plans = _with_ordered_bounds(plans, table)
    if plans.reweighting is not None:
        return _with_reweighted_member(plans, table, clock)
    if plans.transport.budgets:
        plans = _reaching_support(plans)
    else:
        for guess in _guesses(plans, table, samples):
            sample = np.zeros(len(guess), np.intp)
            points = plans.space.nearest(Transport(guess, 2.0, 1.0), clock)
            usage = _mean_usage(plans, sample, points, np.full(len(points), 1 / len(points)), clock)
            if _meets_bounds(plans, usage):
                points = _thinned(plans, points, clock)
                return replace(_admitting(plans, usage), anchors=(sample[: len(points)], points))
    usage = _mean_usage(plans, *plans.anchors, plans.weights, clock)
    if _meets_bounds(plans, usage):
        return _admitting(plans, usage)
    return _with_searched_member(plans, table, clock)


def _with_ordered_bounds(plans: PlanSet, table: MomentTable) -> PlanSet:
    """The set with no lower bound above its upper one, which it may be by rounding."""
    is_ordered = plans.lower <= plans.upper + _allowed_misses(plans, table, _SLACK_AT_ZERO)
    crossed = np.flatnonzero(~is_ordered | (plans.upper == -np.inf))
    if len(crossed):
        names = dict.fromkeys(table.describe(crossed[0], side) for side in (0, 1) if table.present[side, crossed[0]])
        raise EmptyAmbiguitySetError(
            f"The ambiguity set is empty: no distribution can meet {' and '.join(names)}. Loosen the bounds."
        )
    return replace(plans, lower=np.minimum(plans.lower, plans.upper))


def _allowed_misses(plans: PlanSet, table: MomentTable, least: float) -> Array:
    """How much of a miss the rounding of each bound itself explains. A wide support excuses no more than `least`."""
    sides = np.array([plans.lower, plans.upper])[:, : table.linear] - table.shift
    sizes = np.ones(plans.size)
    sizes[: table.linear] = np.abs(np.where(np.isinf(sides), 0, sides)).max(0).clip(0, 1)
    return _SLACK * sizes + least


def _guesses(plans: PlanSet, table: MomentTable, samples: Array | None) -> Iterator[Array]:
    """Points whose even mixture may be a member. Where the bounds are convex, some single point is one."""
    if samples is not None:
        yield samples
    if plans.space.listed or not plans.features.size:
        return
    if plans.cone is not None or plans.squares or not plans.space.bounded:  # otherwise the search is quick
        means, _ = likely_points(table)
        yield from means[:, None]


def _with_searched_member(plans: PlanSet, table: MomentTable, clock: Clock) -> PlanSet:
    """The set with the plan that violates its bounds least as the anchors, if that violates none."""
    space = plans.space
    if not space.bounded and (reason := space.why_inexact(fixed_term(None, np.zeros(0), plans).loss, plans)):
        raise SolverError(
            f"No method takes this set on an unbounded support, because {reason}. "
            f"{advice_for_unbounded(plans, is_heuristic=True)}"
        )
    moments = slice(plans.features.size)
    closest = least_violation(plans, moments, clock)
    allowed = float(np.abs(closest.multipliers) @ _allowed_misses(plans, table, 0.0)) + _SLACK_OF_GUESS
    if closest.bound >= -min(allowed, _SLACK):
        anchored, usage = _anchored_at(plans, closest, clock)
        misses_by_rounding = closest.bound < 0 and _meets_bounds(anchored, usage, _SLACK)
        return _admitting(anchored, usage) if misses_by_rounding else anchored
    # The search cuts an open side off at a guessed distance, and all members may lie beyond that.
    for factor in () if space.bounded else _WIDER_SEARCHES:
        with suppress(SolverError):
            wider = replace(plans, reach=factor * plans.reach)
            anchored, usage = _anchored_at(wider, least_violation(wider, moments, clock), clock)
            if _meets_bounds(anchored, usage, _SLACK):
                return _admitting(anchored, usage)
    raise _why_empty(plans, table, closest.multipliers, closest.exact, clock)


def _anchored_at(plans: PlanSet, state: TermState, clock: Clock) -> tuple[PlanSet, Array]:
    """The set with the moves of a solver's plan as its anchors, and the usage of that plan."""
    used = state.rows[state.mass > 0]
    old_sample, old_points = plans.anchors
    unseen = ~np.isin(old_sample, used.sample)  # their weights are too small for the solver to see
    sample = np.append(used.sample, old_sample[unseen])
    points = np.vstack([used.points, old_points[unseen]])
    mass = np.append(state.mass[state.mass > 0], np.ones(unseen.sum()))
    mass *= plans.weights[sample] / np.bincount(sample, mass)[sample]
    return replace(plans, anchors=(sample, points)), _mean_usage(plans, sample, points, mass, clock)


def _with_reweighted_member(plans: PlanSet, table: MomentTable, clock: Clock) -> PlanSet:
    """As `_with_member`, for a divergence ball, whose anchors only give a scale."""
    ball = plans.reweighting
    assert ball is not None
    if not plans.features.size:
        return plans
    usage = _mean_usage(plans, np.zeros(len(ball.points), np.intp), ball.points, ball.weights, clock)
    if _meets_bounds(plans, usage):
        return _admitting(plans, usage)
    if ball.escapes and not plans.space.bounded:
        is_heuristic = plans.space.why_inexact(fixed_term(None, np.zeros(0), plans).loss, plans) is not None
        raise SolverError(
            f"No method takes this set, because {NEEDS_BOUNDS}. {advice_for_unbounded(plans, is_heuristic)}"
        )
    closest = least_reweighted_violation(plans, clock)
    if closest.bound < -10 * _SLACK:  # the bundle method is less accurate than row generation
        sizes = np.abs(closest.multipliers)
        blamed = np.flatnonzero(sizes > 1e-3 * sizes.max())
        raise EmptyAmbiguitySetError(
            f"The ambiguity set is empty: no distribution in the divergence ball meets "
            f"{_listed(table, blamed, closest.multipliers)}. Loosen the bounds, or raise the radius."
        )
    return plans


def _chunks(plans: PlanSet, count: int, clock: Clock) -> Iterator[slice]:
    """So few of `count` moves at a time that their usage fits in memory. Between them, the clock is heeded."""
    step = max(1, _CHUNK_ENTRIES // max(plans.size, 1))
    for start in range(0, count, step):
        if start:
            clock.check()
        yield slice(start, start + step)


def _mean_usage(plans: PlanSet, sample: Indices, points: Array, mass: Array | sp.csc_array, clock: Clock) -> Array:
    """The usage of moves with these masses. A matrix of masses gives one usage for each of its rows."""
    usage = np.zeros((*mass.shape[:-1], plans.size))
    for chunk in _chunks(plans, len(points), clock):
        part = mass[chunk] if mass.ndim == 1 else mass[:, chunk]
        usage += part @ plans.usage(sample[chunk], points[chunk])
    return usage


def _meets_bounds(plans: PlanSet, usage: Array, slack: float = _SLACK_OF_GUESS) -> bool:
    if np.abs(plans.excess(usage)).max(initial=0) > slack:
        return False
    if plans.cone is None:
        return True
    hidden = plans.cone.B.shape[1]  # with hidden unknowns, measuring the violation takes a solver
    return violation(plans.cone, usage[plans.conic]) <= max(slack, _SLACK * hidden)


def _admitting(plans: PlanSet, usage: Array) -> PlanSet:
    """The set with its moments' bounds moved to a plan that misses them by rounding. Else the dual is unbounded."""
    miss = np.where(np.arange(plans.size) < plans.features.size, plans.excess(usage), 0)
    is_equality = plans.lower == plans.upper
    return replace(
        plans,
        lower=plans.lower + np.where(is_equality, miss, np.minimum(miss, 0)),
        upper=plans.upper + np.where(is_equality, miss, np.maximum(miss, 0)),
    )


def _thinned(plans: PlanSet, points: Array, clock: Clock) -> Array:
    """A few of the points, some mixture of which has the moments of the even mixture of all.

    By Caratheodory's theorem, one more than there are moments will do, and nonnegative least squares finds them. Too
    many points for one call are put in groups, whose means are thinned in their place.
    """
    enough = 2 * (plans.size + 1)
    most_groups = int(_NNLS_WORK / (plans.size + 1) ** 2)
    mass = np.full(len(points), 1 / len(points))
    while enough < min(len(points), most_groups):
        clock.check()
        count = len(points)
        group = np.arange(count) % most_groups
        totals = np.bincount(group, mass)
        shares = mass / totals[group]
        averaging = sp.csc_array((shares, (group, np.arange(count))))
        system = np.c_[np.ones(len(totals)), _mean_usage(plans, np.zeros(count, np.intp), points, averaging, clock)]
        mass = shares * nnls(system.T, totals @ system, maxiter=100 * len(system))[0][group]
        points, mass = points[mass > 0], mass[mass > 0]
    return points


def _reaching_support(plans: PlanSet) -> PlanSet:
    """A ball whose budget is at least what it costs to move every sample onto the support, up to rounding."""
    least = float(plans.weights @ plans.transport.cost(*plans.anchors))
    if least == np.inf:
        distances = plans.transport.distance(*plans.anchors)
        remedy = "So"
        if distances.max() < np.inf:
            remedy = f"The least radius that would do is {_rounded_up(distances.max())}. Better,"
        raise EmptyAmbiguitySetError(
            f"The Wasserstein ball is empty: the sample {plans.transport.samples[distances.argmax()].tolist()} is not "
            f"in the support, and cannot move there. {remedy} {plans.space.how_to_include}."
        )
    if plans.upper[-1] < least * (1 - ROUNDING):
        raise EmptyAmbiguitySetError(
            f"The Wasserstein ball is empty: its samples are not all in the support, and a radius of "
            f"{_radius(plans, plans.upper[-1]):.6g} is too small to move them there. The least radius "
            f"that would do is {_rounded_up(_radius(plans, least))}. Better, {plans.space.how_to_include}."
        )
    return replace(plans, upper=np.append(plans.upper[:-1], max(plans.upper[-1], least)))


def _why_empty(plans: PlanSet, table: MomentTable, multipliers: Array, exact: bool, clock: Clock) -> Exception:
    """The error for an empty set. `multipliers` are those of the least violation, from an `exact` search or not."""
    count = plans.features.size
    where = "on the support" if exact else "that a heuristic search of the support could find"
    remedy = "Loosen the bounds, or widen the support."
    if plans.transport.budgets:
        moments_alone = _without_ball(plans)
        if plans.space.bounded and (found := least_violation(moments_alone, slice(count), clock)).bound < -_SLACK:
            plans = moments_alone
            multipliers = found.multipliers
        elif plans.transport.order == np.inf:
            where = "in the ball"
            remedy = "Loosen the bounds, or raise the radius."
        else:
            where = "in the ball"
            no_budget = replace(plans, upper=np.append(plans.upper[:-1], 0))
            least = _radius(plans, -least_violation(no_budget, slice(count, None), clock).bound)
            remedy = f"Loosen the bounds, or raise the radius: the least that would do is {_rounded_up(least)}."
    listed = _listed(table, _to_blame(plans, multipliers, clock), multipliers)
    return EmptyAmbiguitySetError(f"The ambiguity set is empty: no distribution {where} meets {listed}. {remedy}")


def _without_ball(plans: PlanSet) -> PlanSet:
    return replace(
        plans,
        transport=NoTransport(plans.features.centre),
        weights=np.ones(1),
        lower=plans.lower[:-1],
        upper=plans.upper[:-1],
        anchors=(np.zeros(1, np.intp), plans.anchors[1][:1]),
    )


def _to_blame(plans: PlanSet, multipliers: Array, clock: Clock) -> list[int]:
    """Features whose bounds are impossible together: those with a multiplier. Usually one of the largest is alone."""
    count = plans.features.size
    noise = 1e-9 if plans.cone is None else 1e-5  # of the simplex method, and of an interior-point method
    blamed = [k for k in np.argsort(-np.abs(multipliers[:count]), kind="stable") if abs(multipliers[k]) > noise]
    if plans.cone is not None:
        return blamed
    for feature in blamed[:_MOST_SUSPECTS]:
        is_left_out = (np.arange(plans.size) != feature) & (np.arange(plans.size) < count)
        lower = np.where(is_left_out, -_NO_BOUND, plans.lower)
        upper = np.where(is_left_out, _NO_BOUND, plans.upper)
        if least_violation(replace(plans, lower=lower, upper=upper), slice(count), clock).bound < -_SLACK:
            return [feature]
    return blamed


def _listed(table: MomentTable, features: Iterable[int], multipliers: Array) -> str:
    """The user's constraints behind these features. A multiplier's sign says which side binds."""
    names = list(dict.fromkeys(table.describe(k, int(multipliers[k] > 0)) for k in features))
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return " together with ".join(names[:_MOST_NAMED]) + rest


def _radius(plans: PlanSet, budget: float) -> float:
    return (budget * plans.transport.unit) ** (1 / plans.transport.order)


def _rounded_up(value: float) -> str:
    """Six digits, and not less than the value, so that the printed radius works."""
    step = 10.0 ** (math.floor(math.log10(value)) - 5)
    return f"{math.ceil(value / step * (1 - 1e-13)) * step:.6g}"
