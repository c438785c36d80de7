"""What a search can know of a loss with second stages without solving them all.

A stage's value Q is convex in its inputs u. So its tangents bound it from below. And its slopes lie in ranges that do
not depend on u, so ``Q(u) <= Q(v) + sum(max(least * (u - v), most * (u - v)))`` bounds it from above, for any solved v.
"""

from typing import Protocol

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

from cvxdro._conic.parametric import ParametricProgram
from cvxdro._conic.value_function import ValueFunction
from cvxdro._expressions.cone_rows import cone_rows, has_cone_rows
from cvxdro._expressions.evaluate import Values, evaluate
from cvxdro._expressions.graph import Input, Node, Nonlinear, Point, constant, in_order
from cvxdro._expressions.growth import is_convex_in_xi
from cvxdro._expressions.rewrite import rebuilt, with_leaves
from cvxdro._expressions.rules import Max
from cvxdro._expressions.stage import PooledStage, Stage
from cvxdro._inputs import Array, Indices
from cvxdro._problem.protocols import Loss, Solved

_CHUNK_ENTRIES = 2**20
_NO_BOUND = 1e100  # finite, since the rest of the loss may multiply it by zero


class LossWithGraph(Loss, Protocol):
    """What this module uses of a `GraphLoss`."""

    root: Node

    def variables_at(self, x: Array) -> Values: ...

    def with_root(self, root: Node) -> "LossWithGraph": ...


def stages_among(nodes: list[Node]) -> list[tuple[Nonlinear, Stage]]:
    """The nodes that are second stages, each with its rule."""
    return [(node, node.rule) for node in nodes if isinstance(node, Nonlinear) and isinstance(node.rule, Stage)]


class Stages:
    """By the DCP rules, the loss rises with each stage that has variables. So bounds on those bound the loss."""

    def __init__(self, loss: LossWithGraph, dimension: int) -> None:
        self._loss = loss
        self._dimension = dimension
        self._stages = stages_among(in_order(loss.root))
        is_nested = any(stages_among(in_order(node.children[0])) for node, _ in self._stages)
        is_simple = (node.has_variables and node.size == 1 and stage.is_jointly_convex for node, stage in self._stages)
        self.can_bound = all(is_simple) and not is_nested

    def optimistic(self) -> LossWithGraph:
        """A loss below this one, from the tangents in each stage's pool."""
        pooled: dict[Node, Node] = {
            node: Nonlinear(PooledStage(stage), node.children[0], node.width) for node, stage in self._stages
        }
        return self._loss.with_root(with_leaves(self._loss.root, pooled))

    def remember(self, x: Array, points: Array) -> None:
        """Put the tangents at these points in the pools."""
        for stage, inputs, g in self.tables(x, points):
            stage.function.remember(inputs, g)

    def upper_bounds(self, x: Array, points: Array) -> "UpperBounds":
        return UpperBounds(self, x, points)

    def tables(self, x: Array, points: Array) -> list[tuple[Stage, Array, Array]]:
        """Each stage, with its inputs and its coefficients at the points."""
        values = self._loss.variables_at(x)
        tables = []
        for node, stage in self._stages:
            argument = evaluate(node.children[0], points, values)
            tables.append((stage, *stage.tables(np.broadcast_to(argument, (len(argument), len(points))))))
        return tables

    def loss_given(self, x: Array, points: Array, costs: list[Array]) -> Array:
        """The loss, if the stages had these values."""
        of_stages: Values = {node: cost[None] for (node, _), cost in zip(self._stages, costs, strict=True)}
        values = evaluate(self._loss.root, points, self._loss.variables_at(x) | of_stages)
        return np.broadcast_to(values[0], len(points))

    def why_not_one_program(self) -> str | None:
        """Why the whole loss is not a linear program with xi on its right-hand side, if it is not."""
        if any(stage.has_random_coefficients for _, stage in self._stages):
            return "xi is in the costs or the matrix of a second stage, and not only on its right-hand side"
        root = self._loss.root
        rules = [node.rule for node in in_order(root) if isinstance(node, Nonlinear) and node.degree]
        is_linear = all(isinstance(rule, Max | Stage) and rule.piecewise_linear for rule in rules)
        if is_linear and is_convex_in_xi(root) and has_cone_rows([self._at(np.ones(self._loss.size))[0]]):
            return None
        return "the loss with its second stages is not a linear program with xi on the right-hand side"

    def one_program(self, x: Array, sizes: Array) -> ValueFunction:
        """That program's value as a function of xi, whose usual sizes are given."""
        root, xi = self._at(x)
        program = cone_rows([], [], [xi], cost=root)
        return ValueFunction.of(ParametricProgram.fixed(program, xi.size), sizes, np.zeros(0))

    def _at(self, x: Array) -> tuple[Node, cp.Variable]:
        """The loss at one decision, with a variable for xi."""
        xi = Input(cp.Variable(self._dimension))
        values = self._loss.variables_at(x)
        new: dict[Node, Node] = {}
        for node in in_order(self._loss.root, lambda node: not node.degree):
            if not node.degree:
                new[node] = constant(evaluate(node, np.zeros((1, self._dimension)), values))
            elif isinstance(node, Point):
                new[node] = xi
            else:
                new[node] = rebuilt(node, [new[child] for child in node.children])
        return new[self._loss.root], xi.leaf


