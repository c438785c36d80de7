"""Searching a finite support."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.pricing.sweep import points_per_call, sweep
from cvxdro._solvers.problem import Ambiguity, Loss, Term
from cvxdro._solvers.runtime import Clock
from cvxdro._support.table import PointTable

HUGE = 1e150  # stands for a loss that overflowed
FULL_PASS_SHARE = 0.03  # price the whole support once the pool's error is this share of the last full pass's

_CHUNK_ENTRIES = 2**18  # numbers in a chunk's widest array: few calls from Python, yet mostly in cache
_TOLL_CACHE_POINTS = 2**24  # 128 MiB; points beyond these are pruned by the least level alone
_POOL_POINTS = 8192  # about as many candidates are priced between full passes
_POOL_ABOVE = 5 * _POOL_POINTS
_THREADS_ABOVE = 5e6  # arithmetic operations in a pass; below this, starting threads costs more than it saves


@dataclass(frozen=True)
class Effort:
    """What a search may use."""

    clock: Clock
    threads: int = 1
    compiled: bool = True


@dataclass(frozen=True)
class Found:
    """Each sample's largest ``score - charge``, and moves that are worth a row."""

    best: Array
    sample: Indices
    points: Array
    exact: bool = True


def scorer(loss: Loss, ambiguity: Ambiguity, x: Array, multipliers: Array) -> Callable[[Array], Array]:
    """``f(x, xi) - gamma . psi(xi)`` as a function of points."""
    values, gamma = loss.at(x), multipliers[: ambiguity.features.size]
    moments = ambiguity.features.weighted(gamma) if ambiguity.features.size else None

    def score(points: Array) -> Array:
        result = values(points)
        if not -HUGE < result.min() <= result.max() < HUGE:
            loss.require_defined(points)
            result = np.clip(np.nan_to_num(result, nan=HUGE), -HUGE, HUGE)
        return np.ascontiguousarray(result if moments is None else result - moments(points))

    return score


class FiniteSearch:
    """Exact pricing of every point, in chunks.

    A point can only matter if its score exceeds its toll, ``min_i (price * d_ij + level_i)``. A lower bound
    on each toll is carried from one pass to the next, so as the solver settles, few distances are computed.
    """

    def __init__(self, term: Term, table: PointTable, effort: Effort) -> None:
        self._term, self._table, self._effort = term, table, effort
        transport = term.ambiguity.transport
        width = max(table.dimension, term.loss.width, term.ambiguity.features.width)
        step = min(max(256, _CHUNK_ENTRIES // width), 1024 if term.loss.point_by_point else 2**15)
        step = step if transport is None else min(step, points_per_call(transport))
        self._slice = max(1, len(table) // _POOL_POINTS) if len(table) > _POOL_ABOVE else 1
        self._step = max(1, step // self._slice) * self._slice if self._slice < step else step
        self._work = len(table) * (4 * width + (0 if transport is None else len(transport.samples)))
        self._toll = np.empty(0 if transport is None else min(len(table), _TOLL_CACHE_POINTS))
        self._reference: tuple[float, Array] | None = None
        self.pool: FiniteSearch | None = None

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        """`level` holds values that each sample is known to reach. At most `wanted` extra moves are returned."""
        ambiguity = self._term.ambiguity
        score, price = (
            scorer(self._term.loss, ambiguity, x, multipliers),
            ambiguity.transport_price(multipliers),
        )
        carry = self._carry(price, level)

        def scan(start: int) -> tuple[Array, Indices, Indices, Array, Indices]:
            self._effort.clock.check()
            points = self._table.read(slice(start, start + self._step))
            scores = score(points)
            if ambiguity.transport is None:
                owner, toll = np.zeros(len(points), np.intp), level
                winner = scores.argmax(keepdims=True)
                best = np.maximum(scores[winner], level)
            else:
                toll = carry(start, len(points))
                owner, best, winner = sweep(
                    points, scores, toll, ambiguity.transport, level, price, self._effort.compiled
                )
            excess = scores - toll
            leaders = _best_of_slices(excess, self._slice)
            return best, start + winner, start + leaders, excess[leaders], owner[leaders]

        best, winner, leading = level.copy(), np.full(len(level), -1), []
        threads = self._effort.threads if self._work > _THREADS_ABOVE else 1
        executor = ThreadPoolExecutor(threads)
        try:
            for top, where, *leaders in (executor.map if threads > 1 else map)(
                scan, range(0, len(self._table), self._step)
            ):
                best, winner = np.maximum(best, top), np.where(top > best, where, winner)
                leading.append(leaders)
        finally:
            executor.shutdown(cancel_futures=True)
        self._reference = price, level
        index, excess, owner = (np.concatenate(part) for part in zip(*leading, strict=True))
        beaten = np.flatnonzero(winner >= 0)
        if self._slice > 1:
            self.pool = FiniteSearch(
                self._term, PointTable(self._table.read(np.union1d(index, winner[beaten]))), self._effort
            )
        # Neighbours on a fine grid give nearly parallel rows, so take each slice's best, not the best overall.
        spread = _best_of_slices(excess, max(1, len(excess) // (4 * wanted)))
        spread = spread[np.argsort(-excess[spread], kind="stable")[:wanted]]
        spread = spread[excess[spread] > 0]
        return Found(
            best, np.r_[beaten, owner[spread]], self._table.read(np.r_[winner[beaten], index[spread]])
        )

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
                np.maximum(ratio * toll + shift, floor, out=toll)
            else:
                toll[:] = floor
            return toll

        return carry


def _best_of_slices(values: Array, length: int) -> Indices:
    """The position of the largest value in each run of `length`."""
    if length == 1:
        return np.arange(len(values))
    whole = len(values) - len(values) % length
    leaders = values[:whole].reshape(-1, length).argmax(1) + np.arange(0, whole, length)
    return leaders if whole == len(values) else np.append(leaders, whole + values[whole:].argmax())
