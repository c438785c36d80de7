"""The threshold t of a conditional value at risk, which its value is minimised over.

    CVaR = least over t of  t + E[pos(loss - t)] / (1 - beta)

(Rockafellar and Uryasev, 2000). The worst case of the right-hand side is convex in t, and each worst-case distribution
gives a tangent to it. The search steps downhill until two tangents slope in opposite ways, and then narrows them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxdro._inputs import Array
from cvxdro._problem import Loss, PlanSet, TermState
from cvxdro._solvers.price_search import Bracket, Tangent
from cvxdro._tolerances import ROUNDING
from cvxdro._worst_case.plans import Plan, exact_plan

_TOL = 1e-9  # the relative gap at which the search ends
_FIRST_STEP = 1e-8  # a solver's threshold is nearly right, so look close by first
_STEP_GROWTH = 100.0
_BELOW_ALL = -1e150  # a threshold below any loss, whose square is still finite


@dataclass(frozen=True)
class Tail:
    """`term` is ``threshold + pos(loss - threshold) / (1 - beta)``."""

    term: cp.Expression
    threshold: cp.Variable
    beta: float


def quantile(loss: Loss, x: Array, place: int, beta: float, plans: PlanSet) -> float:
    """The best threshold ``x[place]`` for the distribution of the set's anchors."""
    sample, points = plans.anchors
    weights = (plans.weights / np.bincount(sample))[sample]
    losses, _ = _inner_loss(loss, x, place, beta, points)
    order = np.argsort(losses)
    rank = min(int(np.searchsorted(weights[order].cumsum(), beta)), len(order) - 1)
    return float(losses[order[rank]])


def cvar_gradient(loss: Loss, x: Array, place: int, beta: float, plan: Plan) -> Array:
    """A subgradient in x of the plan's CVaR: the mean gradient over its worst ``1 - beta`` of the mass.

    A point at the quantile counts with a part of its mass, which a tangent at the best threshold would not do.
    """
    losses, slopes = _inner_loss(loss, x, place, beta, plan.rows.points)
    order = np.argsort(-losses, kind="stable")
    in_tail = np.diff(np.minimum(plan.mass[order].cumsum(), 1 - beta), prepend=0)
    return in_tail @ slopes[order] / (1 - beta)


def _inner_loss(loss: Loss, x: Array, place: int, beta: float, points: Array) -> tuple[Array, Array]:
    """The values and gradients of the loss inside a CVaR's term. They are read from tangents where all is tail."""
    x = x.copy()
    x[place] = _BELOW_ALL
    intercepts, slopes = loss.tangents(x, points)
    slopes[:, place] = 0
    return (intercepts + slopes @ x) * (1 - beta), slopes * (1 - beta)


def least_over_threshold(
    solve: Callable[[Array], TermState], loss: Loss, x: Array, place: int, plans: PlanSet
) -> tuple[Array, TermState]:
    """x with the best threshold, searched for from the one it has, and a worst case for which that is the best."""

    def at(threshold: float) -> Array:
        return np.concatenate([x[:place], [threshold], x[place + 1 :]])

    def tangent_at(threshold: float) -> Tangent[TermState]:
        state = solve(at(threshold))
        rows, mass = exact_plan(plans, state)
        intercepts, slopes = loss.tangents(at(threshold), rows.points)
        slope = float(mass @ slopes[:, place])
        if abs(slope) <= ROUNDING:
            slope = 0.0
        intercept = float(mass @ (intercepts + slopes @ at(0.0)))
        return Tangent(intercept, slope, replace(state, rows=rows, mass=mass), threshold, state.bound)

    near = far = tangent_at(x[place])
    step = _FIRST_STEP * (abs(near.at) + abs(near.value) or 1.0)
    while near.slope * far.slope > 0 and np.isfinite(step) and np.isfinite(far.value):
        near = far
        far = tangent_at(near.at - np.sign(near.slope) * step)
        step *= _STEP_GROWTH
    if not near.slope * far.slope < 0:
        return at(far.at), far.source

    falling, rising = sorted((near, far), key=lambda tangent: tangent.slope)
    best = min(near, far, key=lambda tangent: tangent.value)
    bracket = Bracket(falling, rising, best).narrowed(tangent_at, _TOL)
    # Mix the two distributions so that their slopes cancel. The threshold is then the best for the mixture.
    falls = bracket.falling.source
    rises = bracket.rising.source
    mass = np.append(bracket.share * falls.mass, (1 - bracket.share) * rises.mass)
    return at(bracket.best.at), replace(bracket.best.source, rows=falls.rows + rises.rows, mass=mass)
