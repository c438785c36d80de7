"""A scalar loss as the solvers see it: a function of a flat decision vector and of points."""

from collections.abc import Callable
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro._expressions.entries import entries
from cvxdro._expressions.evaluate import Folded, Values, evaluate, evaluate_all, outside_domain, tangents
from cvxdro._expressions.graph import Input, Node, Nonlinear, Opaque, as_affine, has_domain, in_order
from cvxdro._expressions.grouped import grouped
from cvxdro._expressions.lipschitz import lipschitz_constants
from cvxdro._expressions.pieces import count_pieces, list_pieces
from cvxdro._expressions.rewrite import pinned
from cvxdro._expressions.rules import Max
from cvxdro._expressions.staged_loss import Stages, stages_among
from cvxdro._inputs import Array, Indices, require_defined
from cvxdro._limits import limits
from cvxdro._problem import Evaluated, Maxima


class Spans:
    """Where each variable lies in x: one after the other, each in C order."""

    def __init__(self, variables: list[cp.Variable]) -> None:
        ends = np.cumsum([0] + [variable.size for variable in variables])
        self.of = {id(variable): slice(ends[k], ends[k + 1]) for k, variable in enumerate(variables)}
        self.size = int(ends[-1])
        self.variables = variables

    def __reduce__(self) -> tuple[type, tuple[list[cp.Variable]]]:
        return Spans, (self.variables,)  # a copy of a variable has another id()


