"""What the duals on a continuous support share: its sides, a loss's pieces, and the average over a ball's samples."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._duals.algebra import norms
from cvxdro._duals.base import DualGraphs, Emitted, ExactDual, LossAndSet, StandIns
from cvxdro._duals.moment_prices import MomentMultipliers
from cvxdro._duals.writer import Writer, origin_for
from cvxdro._expressions.graph import Input, Node, Product, add, combine, constant, in_order, scale, stack, take, times
from cvxdro._expressions.lift import nonzeros_per_point
from cvxdro._expressions.loss import GraphLoss, entry_losses
from cvxdro._expressions.rewrite import pinned
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import DUAL_NORM, Array, Indices, Mask
from cvxdro._problem import Metric, TermState, Transport
from cvxdro._problem.divergences import Reweighting
from cvxdro._runtime import Clock
from cvxdro._sets.wasserstein import Ball
from cvxdro._solvers import inner
from cvxdro._solvers.reweighted import Reweigher

_CHUNK_ENTRIES = 2**20
_FEW_STRATA = 16  # the loss is copied for each
# Cuts beat the dual from so many samples for each variable, if it also has so many nonzeros in all.
_SAMPLES_PER_VARIABLE = 20
_MANY_NONZEROS = 150_000
_MANY_CURVED_NONZEROS = 20_000  # for each entry of a loss that needs cones


@dataclass(frozen=True)
class Samples:
    """What stands for a ball's samples in a dual. `mobile` marks those that get multipliers of their own."""

    points: Array
    weights: Array
    mobile: Mask | None = None


@dataclass(frozen=True, eq=False)
class Strata:
    """The few `values` that xi takes on some `axes`, such as a label's. The loss need only suit a form in each."""

    axes: Indices
    values: Array
    movable: Mask  # the other axes

    @property
    def size(self) -> int:
        return len(self.values)

    def __call__(self, points: Array) -> Array:
        """For each point, whether it lies in each stratum."""
        return 1.0 * (points[:, None, self.axes] == self.values).all(2)

    def origins(self, transport: Transport, points: Array) -> tuple[Array, Array]:
        """Each point put into each stratum, and how far that is: infinitely, if it is out of reach."""
        origins = np.repeat(points[:, None], self.size, axis=1)
        origins[:, :, self.axes] = self.values
        if not transport.budgets:
            return origins, np.zeros(origins.shape[:2])
        detours = replace(transport, samples=points).distance(np.arange(len(points))[:, None], origins)
        return origins, np.where(detours <= transport.limit, detours, np.inf)


