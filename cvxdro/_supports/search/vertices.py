"""Searching a box for a loss that is a linear program with xi on its right-hand side.

Such a loss is the maximum of finitely many planes in xi, and each solution of the program gives one. The best move for
known planes has a closed form. So the search alternates: the best point for the planes, then the plane at that point.
That is a local method. Under the 1-norm, `vertex_proofs.py` then shows that there is no better point.
"""

from dataclasses import replace

import numpy as np

from cvxdro._conic.value_function import ValueFunction
from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, Search, Term
from cvxdro._runtime import Effort
from cvxdro._supports.search.box import BoxSearch
from cvxdro._supports.search.vertex_proofs import PROOF_TOLERANCE, Vertices
from cvxdro._tolerances import ROUNDING

_ALTERNATIONS = 4  # in one round; the next round keeps the planes if the decision is the same
_STARTS = 24  # random corners, and at most as many next to the lowest corner
_STEEPER = 10.0  # where slopes have no bound, they are normalised to so many times the steepest that was seen
_MOST_PROOFS = 30


class PlaneSearch(BoxSearch):
    """The local search. It can miss the worst point."""

    def __init__(self, term: Term, effort: Effort) -> None:
        super().__init__(term, effort)
        assert term.loss.stages is not None
        self._stages = term.loss.stages
        self._in_use = term.plans.anchors[1]
        self._decision: bytes | None = None
        self._corners = self._starting_points(term.plans.features.centre)
        self._sizes = _usual_sizes(self._region.probes(64, self._in_use), self._in_use)

    def recall(self, sample: Indices, points: Array) -> None:
        if len(points):
            self._in_use = points

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        self._loss_at(x)
        self._add_planes(self._in_use)
        for _ in range(_ALTERNATIONS):
            found = super().__call__(x, multipliers, level, wanted)
            if not self._add_planes(found.points):
                break
        return replace(found, best=np.maximum(found.best, level), exact=False)

    def _starting_points(self, middle: Array) -> Array:
        dimension = len(self._lower)
        chance_of_upper = np.linspace(0, 1, _STARTS)[:, None]
        at_random = np.random.default_rng(0).random((_STARTS, dimension)) < chance_of_upper
        is_upper = np.vstack([at_random, np.eye(dimension, dtype=bool)[:_STARTS]])
        corners = np.where(is_upper, self._upper, self._lower)
        if self._region.bounded:
            return corners
        # Go far along one axis at a time, so that the other coordinates keep their digits.
        is_open = np.isinf(np.where(is_upper, self._region.upper, self._region.lower))
        along_axes = [np.where(np.eye(dimension), side, middle) for side in (self._lower, self._upper)]
        return np.vstack([np.where(is_open, middle, corners), *along_axes])

    def _loss_at(self, x: Array) -> ValueFunction:
        """The loss as a function of xi. A new decision starts again from the planes at the corners."""
        if self._decision != x.tobytes():
            self._function = self._stages.one_program(x, self._sizes)
            self._known = np.zeros((0, len(self._lower) + 1))  # the slopes and then the intercept of each plane
            self._add_planes(self._corners)
            self._decision = x.tobytes()
        return self._function

    def _add_planes(self, points: Array) -> bool:
        """Add the planes at these points, and say whether any is new."""
        values, slopes = self._function(points, np.zeros((len(points), 0)))
        count_before = len(self._known)
        planes = np.vstack([self._known, np.c_[slopes, values - (slopes * points).sum(1)]])
        planes = planes[np.isfinite(planes).all(1)]
        rounded_slopes = np.round(planes[:, :-1] * self._function.lengths / self._function.unit, 10)
        self._known = planes[np.sort(np.unique(rounded_slopes, axis=0, return_index=True)[1])]
        return len(self._known) > count_before

    def _planes(self, x: Array) -> tuple[Array, Array]:
        self._loss_at(x)
        return self._known[:, :-1], self._known[:, -1]


class VertexSearch(PlaneSearch):
    """The local search, and then a proof for each sample. It takes a ball of order 1 in the 1-norm, or no ball."""

    def __init__(self, term: Term, effort: Effort) -> None:
        super().__init__(term, effort)
        self._pool = _PoolSearch(term, effort)

    @property
    def pool(self) -> Search:
        return self._pool

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        plans = self._term.plans
        samples = self._transport.samples
        function = self._loss_at(x)
        constant, moment_slope, _ = plans.features.polynomial(multipliers[: plans.features.size])
        move_costs = plans.transport_price(multipliers) * self._transport.metric.stretched(np.ones(len(moment_slope)))
        # Each sample starts from its nearest point of the box. This is what it is charged there.
        origins = np.clip(samples, self._lower, self._upper)
        charged = constant + (origins - plans.features.centre) @ moment_slope + np.abs(origins - samples) @ move_costs
        found = super().__call__(x, multipliers, level, wanted)
        upper_bounds = np.full(len(level), np.inf)
        for _ in range(_MOST_PROOFS):
            unproven = np.flatnonzero(np.isinf(upper_bounds))
            if not len(unproven):
                break
            ranges, is_bounded = self._slope_ranges()
            vertices = Vertices(function, ranges, is_bounded, moment_slope, move_costs, self._sides())
            incumbent = found.best[unproven]
            points, excess = vertices.best(origins[unproven], incumbent + charged[unproven], self._effort)
            self._add_planes(points)
            found = super().__call__(x, multipliers, level, wanted)
            # With unbounded slopes, the excess only has the right sign. So go on until no better point turns up.
            is_settled = is_bounded | (found.best[unproven] <= incumbent + PROOF_TOLERANCE * function.unit)
            upper_bounds[unproven[is_settled]] = (incumbent + excess)[is_settled]
        return replace(found, best=np.maximum(found.best, upper_bounds), exact=True)

    def _sides(self) -> Array:
        """The box's lower and upper sides, with NaN where a coordinate has none to go to."""
        sides = np.array([self._region.lower, self._region.upper])
        return np.where(np.isfinite(sides) & self._transport.metric.movable(len(self._lower)), sides, np.nan)

    def _slope_ranges(self) -> tuple[Array, bool]:
        """The least and the largest slopes, and whether they are true bounds rather than finite stand-ins."""
        ranges = self._function.slope_range(np.zeros(0))
        if np.isfinite(ranges).all():
            return ranges, True
        usual = self._function.unit / self._function.lengths
        steepest = np.maximum(np.abs(self._known[:, :-1]).max(0), usual)
        least, most = np.where(np.isinf(ranges), _STEEPER * steepest * np.sign(ranges), ranges)
        return np.array([np.minimum(least, 0), np.maximum(most, 0)]), False


class _PoolSearch(PlaneSearch):
    """The local search, between full passes. Only a full pass gives a bound, so this needs no warning of its own."""

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        return replace(super().__call__(x, multipliers, level, wanted), exact=True)


def _usual_sizes(probes: Array, members: Array) -> Array:
    """A guess at each coordinate's size. The box may be far wider than the samples, and both matter."""
    wide = np.abs(probes).mean(0)
    narrow = np.abs(members).mean(0)
    return np.where(narrow > ROUNDING * wide, np.sqrt(wide * narrow), wide)
