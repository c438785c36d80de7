"""A box, as the solvers see it."""

from collections.abc import Callable, Iterator

import numpy as np

from cvxdro._inputs import Array
from cvxdro._problem import Loss, PlanSet, Search, Space, Term, Transport
from cvxdro._runtime import Clock, Effort
from cvxdro._supports.search.ascent import AscentSearch
from cvxdro._supports.search.box import BoxSearch


class BoxSpace(Space):
    listed = 0
    how_to_include = "widen the box to contain the samples, and check that both are in the same units"

    def __init__(self, lower: Array, upper: Array) -> None:
        self.point_shape, self.lower, self.upper = lower.shape, np.ravel(lower), np.ravel(upper)
        self.bounded = bool(np.isfinite([lower, upper]).all())

    def search(self, term: Term, effort: Effort) -> Search:
        return (AscentSearch if self.why_inexact(term.loss, term.plans) else BoxSearch)(term, effort)

    def why_inexact(self, loss: Loss, plans: PlanSet) -> str | None:
        transport, degree, scalar = plans.transport, plans.features.degree, len(self.lower) == 1
        if reason := loss.why_no_pieces():
            return reason
        if degree > (2 if scalar else 1):
            return "the set bounds moments beyond the " + ("second" if scalar else "mean of a vector")
        if degree == 2 and transport.order not in (1, 2):
            return f"a ball of order {transport.order:g} is combined with second moments"
        if transport.norm == 1 and transport.order != 1 and not scalar:
            return "the ball combines the 1-norm with an order above 1"
        return None

    def can_search(self, loss: Loss, plans: PlanSet) -> bool:
        """With an open side, a large enough price of transport must keep every sample at a finite distance."""
        first_order = plans.transport.budgets and plans.transport.order == 1 and plans.features.degree <= 1
        return self.bounded or bool(first_order and self.why_inexact(loss, plans) is None)

    def nearest(self, transport: Transport, clock: Clock) -> Array:
        return np.clip(transport.samples, self.lower, self.upper)

    def probes(self, count: int, around: Array | None = None) -> Array:
        around = np.clip(np.zeros((1, len(self.lower))) if around is None else around, self.lower, self.upper)
        reach = np.where(
            np.ptp(around, axis=0) > 0, np.ptp(around, axis=0), np.abs(around[0])
        )  # each axis has its units
        reach[reach == 0] = reach[reach > 0].min() if reach.any() else 1.0
        lower = np.where(np.isfinite(self.lower), self.lower, around.min(0) - reach)
        return self.within(lower, np.where(np.isfinite(self.upper), self.upper, around.max(0) + reach), count)

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        lower, upper = np.clip([lower, upper], self.lower, self.upper)
        return np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))

    def zoom(self, probes: Array, keep: Callable[[Array], Array], width: int) -> Iterator[Array]:
        lower, upper = self.lower, self.upper
        while True:
            kept = keep(probes)
            margin = np.ptp(kept, axis=0) / 4
            lower, upper = np.maximum(lower, kept.min(0) - margin), np.minimum(upper, kept.max(0) + margin)
            if not (upper - lower < 0.9 * np.ptp(probes, axis=0)).any():
                return
            yield (probes := self.within(lower, upper, len(probes)))
