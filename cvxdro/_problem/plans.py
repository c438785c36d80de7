"""An ambiguity set in numbers: the transport plans whose destinations are its members."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem.protocols import Features, Space


@dataclass(frozen=True)
class Transport:
    """The cost of moving a sample to a point: ``distance ** order / unit``."""

    samples: Array
    norm: float
    order: float
    unit: float = 1.0
    budgets = 1  # how many bounds there are on that cost

    def cost(self, sample: Indices, points: Array) -> Array:
        return np.linalg.norm(points - self.samples[sample], self.norm, axis=-1) ** self.order / self.unit


class NoTransport(Transport):
    """Without a ball there is one sample, which moves for free."""

    budgets = 0

    def __init__(self, start: Array) -> None:
        super().__init__(start[None], 1.0, 1.0)

    def cost(self, sample: Indices, points: Array) -> Array:
        return np.zeros(points.shape[:-1])


@dataclass(frozen=True)
class PlanSet:
    """The plans that move each sample's weight onto the support and keep ``lower <= E[usage] <= upper``.

    The usage of a move is psi at its destination and then, for a ball, its cost. `anchors` are the moves of one
    member: samples and points. `reach` is a length typical of the members.
    """

    space: Space
    features: Features
    transport: Transport
    weights: Array
    lower: Array
    upper: Array
    anchors: tuple[Indices, Array]
    reach: float = 1.0

    @property
    def size(self) -> int:
        return len(self.lower)

    @property
    def budget(self) -> float:
        return float(self.upper[self.features.size :].sum())

    def simplified(self) -> "PlanSet":
        """With no budget, every order gives the same set, and the first is the easiest."""
        transport = self.transport
        if self.budget or transport.order == 1:
            return self
        return replace(self, transport=replace(transport, order=1.0, unit=transport.unit ** (1 / transport.order)))

    def chunks(self) -> Iterator[Array]:
        """The anchors, and every point that the support lists."""
        yield self.anchors[1]
        yield from self.space.chunks()

    def cheapest_moves(self) -> Array:
        """For each sample, the anchor that it costs least to move to."""
        sample, points = self.anchors
        order = np.lexsort((self.transport.cost(sample, points), sample))
        return points[order[np.unique(sample[order], return_index=True)[1]]]

    def usage(self, sample: Indices, points: Array) -> Array:
        costs = (self.transport.cost(sample, points) for _ in range(self.transport.budgets))
        return np.column_stack([self.features(points), *costs])

    def project(self, multipliers: Array) -> Array:
        """The nearest multipliers whose signs suit the one-sided bounds."""
        least, most = np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf)
        return np.clip(multipliers, least, most)

    def bound(self, multipliers: Array, levels: Array) -> float:
        """The dual objective, which bounds the worst case if no point exceeds the levels."""
        binding = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, 0))
        return float(binding @ multipliers + self.weights @ levels)

    def transport_price(self, multipliers: Array) -> float:
        """lambda_0, per unit of ``distance ** order``."""
        return float(multipliers[self.features.size :].sum()) / self.transport.unit
