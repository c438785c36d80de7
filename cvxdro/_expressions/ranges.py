"""The range of each entry of a graph, by interval arithmetic."""

from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import Affine, Input, Node, Nonlinear, Point, Product, in_order
from cvxdro._expressions.random_variable import RandomVariable
from cvxdro._inputs import Array
from cvxdro._supports.box import space_of

Range: TypeAlias = tuple[Array, Array]


class Ranges:
    """Bounds on nodes, from the extent of the support and the declared signs of variables and parameters."""

    def __init__(self, xi: RandomVariable | None) -> None:
        self._xi, self._known = xi, dict[Node, Range]()

    def signs(self, root: Node) -> tuple[bool, bool]:
        """Whether the node is certain to be nonnegative, and to be nonpositive."""
        with np.errstate(all="ignore"):
            for node in in_order(root, self._known.__contains__):
                if node not in self._known:
                    low, high = self._range(node, [self._known[child] for child in node.children])
                    self._known[node] = np.fmax(low, -np.inf), np.fmin(high, np.inf)  # NaN says nothing
        low, high = self._known[root]
        return bool((low >= 0).all()), bool((high <= 0).all())

    def _range(self, node: Node, children: list[Range]) -> Range:
        everything = np.full(node.size, -np.inf), np.full(node.size, np.inf)
        match node:
            case Point() if self._xi is not None:
                return space_of(self._xi.support).lower, space_of(self._xi.support).upper
            case Input():
                zero, leaf = np.zeros(node.size), node.leaf
                return zero if leaf.is_nonneg() else everything[0], zero if leaf.is_nonpos() else everything[1]
            case Affine():
                least = greatest = node.offset
                for matrix, (low, high) in zip(node.matrices, children, strict=True):
                    least, greatest = least + _least(matrix, low, high), greatest - _least(matrix, -high, -low)
                return least, greatest
            case Product():
                corners = [np.where((a == 0) | (b == 0), 0.0, a * b) for a in children[0] for b in children[1]]
                return np.min(corners, axis=0), np.max(corners, axis=0)
            case Nonlinear():
                return node.rule.bounds(*(side.reshape(node.width, node.size) for side in children[0]))
        return everything


def _least(matrix: sp.csr_array, low: Array, high: Array) -> Array:
    """The least ``matrix @ v``, row by row, for v between `low` and `high`."""
    ends = np.where(matrix.data > 0, low[matrix.indices], np.where(matrix.data < 0, high[matrix.indices], 0))
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    return np.bincount(rows, matrix.data * ends, matrix.shape[0]).astype(float)
