"""What the supports that list no points share."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from cvxdro._inputs import Array
from cvxdro._problem import Loss, PlanSet, Search, Space, Term, Transport
from cvxdro._runtime import Clock, Effort
from cvxdro._supports.search.ascent import AscentSearch, LinearisedAscent
from cvxdro._supports.search.box import BoxSearch
from cvxdro._supports.search.conic import ConicSearch, best_points
from cvxdro._tolerances import FACTOR_ROUNDING


class ContinuousSpace(Space):
    """A box or a region. It is searched exactly if the loss is a maximum of affine pieces, and otherwise by ascent."""

    listed = 0

    @abstractmethod
    def scattered(self, count: int) -> Array:
        """Points all over it, half of them on its boundary, which worst cases favour. It must be bounded."""

    def search(self, term: Term, effort: Effort) -> Search:
        transport = term.plans.transport
        if not self.why_inexact(term.loss, term.plans):
            return BoxSearch(term, effort) if self.has_closed_form(term.plans) else ConicSearch(term, effort)
        if self.is_box and transport.metric.is_plain and transport.order < np.inf:  # clipping keeps a step feasible
            return AscentSearch(term, effort, self.scattered)
        return LinearisedAscent(term, effort, self.scattered)

    def why_inexact(self, loss: Loss, plans: PlanSet) -> str | None:
        if loss.stages is not None:
            return "a second stage is exact only on a finite support or a box"
        if reason := loss.why_no_pieces():
            return reason
        if self.has_closed_form(plans) or plans.squares is not None:
            return None
        return "the set bounds moments beyond the mean, and not only variances or a covariance from above"

    def has_closed_form(self, plans: PlanSet) -> bool:
        return False

    def can_search(self, loss: Loss, plans: PlanSet) -> bool:
        """Whether each sample's best point is at a finite distance, thanks to the support, the radius or the price."""
        if self.bounded:
            return True
        transport = plans.transport
        if not transport.budgets or transport.inverse is None or self.why_inexact(loss, plans):
            return False
        is_held_by_price = transport.order == 1 and plans.features.degree <= 1 and self.has_closed_form(plans)
        return is_held_by_price or transport.order == np.inf

    def nearest(self, transport: Transport, clock: Clock) -> Array:
        points = transport.samples.copy()
        outside = ~self.contains(transport.samples)
        if outside.any():
            # The nearest point is the best move for a slope of zero, at any positive price.
            projection = replace(transport, samples=points[outside], order=1.0, limit=np.inf)
            slopes = np.zeros(projection.samples.shape)
            points[outside] = best_points(self, projection, np.arange(len(slopes)), slopes, 1.0, clock=clock)
        return points

    def probes(self, count: int, around: Array | None = None) -> Array:
        if self.bounded:
            return self.within(self.lower, self.upper, count)
        if around is None:
            around = np.zeros((1, len(self.lower)))
        around = np.clip(around, self.lower, self.upper)
        # Each axis has its own units. A column that is constant, but for rounding, shows them only by its magnitude.
        spread = np.ptp(around, axis=0)
        magnitude = np.abs(around).max(0)
        margin = np.where(spread > FACTOR_ROUNDING * magnitude, spread, magnitude)
        margin[margin == 0] = margin[margin > 0].min() if margin.any() else 1.0
        lower = np.where(np.isfinite(self.lower), self.lower, around.min(0) - margin)
        upper = np.where(np.isfinite(self.upper), self.upper, around.max(0) + margin)
        return self.within(lower, upper, count)

    def zoom(self, probes: Array, keep: Callable[[Array], Array], width: int) -> Iterator[Array]:
        lower, upper = self.lower, self.upper
        while True:
            kept = keep(probes)
            margin = np.ptp(kept, axis=0) / 4
            lower = np.maximum(lower, kept.min(0) - margin)
            upper = np.minimum(upper, kept.max(0) + margin)
            has_narrowed = (upper - lower < 0.9 * np.ptp(probes, axis=0)).any()
            if not has_narrowed:
                return
            probes = self.within(lower, upper, len(probes))
            if not len(probes):
                return
            yield probes
