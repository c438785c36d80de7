"""A ball of infinite order on a box: each sample goes to its worst point within the radius, which has a formula.

Under the infinity norm, a sum over the coordinates is worst with each at one end of its range. Under any norm, if the
box is never in the way, a function of one affine term is worst where that term is as high or as low as it gets.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxdro._duals.algebra import magnitude, maxima, row_sums
from cvxdro._duals.base import DualGraphs
from cvxdro._duals.continuous import AverageDual, Samples
from cvxdro._duals.lipschitz import steepest_direction
from cvxdro._duals.separable import Split, by_coordinate
from cvxdro._duals.writer import Writer
from cvxdro._expressions import rules
from cvxdro._expressions.coefficients import Coefficients
from cvxdro._expressions.graph import Affine, Applied, Node, Nonlinear, Product, add, scale, stack, take, times
from cvxdro._expressions.growth import rises_by_sign
from cvxdro._expressions.rewrite import pinned, rebuilt, with_point
from cvxdro._inputs import Array
from cvxdro._problem import TermState
from cvxdro._runtime import Clock
from cvxdro._sets.wasserstein import Ball

_FEW_PIECES = 64  # for each entry. Up to here the pieces are listed, since each is worst at a known point.
_DEEPEST = 50  # levels of a loss's graph that are followed, well within Python's limit on recursion


class _End(NamedTuple):
    """A function of a sample: the end of each coordinate's range on one side."""

    ball: Ball
    side: Array
    sign: int

    @property
    def size(self) -> int:
        return len(self.side)

    def __call__(self, points: Array) -> Array:
        assert self.ball.inverse is not None
        moved = points + self.sign * self.ball.radius_value() * self.ball.inverse.diagonal()
        return np.minimum(moved, self.side) if self.sign > 0 else np.maximum(moved, self.side)


