"""Drawing nearly uniform points from a bounded convex set, in any dimension.

The method is the hit-and-run walk of Smith (1984), within the set's affine hull. Each step picks its point on a line by
the shrinkage procedure of Neal's (2003) slice sampler, so it needs only a test of membership.
"""

from collections.abc import Callable

import numpy as np

from cvxdro._conic.sets import extreme_points
from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConicSet
from cvxdro._tolerances import FACTOR_ROUNDING, TINY

_FLAT = 1e-7  # a set is flat along a direction in which it has less than this share of its size
_BISECTIONS = 24  # to find the boundary along a ray, to about the share _FLAT
_STEPS = 16  # few, since a walk starts from nearly the right distribution
_SHRINKINGS = 12  # after so many rejections, a point stays where it is for that step
_CHUNK_ENTRIES = 2**16


class Body:
    """A bounded convex set. `vertices` are extreme points that span it.

    `excess` is positive at the points of their affine hull that lie outside the set.
    """

    def __init__(self, convex: ConicSet, origin: Array, excess: Callable[[Array], Array] | None) -> None:
        self._excess = excess
        identity = np.eye(len(origin))
        points = extreme_points(convex, np.vstack([identity, -identity]), origin)
        points = points[np.isfinite(points).all(1)]
        widths = np.ptp(points, axis=0)
        is_constant = widths <= FACTOR_ROUNDING * np.abs(points).max(0) + TINY
        self._widths = np.where(is_constant, np.inf, widths)  # dividing by these removes a constant coordinate
        while True:  # look for more vertices along the directions in which those so far are flat
            _, singular_values, directions = np.linalg.svd((points - points.mean(0)) / self._widths)
            rank = int((singular_values > _FLAT).sum())
            normals = directions[rank:] / self._widths
            found = extreme_points(convex, np.vstack([normals, -normals]), origin)
            is_new = np.abs((found - points.mean(0)) @ normals.T).max(1, initial=0) > 10 * _FLAT
            if not is_new.any():
                break
            points = np.vstack([points, found[is_new]])
        self.vertices = points
        self._centre = points.mean(0)
        # The vertices' principal axes. Directions drawn from them suit a long, thin set too.
        self._axes = directions[:rank] * singular_values[:rank, None] * np.where(is_constant, 0, widths)
        equalities = convex.cones.zero
        if equalities and not convex.B[:equalities].nnz:  # keep them to the last digit
            rows = convex.A[:equalities].toarray()
            self._centre += np.linalg.lstsq(rows, convex.b[:equalities] - rows @ self._centre)[0]
            self._axes -= np.linalg.lstsq(rows, rows @ self._axes.T)[0].T

    def rim(self, count: int, random: np.random.Generator) -> Array:
        """Points just inside the boundary, in random directions from the centre."""
        directions = self._directions(count, random)
        low, high = np.zeros((count, 1)), np.ones((count, 1))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            inside = self._inside(self._centre + middle * directions)[:, None]
            low, high = np.where(inside, middle, low), np.where(inside, high, middle)
        return self._centre + low * directions

    def drawn(self, count: int, random: np.random.Generator) -> Array:
        """Draw points. Each starts on a ray from the centre, as far along it as a uniform point is, and then walks."""
        step = max(1, _CHUNK_ENTRIES // len(self._centre))
        return np.vstack([self._walked(min(step, count - start), random) for start in range(0, count, step)])

    def _walked(self, count: int, random: np.random.Generator) -> Array:
        dimension = max(len(self._axes), 1)
        shares = random.random((count, 1)) ** (1 / dimension)
        points = self._centre + shares * (self.rim(count, random) - self._centre)
        for _ in range(_STEPS):
            directions = self._directions(count, random) / dimension
            waiting = np.arange(count)
            low = -2 * random.random(count)
            high = low + 2
            for _ in range(_SHRINKINGS):
                lengths = random.uniform(low, high)
                trials = points[waiting] + lengths[:, None] * directions[waiting]
                inside = self._inside(trials)
                points[waiting[inside]] = trials[inside]
                # A rejected trial becomes the end of the interval on its side.
                low = np.where(lengths < 0, lengths, low)[~inside]
                high = np.where(lengths < 0, high, lengths)[~inside]
                waiting = waiting[~inside]
                if not len(waiting):
                    break
        return points

    def _directions(self, count: int, random: np.random.Generator) -> Array:
        """Random directions within the set, each of which spans the set's width on one axis."""
        directions = random.normal(size=(count, len(self._axes))) @ self._axes
        return directions / np.abs(directions / self._widths).max(1, keepdims=True).clip(TINY)

    def _inside(self, points: Array) -> Mask:
        assert self._excess is not None
        return self._excess(points) <= 0
