"""Searching a finite support: the pricing step of row generation.

For each sample i it finds the largest ``score_j - price * d_ij`` over the points j, and the pairs that exceed the
sample's level, whose rows are violated. A full pass reads every point. On a large support, the most promising points of
the last pass form a *pool*, which is priced between full passes (partial pricing, as in the simplex method).
"""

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
_THRESHOLD_CACHE_POINTS = 2**24  # 128 MiB; points beyond these are pruned by the least level alone
_POOL_POINTS = 8192  # about as many candidates are priced between full passes
_POOL_ABOVE = 5 * _POOL_POINTS  # points; a smaller support is priced nearly as quickly as its pool
_BALL_SLICE = 16  # for a ball alone, the best of so many points is candidate enough,
_BALL_POOL_POINTS = 4096  # from so many points,
_BALL_POOL_PAIRS = 4e5  # and so many pairs of a point and a sample
_SLICES_PER_WANTED = 4  # the support is cut into so many slices for each new row that is wanted
_DEALING_SAMPLES = 4  # for each wanted point; with more, most samples would be dealt nothing
_THREADS_ABOVE = 5e6  # arithmetic operations in a pass; below this, starting threads costs more than it saves


class FiniteSearch(Search):
    """Exact pricing of every point, in chunks.

    A point can only matter if its score exceeds its threshold, ``min_i (price * d_ij + level_i)``. A lower bound
    on each threshold is carried from one pass to the next, so as the solver settles, few distances are computed.
    """

    def __init__(self, term: Term, table: PointTable, effort: Effort, *, is_pool: bool = False) -> None:
        self._term = term
        self._table = table
        self._effort = effort
        loss = term.loss
        transport = term.plans.transport
        width = max(table.dimension, loss.width, term.plans.features.width)
        step = _points_per_chunk(term, width, effort.compiled)
        self._slice = 1 if is_pool else _points_per_candidate(term, len(table))
        if step >= self._slice:  # no slice should straddle two chunks
            step -= step % self._slice
        self._step = min(len(table), step)
        self._work = len(table) * (4 * width + transport.budgets * len(transport.samples))
        self._threshold = np.empty(transport.budgets * min(len(table), _THRESHOLD_CACHE_POINTS))
        self._reference: tuple[float, Array] | None = None  # the price and levels that the thresholds hold for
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
        starts = range(0, len(self._table), self._step)
        threads = self._effort.threads
        if self._work <= _THREADS_ABOVE or self._term.loss.stages is not None:  # those have threads of their own
            threads = 1
        best = level.copy()
        winner = np.full(len(level), -1)
        leading = []
        for top, where, *leaders in in_order(scan, starts, threads):
            winner = np.where(top > best, where, winner)
            best = np.maximum(best, top)
            leading.append(leaders)
        self._reference = price, level
        index, excess, owner = (np.concatenate(part) for part in zip(*leading, strict=True))
        beaten = np.flatnonzero(winner >= 0)
        if self._slice > 1:
            self._candidates = np.concatenate([index, winner[beaten]])
            self._pool = None
        # Neighbours on a fine grid give nearly parallel rows, so take each slice's best, not the best overall.
        chosen = _best_of_slices(excess, max(1, len(excess) // (_SLICES_PER_WANTED * wanted)))
        chosen = chosen[np.argsort(-excess[chosen], kind="stable")[:wanted]]
        violated = chosen[excess[chosen] > 0]
        plans = self._term.plans
        near = None if plans.transport.budgets else self._table.read(index[chosen[excess[chosen] <= 0]])
        owner = owner[violated]
        points = self._table.read(index[violated])
        if plans.transport.budgets and plans.features.size and len(level) <= _DEALING_SAMPLES * wanted:
            beaten = beaten[uncrowded(winner[beaten], (best - level)[beaten])]
            owner = dealt(points, excess[violated], owner, plans.transport, price, level)
        points = np.vstack([self._table.read(winner[beaten]), points])
        return Found(best, np.concatenate([beaten, owner]), points, near=near)

    def _scan(
        self, score: Score, price: float, level: Array, carry: Callable[[int, int], Array], wanted: int, start: int
    ) -> tuple[Array, Indices, Indices, Array, Indices]:
        """Price one chunk. Return each sample's best value and point, and each slice's best point, excess and owner."""
        self._effort.clock.check()
        points = self._table.read(slice(start, start + self._step))
        transport = self._term.plans.transport
        try:
            scratch = self._scratch.pop()
        except IndexError:
            scratch = np.empty(self._step), np.zeros(self._step, np.intp)
        scores = score(points, scratch[0][: len(points)])
        owner = scratch[1][: len(points)]
        if not transport.budgets:
            threshold = level
            winner = np.array([scores.argmax()])
            best = np.maximum(scores[winner], level)
        else:
            threshold = carry(start, len(points))
            best, winner = sweep(points, scores, threshold, transport, level, price, owner, self._effort.compiled)
        scores -= threshold
        length = self._slice if self._slice > 1 else max(1, len(self._table) // (_SLICES_PER_WANTED * wanted))
        leaders = _best_of_slices(scores, length)
        result = best, start + winner, start + leaders, scores[leaders], owner[leaders]
        self._scratch.append(scratch)
        return result

    def _carry(self, price: float, level: Array) -> Callable[[int, int], Array]:
        """A function that updates a chunk's thresholds to be lower bounds at the new price and levels.

        With r the ratio of the prices, ``price d_ij + level_i = r (old price d_ij + old level_i) + (level_i -
        r old level_i)``, and the two brackets are bounded separately.
        """
        reference = self._reference
        self._reference = None  # an interrupted pass leaves the thresholds unusable
        floor = level.min()
        ratio = 0.0
        shift = 0.0
        if reference is not None:
            old_price, old_level = reference
            if 0 < price < 1e6 * old_price:  # a larger ratio would magnify the thresholds' rounding
                ratio = price / old_price
                rounding = 1e-15 * ratio * np.abs(old_level).max()
                shift = (level - ratio * old_level).min() - rounding

        def carry(start: int, count: int) -> Array:
            threshold = self._threshold[start : start + count]
            if len(threshold) < count:
                return np.full(count, floor)
            if ratio:
                threshold *= ratio
                threshold += shift
                np.maximum(threshold, floor, out=threshold)
            else:
                threshold[:] = floor
            return threshold

        return carry


def _points_per_chunk(term: Term, width: int, compiled: bool) -> int:
    """As many as fit the cache, if `width` numbers are held for each, and leave the clock checked often enough."""
    count = _CHUNK_ENTRIES // width
    if compiled and term.loss.is_sum_of_maxima:  # the kernel holds no wide arrays
        count *= 4
    count = min(max(256, count), 1024 if term.loss.point_by_point else 2**15)
    transport = term.plans.transport
    return min(count, points_per_call(transport)) if transport.budgets else count


def _points_per_candidate(term: Term, count: int) -> int:
    """Of how many points the pool takes the best. One means no pool.

    Moments need a larger pool than a ball does, since it takes many points to surround them.
    """
    plans = term.plans
    length = count // _POOL_POINTS if count > _POOL_ABOVE else 1
    is_slow = count >= _BALL_POOL_POINTS and count * len(plans.weights) >= _BALL_POOL_PAIRS
    is_ball_alone = plans.transport.budgets and not plans.features.size and term.loss.stages is None
    return max(length, _BALL_SLICE) if is_ball_alone and is_slow else length


def _best_of_slices(values: Array, length: int) -> Indices:
    """The position of the largest value in each run of `length`. The last run may be shorter."""
    end = len(values) - len(values) % length
    leaders = values[:end].reshape(-1, length).argmax(1) + np.arange(0, end, length)
    return leaders if end == len(values) else np.append(leaders, end + values[end:].argmax())
