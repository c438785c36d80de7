"""Building blocks of the compact duals: graphs without xi, made from graphs with it."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import (
    Affine,
    Node,
    Point,
    Product,
    as_affine,
    both_signs,
    column_sums,
    combine,
    constant,
    in_order,
    nonlinear,
    selector,
    stack,
    take,
    times,
)
from cvxdro._expressions.rules import Max, Norm2
from cvxdro._inputs import Array, Indices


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
                (for_each(m, side), self._known[child]) if child.degree else (selector(heights, node.size) @ m, child)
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
    rows = matrix[np.repeat(np.arange(matrix.shape[0]), count)]
    copy = np.repeat(np.tile(np.arange(count), matrix.shape[0]), np.diff(rows.indptr))
    columns = rows.indices.astype(np.intp) * count + copy
    return sp.csr_array((rows.data, columns, rows.indptr), (rows.shape[0], matrix.shape[1] * count))


def live_rows(node: Affine) -> Indices:
    """The entries that are not zero for all values of the variables."""
    return np.flatnonzero(_row_lengths(node) + np.abs(node.offset))


def _row_lengths(node: Affine) -> Array:
    return sum((np.diff(matrix.indptr) for matrix in node.matrices), np.zeros(node.size))


def placed(node: Node, places: Indices, size: int) -> Node:
    """A vector of zeros with the node's entries at the given places."""
    index = np.full(size, -1)
    index[places] = np.arange(node.size)
    return take(node, index) if node.size else constant(np.zeros(size))


def positive_part(node: Node) -> Node:
    return _larger(node, lambda part: stack([part, constant(np.zeros(part.size))]))


def magnitude(node: Node) -> Node:
    return _larger(node, both_signs)


def _larger(node: Node, pair: Callable[[Node], Affine]) -> Node:
    """The larger of a pair for each entry. An entry that is a constant gets no maximum of its own."""
    node = as_affine(node)
    moving, rest = np.flatnonzero(_row_lengths(node)), pair(constant(node.offset)).offset.reshape(2, -1).max(0)
    rest[moving] = 0
    if not len(moving):
        return constant(rest)
    return combine([(selector(moving, node.size).T.tocsr(), nonlinear(Max(), pair(take(node, moving)), 2))], rest)


def norms(rows: Node, length: int, norm: float) -> Node:
    """The norm of each run of `length` entries."""
    columns = take(rows, np.arange(rows.size).reshape(-1, length).T)
    if norm == 1 or length == 1:
        return column_sums(magnitude(columns), length)
    return nonlinear(Norm2(), columns, length) if norm == 2 else nonlinear(Max(), both_signs(columns), 2 * length)


def maxima(node: Node, groups: Indices, count: int) -> Node:
    """The largest entry in each of `count` groups. None may be empty."""
    sizes, order = np.bincount(groups, minlength=count), np.argsort(groups, kind="stable")
    starts, terms = sizes.cumsum() - sizes, []
    for width in np.unique(sizes).tolist():
        chosen = np.flatnonzero(sizes == width)
        members = take(node, order[starts[chosen] + np.arange(width)[:, None]])
        terms.append((selector(chosen, count).T.tocsr(), members if width == 1 else nonlinear(Max(), members, width)))
    return combine(terms)


def along_xi(slopes: Node, origin: Array) -> Node:
    """``slopes * (xi - origin)``, with xi repeated for each run of d entries."""
    axis = np.arange(slopes.size) % len(origin)
    return times(slopes, combine([(selector(axis, len(origin)), Point(len(origin)))], -origin[axis]))


def row_sums(node: Node, length: int) -> Node:
    """The sum of each run of `length` entries."""
    arrays = np.ones(node.size), np.arange(node.size), np.arange(0, node.size + 1, length)
    return combine([(sp.csr_array(arrays, (node.size // length, node.size)), node)])
