"""How far the worst case over a box can exceed the one over a finite support in it.

The support's multipliers stay dual feasible on the box once each level rises by its largest violation
there, and that is at most a Lipschitz constant times the covering radius. Where the box can be searched
exactly, the violation itself is found, and the multipliers are improved until the bound is attained
or a budget of work is spent.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cvxdro._blas import serial_blas
from cvxdro._expressions.loss import GraphLoss
from cvxdro._inputs import Array
from cvxdro._problem import PlanSet
from cvxdro._runtime import Clock
from cvxdro._sets.wasserstein import Ball
from cvxdro._solvers.reweighted import worst_reweighting
from cvxdro._supports.box import Continuum, Support, space_of
from cvxdro._supports.covering import covering_radius, enclosing_box
from cvxdro._worst_case.box_bound import Work, bound_on_box
from cvxdro._worst_case.inner_problem import InnerProblem


class DiscretizationError:
    """The result of ``risk.discretization_error()``. It is a report, not an exception.

    Attributes
    ----------
    bound
        The worst case over the whole box is at most this much worse than ``risk.value``. For a vector
        loss, there is one for each entry.
    sharp
        Whether some distribution on the box attains `bound`. That takes a box that can be searched exactly, in a
        few seconds. If not, `bound` is still proven, but may be far too large.
    """

    def __init__(self, case: InnerProblem, x: Array, box: Continuum | None, lipschitz: float | None) -> None:
        ball = case.definition.find(Ball)
        self._support = case.ambiguity.xi.support
        self._norm = 2.0 if ball is None else ball.norm
        if isinstance(self._support, Support):
            self._box = enclosing_box(self._support, box)
        elif box is None:
            self._box = self._support
        else:
            raise ValueError("This random variable's support is continuous already. Leave out the argument box.")
        budget = Work(case.root.size)
        bounds, sharp = zip(*(self._entry(case, k, x, lipschitz, budget) for k in range(case.root.size)), strict=True)
        self.bound: float | Array = np.reshape(bounds, case.loss.shape) if case.loss.shape else bounds[0]
        self.sharp: bool = all(sharp)

    @cached_property
    def covering_radius(self) -> float:
        """beta_N of (3.5) in the ball's norm, or else the Euclidean one, exact, or a proven upper bound."""
        if isinstance(self._support, Continuum):
            return 0.0
        return covering_radius(self._support, self._box, norm=self._norm).upper

    def __repr__(self) -> str:
        return f"DiscretizationError(bound={np.array2string(np.asarray(self.bound), precision=6)}, sharp={self.sharp})"

    @serial_blas()
    def _entry(
        self, case: InnerProblem, entry: int, x: Array, lipschitz: float | None, budget: Work
    ) -> tuple[float, bool]:
        """One entry's bound, and whether it is sharp."""
        plans = case.plans()
        loss = case.losses[entry]
        if plans.reweighting is not None and not plans.reweighting.escapes:
            return 0.0, True
        if plans.transport.metric.function is not None:
            raise ValueError(
                "A metric that is a function says nothing of points off the support, so there is no bound."
            )
        x, multipliers = case.dual_point(entry, x)
        region = space_of(self._box)
        reason = region.why_inexact(loss, plans)
        if isinstance(self._support, Continuum):
            if case.dual is not None and not case.why_heuristic(entry):
                if not case.dual.why_only_lower_bound():
                    return 0.0, True
                gap = case.dual.bounds(x, None, Clock())[entry] - case.value(entry, x)
                return max(gap, 0.0), not gap
            if reason is not None:
                raise ValueError(
                    f"This box was searched by a heuristic, because {reason}, so there is no bound. "
                    "To get one, solve on box.sample(size), with include=samples if the set has samples."
                )
            return 0.0, True
        if reason is None and plans.reweighting is not None and region.bounded:
            on_region = worst_reweighting(loss, x, replace(plans, space=region), Clock())
            return max(on_region.bound - case.value(entry, x), 0.0), True
        if reason is None and region.can_search(loss, plans):
            on_box = bound_on_box(loss, x, replace(plans, space=region), multipliers, budget)
            if on_box is not None:
                return max(on_box[0] - case.value(entry, x), 0.0), on_box[1]
        return self._lipschitz_bound(loss, x, plans, multipliers, lipschitz), False

    def _lipschitz_bound(
        self, loss: GraphLoss, x: Array, plans: PlanSet, multipliers: Array, lipschitz: float | None
    ) -> float:
        """The covering radius times a Lipschitz constant of the loss, less its charges for moments and transport."""
        region = space_of(self._box)
        lower, upper = region.lower, region.upper
        transport = plans.transport
        metric = transport.metric
        has_jumps = metric.fixed or metric.label_cost is not None or transport.order == np.inf
        if has_jumps or not region.bounded:
            return np.inf
        constant = loss.lipschitz(x, lower, upper, self._norm) if lipschitz is None else lipschitz
        constant += plans.features.lipschitz(multipliers[: plans.features.size], lower, upper, self._norm)
        if transport.budgets:  # the cost is steepest at the corner farthest from each sample
            stretch = np.linalg.norm(metric.matrix(len(lower)), self._norm)
            corners = np.maximum(upper - transport.samples, transport.samples - lower)
            farthest = stretch * np.linalg.norm(corners, self._norm, axis=1)
            slope = stretch * transport.order * plans.weights @ farthest ** (transport.order - 1)
            constant += plans.transport_price(multipliers) * slope
        return constant * self.covering_radius if self.covering_radius else 0.0
