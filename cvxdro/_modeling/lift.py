"""From a graph back to CVXPY, at all points at once.

A node becomes one affine vector, entry by entry and within each entry point by point. Each nonlinear node
gets an epigraph variable, which is exact wherever the original expression follows the DCP rules.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, require_defined
from cvxdro._modeling.evaluate import Values, evaluate
from cvxdro._modeling.graph import Affine, Input, Node, Nonlinear, Opaque, Product, in_order, selector
from cvxdro._modeling.rules import Max, SumLargest


class Lift:
    """Lifts nodes at the given points, and collects the constraints that this needs.

    `stand_ins` maps the ``id()`` of a variable or parameter to the expression that CVXPY has put in its place.
    `sizes` says how many times larger than usual the values at each point are.
    """

    def __init__(self, points: Array, stand_ins: dict[int, Any], sizes: Array | None = None) -> None:
        self.constraints: list[cp.Constraint] = []
        self._points, self._stand_ins = points, stand_ins
        self._sizes = np.ones(len(points)) if sizes is None else sizes
        self._keeps_parameters = any(arg.parameters() for arg in stand_ins.values())
        self._lifted: dict[Node, Any] = {}
        self._numbers: Values = {}

    def __call__(self, node: Node, count: int | None = None) -> Any:
        """The node as a flat array or expression, repeated for `count` points if it is not random."""
        if node not in self._lifted:
            self._lifted[node] = self._lift(node)
        count = len(self._points) if count is None else count
        if self._count(node) == count:
            return self._lifted[node]
        return selector(np.repeat(np.arange(node.size), count), node.size) @ self._lifted[node]

    def _count(self, node: Node) -> int:
        return len(self._points) if node.degree else 1

    def _lift(self, node: Node) -> Any:
        count = self._count(node)
        if not node.has_variables and not (node.has_parameters and self._keeps_parameters):
            with np.errstate(all="ignore"):
                numbers = evaluate(node, self._points, self._numbers)
            require_defined(numbers.T, self._points, "The loss")
            return numbers.reshape(-1)
        match node:
            case Input():
                return cp.vec(self._stand_ins[id(node.leaf)], order="C")
            case Affine():
                total = np.repeat(node.offset, count)
                for matrix, child in zip(node.matrices, node.children, strict=True):
                    spread = sp.eye_array(count) if child.degree else np.ones((count, 1))
                    total = total + sp.kron(matrix, spread, "csr") @ self(child, self._count(child))
                return total
            case Product():
                return cp.multiply(*(self(child, count) for child in node.children))
            case Nonlinear():
                argument = cp.reshape(self(node.children[0], count), (node.width, node.size * count), order="C")
                return self._nonlinear(node, argument)
        assert isinstance(node, Opaque)
        return self._point_by_point(node, count)

    def _nonlinear(self, node: Nonlinear, argument: cp.Expression) -> cp.Expression:
        width, length = argument.shape
        if not node.has_variables or not node.rule.piecewise_linear:
            return self._epigraph(node, cp.vec(node.rule.atom(argument), order="C"), node.rule.convex)
        sizes = np.tile(self._sizes, node.size) if node.degree else np.ones(length)
        level = scaled(cp.Variable(length), sizes)
        excess = cp.vec(argument, order="C") - selector(np.tile(np.arange(length), width), length) @ level
        if isinstance(node.rule, Max):
            self.constraints.append(scaled(excess, 1 / np.tile(sizes, width)) <= 0)
            return level
        assert isinstance(node.rule, SumLargest)
        above = cp.sum(cp.reshape(cp.pos(excess), (width, length), order="C"), axis=0)
        return self._epigraph(node, min(node.rule.count, width) * level + above, True)

    def _point_by_point(self, node: Opaque, count: int) -> cp.Expression:
        def argument(child: Node, original: Any, j: int) -> Any:
            if isinstance(child, Affine) and not child.children:
                return cp.Constant(child.offset.reshape(original.shape))
            if isinstance(child, Input) and original is child.leaf:
                return self._stand_ins[id(original)]  # keeps attributes such as PSD, which the atom may ask for
            return cp.reshape(self(child, count)[j::count], original.shape, order="C")

        columns = [
            node.atom.copy([argument(child, arg, j) for child, arg in zip(node.children, node.atom.args, strict=True)])
            for j in range(count)
        ]
        stacked = cp.vstack([cp.vec(column, order="C") for column in columns])
        return self._epigraph(node, cp.vec(stacked, order="F"), node.atom.is_atom_convex())

    def _epigraph(self, node: Node, expression: cp.Expression, convex: bool) -> cp.Expression:
        if not node.has_variables or expression.is_affine():
            return expression
        bound = cp.Variable(expression.size)
        self.constraints.append(expression <= bound if convex else expression >= bound)
        return bound


def scaled(expression: Any, factors: Array) -> Any:
    """The product entry by entry. Factors that are all one add nothing for CVXPY to compile."""
    return expression if (factors == 1).all() else cp.multiply(factors, expression)


def nonzeros_per_point(root: Node) -> float:
    """An estimate of the matrix entries that lifting adds for each point."""
    total = 0
    for node in in_order(root):
        if isinstance(node, Affine) and node.has_variables and node.degree:
            total += sum(m.nnz for m, child in zip(node.matrices, node.children, strict=True) if child.has_variables)
        elif isinstance(node, Nonlinear | Opaque) and node.has_variables and node.degree:
            total += sum(child.size for child in node.children)
    return total
