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
        self.point_shape = lower.shape
        self.lower = np.ravel(lower)
        self.upper = np.ravel(upper)
        self.bounded = bool(np.isfinite([lower, upper]).all())

    def walls(self) -> ConicSet:
        return ConicSet.box(self.lower, self.upper)

    def search(self, term: Term, effort: Effort) -> Search:
        stages = term.loss.stages
        plans = term.plans
        if stages is None or stages.why_not_one_program() or not self.has_closed_form(plans):
            return super().search(term, effort)
        return PlaneSearch(term, effort) if self.why_inexact(term.loss, plans) else VertexSearch(term, effort)

    def why_inexact(self, loss: Loss, plans: PlanSet) -> str | None:
        if loss.stages is None:
            return super().why_inexact(loss, plans)
        transport = plans.transport
        is_one_norm = transport.norm == 1 or len(self.lower) == 1
        axes_separate = transport.order == 1 and is_one_norm and transport.metric.is_diagonal
        if not axes_separate or plans.features.degree > 1:
            return (
                "a second stage is exact on a box only in a ball of order 1 in the 1-norm, with moments up to the mean"
            )
        return loss.stages.why_not_one_program()

    def has_closed_form(self, plans: PlanSet) -> bool:
        transport = plans.transport
        degree = plans.features.degree
        is_scalar = len(self.lower) == 1
        if degree > 1:
            return degree == 2 and is_scalar and transport.order in (1, 2) and transport.metric.is_plain
        if not transport.metric.is_diagonal:
            return False
        can_bisect = (transport.norm != 1 or is_scalar) and not transport.detour  # see `moves.along_path`
        return can_bisect or transport.order in (1, np.inf)

    def contains(self, points: Array) -> Mask:
        return np.asarray(((self.lower <= points) & (points <= self.upper)).all(1))

    def nearest(self, transport: Transport, clock: Clock) -> Array:
        if transport.metric.is_diagonal:
            return np.clip(transport.samples, self.lower, self.upper)
        return super().nearest(transport, clock)

    def spanning(self) -> Array:
        probes = self.probes(16)
        edges = np.diag(np.ptp(probes, axis=0))
        return probes.min(0) + np.vstack([np.zeros(len(edges)), edges])

    def scattered(self, count: int) -> Array:
        unit = np.random.default_rng(0).random((count, len(self.lower)))
        unit[::2] = np.clip(3 * unit[::2] - 1, 0, 1)  # two thirds of these coordinates land on a side
        return np.clip(self.lower + unit * (self.upper - self.lower), self.lower, self.upper)

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        lower, upper = np.clip([lower, upper], self.lower, self.upper)
        return np.random.default_rng(0).uniform(lower, upper, (count, len(lower)))
