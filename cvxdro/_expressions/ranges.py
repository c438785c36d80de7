"""The range of each entry of a graph, by interval arithmetic (Moore, 1966).

Each node's bounds follow from its children's alone. They hold, but are loose where two children share a leaf.
"""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import Affine, Input, Node, Nonlinear, Point, Product, in_order
from cvxdro._expressions.random_variable import RandomVariable
from cvxdro._inputs import Array, group_sums
from cvxdro._sparse import row_numbers
from cvxdro._supports.box import space_of

Range: TypeAlias = tuple[Array, Array]


class Ranges:
    """Bounds on nodes, from the extent of the support and the declared signs of variables and parameters."""

    def __init__(self, xi: RandomVariable | None) -> None:
        self._xi = xi
        self._known: dict[Node, Range] = {}

    def signs(self, root: Node) -> tuple[bool, bool]:
        """Whether the node is certain to be nonnegative, and to be nonpositive."""
        if isinstance(root, Affine) and any(_is_free(child) and matrix.data.any() for matrix, child in root.terms()):
            return False, False  # whatever the other summands are
        with np.errstate(all="ignore"):
            for node in in_order(root, self._known.__contains__):
                if node not in self._known:
                    low, high = self._range(node, [self._known[child] for child in node.children])
                    self._known[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN says nothing
        low, high = self._known[root]
        return bool((low >= 0).all()), bool((high <= 0).all())

    def _range(self, node: Node, children: list[Range]) -> Range:
        match node:
            case Point() if self._xi is not None:
                space = space_of(self._xi.support)
                return space.lower, space.upper
            case Input():
                least = 0.0 if node.leaf.is_nonneg() else -np.inf
                greatest = 0.0 if node.leaf.is_nonpos() else np.inf
                return np.full(node.size, least), np.full(node.size, greatest)
            case Affine():
                lower = upper = node.offset
                for matrix, (low, high) in zip(node.matrices, children, strict=True):
                    lower = lower + _least(matrix, low, high)
                    upper = upper - _least(matrix, -high, -low)
                return lower, upper
            case Product():
                # Zero times an infinite end is zero.
                corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in children[0] for b in children[1]]
                return np.min(corners, axis=0), np.max(corners, axis=0)
            case Nonlinear():
                return node.rule.bounds(*(side.reshape(node.width, node.size) for side in children[0]))
        return np.full(node.size, -np.inf), np.full(node.size, np.inf)


def _is_free(node: Node) -> bool:
    """Whether it is a variable or a parameter without a sign."""
    return isinstance(node, Input) and not (node.leaf.is_nonneg() or node.leaf.is_nonpos())


def _least(matrix: sp.csr_array, low: Array, high: Array) -> Array:
    """The least ``matrix @ v``, row by row, for v between `low` and `high`."""
    ends = np.where(matrix.data > 0, low[matrix.indices], high[matrix.indices])
    ends[matrix.data == 0] = 0  # it may be infinite
    return group_sums(row_numbers(matrix), matrix.data * ends, matrix.shape[0])
