"""Searching a finite support for a loss with second stages, while solving few of them."""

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

_CHUNK = 2**15
_FIRST_BATCH, _LARGEST_BATCH = 32, 1024
_NEIGHBOURS = 2048  # solved points that bound the next chunk's
_REMEMBERED = 2**18  # solved points that bound themselves in the next pass


class PooledSearch(Search):
    """The tangents found so far bound the loss from below at every point. Only the best by that bound are solved."""

    def __init__(self, term: Term, table: PointTable, effort: Effort, by_bounds: FiniteSearch | None = None) -> None:
        assert term.loss.stages is not None
        self._term, self._table, self._effort, self._stages = term, table, effort, term.loss.stages
        self._hopeful = replace(term, loss=self._stages.optimistic())
        self._by_bounds, self._in_use = by_bounds or FiniteSearch(self._hopeful, table, effort), term.plans.anchors[1]

    def recall(self, sample: Indices, points: Array) -> None:
        self._in_use = points if len(points) else self._in_use

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        search = self._by_bounds.pool or self._by_bounds
        return self._among(self._promising(search, x, multipliers, level, wanted), x, multipliers, level, wanted)

    def _promising(self, search: Search, x: Array, multipliers: Array, level: Array, wanted: int) -> Array:
        self._stages.remember(x, self._in_use)
        if len(points := search(x, multipliers, level, wanted).points):
            self._stages.remember(x, points)
        return np.vstack([self._in_use, points])

    def _among(self, points: Array, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        table = PointTable(np.unique(points, axis=0))
        return FiniteSearch(self._term, table, self._effort)(x, multipliers, level, wanted)


class StagedSearch(PooledSearch):
    """It then solves each point whose upper bound exceeds its toll. Every solve tightens its neighbours' bounds."""

    def __init__(self, term: Term, table: PointTable, effort: Effort) -> None:
        super().__init__(term, table, effort)
        self._pool = PooledSearch(term, table, effort, self._by_bounds)
        self._solved: dict[int, list[Solved]] = {}  # by chunk

    @property
    def pool(self) -> Search:
        return self._pool

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        known = self._promising(self._by_bounds, x, multipliers, level, wanted)
        best, violated = self._among(known, x, multipliers, level, wanted).best, [known]
        for start in range(0, len(self._table), _CHUNK):
            best, solved, beating = self._certify(start, x, multipliers, best, known)
            known = np.vstack([known, solved])[:_NEIGHBOURS]
            violated.append(beating)
        self._stages.remember(x, np.vstack(violated)[::-1][:256])
        return self._among(np.vstack(violated), x, multipliers, level, wanted)

    def _certify(
        self, start: int, x: Array, multipliers: Array, level: Array, known: Array
    ) -> tuple[Array, Array, Array]:
        """The levels after one chunk, the points that were solved, and those of them that beat a level."""
        points = self._table.read(slice(start, start + _CHUNK))
        ceilings, every = self._stages.ceilings(x, points), np.arange(len(points))
        floors = Score(self._hopeful, x, multipliers, self._effort.compiled)(points)
        charges = floors - (self._hopeful.loss.at(x)(points) if self._term.plans.features.size else floors)
        tolls = self._tolls(points, multipliers, level)[0]

        def open_among(index: Indices) -> Indices:
            return index[ceilings(index) + charges[index] > tolls[index]] if len(index) else index

        for earlier in (record := self._solved.setdefault(start, [])):
            ceilings.tighten_each(earlier)
        alive, solved, beating, batch = open_among(every), [every[:0]], [every[:0]], _FIRST_BATCH
        for first in range(0, len(known), 2 * _FIRST_BATCH):
            if len(alive):
                ceilings.tighten(alive, known[first : first + 2 * _FIRST_BATCH])
                alive = open_among(alive)
        while len(alive):
            self._effort.clock.check()
            order = np.argsort(tolls[alive] - floors[alive], kind="stable")
            chosen, alive, batch = alive[order[:batch]], alive[order[batch:]], min(2 * batch, _LARGEST_BATCH)
            record.append(ceilings.solve(chosen))
            scores = ceilings(chosen) + charges[chosen]
            solved.append(chosen)
            if (beats := scores > tolls[chosen]).any():
                beating.append(chosen[beats])
                level = self._tolls(points[chosen[beats]], multipliers, level, scores[beats])[1]
                tolls[alive] = self._tolls(points[alive], multipliers, level)[0]
            if len(alive):
                ceilings.tighten(alive, points[chosen[:256]])
                alive = open_among(alive)
        while sum(len(each[0]) for each in record) > max(_REMEMBERED * _CHUNK // max(len(self._table), _CHUNK), 1):
            record.pop(0)
        return level, points[np.concatenate(solved)], points[np.concatenate(beating)]

    def _tolls(
        self, points: Array, multipliers: Array, level: Array, scores: Array | None = None
    ) -> tuple[Array, Array]:
        """The score that each point must beat, and the levels once they take in the given scores."""
        transport, price = self._term.plans.transport, self._term.plans.transport_price(multipliers)
        if not transport.budgets or not len(points):
            return np.full(len(points), level[0]), np.maximum(level, -np.inf if scores is None else scores.max())
        tolls, scores, best = (
            np.full(len(points), -np.inf),
            np.full(len(points), -HUGE) if scores is None else scores,
            level,
        )
        for first in range(0, len(points), step := min(points_per_call(transport), 2**13)):
            part, owner = slice(first, first + step), np.zeros(step, np.intp)[: len(points) - first]
            best = np.maximum(
                best,
                sweep(points[part], scores[part], tolls[part], transport, level, price, owner, self._effort.compiled)[
                    0
                ],
            )
        return tolls, best
