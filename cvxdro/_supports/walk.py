"""Drawing points from a bounded convex set, in any dimension."""

from collections.abc import Callable

import numpy as np

from cvxdro._conic.sets import extreme_points
from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConicSet

_FLAT = 1e-7  # a set is flat along a direction in which it has less than this share of its size
_HALVINGS = 24
_STEPS = 16
_SHRINKINGS = 12
_CHUNK_ENTRIES = 2**16


class Body:
    """`vertices` are extreme points that span the set. `excess` is positive at the points of their hull outside it."""

    def __init__(self, convex: ConicSet, origin: Array, excess: Callable[[Array], Array] | None) -> None:
        self._excess, axes = excess, np.eye(len(origin))
        points = extreme_points(convex, np.vstack([axes, -axes]), origin)
        points = points[np.isfinite(points).all(1)]
        sizes = np.ptp(points, axis=0)
        sizes = np.where(sizes > _FLAT * np.abs(points).max(0) * 1e-2 + 1e-300, sizes, np.inf)
        while True:  # look for more along the directions in which those so far are flat
            _, gains, directions = np.linalg.svd((points - points.mean(0)) / sizes)
            rank = int((gains > _FLAT).sum())
            across = directions[rank:] / sizes
            more = extreme_points(convex, np.vstack([across, -across]), origin)
            more = more[np.abs((more - points.mean(0)) @ across.T).max(1, initial=0) > 10 * _FLAT]
            if not len(more):
                break
            points = np.vstack([points, more])
        self.vertices, self._centre = points, points.mean(0)
        self._axes = directions[:rank] * gains[:rank, None] * np.where(np.isinf(sizes), 0, sizes)
        self._sizes = sizes
        if convex.cones.zero and not convex.B[: convex.cones.zero].nnz:  # keep the equalities to the last digit
            rows, levels = convex.A[: convex.cones.zero].toarray(), convex.b[: convex.cones.zero]
            self._centre += np.linalg.lstsq(rows, levels - rows @ self._centre)[0]
            self._axes -= np.linalg.lstsq(rows, rows @ self._axes.T)[0].T

    def rim(self, count: int, random: np.random.Generator) -> Array:
        """Points just inside the boundary, in random directions from the centre."""
        directions = self._directions(count, random)
        low, high = np.zeros((count, 1)), np.ones((count, 1))
        for _ in range(_HALVINGS):
            inside = self._inside(self._centre + (middle := (low + high) / 2) * directions)[:, None]
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return self._centre + low * directions

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        """Each point starts on a ray from the centre, at a distance as a uniform point has, and then hits and runs."""
        step = max(1, _CHUNK_ENTRIES // len(self._centre))
        return np.vstack([self._walked(min(step, count - start), random) for start in range(0, count, step)])

    def _walked(self, count: int, random: np.random.Generator) -> Array:
        shares = random.random((count, 1)) ** (1 / max(len(self._axes), 1))
        points = self._centre + shares * (self.rim(count, random) - self._centre)
        for _ in range(_STEPS):
            directions, waiting = self._directions(count, random) / max(len(self._axes), 1), np.arange(count)
            low = -2 * random.random(count)
            high = low + 2
            for _ in range(_SHRINKINGS):  # a slice sampler along each line
                lengths = random.uniform(low, high)
                trials = points[waiting] + lengths[:, None] * directions[waiting]
                inside = self._inside(trials)
                points[waiting[inside]] = trials[inside]
                low, high = np.where(lengths < 0, lengths, low)[~inside], np.where(lengths < 0, high, lengths)[~inside]
                if not len(waiting := waiting[~inside]):
                    break
        return points

    def _directions(self, count: int, random: np.random.Generator) -> Array:
        """Each is as long as the set is wide, on one axis."""
        directions = random.normal(size=(count, len(self._axes))) @ self._axes
        return directions / np.abs(directions / self._sizes).max(1, keepdims=True).clip(1e-300)

    def _inside(self, points: Array) -> Mask:
        assert self._excess is not None
        return self._excess(points) <= 0