class GraphLoss:
    """f(x, xi), where x holds the given variables one after the other, each in C order.

    The `Loss` protocol describes the methods that it shares with that.
    """

    def __init__(self, root: Node, variables: list[cp.Variable] | Spans, dimension: int) -> None:
        spans = variables if isinstance(variables, Spans) else Spans(variables)
        self.root = root
        self.size = spans.size
        self._order = in_order(root)
        self._top = as_affine(root)
        self._dimension = dimension
        self._all_spans = spans
        inputs = [node for node in self._order if isinstance(node, Input) and node.has_variables]
        self._spans = {node: spans.of[id(node.leaf)] for node in inputs}
        self._pinned: dict[tuple[int, float], GraphLoss] = {}

        nonlinear_in_x = [node for node in self._order if isinstance(node, Nonlinear | Opaque) and node.has_variables]
        self._with_domain = [node for node in nonlinear_in_x if has_domain(node)]
        self.has_domain = bool(self._with_domain)
        self.piecewise_linear = all(
            isinstance(node, Nonlinear) and node.rule.piecewise_linear for node in nonlinear_in_x
        )

        nonlinear_in_xi = [node for node in self._order if node.degree > 1]
        sizes = [part.size for node in nonlinear_in_xi for part in (node, *node.children)]
        # Callers size their batches of points by this. All nodes' values are held at once, so a deep graph counts too.
        self.width = max(1, *sizes, sum(sizes) // 64)
        has_random_stage = any(node.degree for node, _ in stages_among(self._order))
        self.stages = Stages(self, dimension) if has_random_stage else None
        self.point_by_point = has_random_stage or any(isinstance(node, Opaque) for node in nonlinear_in_xi)
        self.is_sum_of_maxima = all(node.degree <= 1 or _is_maximum_of_affine(node) for node in self._top.children)

    @property
    def piece_vector(self) -> Node | None:
        """A vector, affine in xi, whose largest entry is the loss. None if there is a reason `why_no_pieces`."""
        return None if self.why_no_pieces() else self._listed_pieces

    @cached_property
    def _listed_pieces(self) -> Node | None:
        return list_pieces(self.root)

    @cached_property
    def piece_count(self) -> float:
        return count_pieces(self.root)

    def why_no_pieces(self) -> str | None:
        if self.piece_count == np.inf:
            return "the loss is not a maximum of pieces that are affine in xi"
        if self.piece_count > limits.max_pieces:
            return f"the loss has {self.piece_count:.6g} pieces, and cvxdro.limits.max_pieces is {limits.max_pieces}"
        return None

    def at(self, x: Array) -> Callable[[Array], Array]:
        graph = self._folded(self.root, x)
        if self.root.degree:
            return lambda points: graph(points)[0]
        return lambda points: np.repeat(graph(points)[0], len(points))

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        values = self.variables_at(x)
        slopes = np.zeros((len(points), self.size))
        if not len(points):
            return np.zeros(0), slopes
        evaluate_all(self._order, points, values)
        adjoints, intercepts = tangents(self._order, values, len(points))
        for node, span in self._spans.items():
            slopes[:, span] += adjoints[node].T
        for part in self._with_domain:
            if isinstance(part, Opaque):  # unlike a rule, it has no valid tangent outside its domain
                intercepts[outside_domain(part, points, values)] = np.nan
        return intercepts, slopes

    def grouped(self, points: Array, group: Indices) -> Callable[[Array], Evaluated]:
        return grouped(self, self.root, self._all_spans.variables, points, group)

    def pieces(self, x: Array) -> tuple[Array, Array] | None:
        if self.piece_vector is None:
            return None
        slopes, intercepts = self._folded(self.piece_vector, x).frontier[self.piece_vector]
        return slopes, intercepts[:, 0]

    @np.errstate(all="ignore")
    def maxima(self, x: Array) -> Maxima:
        top = self._top
        frontier = self._folded(top, x).frontier
        if top.degree <= 1:
            slopes, intercepts = frontier[top]
            return Maxima(slopes, intercepts[:, 0], np.ones(1, np.intp), np.ones(1))
        # A piece is a row of slopes and then an intercept. The affine summands come first, as a maximum of one piece.
        affine = np.append(np.zeros(self._dimension), top.offset)
        tables = []
        widths = [1]
        weights = [1.0]
        for matrix, node in top.terms():
            if isinstance(node, Nonlinear) and node.degree > 1:
                table = np.hstack(frontier[node.children[0]]).reshape(node.width, node.size, -1)
                tables += list(table.swapaxes(0, 1)[matrix.indices])
                widths += [node.width] * matrix.nnz
                weights += list(matrix.data)
            else:
                affine += matrix.data @ np.hstack(frontier[node])[matrix.indices]
        table = np.vstack([affine, *tables])
        return Maxima(table[:, :-1], table[:, -1], np.cumsum(widths), np.array(weights))

    def pinned(self, axis: int, value: float) -> "GraphLoss":
        if (axis, value) not in self._pinned:
            root = pinned(self.root, np.array([axis]), np.array([value]))
            self._pinned[axis, value] = self.with_root(root)
        return self._pinned[axis, value]

    def with_root(self, root: Node) -> "GraphLoss":
        """Another loss in the same variables."""
        return GraphLoss(root, self._all_spans, self._dimension)

    def in_domain(self, x: Array, points: Array) -> bool:
        values = self.variables_at(x)
        return not any(outside_domain(node, points, values).any() for node in self._with_domain)

    def require_defined(self, points: Array) -> None:
        values: Values = {}
        for node in self._order:
            if not node.has_variables and node.degree:
                require_defined(evaluate(node, points, values).T, points, "The loss")

    def lipschitz(self, x: Array, lower: Array, upper: Array, norm: float) -> float:
        return float(lipschitz_constants(self._folded(self.root, x), lower, upper, norm)[0])

    def variables_at(self, x: Array) -> Values:
        """The values of the variables' nodes. x is one decision, or has a row for each point."""
        columns = np.atleast_2d(x).T
        return {node: columns[span] for node, span in self._spans.items()}

    def _folded(self, node: Node, x: Array) -> Folded:
        return Folded(node, self.variables_at(x), self._dimension)


def _is_maximum_of_affine(node: Node) -> bool:
    return isinstance(node, Nonlinear) and isinstance(node.rule, Max) and node.children[0].degree <= 1


def entry_losses(root: Node, variables: list[cp.Variable], dimension: int) -> list[GraphLoss]:
    """A loss for each entry of the root."""
    spans = Spans(variables)
    return [GraphLoss(entry, spans, dimension) for entry in entries(root)]
