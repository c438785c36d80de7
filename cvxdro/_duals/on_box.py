"""What the duals on a box share: its sides, a loss's pieces, and the average over a ball's samples."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro._duals.base import DualGraphs, Emitted, ExactDual, LossAndSet, StandIns
from cvxdro._duals.writer import Writer, origin_for
from cvxdro._expressions.graph import Input, Node, add, scale, stack, take, times
from cvxdro._expressions.lift import nonzeros_per_point
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._problem import TermState
from cvxdro._sets.wasserstein import Ball
from cvxdro._solvers import inner
from cvxdro._supports.box_space import BoxSpace

_CHUNK_ENTRIES = 2**20


@dataclass(frozen=True)
class Samples:
    """What stands for a ball's samples in a dual. `mobile` marks those that get multipliers of their own."""

    points: Array
    weights: Array
    mobile: Mask | None = None


class BoxDual(ExactDual):
    def __init__(self, case: LossAndSet) -> None:
        super().__init__(case)
        space, self._ball = case.definition.space, case.definition.find(Ball)
        self.lower, self.upper = space.lower, space.upper
        self.is_bounded, self.is_everywhere = space.bounded, bool(np.isinf([self.lower, self.upper]).all())
        self.has_ball, self.has_moments = self._ball is not None, bool(case.definition.bounds)

    def suits(self) -> bool:
        return isinstance(self.case.definition.space, BoxSpace) and self.suits_set()

    @abstractmethod
    def suits_set(self) -> bool: ...

    @cached_property
    def piece_count(self) -> float:
        """Of all entries together."""
        return self.entries if self.case.root.degree <= 1 else sum(loss.piece_count for loss in self.case.losses)

    def why_no_pieces(self) -> str | None:
        """Why the loss, less its charge for the moments, is not a maximum of few pieces that are affine in xi."""
        if self.has_moments and self.case.definition.table().features.degree > 1:
            return "the set bounds moments beyond the mean"
        losses = self.case.losses if self.case.root.degree > 1 else []
        return next(filter(None, (loss.why_no_pieces() for loss in losses)), None)

    @cached_property
    def pieces(self) -> tuple[Node, Indices]:
        """The pieces of all entries, and the entry of each."""
        if self.case.root.degree <= 1:
            return self.case.root, np.arange(self.entries)
        vectors = [vector for loss in self.case.losses if (vector := loss.piece_vector) is not None]
        return stack(vectors), np.repeat(np.arange(self.entries), [vector.size for vector in vectors])

    def plan(self, entry: int, x: Array, sample: Indices, points: Array, mass: Array) -> TermState:
        """Some moves with their masses, as a worst case."""
        plans, used = self.case.plans(), mass > 0
        rows = inner.fixed_term(self.case.losses[entry], x, plans).rows(sample[used], points[used], np.zeros(0))
        return TermState(rows, mass[used], np.zeros(plans.size), float(mass[used] @ rows.constant))


class BallDual(BoxDual):
    @property
    def ball(self) -> Ball:
        assert self._ball is not None
        return self._ball

    def has_ball_of_order(self, order: float) -> bool:
        """A ball of radius zero counts as one of order 1."""
        return self.has_ball and (1 if self.ball.is_point else self.ball.order) == order

    def cone_atoms(self) -> list[type]:
        return cp.norm(cp.Variable(2)).atoms() if self.norm == 2 else []

    @property
    def norm(self) -> float:
        return self.ball.norm if self.dimension > 1 else 1.0

    @cached_property
    def samples(self) -> Samples:
        return Samples(self.ball.samples[self.ball.weighted], self.ball.weights[self.ball.weighted])

    def chunks(self, width: int) -> list[slice]:
        """The samples, so few at a time that `width` numbers can be held for each."""
        step = max(1, _CHUNK_ENTRIES // width)
        return [slice(start, start + step) for start in range(0, len(self.samples.weights), step)]

    @cached_property
    def outside(self) -> Mask:
        """The samples that lie outside the box."""
        return np.any((self.samples.points < self.lower) | (self.samples.points > self.upper), axis=1)

    def why_samples_outside(self) -> str | None:
        return "some samples lie outside the box" if self.outside.any() else None

    def times_radius(self, node: Node) -> Node:
        return times(take(Translator()(self.ball.radius), np.zeros(node.size, np.intp)), node)


class AverageDual(BallDual):
    """``radius * price + the samples' average of per_sample``, where the price of transport is high enough.

    Where `per_sample` is convex in xi, the means of groups of samples may stand in for them. By Jensen's inequality
    that gives a lower bound, which is exact once the members of each group share their pieces.
    """

    @property
    @abstractmethod
    def per_sample(self) -> Node: ...

    @abstractmethod
    def least_prices(self, writer: Writer, samples: Samples) -> tuple[Node, Indices]:
        """Values that the price must reach, and the entry whose price that is."""

    @cached_property
    def price(self) -> Input:
        return Input(cp.Variable(self.entries))

    def nonnegative(self) -> list[Node]:
        return [self.price]

    def groups_well(self) -> bool:
        return all(loss.piecewise_linear for loss in self.case.losses)

    @property
    def has_own_multipliers(self) -> bool:
        """Whether each sample has some."""
        return False

    def gains(self, x: Array, multipliers: Array) -> Array | None:
        """What each sample would gain from multipliers of its own, for a form that has such."""
        return None

    def nonzeros(self) -> float:
        return len(self.samples.weights) * nonzeros_per_point(self.case.root) + 2.0 * self.entries * self.dimension

    def emit(self, stand_ins: StandIns, samples: Samples | None = None, average: Node | None = None) -> Emitted:
        """`samples` stand in for the ball's. `average` stands for the whole average, which the caller then bounds."""
        return self._graphs(samples, average).lifted(stand_ins)

    def graphs(self, samples: Samples | None = None) -> DualGraphs | None:
        return None if self.has_moments else self._graphs(samples, None)

    def _graphs(self, samples: Samples | None, average: Node | None) -> DualGraphs:
        samples, writer = samples or self.samples, Writer(self._origin, naming=True)
        value = add([self.times_radius(self.price), average or self.average(writer, samples)])
        least, owner = self.least_prices(writer, samples)
        nonpositive = [add([least, scale(take(self.price, owner), -1.0)])] if least.size else []
        nonpositive += [scale(node, -1.0) for node in self.nonnegative()]
        return DualGraphs(value, [stack(nonpositive)], writer.definitions)

    @cached_property
    def _origin(self) -> Array:
        return origin_for(self.samples.points)

    def average(self, writer: Writer, samples: Samples) -> Node:
        return writer.average(self.per_sample, samples.points, samples.weights)

    def average_at(self, x: Array, multipliers: Array | None) -> Array:
        graph, chunks = self.function(self.per_sample, x, multipliers), self.chunks(self.entries * self.dimension)
        points, weights = self.samples.points, self.samples.weights
        return sum(((graph(points[chunk]) * weights[chunk]).sum(1) for chunk in chunks), np.zeros(self.entries))
