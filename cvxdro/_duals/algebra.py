"""Building blocks of the compact duals: graphs without xi, made from graphs with it."""

from collections.abc import Callable

import numpy as np

from cvxdro._expressions.coefficients import row_lengths
from cvxdro._expressions.graph import (
    Affine,
    Node,
    Point,
    as_affine,
    both_signs,
    column_sums,
    combine,
    constant,
    nonlinear,
    selector,
    stack,
    take,
    times,
)
from cvxdro._expressions.rules import Max, Norm2
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConicSet
from cvxdro._problem.cones import Cones
from cvxdro._sparse import from_rows, transposed


def positive_part(node: Node) -> Node:
    return _larger(node, lambda part: stack([part, constant(np.zeros(part.size))]))


def magnitude(node: Node) -> Node:
    return _larger(node, both_signs)


def _larger(node: Node, pair: Callable[[Node], Affine]) -> Node:
    """The larger of a pair for each entry. An entry that is a constant gets no maximum of its own."""
    node = as_affine(node)
    varying = np.flatnonzero(row_lengths(node))
    constants = pair(constant(node.offset)).offset.reshape(2, -1).max(0)
    constants[varying] = 0
    if not len(varying):
        return constant(constants)
    larger = nonlinear(Max(), pair(take(node, varying)), 2)
    return combine([(transposed(selector(varying, node.size)), larger)], constants)


def norms(rows: Node, length: int, norm: float) -> Node:
    """The norm of each run of `length` entries."""
    columns = take(rows, np.arange(rows.size).reshape(-1, length).T)
    if norm == 1 or length == 1:
        return column_sums(magnitude(columns), length)
    return nonlinear(Norm2(), columns, length) if norm == 2 else nonlinear(Max(), both_signs(columns), 2 * length)


def maxima(node: Node, groups: Indices, count: int) -> Node:
    """The largest entry in each of `count` groups. None may be empty."""
    sizes = np.bincount(groups, minlength=count)
    order = np.argsort(groups, kind="stable")
    starts = sizes.cumsum() - sizes
    terms = []
    for width in np.unique(sizes).tolist():  # one node takes the maxima of all groups of one size
        chosen = np.flatnonzero(sizes == width)
        members = take(node, order[starts[chosen] + np.arange(width)[:, None]])
        largest = members if width == 1 else nonlinear(Max(), members, width)
        terms.append((transposed(selector(chosen, count)), largest))
    return combine(terms)


def along_xi(slopes: Node, origin: Array) -> Node:
    """``slopes * (xi - origin)``, with xi repeated for each run of d entries."""
    axis = np.arange(slopes.size) % len(origin)
    return times(slopes, combine([(selector(axis, len(origin)), Point(len(origin)))], -origin[axis]))


def row_sums(node: Node, length: int) -> Node:
    """The sum of each run of `length` entries."""
    starts = np.arange(0, node.size + 1, length)
    return combine([(from_rows(np.ones(node.size), np.arange(node.size), starts, node.size), node)])


def copies_in(convex: ConicSet, node: Node) -> tuple[Node, Cones]:
    """Slacks, and the cones that they must lie in for each run of the node to lie in a set without hidden unknowns."""
    count = node.size // max(convex.A.shape[1], 1)
    program = convex.program(np.zeros((count, convex.A.shape[1])))
    return combine([(-program.A, node)], program.b), program.cones
