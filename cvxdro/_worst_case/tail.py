"""The threshold t of a conditional value at risk, which its value is minimised over."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxdro._inputs import Array
from cvxdro._problem import Loss, PlanSet, TermState
from cvxdro._solvers.price_search import Bracket, Tangent
from cvxdro._worst_case.plans import exact_plan

_TOL = 1e-9
_FIRST_STEP, _STEP_GROWTH = 1e-8, 100.0  # a solver's threshold is nearly right, so look close by first
_LEVEL = 1e-12  # a slope in t below this is rounding


@dataclass(frozen=True)
class Tail:
    """`term` is ``threshold + pos(loss - threshold) / (1 - beta)``."""

    term: cp.Expression
    threshold: cp.Variable
    beta: float


def quantile(loss: Loss, x: Array, place: int, beta: float, plans: PlanSet) -> float:
    """The best threshold ``x[place]`` for the distribution of the set's anchors."""
    (sample, points), x = plans.anchors, x.copy()
    weights = (plans.weights / np.bincount(sample))[sample]
    x[place] = -1e30  # every point is in the tail there, so its tangent shows its loss
    intercepts, slopes = loss.tangents(x, points)
    x[place] = 0
    order = np.argsort(losses := (intercepts + slopes @ x) * (1 - beta))
    return float(losses[order[min(int(np.searchsorted(weights[order].cumsum(), beta)), len(order) - 1)]])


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
        intercept = float(mass @ (intercepts + slopes @ at(0.0)))
        return Tangent(
            intercept, slope * (abs(slope) > _LEVEL), replace(state, rows=rows, mass=mass), threshold, state.bound
        )

    near = far = tangent_at(x[place])
    step = _FIRST_STEP * (abs(near.at) + abs(near.value) or 1.0)
    while near.slope * far.slope > 0 and np.isfinite(step) and np.isfinite(far.value):
        near, far, step = far, tangent_at(far.at - np.sign(far.slope) * step), _STEP_GROWTH * step
    if not near.slope * far.slope < 0:
        return at(far.at), far.source
    falling, rising = sorted((near, far), key=lambda tangent: tangent.slope)
    found = Bracket(falling, rising, min(near, far, key=lambda tangent: tangent.value)).narrowed(tangent_at, _TOL)
    falls, rises = found.falling.source, found.rising.source
    mass = np.append(found.share * falls.mass, (1 - found.share) * rises.mass)
    return at(found.best.at), replace(found.best.source, rows=falls.rows + rises.rows, mass=mass)