class UpperBounds:
    """Upper bounds on the loss at some points. A stage rises from one that is solved by at most its steepest slopes."""

    def __init__(self, stages: Stages, x: Array, points: Array) -> None:
        self._stages = stages
        self._x = x
        self._points = points
        self._tables = stages.tables(x, points)
        self._ranges = [stage.function.slope_range(g[0]) for stage, _, g in self._tables]
        self._costs = [np.full(len(points), np.inf) for _ in self._tables]  # the bounds on each stage
        for k, (stage, inputs, g) in enumerate(self._tables):
            if np.isfinite(self._ranges[k]).all():
                # Where a stage is monotone, this corner is the worst of all. That often settles whether it is feasible.
                least, most = self._ranges[k]
                corner = np.select([least >= 0, most <= 0], [inputs.max(0), inputs.min(0)], inputs.mean(0))[None]
                self._costs[k] = _upper_bounds(inputs, corner, stage.function(corner, g[:1])[0], least, most)

    def __call__(self, index: Indices) -> Array:
        costs = [np.minimum(cost[index], _NO_BOUND) for cost in self._costs]
        return self._stages.loss_given(self._x, self._points[index], costs)

    def tighten(self, index: Indices, neighbours: Array) -> None:
        """Bound these points by the stages' values at other points."""
        for k, (stage, inputs, g) in enumerate(self._stages.tables(self._x, neighbours)):
            own_inputs = self._tables[k][1][index]
            bounds = _upper_bounds(own_inputs, inputs, stage.function(inputs, g)[0], *self._ranges[k])
            self._costs[k][index] = np.minimum(self._costs[k][index], bounds)

    def tighten_each(self, solved: Solved) -> None:
        """Bound each point by its own value at an earlier decision."""
        index, earlier_x, costs = solved
        for k, (_, earlier_inputs, _) in enumerate(self._stages.tables(earlier_x, self._points[index])):
            least, most = self._ranges[k]
            change = self._tables[k][1][index] - earlier_inputs
            slopes = np.where(change > 0, most, least)
            slopes[change == 0] = 0  # it may be infinite
            self._costs[k][index] = np.minimum(self._costs[k][index], costs[k] + (slopes * change).sum(1))

    def solve(self, index: Indices) -> Solved:
        """Make the bounds at these points exact."""
        costs = [stage.function(inputs[index], g[index])[0] for stage, inputs, g in self._tables]
        for bounds, cost in zip(self._costs, costs, strict=True):
            bounds[index] = cost
        return Solved(index, self._x, costs)


def _upper_bounds(inputs: Array, known: Array, values: Array, least: Array, most: Array) -> Array:
    """For each row of inputs, the least over the known ones of their value plus the most that the way there adds."""
    origin = known[0]
    moving = np.flatnonzero((np.ptp(inputs, axis=0) > 0) | (inputs[0] != origin) | (np.ptp(known, axis=0) > 0))
    inputs = (inputs - origin)[:, moving]
    known = (known - origin)[:, moving]
    least, most = least[moving], most[moving]

    # An infinite slope bars that direction, below. Until then, the other slope or zero takes its place.
    cannot_fall, cannot_rise = np.isinf(least), np.isinf(most)
    least = np.where(cannot_fall, np.where(cannot_rise, 0, most), least)
    most = np.where(cannot_rise, least, most)
    # max(least * t, most * t) = middle * t + half_width * |t|, so SciPy's distances do the work.
    middle = (most + least) / 2
    half_width = (most - least) / 2
    bounds = []
    for part in np.array_split(inputs, 1 + len(inputs) * len(known) // _CHUNK_ENTRIES):
        table = cdist(part * half_width, known * half_width, "cityblock") + (values - known @ middle)
        for axis in np.flatnonzero(cannot_fall):
            table[part[:, axis, None] < known[:, axis]] = np.inf
        for axis in np.flatnonzero(cannot_rise):
            table[part[:, axis, None] > known[:, axis]] = np.inf
        bounds.append(table.min(1) + part @ middle)
    return np.concatenate(bounds)