class ContinuousDual(ExactDual):
    """A dual on a box or a region.

    `lower` and `upper` are open on the axes that do not move. `is_plain` means a box without labels.
    """

    def __init__(self, case: LossAndSet) -> None:
        super().__init__(case)
        self.space = case.definition.space
        self._ball = case.definition.find(Ball)
        self.has_ball = self._ball is not None
        self.has_moments = bool(case.definition.bounds)
        self.is_box = self.space.is_box
        self.is_bounded = self.space.bounded
        self.is_plain = self.is_box and not self.space.labels

    @cached_property
    def movable(self) -> Mask:
        metric = Metric() if self._ball is None else self._ball.metric
        return metric.movable(self.dimension)

    @cached_property
    def lower(self) -> Array:
        return np.where(self.movable, self.space.lower, -np.inf)

    @cached_property
    def upper(self) -> Array:
        return np.where(self.movable, self.space.upper, np.inf)

    @cached_property
    def is_everywhere(self) -> bool:
        """Whether no side limits a move."""
        return self.is_box and bool(np.isinf([self.lower, self.upper]).all())

    def suits(self) -> bool:
        return not self.space.listed and self.suits_set()

    @abstractmethod
    def suits_set(self) -> bool: ...

    @cached_property
    def moments(self) -> MomentMultipliers:
        return MomentMultipliers(self.case)

    @cached_property
    def strata(self) -> Strata:
        """The strata of the label, and of fixed coordinates with few values that may multiply others."""
        ball = self._ball
        axes: list[int] = []
        values = np.zeros((1, 0))
        if self.space.labels:
            axes = [self.dimension - 1]
            values = np.reshape(self.space.labels, (-1, 1))
        if ball is not None and ball.metric.fixed and ball.metric.label_cost is None:
            products = (node for node in in_order(self.case.root) if isinstance(node, Product))
            has_random_product = any(all(factor.degree for factor in node.children) for node in products)
            fixed = list(ball.metric.fixed) if has_random_product else axes
            seen = np.unique(ball.weighted_samples()[0][:, fixed], axis=0)
            if len(seen) <= _FEW_STRATA:
                axes = fixed
                values = seen
        return Strata(np.array(axes, np.intp), values, ~np.isin(np.arange(self.dimension), axes))

    @cached_property
    def variants(self) -> list[Node]:
        """The loss in each stratum."""
        return [pinned(self.case.root, self.strata.axes, values) for values in self.strata.values]

    @cached_property
    def _scalar_variants(self) -> list[list[GraphLoss]]:
        """For each stratum, the loss of each entry."""
        if not self.strata.axes.size:
            return [self.case.losses]
        return [entry_losses(root, self.case.variables, self.dimension) for root in self.variants]

    @cached_property
    def piece_count(self) -> float:
        """How many pieces all entries have together."""
        if self.case.root.degree <= 1:
            return self.entries * self.strata.size
        return sum(loss.piece_count for losses in self._scalar_variants for loss in losses)

    def why_no_pieces(self, up_to_the_mean: bool = True) -> str | None:
        """Why the loss, less its charge for the moments, is not a maximum of few pieces that are affine in xi."""
        if up_to_the_mean and self.has_moments and self.case.definition.table().features.degree > 1:
            return "the set bounds moments beyond the mean"
        variants = self._scalar_variants if self.case.root.degree > 1 else []
        return next(filter(None, (loss.why_no_pieces() for losses in variants for loss in losses)), None)

    @cached_property
    def pieces(self) -> tuple[Node, Indices]:
        """The pieces of all entries, and the entry of each."""
        return self._listed[:2]

    @property
    def piece_strata(self) -> Indices:
        return self._listed[2]

    @cached_property
    def _listed(self) -> tuple[Node, Indices, Indices]:
        """The pieces, with the entry and the stratum of each."""
        if self.case.root.degree <= 1 and not self.strata.axes.size:
            return self.case.root, np.arange(self.entries), np.zeros(self.entries, np.intp)
        losses = (loss for each in zip(*self._scalar_variants, strict=True) for loss in each)
        vectors = [vector for loss in losses if (vector := loss.piece_vector) is not None]
        entry, stratum = np.divmod(np.repeat(np.arange(len(vectors)), [v.size for v in vectors]), self.strata.size)
        return stack(vectors), entry, stratum

    def plan(self, entry: int, x: Array, sample: Indices, points: Array, mass: Array) -> TermState:
        """Some moves with their masses, as a worst case."""
        plans = self.case.plans()
        used = mass > 0
        rows = inner.fixed_term(self.case.losses[entry], x, plans).rows(sample[used], points[used], np.zeros(0))
        return TermState(rows, mass[used], np.zeros(plans.size), float(mass[used] @ rows.constant))


