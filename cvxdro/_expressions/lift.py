"""From a graph back to CVXPY, at all points at once.

A node becomes one affine vector, entry by entry and within each entry point by point. Each nonlinear node
gets an epigraph variable, which is exact wherever the original expression follows the DCP rules.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import dpp_scope
from cvxdro._expressions.evaluate import Values, evaluate
from cvxdro._expressions.graph import Affine, Input, Node, Nonlinear, Opaque, Product, in_order, selector, take
from cvxdro._expressions.rules import Huber, Max, Nonnegative, SumLargest
from cvxdro._expressions.stage import Stage
from cvxdro._inputs import Array, require_defined

Lifted: TypeAlias = Array | cp.Expression  # numbers, where neither a variable nor a parameter is involved

_MOST_PRODUCTS = 20  # in one expression, counted as in a tree: CVXPY walks expressions by recursion


class Lift:
    """Lifts nodes at the given points, and collects the constraints that this needs.

    `stand_ins` maps the ``id()`` of a variable or parameter to the expression that CVXPY has put in its place.
    `sizes` says how many times larger than usual the values at each point are.
    """

    def __init__(self, points: Array, stand_ins: dict[int, cp.Expression], sizes: Array | None = None) -> None:
        self.constraints: list[cp.Constraint] = []
        self._points = points
        self._stand_ins = stand_ins
        self._sizes = np.ones(len(points)) if sizes is None else sizes
        self._keeps_parameters = any(arg.parameters() for arg in stand_ins.values())
        self._lifted: dict[Node, Lifted] = {}
        self._numbers: Values = {}
        self._products: dict[Node, int] = {}  # how many each lifted expression holds

    def __call__(self, node: Node, count: int | None = None) -> Lifted:
        """The node as a flat array or expression, repeated for `count` points if it is not random."""
        if node not in self._lifted:
            for part in in_order(node, lambda part: part in self._lifted or self._is_computed(part)):
                if part not in self._lifted:
                    self._lifted[part] = self._computed(part) if self._is_computed(part) else self._shallow(part)
        count = len(self._points) if count is None else count
        if self._count(node) == count:
            return self._lifted[node]
        return selector(np.repeat(np.arange(node.size), count), node.size) @ self._lifted[node]

    def _count(self, node: Node) -> int:
        """The number of copies of the node that are lifted."""
        return len(self._points) if node.degree else 1

    def _is_computed(self, node: Node) -> bool:
        """Whether we compute the node's values, and do not leave that to CVXPY.

        CVXPY may treat a parameter as a variable, and would then confine it to an atom's domain. It also overlooks
        parameters that are not an atom's arguments.
        """
        if node.has_variables:
            return False
        if not (node.has_parameters and self._keeps_parameters) or isinstance(node, Opaque):
            return True
        if not isinstance(node, Nonlinear):
            return False
        return node.rule.edge is not None or node.rule.has_parameters or isinstance(node.rule, Nonnegative | Stage)

    def _computed(self, node: Node) -> Lifted:
        """The node's numbers, or a parameter that computes them anew at each solve."""
        if node.has_parameters and self._keeps_parameters:
            return cp.CallbackParam(partial(_numbers, node, self._points), node.size * self._count(node))
        return _numbers(node, self._points, self._numbers)

    def _shallow(self, node: Node) -> Lifted:
        """The lifted node, with a new variable in its place where a chain of products grows long."""
        expression = self._lift(node)
        if isinstance(node, Affine | Product):
            below = sum(self._products.get(child, 0) for child in node.children)
            self._products[node] = below + 1 if isinstance(node, Product) else below
        if not isinstance(node, Product) or self._products[node] <= _MOST_PRODUCTS:
            return expression
        if not node.has_variables:
            self._products[node] = 0
            return self._computed(node)
        with dpp_scope():
            assert not isinstance(expression, np.ndarray)
            if expression.is_convex() != expression.is_concave():  # an equality would no longer be DPP
                return expression
        self._products[node] = 0
        link = cp.Variable(expression.size)
        self.constraints.append(link == expression)
        return link

    def _lift(self, node: Node) -> Lifted:
        """A node with variables or parameters, from its lifted children."""
        count = self._count(node)
        match node:
            case Input():
                return cp.vec(self._stand_ins[id(node.leaf)], order="C")
            case Affine():
                total = np.repeat(node.offset, count)
                for matrix, child in node.terms():
                    spread = sp.eye_array(count) if child.degree else np.ones((count, 1))
                    total = total + sp.kron(matrix, spread, "csr") @ self(child, self._count(child))
                return total
            case Product():
                return cp.multiply(*(self(child, count) for child in node.children))
            case Nonlinear(rule=Stage() as stage):
                entries = np.arange(node.children[0].size)
                inputs = take(node.children[0], entries[: stage.inputs * node.size])
                varying = take(node.children[0], entries[stage.inputs * node.size :])  # in the stage's matrix
                lifted_inputs = self(inputs, count)
                lifted_varying = self(varying, count) if varying.size else np.zeros(0)
                value, rows = stage.extensive_form(lifted_inputs, lifted_varying, node.size * count)
                self.constraints += rows
                return value
            case Nonlinear():
                argument = cp.reshape(self(node.children[0], count), (node.width, node.size * count), order="C")
                return self._nonlinear(node, argument)
        assert isinstance(node, Opaque)
        return self._point_by_point(node, count)

    def _nonlinear(self, node: Nonlinear, argument: cp.Expression) -> cp.Expression:
        """A rule down each column of its lifted argument."""
        width, length = argument.shape
        if isinstance(node.rule, Huber) and node.rule.has_parameters:
            return self._epigraph(node, self._huber(cp.vec(argument, order="C"), node.rule.threshold), True)
        if not node.has_variables or not node.rule.piecewise_linear:
            return self._epigraph(node, cp.vec(node.rule.atom(argument), order="C"), node.rule.convex)
        # Piecewise-linear rules are written out, so that a far point's rows and variables can be scaled to its size.
        sizes = np.tile(self._sizes, node.size) if node.degree else np.ones(length)
        level = scaled(cp.Variable(length), sizes)
        excess = cp.vec(argument, order="C") - selector(np.tile(np.arange(length), width), length) @ level
        if isinstance(node.rule, Max):
            self.constraints.append(scaled(excess, 1 / np.tile(sizes, width)) <= 0)
            return level
        # The sum of the k largest entries is the least over t of k t + sum(pos(a - t)).
        assert isinstance(node.rule, SumLargest)
        above = cp.sum(cp.reshape(cp.pos(excess), (width, length), order="C"), axis=0)
        return self._epigraph(node, min(node.rule.count, width) * level + above, True)

    def _huber(self, argument: cp.Expression, threshold: Callable[[], Array]) -> cp.Expression:
        """The Huber function, written out: CVXPY does not put a parameter's value in the place of a threshold."""
        inner = cp.Variable(argument.size)
        slope = cp.CallbackParam(threshold, 1, nonneg=True) if self._keeps_parameters else threshold()
        return cp.square(inner) + 2 * slope[0] * cp.abs(argument - inner)

    def _point_by_point(self, node: Opaque, count: int) -> cp.Expression:
        """A copy of an atom without a rule for each point."""
        pairs = list(zip(node.children, node.atom.args, strict=True))
        columns = [
            node.atom.copy([self._operand(child, original, count, j) for child, original in pairs])
            for j in range(count)
        ]
        stacked = cp.vstack([cp.vec(column, order="C") for column in columns])
        return self._epigraph(node, cp.vec(stacked, order="F"), node.atom.is_atom_convex())

    def _operand(self, node: Node, original: cp.Expression, count: int, j: int) -> cp.Expression:
        """An atom's argument at point j. It keeps properties such as symmetry, which the atom may ask for."""
        if isinstance(node, Input) and original is node.leaf:
            return self._stand_ins[id(original)]
        if self._keeps_parameters and node.has_parameters and not (node.degree or node.has_variables):
            return original.tree_copy(self._stand_ins)
        entries = self(node, count)[j::count]
        if isinstance(entries, np.ndarray):
            return cp.Constant(entries.reshape(original.shape))
        operand = cp.reshape(entries, original.shape, order="C")
        is_square = original.ndim == 2 and original.shape[0] == original.shape[1]
        return cp.symmetric_wrap(operand) if is_square and original.is_symmetric() else operand

    def _epigraph(self, node: Node, expression: cp.Expression, convex: bool) -> cp.Expression:
        """An affine stand-in: a new variable that bounds a convex expression above, or a concave one below."""
        if not node.has_variables or expression.is_affine():
            return expression
        bound = cp.Variable(expression.size)
        self.constraints.append(expression <= bound if convex else expression >= bound)
        return bound


def _numbers(node: Node, points: Array, known: Values | None = None) -> Array:
    """The flat values of a node without variables, which must be finite."""
    numbers = evaluate(node, points, {} if known is None else known)
    require_defined(numbers.T, points, "The loss")
    return numbers.reshape(-1)


def scaled(expression: Lifted, factors: Array) -> Lifted:
    """The product entry by entry. Factors that are all one add nothing for CVXPY to compile."""
    return expression if (factors == 1).all() else cp.multiply(factors, expression)


def nonzeros_per_point(root: Node) -> float:
    """An estimate of the matrix entries that lifting adds for each point."""
    total = 0
    for node in in_order(root):
        if not (node.has_variables and node.degree):
            continue
        if isinstance(node, Affine):
            total += sum(matrix.nnz for matrix, child in node.terms() if child.has_variables)
        elif isinstance(node, Nonlinear):
            total += node.size * node.rule.nonzeros(node.width)
        elif isinstance(node, Opaque):
            total += sum(child.size for child in node.children)
    return total
