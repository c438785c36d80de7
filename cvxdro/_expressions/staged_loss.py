"""What a search can know of a loss with second stages without solving them all."""

from typing import TYPE_CHECKING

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
from cvxdro._problem.protocols import Solved

if TYPE_CHECKING:
    from cvxdro._expressions.loss import GraphLoss

_CHUNK_ENTRIES = 2**20


def stages_among(nodes: list[Node]) -> list[tuple[Nonlinear, Stage]]:
    return [(n, n.rule) for n in nodes if isinstance(n, Nonlinear) and isinstance(n.rule, Stage)]


class Stages:
    """By the DCP rules, the loss rises with each stage that has variables. So bounds on those bound the loss."""

    def __init__(self, loss: "GraphLoss", dimension: int) -> None:
        self._loss, self._dimension, self._found = loss, dimension, stages_among(in_order(loss.root))
        nested = any(stages_among(in_order(node.children[0])) for node, _ in self._found)
        is_simple = (node.has_variables and node.size == 1 and stage.is_jointly_convex for node, stage in self._found)
        self.can_bound = all(is_simple) and not nested

    def optimistic(self) -> "GraphLoss":
        pooled: dict[Node, Node] = {
            n: Nonlinear(PooledStage(stage), n.children[0], n.width) for n, stage in self._found
        }
        return self._loss.with_root(with_leaves(self._loss.root, pooled))

    def remember(self, x: Array, points: Array) -> None:
        for stage, inputs, g in self.tables(x, points):
            stage.function.remember(inputs, g)

    def ceilings(self, x: Array, points: Array) -> "Ceilings":
        return Ceilings(self, x, points)

    def tables(self, x: Array, points: Array) -> list[tuple[Stage, Array, Array]]:
        """Each stage, with its inputs and its coefficients at the points."""
        values = self._loss.variables_at(x)
        arguments = (evaluate(node.children[0], points, values) for node, _ in self._found)
        whole = (np.broadcast_to(argument, (len(argument), len(points))) for argument in arguments)
        return [(stage, *stage.tables(a)) for (_, stage), a in zip(self._found, whole, strict=True)]

    def given(self, x: Array, points: Array, costs: list[Array]) -> Array:
        """The loss, if the stages had these values."""
        values: Values = self._loss.variables_at(x) | {n: c[None] for (n, _), c in zip(self._found, costs, strict=True)}
        return np.broadcast_to(evaluate(self._loss.root, points, values)[0], len(points))

    def why_not_one_program(self) -> str | None:
        if any(stage.has_random_coefficients for _, stage in self._found):
            return "xi is in the costs or the matrix of a second stage, and not only on its right-hand side"
        rules = [node.rule for node in in_order(self._loss.root) if isinstance(node, Nonlinear) and node.degree]
        is_linear = all(isinstance(rule, Max | Stage) and rule.piecewise_linear for rule in rules)
        if not (
            is_linear and is_convex_in_xi(self._loss.root) and has_cone_rows([self._at(np.ones(self._loss.size))[0]])
        ):
            return "the loss with its second stages is not a linear program with xi on the right-hand side"
        return None

    def one_program(self, x: Array, sizes: Array) -> ValueFunction:
        root, xi = self._at(x)
        program = cone_rows([], [], [xi], cost=root)
        return ValueFunction.of(ParametricProgram.fixed(program, xi.size), sizes, np.zeros(0))

    def _at(self, x: Array) -> tuple[Node, cp.Variable]:
        """The loss at one decision, with a variable for xi."""
        xi, done, values = Input(cp.Variable(self._dimension)), dict[Node, Node](), self._loss.variables_at(x)
        for node in in_order(self._loss.root, lambda node: not node.degree):
            if not node.degree:
                done[node] = constant(evaluate(node, np.zeros((1, self._dimension)), values))
            else:
                done[node] = xi if isinstance(node, Point) else rebuilt(node, [done[child] for child in node.children])
        return done[self._loss.root], xi.leaf


class Ceilings:
    """Upper bounds on the loss at some points. A stage rises from one that is solved by at most its steepest slopes."""

    def __init__(self, stages: Stages, x: Array, points: Array) -> None:
        self._stages, self._x, self._points = stages, x, points
        self._tables = stages.tables(x, points)
        self._ranges = [stage.function.slope_range(g[0]) for stage, _, g in self._tables]
        self._costs = [np.full(len(points), np.inf) for _ in self._tables]
        for k, ((stage, inputs, g), (least, most)) in enumerate(zip(self._tables, self._ranges, strict=True)):
            # Where a stage is monotone, this corner is the worst of all. That often settles whether it is feasible.
            corner = np.where(least >= 0, inputs.max(0), np.where(most <= 0, inputs.min(0), inputs.mean(0)))[None]
            if np.isfinite([least, most]).all():
                self._costs[k] = _rise(inputs, corner, stage.function(corner, g[:1])[0], least, most)

    def __call__(self, index: Indices) -> Array:
        return self._stages.given(
            self._x, self._points[index], [np.minimum(cost[index], 1e100) for cost in self._costs]
        )

    def tighten(self, index: Indices, neighbours: Array) -> None:
        for k, (stage, inputs, g) in enumerate(self._stages.tables(self._x, neighbours)):
            bound = _rise(self._tables[k][1][index], inputs, stage.function(inputs, g)[0], *self._ranges[k])
            self._costs[k][index] = np.minimum(self._costs[k][index], bound)

    def tighten_each(self, solved: Solved) -> None:
        index, x, costs = solved
        for k, (_, before, _) in enumerate(self._stages.tables(x, self._points[index])):
            change, (least, most) = self._tables[k][1][index] - before, self._ranges[k]
            rise = (np.where(change > 0, most, np.where(change < 0, least, 0)) * change).sum(1)
            self._costs[k][index] = np.minimum(self._costs[k][index], costs[k] + rise)

    def solve(self, index: Indices) -> Solved:
        costs = [stage.function(inputs[index], g[index])[0] for stage, inputs, g in self._tables]
        for own, cost in zip(self._costs, costs, strict=True):
            own[index] = cost
        return Solved(index, self._x, costs)


def _rise(inputs: Array, known: Array, values: Array, least: Array, most: Array) -> Array:
    """For each row of inputs, the least over the known ones of their value plus the most that the way there adds."""
    origin = known[0]
    moving = np.flatnonzero((np.ptp(inputs, axis=0) > 0) | (inputs[0] != origin) | (np.ptp(known, axis=0) > 0))
    inputs, known, least, most = (inputs - origin)[:, moving], (known - origin)[:, moving], least[moving], most[moving]
    barred = [np.isinf(least), np.isinf(most)]
    least, most = (
        np.where(barred[0], np.where(barred[1], 0, most), least),
        np.where(barred[1], np.where(barred[0], 0, least), most),
    )
    middle, half, bounds = (most + least) / 2, (most - least) / 2, []
    for part in np.array_split(inputs, 1 + len(inputs) * len(known) // _CHUNK_ENTRIES):
        table = cdist(part * half, known * half, "cityblock") + (values - known @ middle)
        for sign, axes in zip((-1, 1), barred, strict=True):
            for axis in np.flatnonzero(axes):
                table[sign * (part[:, axis, None] - known[:, axis]) > 0] = np.inf
        bounds.append(table.min(1) + part @ middle)
    return np.concatenate(bounds)
