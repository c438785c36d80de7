"""Splitting a vector into a graph for each entry, so that no entry pays for evaluating the others."""

import heapq

import numpy as np

from cvxdro._expressions.graph import Affine, Node, Nonlinear, Product, as_affine, has_domain, in_order, take
from cvxdro._inputs import Indices
from cvxdro._sparse import from_rows


def entries(root: Node) -> list[Node]:
    """A scalar graph for each entry of the root."""
    if root.size == 1:
        return [root]
    order = in_order(root)
    position = {node: k for k, node in enumerate(order)}
    return [_entry(root, row, order, position) for row in range(root.size)]


def _entry(root: Node, row: int, order: list[Node], position: dict[Node, int]) -> Node:
    """One entry's graph. The rows needed of each node are found from the top down, and rebuilt from the bottom up."""
    needed = {root: np.array([row])}
    queue = [-position[root]]  # a heap: a node is visited only after all its parents
    operands: dict[Node, list[Affine]] = {}
    while queue:
        node = order[-heapq.heappop(queue)]
        if not node.degree or has_domain(node) or not isinstance(node, Affine | Product | Nonlinear):
            continue  # it stays whole, and all entries share it
        operands[node] = _operands(node, needed[node])
        for operand in operands[node]:
            for matrix, child in operand.terms():
                if child not in needed:
                    heapq.heappush(queue, -position[child])
                needed[child] = np.union1d(needed.get(child, matrix.indices), matrix.indices)
    smaller: dict[Node, tuple[Node, Indices]] = {}  # each node's replacement, and the rows that it keeps
    for node, parts in reversed(operands.items()):
        smaller[node] = _rebuilt(node, [_renumbered(part, smaller) for part in parts]), needed[node]
    return smaller[root][0] if root in smaller else take(root, [row])


def _operands(node: Affine | Product | Nonlinear, rows: Indices) -> list[Affine]:
    """What some rows of a node are computed from."""
    if isinstance(node, Nonlinear):
        rows = np.arange(node.width)[:, None] * node.size + rows
    sources = [node] if isinstance(node, Affine) else node.children
    return [as_affine(take(source, rows)) for source in sources]


def _renumbered(operand: Affine, smaller: dict[Node, tuple[Node, Indices]]) -> Affine:
    """The operand on children that have only their needed rows."""
    terms = {}
    for matrix, child in operand.terms():
        if child in smaller:
            child, kept = smaller[child]
            columns = np.searchsorted(kept, matrix.indices)
            matrix = from_rows(matrix.data.copy(), columns, matrix.indptr.copy(), len(kept))
        terms[child] = matrix
    return Affine(terms, operand.offset)


def _rebuilt(node: Node, operands: list[Affine]) -> Node:
    """The node's operation on other operands."""
    if isinstance(node, Product):
        return Product(operands[0], operands[1], node.signs)
    return Nonlinear(node.rule, operands[0], node.width) if isinstance(node, Nonlinear) else operands[0]
