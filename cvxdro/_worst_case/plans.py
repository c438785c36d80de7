"""Turning a solver's multipliers into a plan that is a member of the set."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.sets import violation
from cvxdro._inputs import Array, group_sums
from cvxdro._problem import PlanSet, Rows, TermState
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING

# A first-order solver leaves less than 1e-7 of a sample's weight on rows that have none. But with hundreds of such
# rows, dropping them all can cost more than the tolerance.
_NOISE_LEVELS = (1e-7, 1e-9)
_NEARLY_TIGHT = 1e-5  # a bound that a rough plan comes this near is held while the plan is polished


class Plan(NamedTuple):
    """Moves, and the mass that takes each."""

    rows: Rows
    mass: Array


def rough_plans(plans: PlanSet, state: TermState) -> Iterator[Plan]:
    """A solver's plan without its noise, the sparsest first. They meet the set's bounds only to its tolerance."""
    for noise in _NOISE_LEVELS:
        plan = _normalised(plans, Plan(state.rows, state.mass), noise)
        if plan is not None:
            yield plan


def polished(plans: PlanSet, plan: Plan) -> Plan | None:
    """The nearest plan on the same moves that meets the set's bounds to rounding error, if there is one.

    One weighted least-squares step removes what a first-order solver leaves, and keeps each sample's total.
    """
    rows, mass = plan
    usage = plans.usage(rows.sample, rows.points)
    used = mass @ usage
    tight = (used < plans.lower + _NEARLY_TIGHT) | (used > plans.upper - _NEARLY_TIGHT)
    tight[plans.conic] = False
    # With the usage centred on each sample's mean, the step leaves the samples' totals as they are.
    means = sp.csr_array((mass / plans.weights[rows.sample], (rows.sample, np.arange(len(mass))))) @ usage
    centred = (usage - means[rows.sample])[:, tight] * np.sqrt(mass)[:, None]
    missing = -plans.excess(used)[tight]
    mass = mass + np.sqrt(mass) * np.linalg.lstsq(centred.T, missing, rcond=1e-10)[0]
    used = mass @ usage
    if not (mass.min() > 0 and np.all(np.abs(plans.excess(used)) < 10 * ROUNDING)):
        return None
    if plans.cone is not None and not violation(plans.cone, used[plans.conic]) < FACTOR_ROUNDING:
        return None
    return _within_budget(plans, Plan(rows, mass))


def exact_plan(plans: PlanSet, state: TermState) -> Plan:
    """The plan of an exact solve. A sample too light for an LP to see gets the cheapest of its moves."""
    mass = state.mass.copy()
    rows = state.rows
    if state.is_member:
        return Plan(rows, mass)
    for i in np.flatnonzero(group_sums(rows.sample, mass, len(plans.weights)) == 0):
        own = np.flatnonzero(rows.sample == i)
        mass[own[rows.coefficients[own, -1].argmax()]] = plans.weights[i]  # the last coefficient is minus the cost
    plan = _normalised(plans, Plan(rows, mass), 10 * ROUNDING)
    assert plan is not None
    return _within_budget(plans, plan)


def _normalised(plans: PlanSet, plan: Plan, noise: float) -> Plan | None:
    """The rows with mass, scaled to add up to each sample's weight. None if a sample has none."""
    rows, mass = plan
    kept = mass * rows.stretch > noise * group_sums(rows.sample, mass, len(plans.weights))[rows.sample]
    rows, mass = rows[kept], mass[kept]
    total = group_sums(rows.sample, mass, len(plans.weights))
    return Plan(rows, mass * (plans.weights / total)[rows.sample]) if total.all() else None


def _within_budget(plans: PlanSet, plan: Plan) -> Plan:
    """The plan, with as much of each sample sent to its cheapest point as it takes to keep a ball's budget."""
    transport = plans.transport
    rows, mass = plan
    spent = mass @ transport.cost(rows.sample, rows.points)
    if spent <= plans.budget * (1 + 100 * ROUNDING):
        return plan
    every = np.arange(len(plans.weights))
    home = plans.cheapest_moves()
    least = min(float(plans.weights @ transport.cost(every, home)), plans.budget)
    kept = (plans.budget - least) / (spent - least)
    # These rows only carry mass, so they need no tangent to the loss.
    origin = np.zeros((len(home), rows.origin.shape[1]))
    back = Rows(every, home, origin, np.c_[origin, -plans.usage(every, home)], np.full(len(home), np.nan))
    mass = np.append(kept * mass, (1 - kept) * plans.weights)
    return Plan((rows + back)[mass > 0], mass[mass > 0])
