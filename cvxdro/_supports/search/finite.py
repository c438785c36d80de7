"""Searching a finite support."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, Search, Term
from cvxdro._runtime import Effort, in_order
from cvxdro._supports.search.dealing import dealt, uncrowded
from cvxdro._supports.search.score import Score
from cvxdro._supports.search.sweep import points_per_call, sweep
from cvxdro._supports.table import PointTable

_CHUNK_ENTRIES = 2**18  # numbers in a chunk's widest array: few calls from Python, yet mostly in cache
_TOLL_CACHE_POINTS = 2**24  # 128 MiB; points beyond these are pruned by the least level alone
_POOL_POINTS = 8192  # about as many candidates are priced between full passes
_POOL_ABOVE = 5 * _POOL_POINTS
_BALL_SLICE = 16  # for a ball alone, the best of so many points is candidate enough,
_BALL_POOL_ABOVE = (4096, 4e5)  # from so many points, and pairs of a point and a sample
_SLICES_PER_WANTED = 4
_DEALING_SAMPLES = 4  # for each wanted point; with more, most samples would be dealt nothing
_THREADS_ABOVE = 5e6  # arithmetic operations in a pass; below this, starting threads costs more than it saves


class FiniteSearch(Search):
    """Exact pricing of every point, in chunks.

    A point can only matter if its score exceeds its toll, ``min_i (price * d_ij + level_i)``. A lower bound
    on each toll is carried from one pass to the next, so as the solver settles, few distances are computed.
    """

    def __init__(self, term: Term, table: PointTable, effort: Effort, *, is_pool: bool = False) -> None:
        self._term, self._table, self._effort = term, table, effort
        loss, transport = term.loss, term.plans.transport
        width = max(table.dimension, loss.width, term.plans.features.width)
        step = max(256, _CHUNK_ENTRIES // width * (4 if effort.compiled and loss.is_sum_of_maxima else 1))
        step = min(
            step, 1024 if loss.point_by_point else 2**15, points_per_call(transport) if transport.budgets else step
        )
        self._slice = 1 if is_pool else _points_per_candidate(term, len(table))
        self._step = min(len(table), step - step % self._slice or step)
        self._work = len(table) * (4 * width + transport.budgets * len(transport.samples))
        self._toll = np.empty(transport.budgets * min(len(table), _TOLL_CACHE_POINTS))
        self._reference: tuple[float, Array] | None = None
        self._scratch: list[tuple[Array, Indices]] = []  # reused, as fresh pages cost more than the arithmetic
        self._candidates: Indices | None = None
        self._pool: FiniteSearch | None = None

    @property
    def pool(self) -> "FiniteSearch | None":
        """A search of the last pass's most promising points, if the support is large."""
        if self._pool is None and self._candidates is not None:
            index = np.sort(self._candidates)  # `np.unique` hashes them, in thirty times as long
            points = PointTable(self._table.read(index[np.diff(index, prepend=-1) > 0]))
            self._pool = FiniteSearch(self._term, points, self._effort, is_pool=True)
        return self._pool

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        price = self._term.plans.transport_price(multipliers)
        score = Score(self._term, x, multipliers, self._effort.compiled)
        scan = partial(self._scan, score, price, level, self._carry(price, level), wanted)
        starts, threads = range(0, len(self._table), self._step), self._effort.threads
        if self._work <= _THREADS_ABOVE or self._term.loss.stages is not None:  # those have threads of their own
            threads = 1
        best, winner, leading = level.copy(), np.full(len(level), -1), []
        for top, where, *leaders in in_order(scan, starts, threads):
            best, winner = np.maximum(best, top), np.where(top > best, where, winner)
            leading.append(leaders)
        self._reference = price, level
        index, excess, owner = (np.concatenate(part) for part in zip(*leading, strict=True))
        beaten = np.flatnonzero(winner >= 0)
        if self._slice > 1:
            self._candidates, self._pool = np.concatenate([index, winner[beaten]]), None
        # Neighbours on a fine grid give nearly parallel rows, so take each slice's best, not the best overall.
        spread = _best_of_slices(excess, max(1, len(excess) // (_SLICES_PER_WANTED * wanted)))
        spread = spread[np.argsort(-excess[spread], kind="stable")[:wanted]]
        plans, short, spread = self._term.plans, spread[excess[spread] <= 0], spread[excess[spread] > 0]
        near = None if plans.transport.budgets else self._table.read(index[short])
        owner, points = owner[spread], self._table.read(index[spread])
        if plans.transport.budgets and plans.features.size and len(level) <= _DEALING_SAMPLES * wanted:
            beaten = beaten[uncrowded(winner[beaten], (best - level)[beaten])]
            owner = dealt(points, excess[spread], owner, plans.transport, price, level)
        points = np.vstack([self._table.read(winner[beaten]), points])
        return Found(best, np.concatenate([beaten, owner]), points, near=near)

    def _scan(
        self, score: Score, price: float, level: Array, carry: Callable[[int, int], Array], wanted: int, start: int
    ) -> tuple[Array, Indices, Indices, Array, Indices]:
        """In one chunk: each sample's best and where it is, and each slice's best point, its excess and owner."""
        self._effort.clock.check()
        points, transport = self._table.read(slice(start, start + self._step)), self._term.plans.transport
        try:
            scratch = self._scratch.pop()
        except IndexError:
            scratch = np.empty(self._step), np.zeros(self._step, np.intp)
        scores, owner = score(points, scratch[0][: len(points)]), scratch[1][: len(points)]
        if not transport.budgets:
            toll, winner = level, np.array([scores.argmax()])
            best = np.maximum(scores[winner], level)
        else:
            toll = carry(start, len(points))
            best, winner = sweep(points, scores, toll, transport, level, price, owner, self._effort.compiled)
        scores -= toll
        length = self._slice if self._slice > 1 else max(1, len(self._table) // (_SLICES_PER_WANTED * wanted))
        leaders = _best_of_slices(scores, length)
        result = best, start + winner, start + leaders, scores[leaders], owner[leaders]
        self._scratch.append(scratch)
        return result

    def _carry(self, price: float, level: Array) -> Callable[[int, int], Array]:
        """A function that updates a chunk's tolls to be lower bounds at the new price and levels.

        With r the ratio of the prices, ``price d_ij + level_i = r (old price d_ij + old level_i) + (level_i -
        r old level_i)``, and the two brackets are bounded separately.
        """
        reference, self._reference = self._reference, None  # an interrupted pass leaves the tolls unusable
        floor, ratio, shift = level.min(), 0.0, 0.0
        if reference is not None and 0 < price < 1e6 * reference[0]:
            ratio = price / reference[0]
            shift = (level - ratio * reference[1]).min() - 1e-15 * ratio * np.abs(reference[1]).max()

        def carry(start: int, count: int) -> Array:
            toll = self._toll[start : start + count]
            if len(toll) < count:
                return np.full(count, floor)
            if ratio:
                toll *= ratio
                toll += shift
                np.maximum(toll, floor, out=toll)
            else:
                toll[:] = floor
            return toll

        return carry


def _points_per_candidate(term: Term, count: int) -> int:
    """One means no pool. Moments need a larger pool than a ball does, since it takes many points to surround them."""
    plans, length = term.plans, count // _POOL_POINTS if count > _POOL_ABOVE else 1
    is_dear = count >= _BALL_POOL_ABOVE[0] and count * len(plans.weights) >= _BALL_POOL_ABOVE[1]
    is_ball = plans.transport.budgets and not plans.features.size and term.loss.stages is None
    return max(length, _BALL_SLICE) if is_ball and is_dear else length


def _best_of_slices(values: Array, length: int) -> Indices:
    """The position of the largest value in each run of `length`."""
    whole = len(values) - len(values) % length
    leaders = values[:whole].reshape(-1, length).argmax(1) + np.arange(0, whole, length)
    return leaders if whole == len(values) else np.append(leaders, whole + values[whole:].argmax())
