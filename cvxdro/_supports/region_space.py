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
from cvxdro._problem import ConicSet, Metric, Transport
from cvxdro._runtime import current_effort
from cvxdro._supports.continuous_space import ContinuousSpace
from cvxdro._supports.search.conic import best_points
from cvxdro._supports.walk import Body
from cvxdro._tolerances import SOLVER_ACCURACY

_PROBE_DIRECTIONS = 6  # random ones, whose extreme points are mixed to give the probes
_EDGE_STEP = 1e-4  # the edge is tested this share of the way inside and outside each extreme point
_NEGLIGIBLE_WIDTH = 1e-4  # as a share of the enclosing box's
_NO_EDGE = (
    "No solver finds the edge of this region. Write its constraints in terms of about unit size, "
    "such as cp.norm((z - centre) / width) <= 1."
)


class RegionSpace(ContinuousSpace):
    takes_outsiders = False
    how_to_include = "widen the region to contain the samples, and check that both are in the same units"

    def __init__(self, walls: ConicSet, shape: tuple[int, ...], excess: Callable[[Array], Array] | None) -> None:
        """`excess` gives each point's largest violation of an inequality, if that needs no solver."""
        self._walls = walls
        self._excess = excess
        self.point_shape = shape
        interior, self._hidden = _interior_point(walls)
        self._room = walls.room(interior, self._hidden)
        interior = np.where(np.abs(interior) > SOLVER_ACCURACY * self._room, interior, 0)
        # A solver would give a coordinate that the equalities determine a width of noise, which then sets a scale.
        projected, is_determined = walls.onto_equalities(interior[None])
        self._interior = np.where(is_determined, projected[0], interior)
        self.lower, self.upper = np.where(is_determined, projected, enclosing_box(walls, self._interior, self._room))
        self.bounded = bool(np.isfinite([self.lower, self.upper]).all())
        if self.bounded and excess is not None and not is_determined.all() and not self._finds_edge(excess):
            raise SolverError(_NO_EDGE)

    def _finds_edge(self, excess: Callable[[Array], Array]) -> bool:
        """Whether the constraints themselves hold just inside each of a solver's extreme points, and fail just outside.

        A cone form can lose all the digits of constraints that are far from unit size.
        """
        corners = self._corners
        if len(corners) < 2 * _PROBE_DIRECTIONS:
            return False
        steps = _EDGE_STEP * (corners - self._interior)
        depth = -excess(self._interior[None])[0]  # zero where the inequalities alone make the region flat
        stops_short = excess(corners + steps) < 0
        overshoots = (depth > 0) & (excess(corners - steps) > _EDGE_STEP * depth)
        return not (stops_short | overshoots).any()

    def walls(self) -> ConicSet:
        return self._walls

    def contains(self, points: Array) -> Mask:
        inside = np.zeros(len(points), bool)
        if self._excess is not None:
            inside = (self._excess(points) <= 0) & self._meets_equalities(points)
        if not inside.all():
            inside[~inside] = self._is_near(points[~inside])
        return inside

    def _meets_equalities(self, points: Array) -> Mask:
        count = self._walls.cones.zero
        rows = self._walls.A[:count]
        levels = self._walls.b[:count]
        terms = np.abs(points) @ abs(rows).T + np.abs(levels)
        return np.asarray((np.abs(points @ rows.T - levels) <= SOLVER_ACCURACY * terms).all(1))

    def _is_near(self, points: Array) -> Mask:
        """Whether a solver's error can account for each point's distance to the region."""
        sizes = np.ptp(self.probes(64, points), axis=0)
        if points.any():  # a region that is far wider than the points is no excuse for them to miss it
            sizes = np.minimum(sizes, 100 * np.abs(points).max())
        sizes += 1e-6 * np.abs(points).max(0)
        transport = Transport(points, 2.0, 1.0, metric=Metric(1 / np.where(sizes > 0, sizes, 1)))
        every = np.arange(len(points))
        nearest = best_points(self, transport, every, np.zeros(points.shape), 1.0, clock=current_effort().clock)
        return transport.distance(every, nearest) <= 10 * SOLVER_ACCURACY

    def probes(self, count: int, around: Array | None = None) -> Array:
        return super().probes(count, self._interior[None] if around is None else np.vstack([self._interior, around]))

    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        is_whole = (lower <= self.lower).all() and (upper >= self.upper).all()
        corners = self._corners if is_whole else self._corners_within(lower, upper)
        if not len(corners):
            is_between = (lower <= self._interior) & (self._interior <= upper)
            return np.tile(self._interior, (count if is_between.all() else 0, 1))
        # A Dirichlet parameter below one keeps the mixtures from crowding at the centre.
        shares = np.random.default_rng(0).dirichlet(np.full(len(corners), 0.2), count)
        return np.clip(shares @ corners, self.lower, self.upper)

    def spanning(self) -> Array:
        return self._body.vertices[:, : len(self.lower)]

    def drawn(self, count: int, seed: int | None) -> Array:
        """Nearly uniform points. The region must be bounded."""
        points = self._body.drawn(count, np.random.default_rng(seed))
        return np.clip(points[:, : len(self.lower)], self.lower, self.upper)

    def scattered(self, count: int) -> Array:
        rim = self._body.rim(count // 2, np.random.default_rng(1))[:, : len(self.lower)]
        return np.vstack([self.drawn(count - len(rim), 0), np.clip(rim, self.lower, self.upper)])

    @cached_property
    def _corners(self) -> Array:
        return self._corners_within(self.lower, self.upper)

    def _corners_within(self, lower: Array, upper: Array) -> Array:
        """The extreme points, in a few directions, of the region's part in a box. There are none if that is empty."""
        is_constant = self.lower == self.upper
        box = ConicSet.box(np.where(is_constant, -np.inf, lower), np.where(is_constant, np.inf, upper))
        part = ConicSet.intersection([self._walls, box])
        widths = upper - lower

        def both_ends(directions: Array) -> Array:
            scaled = directions / np.where((widths > 0) & ~is_constant, widths, np.inf)
            ends = extreme_points(part, np.vstack([scaled, -scaled]), self._interior, self._room)
            ahead, behind = np.split(ends, 2)
            # Across a flat region every point is optimal, and a solver returns one from the middle.
            extents = ((ahead - behind) * scaled).sum(1)
            is_flat = extents < _NEGLIGIBLE_WIDTH * np.nanmax(extents, initial=0)
            return ends[np.isfinite(ends).all(1) & ~np.tile(is_flat, 2)]

        random = np.random.default_rng(0).normal(size=(_PROBE_DIRECTIONS, len(lower)))
        points = both_ends(np.vstack([random, np.sign(random[0])]))
        if not len(points):
            return points
        # A budget's corners each move only a few axes.
        unseen = (np.ptp(points, axis=0) < _NEGLIGIBLE_WIDTH * widths) & ~is_constant
        return np.vstack([points, both_ends(np.eye(len(lower))[unseen])]) if unseen.any() else points

    @cached_property
    def _body(self) -> Body:
        """The region, cut off if it is unbounded. Without `excess`, its hidden unknowns are further coordinates."""
        walls = self._walls
        if not self.bounded:
            probes = self.probes(256)
            spread = np.ptp(probes, axis=0)
            margin = np.where(spread > 0, spread, spread.mean())
            walls = ConicSet.intersection([walls, ConicSet.box(probes.min(0) - margin, probes.max(0) + margin)])
        if self._excess is not None or not self.bounded:
            return Body(walls, self._interior, self._excess)
        # An epigraph variable has no upper bound, so the hidden unknowns are cut off far beyond their usual values.
        hidden = 10 * np.abs(self._hidden)
        limits = np.append(np.full(len(self.lower), np.inf), hidden + 10 * hidden.max(initial=0))
        lifted = replace(walls, A=sp.hstack([walls.A, walls.B], format="csr"), B=walls.B[:, :0])
        lifted = ConicSet.intersection([lifted, ConicSet.box(-limits, limits)])
        return Body(lifted, np.append(self._interior, np.zeros(len(hidden))), lifted.excess)


def _interior_point(walls: ConicSet) -> tuple[Array, Array]:
    """A point well inside the set, as an interior-point method gives for a zero objective, and its hidden unknowns."""
    size = walls.A.shape[1]
    if not len(walls.b):
        return np.zeros(size), np.zeros(walls.B.shape[1])
    found = solved(walls.program(np.zeros((1, size))))
    if found.status == "infeasible":
        raise ValueError("The region is empty: no point meets all its constraints. Loosen them.")
    if found.x is None:
        raise SolverError("No point of the region was found. Rescale its constraints.")
    return found.x[:size], found.x[size:]
