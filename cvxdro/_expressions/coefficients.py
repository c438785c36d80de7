"""The coefficients of a graph that is affine in xi, as a graph without xi.

Each entry is ``b(x) + a(x) @ (xi - centre)``. This is forward-mode differentiation in xi, with graphs for values. An
entry's d + 1 coefficients stand together, b first.
"""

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
from cvxdro._sparse import from_rows, picked, row_counts


class Coefficients:
    """Gives, for a node that is affine in xi, each entry's value at the centre and then its d slopes."""

    def __init__(self, centre: Array) -> None:
        self.centre = centre
        self._side = len(centre) + 1  # coefficients for each entry
        self._known: dict[Node, Node] = {}

    def __call__(self, root: Node) -> Affine:
        for node in in_order(root, lambda node: node in self._known or not node.degree):
            if node not in self._known and (node.degree or node is root):
                self._known[node] = self._of(node)
        return as_affine(self._known[root])

    def heights(self, node: Node) -> Node:
        """Each entry's value at the centre."""
        return take(self(node), np.arange(node.size) * self._side)

    def slopes(self, node: Node) -> Node:
        """The slopes, entry by entry, and within each entry axis by axis."""
        return take(self(node), np.arange(node.size * self._side).reshape(-1, self._side)[:, 1:])

    def _of(self, node: Node) -> Node:
        """A node's coefficients, from its children's."""
        side = self._side
        without_slopes = np.full((node.size, side), -1)  # the index that follows each entry with d zeros
        without_slopes[:, 0] = np.arange(node.size)
        if not node.degree:
            return take(node, without_slopes)
        if isinstance(node, Point):
            return constant(np.c_[self.centre, np.eye(node.size)])
        if isinstance(node, Affine):
            terms = []
            for matrix, child in node.terms():
                if child.degree:
                    terms.append((kron_identity(matrix, side), self._known[child]))
                else:
                    terms.append((picked(matrix, without_slopes.ravel()), child))
            return combine(terms, np.outer(node.offset, np.eye(1, side)).ravel())
        assert isinstance(node, Product)
        k = node.fixed_factor()
        assert k is not None
        factor = node.children[k]
        table = as_affine(self._known[node.children[1 - k]])
        live = nonzero_rows(table)  # most slopes are zero, and need no product
        return placed(times(take(factor, live // side), take(table, live)), live, table.size)


def kron_identity(matrix: sp.csr_array, count: int) -> sp.csr_array:
    """The Kronecker product with an identity: the matrix for vectors in which each entry has become `count`."""
    rows = picked(matrix, np.repeat(np.arange(matrix.shape[0]), count))
    copy = np.repeat(np.tile(np.arange(count), matrix.shape[0]), row_counts(rows))
    columns = rows.indices.astype(np.intp) * count + copy
    return from_rows(rows.data, columns, rows.indptr, matrix.shape[1] * count)


def nonzero_rows(node: Affine) -> Indices:
    """The entries that are not zero for all values of the variables."""
    return np.flatnonzero(row_lengths(node) + np.abs(node.offset))


def row_lengths(node: Affine) -> Array:
    """The number of terms in each entry."""
    lengths = np.zeros(node.size)
    for matrix in node.matrices:
        lengths += row_counts(matrix)
    return lengths


def placed(node: Node, places: Indices, size: int) -> Node:
    """A vector of zeros with the node's entries at the given places."""
    index = np.full(size, -1)
    index[places] = np.arange(node.size)
    return take(node, index) if node.size else constant(np.zeros(size))


def split_by_degree(root: Node) -> tuple[Affine, Affine]:
    """The summands that are affine in xi, with the offset, and the others."""
    root = as_affine(root)
    affine = root.part(lambda child: child.degree <= 1, with_offset=True)
    nonlinear = root.part(lambda child: child.degree > 1, with_offset=False)
    return affine, nonlinear