class BallDual(ContinuousDual):
    """A dual for a set with a Wasserstein ball."""

    @property
    def ball(self) -> Ball:
        assert self._ball is not None
        return self._ball

    def has_ball_of_order(self, order: float) -> bool:
        """Whether the set has such a ball. One of radius zero counts as of order 1."""
        return self.has_ball and (1 if self.ball.is_point else self.ball.order) == order

    def cone_atoms(self) -> list[type]:
        return cp.norm(cp.Variable(2)).atoms() if self.norm == 2 else []

    @property
    def norm(self) -> float:
        """The ball's norm. On a line all norms agree, and the 1-norm needs no cone."""
        is_scalar = self.dimension == 1 and self.ball.metric.is_diagonal
        return 1.0 if is_scalar else self.ball.norm

    @property
    def dual_norm(self) -> float:
        return DUAL_NORM[self.norm]

    @property
    def has_weights_alone(self) -> bool:
        """Whether the support is a box without labels, and the metric gives each of its axes a positive weight."""
        return self.is_plain and self.ball.metric.is_diagonal and self.ball.inverse is not None

    def per_unit(self, slopes: Node) -> Node:
        """Runs of d slopes, in the coordinates where the ball's norm alone measures a move."""
        if self.ball.metric.is_plain:
            return slopes
        each = sp.kron(sp.eye_array(slopes.size // self.dimension), sp.csr_array(self.ball.inverse).T, "csr")
        return combine([(sp.csr_array(each), slopes)])

    @property
    def unit_moves(self) -> Array:
        """The matrix that takes the unit vectors of the ball's norm to the moves of unit length."""
        assert self.ball.inverse is not None
        return self.ball.inverse

    def steepness(self, slopes: Node) -> Node:
        """For each run of d slopes, the most that a move of unit length gains."""
        return norms(self.per_unit(slopes), self.dimension, self.dual_norm)

    @cached_property
    def samples(self) -> Samples:
        return Samples(*self.ball.weighted_samples())

    def chunks(self, width: int) -> list[slice]:
        """The samples, so few at a time that `width` numbers can be held for each."""
        step = max(1, _CHUNK_ENTRIES // width)
        return [slice(start, start + step) for start in range(0, len(self.samples.weights), step)]

    @cached_property
    def outside(self) -> Mask:
        """The samples that lie outside the support."""
        points = self.samples.points
        return ~self.space.contains(points) if self.space.takes_outsiders else np.zeros(len(points), bool)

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

    def least_prices(self, writer: Writer, samples: Samples) -> tuple[Node, Indices]:
        """Values that the price must reach, and the entry whose price that is."""
        return constant([]), np.zeros(0, np.intp)

    @cached_property
    def price(self) -> Input:
        return Input(cp.Variable(self.entries))

    def nonnegative(self) -> list[Node]:
        return [self.price]

    def groups_well(self) -> bool:
        """Whether the means of groups may stand in for the samples."""
        return self._is_piecewise_linear and not self.strata.axes.size

    def averages_well(self) -> bool:
        """Whether `per_sample` alone says what each sample adds."""
        return True

    @property
    def _is_piecewise_linear(self) -> bool:
        return all(loss.piecewise_linear and loss.stages is None for loss in self.case.losses)

    def can_cut(self) -> bool:
        return self.averages_well() and not self.groups_well()

    def wants_cuts(self) -> bool:
        if not self.can_cut():
            return False
        many = _MANY_NONZEROS
        if not self._is_piecewise_linear:
            many = min(many, _MANY_CURVED_NONZEROS * self.entries)
        has_many_samples = len(self.samples.weights) > _SAMPLES_PER_VARIABLE * self.case.losses[0].size
        return has_many_samples and self.nonzeros() > many

    def oracles(self, clock: Clock) -> list[Reweigher]:
        losses = entry_losses(self.per_sample, [*self.case.variables, *self.multipliers], self.dimension)
        return [Reweigher(loss, Reweighting(self.samples.points, self.samples.weights), None, clock) for loss in losses]

    def around_cuts(self, average: Node) -> DualGraphs:
        return self._graphs(None, average)

    @property
    def has_own_multipliers(self) -> bool:
        """Whether each sample has multipliers of its own."""
        return False

    def gains(self, x: Array, multipliers: Array) -> Array | None:
        """What each sample would gain from multipliers of its own, for a form that has such."""
        return None

    def nonzeros(self) -> float:
        return len(self.samples.weights) * nonzeros_per_point(self.case.root) + 2.0 * self.entries * self.dimension

    def emit(self, stand_ins: StandIns, samples: Samples | None = None) -> Emitted:
        """The dual in CVXPY. `samples` stand in for the ball's."""
        return self._priced_graphs(samples, stand_ins).lifted(stand_ins)

    def graphs(self, samples: Samples | None = None) -> DualGraphs:
        return self._priced_graphs(samples, None)

    def _priced_graphs(self, samples: Samples | None, stand_ins: StandIns | None) -> DualGraphs:
        """The dual with the cost of the moments' multipliers, for a form that has such."""
        return self._graphs(samples, None)

    def _graphs(self, samples: Samples | None, average: Node | None) -> DualGraphs:
        """The dual without that cost. `average` stands in for the samples' average, if it is given."""
        samples = samples or self.samples
        writer = Writer(self._origin, naming=True)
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
        """The samples' average of `per_sample`, in numbers."""
        graph = self.function(self.per_sample, x, multipliers)
        chunks = self.chunks(self.entries * self.dimension)
        points, weights = self.samples.points, self.samples.weights
        return sum(((graph(points[chunk]) * weights[chunk]).sum(1) for chunk in chunks), np.zeros(self.entries))
