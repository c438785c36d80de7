"""How far a sample is from a point, and what it costs to move there."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from cvxdro._inputs import DUAL_NORM, METRICS, Array, Indices, Mask
from cvxdro._tolerances import ROUNDING

_PAIRS = 128  # given to a user's function at once, which compares all their samples with all their points
_HASHED_ENTRIES = 2**15  # at once, while they are in the cache
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over it, the usual multiplier of a multiplicative hash


@dataclass(frozen=True, eq=False)
class Metric:
    """The distance ``norm(stretch * move)``, or ``norm(stretch @ move)`` for a matrix, or a user's `function`.

    The coordinates that are `fixed` cannot move. With a `label_cost`, any change of the last adds that much.
    `stretch` is zero on both.
    """

    stretch: Array | None = None
    fixed: tuple[int, ...] = ()
    label_cost: float | None = None
    function: Callable[[Array, Array], Array] | None = None

    @property
    def is_plain(self) -> bool:
        return self.stretch is None and self.function is None

    @property
    def is_diagonal(self) -> bool:
        return self.stretch is None or self.stretch.ndim == 1

    def movable(self, dimension: int) -> Mask:
        """The coordinates that move continuously."""
        movable = np.ones(dimension, bool)
        movable[list(self.fixed)] = False
        if self.label_cost is not None:
            movable[-1] = False
        return movable

    def stretched(self, moves: Array) -> Array:
        """The vectors whose norms are the lengths of these moves."""
        if self.stretch is None:
            return moves
        return moves * self.stretch if self.is_diagonal else moves @ self.stretch.T

    def matrix(self, dimension: int) -> Array:
        """`stretch` as a matrix, without rows of zeros."""
        matrix = self.stretched(np.eye(dimension)).T
        return matrix[matrix.any(1)]

    def inverse(self, dimension: int) -> Array | None:
        """A square matrix that takes the vectors of each norm to all the moves of that length, if there is one."""
        movable = self.movable(dimension)
        block = self.matrix(dimension)[:, movable]
        column_sizes = np.abs(block).max(0, initial=0)
        if len(block) != movable.sum() or not column_sizes.all():
            return None
        if not self.is_diagonal and np.linalg.cond(block / column_sizes) > 1 / ROUNDING:
            return None
        inverse = np.zeros((dimension, dimension))
        inverse[np.ix_(movable, movable)] = np.diag(1 / column_sizes) if self.is_diagonal else np.linalg.inv(block)
        return inverse

    def keys(self, points: Array) -> Array:
        """A number for each point, which two points share if their fixed coordinates agree."""
        return row_keys(points[:, self.fixed]) if self.fixed else np.zeros(len(points))


def row_keys(points: Array) -> Array:
    """A hash of each row. Equal rows get equal numbers, and two different rows practically never do."""
    step = 1 + _HASHED_ENTRIES // max(points.shape[1], 1)
    if len(points) > step:
        return np.concatenate([row_keys(points[start : start + step]) for start in range(0, len(points), step)])
    bits = (points + 0.0).view(np.uint64)  # the sum turns -0.0 into 0.0
    bits += _GOLDEN_RATIO * np.arange(1, points.shape[1] + 1, dtype=np.uint64)
    for shift in (32, 29):
        bits ^= bits >> shift
        bits *= _GOLDEN_RATIO
    bits ^= bits >> 32
    return (np.einsum("ij->i", bits) >> 11).astype(np.float64)  # a double holds 53 bits exactly


@dataclass(frozen=True)
class Transport:
    """The cost of moving a sample to a point: ``distance ** order / unit``.

    With an infinite order, a move is free up to the distance `limit`, and infinitely dear beyond it.
    """

    samples: Array
    norm: float
    order: float
    unit: float = 1.0
    metric: Metric = Metric()
    limit: float = np.inf
    detour: float = 0.0  # added to every distance: the cost of a change of label that has been made already
    budgets = 1  # how many bounds there are on that cost

    def distance(self, sample: Indices, points: Array) -> Array:
        """From each of these samples to its own point."""
        metric = self.metric
        if metric.function is not None:
            distances = np.empty(len(sample))
            for start in range(0, len(sample), _PAIRS):
                block = slice(start, start + _PAIRS)
                distances[block] = metric.function(self.samples[sample[block]], points[block]).diagonal()
            return distances
        moves = points - self.samples[sample]
        distance = np.linalg.norm(metric.stretched(moves), self.norm, axis=-1) + self.detour
        if metric.label_cost is not None:
            distance += metric.label_cost * (moves[..., -1] != 0)
        return np.where(moves[..., metric.fixed].any(-1), np.inf, distance) if metric.fixed else distance

    def distances(self, points: Array) -> Array:
        """All distances, with a row for each sample and a column for each point."""
        metric = self.metric
        samples = self.samples
        if metric.function is not None:
            return metric.function(samples, points)
        table = cdist(self.embedded_samples, self.embedded(points), METRICS[self.norm]) + self.detour
        if metric.label_cost is not None:
            table += metric.label_cost * (samples[:, -1:] != points[:, -1])
        if metric.fixed:
            table[metric.keys(samples)[:, None] != metric.keys(points)] = np.inf
        return table

    def cost(self, sample: Indices, points: Array) -> Array:
        return self._cost_of(self.distance(sample, points))

    def costs(self, points: Array) -> Array:
        """All costs, with a row for each sample and a column for each point."""
        return self._cost_of(self.distances(points))

    def embedded(self, points: Array) -> Array:
        """The points in coordinates where the norm alone measures a move. An offset in the data costs no digits."""
        return points if self.metric.stretch is None else self.metric.stretched(points - self.samples[0])

    @cached_property
    def embedded_samples(self) -> Array:
        return np.require(self.embedded(self.samples), requirements=["C", "W"])  # one signature for a kernel

    @cached_property
    def farthest(self) -> float:
        """The limit, with an allowance for the rounding of the points."""
        largest = float(np.abs(self.metric.stretched(self.samples)).max())
        return self.limit + ROUNDING * self.limit + 1e-15 * largest  # a few units in the last place

    @cached_property
    def inverse(self) -> Array | None:
        return self.metric.inverse(self.samples.shape[1])

    def steepness(self, slopes: Array) -> Array:
        """The most that each slope gains by a move of unit length. The metric must have an inverse."""
        assert self.inverse is not None
        per_unit = slopes if self.metric.is_plain else slopes @ self.inverse
        return np.linalg.norm(per_unit, DUAL_NORM[self.norm], axis=-1)

    def _cost_of(self, distance: Array) -> Array:
        if self.order == np.inf:
            return np.where(distance <= self.farthest, 0.0, np.inf)
        return distance**self.order / self.unit


class NoTransport(Transport):
    """Without a ball there is one sample, which moves for free."""

    budgets = 0

    def __init__(self, start: Array) -> None:
        super().__init__(start[None], 1.0, 1.0)

    def cost(self, sample: Indices, points: Array) -> Array:
        return np.zeros(points.shape[:-1])


def charged(price: float, costs: Array) -> Array:
    """``price * costs``, where a move that is barred stays so at a price of zero."""
    return price * costs if price else np.where(np.isinf(costs), np.inf, 0.0)