class ReachDual(AverageDual):
    def suits_set(self) -> bool:
        return self.has_ball_of_order(np.inf) and self.is_box and self.ball.inverse is not None and not self.has_moments

    def refusal(self) -> str | None:
        ball = self.ball
        self._slopes: list[Node] = []  # of the affine terms that `_pushed` meets; each sample moves along one of them
        if reason := self.why_samples_outside():
            return reason
        label_cost = ball.metric.label_cost
        if label_cost is not None and (ball.parameters() or label_cost <= ball.radius_value()):
            return "a label may change within the radius"
        if self._split is not None:
            return None
        if not self._has_room():
            return "the box is within the radius of a sample, and the loss is no sum over coordinates in the inf-norm"
        has_few_pieces = not self.strata.axes.size and self.piece_count <= _FEW_PIECES * self.entries
        root = maxima(*self.pieces, self.entries) if has_few_pieces and not self.why_no_pieces() else self.case.root
        self._worst = self._pushed(root, 1)
        return None if self._worst else "the loss is not a maximum of convex functions of one affine term each"

    @cached_property
    def per_sample(self) -> Node:
        if (split := self._split) is None:
            assert self._worst is not None
            return self._worst
        ends = stack([with_point(split.summands, lambda _, end=end: Applied(end)) for end in self._ends])  # type: ignore[misc]
        worse = maxima(ends, np.tile(np.arange(split.summands.size), 2), split.summands.size)
        return add([row_sums(worse, self.dimension), split.rest])

    def groups_well(self) -> bool:
        return False

    def _graphs(self, samples: Samples | None, average: Node | None) -> DualGraphs:
        writer = Writer(self._origin, naming=True)
        return DualGraphs(average or self.average(writer, samples or self.samples), (), writer.definitions)

    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        return self.average_at(x, None)

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState:
        points = self.samples.points
        d = self.dimension
        if self._split is not None:
            ends = [end(points) for end in self._ends]
            low, high = (self.function(self._split.summands, x)(end)[entry * d :][:d].T for end in ends)
            best = np.where(high > low, ends[1], ends[0])
        else:
            loss = self.case.losses[entry].at(x)
            best = points.copy()
            radius = self.ball.radius_value()
            slopes = [self.numbers(term, x).reshape(-1, d) for term in self._slopes]
            for slope in np.vstack([np.zeros((0, d)), *slopes]):
                move = radius * self.unit_moves @ steepest_direction(slope @ self.unit_moves, self.norm)
                for moved in (points + move, points - move):
                    best = np.where((loss(moved) > loss(best))[:, None], moved, best)
        return self.plan(entry, x, np.arange(len(points)), best, self.samples.weights)

    @cached_property
    def _split(self) -> Split | None:
        """The loss as a sum over the coordinates, if it is one and each moves within a range of its own."""
        is_cube = self.ball.metric.is_diagonal and (self.ball.norm == np.inf or self.movable.sum() == 1)
        return by_coordinate(self.case.root, self.samples.weights @ self.samples.points) if is_cube else None

    @property
    def _ends(self) -> list[_End]:
        return [_End(self.ball, self.lower, -1), _End(self.ball, self.upper, 1)]

    def _has_room(self) -> bool:
        """Whether no sample can reach a side of the box, whatever the value of a parameter."""
        if self.is_everywhere or self.ball.parameters():
            return self.is_everywhere
        reach = self.ball.radius_value() * np.linalg.norm(self.unit_moves, self.dual_norm, axis=1)
        return bool(((self.samples.points - reach >= self.lower) & (self.samples.points + reach <= self.upper)).all())

    def _pushed(self, node: Node, sign: int, depth: int = 0) -> Node | None:
        """The node's largest value within the radius of xi, or with a sign of -1 its least. None without a formula."""
        if not node.degree:
            return node
        if (reach := self._reach(node)) is not None:
            return add([node, scale(reach, sign)])
        if isinstance(node, Nonlinear) and sign > 0 and _is_even(node.rule):
            (child,) = node.children
            if (reach := self._reach(child)) is not None:
                return rebuilt(node, [add([magnitude(child), reach])])
        signs = _signs_of_children(node, sign)
        if signs is None or depth > _DEEPEST:
            return None
        children = [self._pushed(child, own, depth + 1) for child, own in zip(node.children, signs, strict=True)]
        return None if None in children else rebuilt(node, [child for child in children if child])

    def _reach(self, node: Node) -> Node | None:
        """How far each entry can rise within the radius, if it is affine in the coordinates that move."""
        variants = [pinned(node, self.strata.axes, values) for values in self.strata.values]
        if any(variant.degree > 1 for variant in variants):
            return None
        slopes = [Coefficients(np.zeros(self.dimension)).slopes(variant) for variant in variants]
        self._slopes += slopes
        reaches = [self.times_radius(self.steepness(slope)) for slope in slopes]
        if len(reaches) == 1:
            return reaches[0]
        is_in = Applied(self.strata)
        return add([times(take(is_in, np.full(node.size, k)), reach, (1, 0)) for k, reach in enumerate(reaches)])


def _is_even(rule: rules.Rule) -> bool:
    """Whether it is a function of its argument's magnitude, and rises with that."""
    return isinstance(rule, rules.Huber) or (isinstance(rule, rules.Power) and rule.edge is None)


def _signs_of_children(node: Node, sign: int) -> list[int] | None:
    """Which way each child must move to push the node up (sign 1) or down, or None if one move cannot do it all."""
    if isinstance(node, Affine):
        pairs = zip(node.matrices, node.children, strict=True)
        matrices = [matrix if child.degree else matrix[:, :0] for matrix, child in pairs]
        has_one_random_term = np.sum([np.diff(matrix.indptr) for matrix in matrices], axis=0).max() <= 1
        if has_one_random_term and all(len(set(np.sign(matrix.data))) <= 1 for matrix in matrices):
            return [sign * int(np.sign(matrix.data[:1].sum())) for matrix in matrices]
    elif isinstance(node, Product):
        for factor, factor_sign in zip(node.children, node.signs, strict=True):
            if factor_sign and not factor.degree:
                return [sign * factor_sign] * 2
    elif isinstance(node, Nonlinear):
        # A maximum is highest where one of its arguments is, but it is lowest only where all of them are low.
        is_maximum_rising = isinstance(node.rule, rules.Max) and sign > 0
        is_increasing = isinstance(node.rule, rules.Logistic | rules.Exp | rules.Log) or rises_by_sign(node)
        if is_maximum_rising or is_increasing:
            return [sign]
    return None
