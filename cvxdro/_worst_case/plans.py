"""Turning a solver's multipliers into a plan that is a member of the set."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.sets import violation
from cvxdro._inputs import Array, group_sums
from cvxdro._problem import PlanSet, Rows, TermState

# A first-order solver leaves less than 1e-7 of a sample's weight on rows that have none. But with hundreds of such
# rows, dropping them all can cost more than the tolerance.
_NOISE_LEVELS = (1e-7, 1e-9)


class Plan(NamedTuple):
    """Moves, and the mass that takes each."""

    rows: Rows
    mass: Array


def rough_plans(plans: PlanSet, state: TermState) -> Iterator[Plan]:
    """A solver's plan without its noise, the sparsest first. They meet the set's bounds only to its tolerance."""
    return filter(None, (_normalised(plans, Plan(state.rows, state.mass), noise) for noise in _NOISE_LEVELS))


def polished(plans: PlanSet, plan: Plan) -> Plan | None:
    """The nearest plan on the same moves that meets the set's bounds to rounding error, if there is one.

    One weighted least-squares step removes what a first-order solver leaves, and keeps each sample's total.
    """
    rows, mass = plan
    usage = plans.usage(rows.sample, rows.points)
    used = mass @ usage
    tight = (used < plans.lower + 1e-5) | (used > plans.upper - 1e-5)
    tight[plans.conic] = False
    means = sp.csr_array((mass / plans.weights[rows.sample], (rows.sample, np.arange(len(mass))))) @ usage
    centred = (usage - means[rows.sample])[:, tight] * np.sqrt(mass)[:, None]
    missing = -plans.excess(used)[tight]
    mass = mass + np.sqrt(mass) * np.linalg.lstsq(centred.T, missing, rcond=1e-10)[0]
    used = mass @ usage
    fits = mass.min() > 0 and np.all(np.abs(plans.excess(used)) < 1e-11)
    fits = fits and (plans.cone is None or violation(plans.cone, used[plans.conic]) < 1e-9)
    return _within_budget(plans, Plan(rows, mass)) if fits else None


def exact_plan(plans: PlanSet, state: TermState) -> Plan:
    """The plan of an exact solve. A sample too light for an LP to see gets the cheapest of its moves."""
    mass, rows = state.mass.copy(), state.rows
    if state.is_member:
        return Plan(rows, mass)
    for i in np.flatnonzero(group_sums(rows.sample, mass, len(plans.weights)) == 0):
        own = np.flatnonzero(rows.sample == i)
        mass[own[rows.coefficients[own, -1].argmax()]] = plans.weights[i]
    plan = _normalised(plans, Plan(rows, mass), 1e-11)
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
    transport, (rows, mass) = plans.transport, plan
    if (spent := mass @ transport.cost(rows.sample, rows.points)) <= plans.budget * (1 + 1e-10):
        return plan
    every, home = np.arange(len(plans.weights)), plans.cheapest_moves()
    least = min(float(plans.weights @ transport.cost(every, home)), plans.budget)
    kept = (plans.budget - least) / (spent - least)
    usage = np.c_[np.zeros((len(home), rows.origin.shape[1])), -plans.usage(every, home)]
    back = Rows(every, home, usage[:, : rows.origin.shape[1]], usage, np.full(len(home), np.nan))
    mass = np.append(kept * mass, (1 - kept) * plans.weights)
    return Plan((rows + back)[mass > 0], mass[mass > 0])
