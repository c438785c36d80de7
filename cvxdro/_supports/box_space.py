"""A box, as the solvers see it."""

import numpy as np

from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConicSet, Loss, PlanSet, Search, Term, Transport
from cvxdro._runtime import Clock, Effort
from cvxdro._supports.continuous_space import ContinuousSpace
from cvxdro._supports.search.vertices import PlaneSearch, VertexSearch


class BoxSpace(ContinuousSpace):
    is_box = True
    how_to_include = "widen the box to contain the samples, and check that both are in the same units"

    def __init__(self, lower: Array, upper: Array) -> None:
        self.point_shape, self.lower, self.upper = lower.shape, np.ravel(lower), np.ravel(upper)
        self.bounded = bool(np.isfinite([lower, upper]).all())

    def walls(self) -> ConicSet:
        return ConicSet.box(self.lower, self.upper)

    def search(self, term: Term, effort: Effort) -> Search:
        stages, plans = term.loss.stages, term.plans
        if stages is None or stages.why_not_one_program() or not self.has_closed_form(plans):
            return super().search(term, effort)
        return (PlaneSearch if self.why_inexact(term.loss, plans) else VertexSearch)(term, effort)

    def why_inexact(self, loss: Loss, plans: PlanSet) -> str | None:
        if loss.stages is None:
            return super().why_inexact(loss, plans)
        transport = plans.transport
        by_axes = (
            transport.order == 1 and (transport.norm == 1 or len(self.lower) == 1) and transport.metric.is_diagonal
        )
        if not by_axes or plans.features.degree > 1:
            return (
                "a second stage is exact on a box only in a ball of order 1 in the 1-norm, with moments up to the mean"
            )
        return loss.stages.why_not_one_program()

    def has_closed_form(self, plans: PlanSet) -> bool:
        transport, degree, scalar = plans.transport, plans.features.degree, len(self.lower) == 1
        if degree > 1:
            return degree == 2 and scalar and transport.order in (1, 2) and transport.metric.is_plain
        is_round = (transport.norm != 1 or scalar) and not transport.detour
        return transport.metric.is_diagonal and (is_round or transport.order in (1, np.inf))

    def contains(self, points: Array) -> Mask:
        return np.asarray(((self.lower <= points) & (points <= self.upper)).all(1))

    def nearest(self, transport: Transport, clock: Clock) -> Array:
        if transport.metric.is_diagonal:
            return np.clip(transport.samples, self.lower, self.upper)
        return super().nearest(transport, clock)

    def spanning(self) -> Array:
        probes = self.probes(16)
        return probes.min(0) + np.vstack([0 * probes[0], np.diag(np.ptp(probes, axis=0))])

    def scattered(self, count: int) -> Array:
        unit = np.random.default_rng(0).random((count, len(self.lower)))
        unit[::2] = np.clip(3 * unit[::2] - 1, 0, 1)
        return np.clip(self.lower + unit * (self.upper - self.lower), self.lower, self.upper)

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        lower, upper = np.clip([lower, upper], self.lower, self.upper)
        return np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))
