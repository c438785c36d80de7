"""Searching a box for a loss that is a linear program with xi on its right-hand side.

Each solution gives a plane below the loss, and the best move for planes has a closed form. Under the 1-norm,
`vertex_proofs.py` then shows that there is no better one.
"""

from dataclasses import replace

import numpy as np

from cvxdro._conic.value_function import ValueFunction
from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, Search, Term
from cvxdro._runtime import Effort
from cvxdro._supports.search.box import BoxSearch
from cvxdro._supports.search.vertex_proofs import EXACT, Vertices

_CLIMBS = 4
_STARTS = 24  # random corners
_STEEPER = 10.0  # where slopes have no bound, they are normalised to so many times the steepest that was seen
_MOST_PROOFS = 30


class PlaneSearch(BoxSearch):
    """It can miss the worst point."""

    def __init__(self, term: Term, effort: Effort) -> None:
        super().__init__(term, effort)
        assert term.loss.stages is not None
        self._stages, self._in_use, self._key = term.loss.stages, term.plans.anchors[1], b"none"
        random = np.random.default_rng(0).random((_STARTS, len(self._lower)))
        sides = np.vstack([random < np.linspace(0, 1, _STARTS)[:, None], np.eye(len(self._lower))[:_STARTS] > 0])
        middle = term.plans.features.centre
        self._corners = np.where(sides, self._upper, self._lower)
        if not self._region.bounded:  # far along one axis at a time, so that the others keep their digits
            along = np.vstack([np.where(np.eye(len(middle)), side, middle) for side in (self._lower, self._upper)])
            self._corners = np.vstack(
                [
                    np.where(np.isinf(np.where(sides, self._region.upper, self._region.lower)), middle, self._corners),
                    along,
                ]
            )
        self._sizes = np.abs(self._region.probes(64, self._in_use)).mean(0)

    def recall(self, sample: Indices, points: Array) -> None:
        self._in_use = points if len(points) else self._in_use

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        self._function(x)
        self._touch(self._in_use)
        for _ in range(_CLIMBS):
            found = super().__call__(x, multipliers, level, wanted)
            if not self._touch(found.points):
                break
        return replace(found, best=np.maximum(found.best, level), exact=False)

    def _function(self, x: Array) -> ValueFunction:
        if self._key != x.tobytes():
            self._key, self._program = x.tobytes(), self._stages.one_program(x, self._sizes)
            self._known = np.zeros((0, len(self._lower) + 1))
            self._touch(self._corners)
        return self._program

    def _touch(self, points: Array) -> bool:
        """Add the planes at these points, and say whether any is new."""
        values, slopes = self._program(points, np.zeros((len(points), 0)))
        planes, before = np.vstack([self._known, np.c_[slopes, values - (slopes * points).sum(1)]]), len(self._known)
        planes = planes[np.isfinite(planes).all(1)]
        keys = np.round(planes[:, :-1] * self._program.lengths / self._program.unit, 10)
        self._known = planes[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
        return len(self._known) > before

    def _planes(self, x: Array) -> tuple[Array, Array]:
        self._function(x)
        return self._known[:, :-1], self._known[:, -1]


class VertexSearch(PlaneSearch):
    """For a ball of order 1 in the 1-norm, or no ball."""

    def __init__(self, term: Term, effort: Effort) -> None:
        super().__init__(term, effort)
        self._pool = _Unproven(term, effort)

    @property
    def pool(self) -> Search:
        return self._pool

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        plans, function = self._term.plans, self._function(x)
        constant, tilt, _ = plans.features.polynomial(multipliers[: plans.features.size])
        origins = np.clip(self._transport.samples, self._lower, self._upper)
        costs = plans.transport_price(multipliers) * self._transport.metric.stretched(np.ones(len(tilt)))
        paid = constant + (origins - plans.features.centre) @ tilt + np.abs(origins - self._transport.samples) @ costs
        found, proven = super().__call__(x, multipliers, level, wanted), np.full(len(level), np.inf)
        for _ in range(_MOST_PROOFS):
            if not len(waiting := np.flatnonzero(np.isinf(proven))):
                break
            vertices = Vertices(function, *self._ranges(), tilt, costs, self._sides(origins[0]))
            points, excess = vertices.best(origins[waiting], (found.best + paid)[waiting], self._effort)
            self._touch(points)
            before, found = found.best, super().__call__(x, multipliers, level, wanted)
            is_settled = self._is_bounded | (found.best[waiting] <= before[waiting] + EXACT * function.unit)
            proven[waiting[is_settled]] = (before[waiting] + excess)[is_settled]
        return replace(found, best=np.maximum(found.best, proven), exact=True)

    def _sides(self, origin: Array) -> Array:
        """NaN where a coordinate has no side to go to."""
        sides = np.array([self._region.lower, self._region.upper])
        return np.where(np.isfinite(sides) & self._transport.metric.movable(len(origin)), sides, np.nan)

    def _ranges(self) -> tuple[Array, bool]:
        ranges = self._program.slope_range(np.zeros(0))
        self._is_bounded = bool(np.isfinite(ranges).all())
        steepest = np.maximum(np.abs(self._known[:, :-1]).max(0), self._program.unit / self._program.lengths)
        if not self._is_bounded:
            ranges = np.where(np.isinf(ranges), _STEEPER * steepest * np.sign(ranges), ranges)
            ranges = np.array([np.minimum(ranges[0], 0), np.maximum(ranges[1], 0)])
        return ranges, self._is_bounded


class _Unproven(PlaneSearch):
    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        return replace(super().__call__(x, multipliers, level, wanted), exact=True)
