"""Searching a finite support for a loss with second stages, while solving few of them.

It is branch and bound over the points. The tangents found so far bound the loss from below at every point, and choose
which to solve first. A point's upper bound comes from its solved neighbours. If that is below the point's *threshold*,
the score that it must exceed to matter to any sample, then its second stage is never solved.
"""

from dataclasses import replace

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, Search, Term
from cvxdro._problem.protocols import Solved
from cvxdro._runtime import Effort
from cvxdro._supports.search.finite import FiniteSearch
from cvxdro._supports.search.score import HUGE, Score
from cvxdro._supports.search.sweep import points_per_call, sweep
from cvxdro._supports.table import PointTable

_CHUNK = 2**15  # points that are bounded together
# The points are solved in batches that double in size. The first ones raise the levels, which rules out most others.
_FIRST_BATCH = 32
_LARGEST_BATCH = 1024
_NEIGHBOURS = 2048  # solved points that bound the next chunk's
_NEIGHBOURS_AT_ONCE = 64
_BEST_SOLVED = 256  # so many points of a batch bound the rest, and so many of a pass give the pool their tangents
_REMEMBERED = 2**18  # solved points that bound themselves in the next pass
_SWEPT_AT_ONCE = 2**13


class PooledSearch(Search):
    """The tangents found so far bound the loss from below at every point. Only the best by that bound are solved."""

    def __init__(self, term: Term, table: PointTable, effort: Effort, by_bounds: FiniteSearch | None = None) -> None:
        assert term.loss.stages is not None
        self._term = term
        self._table = table
        self._effort = effort
        self._stages = term.loss.stages
        self._optimistic = replace(term, loss=self._stages.optimistic())
        self._by_bounds = by_bounds or FiniteSearch(self._optimistic, table, effort)
        self._in_use = term.plans.anchors[1]

    def recall(self, sample: Indices, points: Array) -> None:
        if len(points):
            self._in_use = points

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        search = self._by_bounds.pool or self._by_bounds
        return self._among(self._promising(search, x, multipliers, level, wanted), x, multipliers, level, wanted)

    def _promising(self, search: Search, x: Array, multipliers: Array, level: Array, wanted: int) -> Array:
        """The points in use, and the best ones by their lower bounds. All their tangents go into the pool."""
        self._stages.remember(x, self._in_use)
        points = search(x, multipliers, level, wanted).points
        if len(points):
            self._stages.remember(x, points)
        return np.vstack([self._in_use, points])

    def _among(self, points: Array, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        """Search just these points, with the true loss."""
        table = PointTable(np.unique(points, axis=0))
        return FiniteSearch(self._term, table, self._effort)(x, multipliers, level, wanted)


class StagedSearch(PooledSearch):
    """The exact search. After the promising points, it solves each whose upper bound exceeds its threshold."""

    def __init__(self, term: Term, table: PointTable, effort: Effort) -> None:
        super().__init__(term, table, effort)
        self._pool = PooledSearch(term, table, effort, self._by_bounds)
        self._solved: dict[int, list[Solved]] = {}  # by the start of their chunk

    @property
    def pool(self) -> Search:
        return self._pool

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        known = self._promising(self._by_bounds, x, multipliers, level, wanted)
        best = self._among(known, x, multipliers, level, wanted).best
        candidates = [known]
        for start in range(0, len(self._table), _CHUNK):
            best, solved, improving = self._search_chunk(start, x, multipliers, best, known)
            known = np.vstack([known, solved])[:_NEIGHBOURS]
            candidates.append(improving)
        points = np.vstack(candidates)
        self._stages.remember(x, points[::-1][:_BEST_SOLVED])
        return self._among(points, x, multipliers, level, wanted)

    def _search_chunk(
        self, start: int, x: Array, multipliers: Array, level: Array, known: Array
    ) -> tuple[Array, Array, Array]:
        """The levels after one chunk, the points that were solved, and those of them that raised a level."""
        points = self._table.read(slice(start, start + _CHUNK))
        ceilings = self._stages.upper_bounds(x, points)
        floors = Score(self._optimistic, x, multipliers, self._effort.compiled)(points)
        # A score is the loss, plus a term for the moments.
        moment_terms = np.zeros(len(points))
        if self._term.plans.features.size:
            moment_terms = floors - self._optimistic.loss.at(x)(points)
        thresholds = self._thresholds(points, multipliers, level)[0]

        def still_open(index: Indices) -> Indices:
            return index[ceilings(index) + moment_terms[index] > thresholds[index]] if len(index) else index

        history = self._solved.setdefault(start, [])
        for earlier in history:
            ceilings.tighten_each(earlier)
        waiting = still_open(np.arange(len(points)))
        for first in range(0, len(known), _NEIGHBOURS_AT_ONCE):
            if len(waiting):
                ceilings.tighten(waiting, known[first : first + _NEIGHBOURS_AT_ONCE])
                waiting = still_open(waiting)

        solved = [waiting[:0]]
        improving = [waiting[:0]]
        batch_size = _FIRST_BATCH
        while len(waiting):
            self._effort.clock.check()
            waiting = waiting[np.argsort(thresholds[waiting] - floors[waiting], kind="stable")]
            batch, waiting = waiting[:batch_size], waiting[batch_size:]
            batch_size = min(2 * batch_size, _LARGEST_BATCH)
            history.append(ceilings.solve(batch))
            solved.append(batch)
            scores = ceilings(batch) + moment_terms[batch]
            improves = scores > thresholds[batch]
            if improves.any():
                improving.append(batch[improves])
                level = self._thresholds(points[batch[improves]], multipliers, level, scores[improves])[1]
                thresholds[waiting] = self._thresholds(points[waiting], multipliers, level)[0]
            if len(waiting):
                ceilings.tighten(waiting, points[batch[:_BEST_SOLVED]])
                waiting = still_open(waiting)

        chunks_share = max(_REMEMBERED * _CHUNK // max(len(self._table), _CHUNK), 1)
        while sum(len(index) for index, *_ in history) > chunks_share:
            history.pop(0)
        return level, points[np.concatenate(solved)], points[np.concatenate(improving)]

    def _thresholds(
        self, points: Array, multipliers: Array, level: Array, scores: Array | None = None
    ) -> tuple[Array, Array]:
        """The score that each point must exceed, and the levels once they take in the given scores."""
        transport = self._term.plans.transport
        if not transport.budgets or not len(points):  # moves are free, and there is one level
            return np.full(len(points), level[0]), np.maximum(level, -np.inf if scores is None else scores.max())
        price = self._term.plans.transport_price(multipliers)
        if scores is None:
            scores = np.full(len(points), -HUGE)
        thresholds = np.full(len(points), -np.inf)  # the sweep fills them in
        best = level
        step = min(points_per_call(transport), _SWEPT_AT_ONCE)
        for first in range(0, len(points), step):
            part = slice(first, first + step)
            owner = np.zeros(len(points[part]), np.intp)
            swept = sweep(
                points[part], scores[part], thresholds[part], transport, level, price, owner, self._effort.compiled
            )
            best = np.maximum(best, swept[0])
        return thresholds, best
