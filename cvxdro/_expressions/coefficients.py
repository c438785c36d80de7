"""The coefficients of a graph that is affine in xi, as a graph without xi."""

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import (
    Affine,
    Node,
    Point,
    Product,
    as_affine,
    combine,
    constant,
    in_order,
    take,
    times,
)
from cvxdro._inputs import Array, Indices
from cvxdro._sparse import from_rows, picked


class Coefficients:
    """Gives, for a node that is affine in xi, each entry's value at the centre and then its d slopes."""

    def __init__(self, centre: Array) -> None:
        self.centre, self._side = centre, len(centre) + 1
        self._known: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Affine:
        for node in in_order(root, lambda node: node in self._known or not node.degree):
            if node not in self._known and (node.degree or node is root):
                self._known[node] = self._of(node)
        return as_affine(self._known[root])

    def heights(self, node: Node) -> Node:
        return take(self(node), np.arange(node.size) * self._side)

    def slopes(self, node: Node) -> Node:
        """Entry by entry, and within each entry axis by axis."""
        return take(self(node), np.arange(node.size * self._side).reshape(-1, self._side)[:, 1:])

    def _of(self, node: Node) -> Node:
        side = self._side
        heights = np.where(np.arange(side), -1, np.arange(node.size)[:, None])
        if not node.degree:
            return take(node, heights)
        if isinstance(node, Point):
            return constant(np.c_[self.centre, np.eye(node.size)])
        if isinstance(node, Affine):
            terms = [
                (for_each(m, side), self._known[child]) if child.degree else (picked(m, heights.ravel()), child)
                for m, child in zip(node.matrices, node.children, strict=True)
            ]
            return combine(terms, np.outer(node.offset, np.eye(1, side)).ravel())
        assert isinstance(node, Product)
        factor, other = node.children[:: 1 if node.children[1].degree else -1]
        table = as_affine(self._known[other])
        live = live_rows(table)
        return placed(times(take(factor, live // side), take(table, live)), live, table.size)


def for_each(matrix: sp.csr_array, count: int) -> sp.csr_array:
    """The Kronecker product with an identity: the matrix for vectors in which each entry has become `count`."""
    rows = picked(matrix, np.repeat(np.arange(matrix.shape[0]), count))
    copy = np.repeat(np.tile(np.arange(count), matrix.shape[0]), np.diff(rows.indptr))
    columns = rows.indices.astype(np.intp) * count + copy
    return from_rows(rows.data, columns, rows.indptr, matrix.shape[1] * count)


def live_rows(node: Affine) -> Indices:
    """The entries that are not zero for all values of the variables."""
    return np.flatnonzero(row_lengths(node) + np.abs(node.offset))


def row_lengths(node: Affine) -> Array:
    return sum((np.diff(matrix.indptr) for matrix in node.matrices), np.zeros(node.size))


def placed(node: Node, places: Indices, size: int) -> Node:
    """A vector of zeros with the node's entries at the given places."""
    index = np.full(size, -1)
    index[places] = np.arange(node.size)
    return take(node, index) if node.size else constant(np.zeros(size))


def split_by_degree(root: Node) -> tuple[Affine, Affine]:
    """The summands that are affine in xi, with the offset, and the others."""
    root = as_affine(root)
    terms = list(zip(root.children, root.matrices, strict=True))
    straight, curved = ({child: m for child, m in terms if (child.degree > 1) == kind} for kind in (False, True))
    return Affine(straight, root.offset), Affine(curved, np.zeros(root.size))
