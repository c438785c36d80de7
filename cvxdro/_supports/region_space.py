"""A convex region, as the solvers see it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.sets import enclosing_box, extreme_points
from cvxdro._conic.solvers import solved
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConicSet, Transport
from cvxdro._runtime import Clock
from cvxdro._supports.continuous_space import ContinuousSpace
from cvxdro._supports.search.conic import best_points
from cvxdro._supports.walk import Body

_ROUNDING = 1e-8  # of the region's size: a point so near counts as inside, and a region so thin as flat
_PROBE_DIRECTIONS = 6
_BEYOND = 1e-4
_UNSEEN = 1e-4


class RegionSpace(ContinuousSpace):
    takes_outsiders = False
    how_to_include = "widen the region to contain the samples, and check that both are in the same units"

    def __init__(self, walls: ConicSet, shape: tuple[int, ...], excess: Callable[[Array], Array] | None) -> None:
        """`excess` gives each point's largest violation of an inequality, if that needs no solver."""
        self._walls, self.point_shape, self._excess = walls, shape, excess
        found = solved(walls.program(np.zeros((1, walls.A.shape[1]))))
        if found.status == "infeasible":
            raise ValueError("The region is empty: no point meets all its constraints. Loosen them.")
        if found.x is None:
            raise SolverError("No point of the region was found. Rescale its constraints.")
        inner, hidden = np.split(found.x, [walls.A.shape[1]])
        self._room = walls.room(inner, hidden)
        self._inner = np.where(np.abs(inner) > _ROUNDING * self._room, inner, 0)
        self.lower, self.upper = enclosing_box(walls, self._inner, self._room)
        self.bounded = bool(np.isfinite([self.lower, self.upper]).all())
        if self.bounded and excess is not None and walls.cones.zero < len(inner) and not self._finds_edge(excess):
            raise SolverError(
                "No solver finds the edge of this region. Write its constraints in terms of about unit size, "
                "such as cp.norm((z - centre) / width) <= 1."
            )

    def _finds_edge(self, excess: Callable[[Array], Array]) -> bool:
        """Whether the constraints themselves hold just inside each of a solver's corners, and fail just outside."""
        if len(corners := self._corners) < 2 * _PROBE_DIRECTIONS:
            return False
        steps = _BEYOND * (corners - self._inner)
        depth = -excess(self._inner[None])[0]  # zero where the inequalities alone make it flat
        is_short, is_long = excess(corners + steps) < 0, (depth > 0) & (excess(corners - steps) > _BEYOND * depth)
        return not (is_short | is_long).any()

    def walls(self) -> ConicSet:
        return self._walls

    def contains(self, points: Array) -> Mask:
        inside = np.zeros(len(points), bool)
        if self._excess is not None:
            rows, levels = self._walls.A[: self._walls.cones.zero], self._walls.b[: self._walls.cones.zero]
            missed = np.abs(points @ rows.T - levels) > _ROUNDING * (np.abs(points) @ abs(rows).T + np.abs(levels))
            inside = (self._excess(points) <= 0) & ~missed.any(1)
        if (doubtful := points[~inside]).size:
            sizes = np.ptp(self.probes(64, doubtful), axis=0) + 1e-6 * np.abs(doubtful).max(0)
            transport = Transport(doubtful, 2.0, 1.0)
            transport = replace(transport, metric=replace(transport.metric, stretch=1 / np.where(sizes > 0, sizes, 1)))
            every = np.arange(len(doubtful))
            nearest = best_points(self, transport, every, 0 * doubtful, 1.0, clock=Clock())
            inside[~inside] = transport.distance(every, nearest) <= 10 * _ROUNDING
        return inside

    def probes(self, count: int, around: Array | None = None) -> Array:
        return super().probes(count, np.vstack([self._inner, *([] if around is None else around)]))

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        is_whole = (lower <= self.lower).all() and (upper >= self.upper).all()
        corners = self._corners if is_whole else self._corners_within(lower, upper)
        shares = np.random.default_rng(0).dirichlet(np.full(len(corners), 0.2), count) if len(corners) else corners
        return np.clip(shares @ corners, self.lower, self.upper) if len(corners) else corners

    def spanning(self) -> Array:
        return self._body.vertices[:, : len(self.lower)]

    def drawn(self, count: int, seed: int | None) -> Array:
        """Nearly uniform points. It must be bounded."""
        return np.clip(
            self._body.drawn(count, np.random.default_rng(seed))[:, : len(self.lower)], self.lower, self.upper
        )

    def scattered(self, count: int) -> Array:
        rim = self._body.rim(count // 2, np.random.default_rng(1))[:, : len(self.lower)]
        return np.vstack([self.drawn(count - len(rim), 0), np.clip(rim, self.lower, self.upper)])

    @cached_property
    def _corners(self) -> Array:
        return self._corners_within(self.lower, self.upper)

    def _corners_within(self, lower: Array, upper: Array) -> Array:
        """The farthest points in a few directions. There are none if the region lies outside these corners."""
        cut = ConicSet.intersection([self._walls, ConicSet.box(lower, upper)])
        widths, normal = upper - lower, np.random.default_rng(0).normal(size=(_PROBE_DIRECTIONS, len(lower)))

        def both_ends(directions: Array) -> Array:
            directions = np.vstack([directions, -directions]) / np.where(widths > 0, widths, 1)
            points = extreme_points(cut, directions, self._inner, self._room)
            return points[np.isfinite(points).all(1)]

        if not len(points := both_ends(np.vstack([normal, np.sign(normal[0])]))):
            return points
        unseen = np.ptp(points, axis=0) < _UNSEEN * widths  # a budget's corners each move only a few axes
        return np.vstack([points, both_ends(np.eye(len(lower))[unseen])])

    @cached_property
    def _body(self) -> Body:
        """The region, cut off if it is unbounded. Without `excess`, its hidden unknowns are further coordinates."""
        walls, probes = self._walls, self.probes(256)
        if not self.bounded:
            margin = np.ptp(probes, axis=0) + np.ptp(probes, axis=0).mean() * (np.ptp(probes, axis=0) == 0)
            walls = ConicSet.intersection([walls, ConicSet.box(probes.min(0) - margin, probes.max(0) + margin)])
        if self._excess is not None or not self.bounded:
            return Body(walls, self._inner, self._excess)
        hidden = 10 * np.abs(solved(walls.program(np.zeros((1, len(self.lower))))).x[len(self.lower) :])  # type: ignore[index]
        lifted = replace(walls, A=sp.hstack([walls.A, walls.B], format="csr"), B=walls.B[:, :0])
        most = np.append(np.full(len(self.lower), np.inf), hidden + 10 * hidden.max(initial=0))
        lifted = ConicSet.intersection([lifted, ConicSet.box(-most, most)])
        return Body(lifted, np.append(self._inner, 0 * hidden), lifted.excess)
