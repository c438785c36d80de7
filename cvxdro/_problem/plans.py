"""An ambiguity set in numbers: the transport plans whose destinations are its members."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem.divergences import Reweighting
from cvxdro._problem.protocols import Features, Space
from cvxdro._problem.squares import Square, matrix_root, scalar_root
from cvxdro._problem.transport import Transport

if TYPE_CHECKING:
    from cvxdro._problem.conic_set import ConicSet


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
    cone: "ConicSet | None" = None
    reweighting: Reweighting | None = None

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def budget(self) -> float:
        return float(self.upper[self.features.size :].sum())

    @property
    def conic(self) -> slice:
        """The entries of the usage that the cone holds."""
        return slice(self.features.size - (0 if self.cone is None else len(self.cone.b)), self.features.size)

    def simplified(self) -> "PlanSet":
        """With no budget, every order gives the same set, and the first is the easiest."""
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
        costs = (self.transport.cost(sample, points) for _ in range(self.transport.budgets))
        return np.column_stack([self.features(points) if self.features.size else points[:, :0], *costs])

    def excess(self, usage: Array) -> Array:
        """By how much a mean usage lies above its bounds, or below them. It is zero on the cone's entries."""
        excess = usage - usage.clip(self.lower, self.upper)
        excess[self.conic] = 0
        return excess

    def project(self, multipliers: Array) -> Array:
        """The nearest multipliers whose signs suit the one-sided bounds and the cone."""
        least, most = np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf)
        result = np.clip(multipliers, least, most)
        if self.cone is not None:
            result[self.conic] = self.cone.cones.entered(result[self.conic], dual=True)
        return result

    def bound(self, multipliers: Array, levels: Array) -> float:
        """The dual objective, which bounds the worst case if no point exceeds the levels."""
        binding = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, 0))
        # The cone's hidden unknowns are scaled to be at most about one.
        doubt = 0.0 if self.cone is None else np.abs(multipliers[self.conic] @ self.cone.B).sum()
        return float(binding @ multipliers + self.weights @ levels + doubt)

    def transport_price(self, multipliers: Array) -> float:
        """lambda_0, per unit of ``distance ** order``."""
        return float(multipliers[self.features.size :].sum()) / self.transport.unit

    @cached_property
    def squares(self) -> list[Square] | None:
        """The features of second degree, if they are all convex and bounded only from above. Otherwise None."""
        if self.features.degree != 2:
            return [] if self.features.degree < 2 else None
        curved, found = self.features.curved.copy(), []
        is_capped = np.isinf(self.lower[: len(curved)])
        if self.cone is not None:
            cones, first = self.cone.cones, self.conic.start
            is_capped[first + cones.zero : first + cones.linear] = True
            for cone, rows in cones.other_rows():
                if cone.kind == "semidefinite" and curved[first + rows].any():
                    if (root := matrix_root(self.features.matrix[first + rows], len(self.features.centre))) is None:
                        return None
                    found.append(Square(first + rows, root, True))
                    curved[first + rows] = False
        for row in np.flatnonzero(curved)[:, None]:
            if not is_capped[row] or (root := scalar_root(self.features.forms(row)[0])) is None:
                return None
            found.append(Square(row, root, False))
        return found
