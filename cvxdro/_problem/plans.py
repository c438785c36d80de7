"""A worst case in numbers: its support, its set as transport plans onto that, and its loss.

The three refer to each other, since a set holds its support, and a support chooses a search by the set and the loss.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem.conic_set import ConicSet
from cvxdro._problem.divergences import Reweighting
from cvxdro._problem.protocols import Features, Loss, Search
from cvxdro._problem.rows import Rows
from cvxdro._problem.squares import Square, matrix_root, scalar_root
from cvxdro._problem.transport import Transport
from cvxdro._runtime import Clock, Effort


class Space(ABC):
    """A support in numbers. It lies between the corners `lower` and `upper`."""

    point_shape: tuple[int, ...]
    lower: Array
    upper: Array
    bounded: bool
    listed: int  # how many points it lists; none if it is continuous
    how_to_include: str  # what to do about samples that lie outside it
    takes_outsiders = True  # whether a Wasserstein ball's samples may, if it can move them in
    labels: tuple[float, ...] = ()  # the values of the last coordinate, if that is a label
    is_box = False  # whether its corners and its labels say all that there is to say

    @abstractmethod
    def search(self, term: "Term", effort: Effort) -> Search:
        """A search for the points at which this worst case's rows are violated most."""

    @abstractmethod
    def nearest(self, transport: Transport, clock: Clock) -> Array:
        """For each sample, the closest point."""

    @abstractmethod
    def contains(self, points: Array) -> Mask:
        """Which of the points lie in it, up to rounding."""

    @abstractmethod
    def spanning(self) -> Array:
        """A few of its points, whose affine hull holds it all."""

    @abstractmethod
    def probes(self, count: int, around: Array | None = None) -> Array:
        """Some points spread over it. An unbounded side is cut off beyond the points `around`."""

    @abstractmethod
    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        """Its points between these corners, out of at least `count`. `width` numbers will be computed for each."""

    @abstractmethod
    def zoom(self, probes: Array, keep: Callable[[Array], Array], width: int) -> Iterator[Array]:
        """Ever narrower sets of points, each around what `keep` leaves of the last, until that narrows nothing."""

    def walls(self) -> ConicSet:
        """What the points of a continuous one must meet, besides having a label."""
        raise NotImplementedError

    def own_copy(self, data: object) -> Array | None:
        """Its points, if they are just this array's, which then needs no second copy."""
        return None

    def chunks(self) -> Iterator[Array]:
        """The points that it lists, a few at a time."""
        return iter(())

    def why_inexact(self, loss: Loss, plans: "PlanSet") -> str | None:
        """What keeps its search from being sure of the worst point, or None if nothing does."""
        return None

    def has_closed_form(self, plans: "PlanSet") -> bool:
        """Whether it finds the best move for a linear gain without a solver."""
        return True

    def can_search(self, loss: Loss, plans: "PlanSet") -> bool:
        """Whether `search` applies. An unbounded support needs something that keeps the best point finite."""
        return True

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if data that it reads in place has changed."""


@dataclass(frozen=True)
class PlanSet:
    """The plans that move each sample's weight onto the support and keep ``lower <= E[usage] <= upper``.

    The usage of a move is psi at its destination and then, for a ball, its cost. With a `cone`, the last entries of
    ``E[psi]`` must lie in that instead. Its A is the identity, and its b stands in both `lower` and `upper`.

    `anchors` are the moves of one member: samples and points. `reach` is a length typical of the members.
    With a `reweighting`, the members must lie in that divergence ball too, which rows cannot express.
    """

    space: Space
    features: Features
    transport: Transport
    weights: Array
    lower: Array
    upper: Array
    anchors: tuple[Indices, Array]
    reach: float = 1.0
    cone: ConicSet | None = None
    reweighting: Reweighting | None = None

    @property
    def size(self) -> int:
        """How many entries a usage has."""
        return len(self.lower)

    @property
    def budget(self) -> float:
        """The bound on the cost of transport, or zero without a ball."""
        return float(self.upper[self.features.size :].sum())

    @property
    def conic(self) -> slice:
        """The entries of the usage that the cone holds."""
        return slice(self.features.size - (0 if self.cone is None else len(self.cone.b)), self.features.size)

    def simplified(self) -> "PlanSet":
        """The same set with a ball of order 1, if it has no budget. Every order then gives the same set."""
        transport = self.transport
        if self.budget or transport.order == 1:
            return self
        return replace(self, transport=replace(transport, order=1.0, unit=transport.unit ** (1 / transport.order)))

    def chunks(self) -> Iterator[Array]:
        """The points of a member, and every point that the support lists and that mass can reach."""
        yield self.anchors[1] if self.reweighting is None else self.reweighting.points
        if self.reweighting is not None and not self.reweighting.escapes:
            return
        yield from self.space.chunks()

    def cheapest_moves(self) -> Array:
        """For each sample, the anchor that it costs least to move to."""
        sample, points = self.anchors
        order = np.lexsort((self.transport.cost(sample, points), sample))
        return points[order[np.unique(sample[order], return_index=True)[1]]]

    def usage(self, sample: Indices, points: Array) -> Array:
        """A row for each move."""
        moments = self.features(points) if self.features.size else points[:, :0]
        costs = [self.transport.cost(sample, points)] if self.transport.budgets else []
        return np.column_stack([moments, *costs])

    def excess(self, usage: Array) -> Array:
        """By how much a mean usage lies above its bounds, or below them. It is zero on the cone's entries."""
        excess = usage - usage.clip(self.lower, self.upper)
        excess[self.conic] = 0
        return excess

    def project(self, multipliers: Array) -> Array:
        """The nearest multipliers whose signs suit the one-sided bounds and the cone."""
        least = np.where(np.isinf(self.lower), 0, -np.inf)
        most = np.where(np.isinf(self.upper), 0, np.inf)
        result = np.clip(multipliers, least, most)
        if self.cone is not None:
            result[self.conic] = self.cone.cones.moved_inside(result[self.conic], dual=True)
        return result

    def bound(self, multipliers: Array, levels: Array) -> float:
        """The dual objective, which bounds the worst case if no point exceeds the levels."""
        binding = np.where(multipliers > 0, self.upper, self.lower)
        binding[multipliers == 0] = 0  # or an absent bound would give NaN
        value = float(binding @ multipliers + self.weights @ levels)
        if self.cone is None:
            return value
        # The multipliers should cancel on the cone's hidden unknowns, which are scaled to be at most about one.
        return value + float(np.abs(multipliers[self.conic] @ self.cone.B).sum())

    def transport_price(self, multipliers: Array) -> float:
        """lambda_0, per unit of ``distance ** order``."""
        return float(multipliers[self.features.size :].sum()) / self.transport.unit

    @cached_property
    def squares(self) -> list[Square] | None:
        """The features of second degree, if they are all convex and bounded only from above. Otherwise None."""
        features = self.features
        if features.degree > 2:
            return None
        if features.degree < 2:
            return []
        squares = []
        is_left = features.curved.copy()
        is_capped = np.isinf(self.lower[: features.size])
        if self.cone is not None:
            cones = self.cone.cones
            first = self.conic.start
            is_capped[first + cones.zero : first + cones.linear] = True
            for cone, rows in cones.other_rows():
                if cone.kind == "semidefinite" and is_left[first + rows].any():
                    if (root := matrix_root(features.matrix[first + rows], len(features.centre))) is None:
                        return None
                    squares.append(Square(first + rows, root, is_matrix=True))
                    is_left[first + rows] = False
        for row in np.flatnonzero(is_left)[:, None]:
            if not is_capped[row] or (root := scalar_root(features.forms(row)[0])) is None:
                return None
            squares.append(Square(row, root, is_matrix=False))
        return squares


@dataclass(frozen=True)
class Term:
    """One scalar worst case. `selection` is the matrix that takes the problem's x to the loss's."""

    loss: Loss
    plans: PlanSet
    selection: sp.csr_array
    epigraph: int
    cone_start: int = 0  # the multipliers of its set's cone are among the problem's x, from here on

    def rows(self, sample: Indices, points: Array, origin: Array) -> Rows:
        """The rows of these moves, with tangents taken at the decision `origin`."""
        constant, slopes = self.loss.tangents(origin, points)
        coefficients = np.hstack([slopes, -self.plans.usage(sample, points)])
        return Rows(sample, points, np.broadcast_to(origin, slopes.shape), coefficients, constant)

    def updated_rows(self, old: Rows) -> tuple[Rows, Indices]:
        """An earlier solve's rows at the parameters' current values, and which of them those are.

        A row is dropped if the loss is no longer finite there, or if the ball now bars its move.
        """
        rows = self.rows(old.sample, old.points, old.origin)
        kept = np.flatnonzero(np.isfinite(rows.constant) & np.isfinite(rows.coefficients).all(1))
        return rows[kept], kept
