"""Making a graph from another, with some nodes replaced."""

from collections.abc import Callable

import numpy as np

from cvxdro._expressions.graph import (
    Affine,
    Node,
    Nonlinear,
    Opaque,
    Point,
    Product,
    combine,
    in_order,
    nonlinear,
    selector,
    times,
)
from cvxdro._inputs import Array, Indices


def rebuilt(node: Node, children: list[Node]) -> Node:
    """The same operation on other children, simplified if they are constants."""
    if all(new is old for new, old in zip(children, node.children, strict=True)):
        return node
    match node:
        case Affine():
            return combine(zip(node.matrices, children, strict=True), node.offset)
        case Product():
            return times(children[0], children[1], node.signs)
        case Nonlinear():
            return nonlinear(node.rule, children[0], node.width)
    assert isinstance(node, Opaque)
    return Opaque(node.atom, children, node.margins)


def with_point(root: Node, replacement: Callable[[Point], Node]) -> Node:
    """The graph with a function of xi in the place of xi. A user's function of xi still gets xi itself."""
    done: dict[Node, Node] = {}
    for node in in_order(root, lambda node: not node.degree):
        if isinstance(node, Point):
            done[node] = replacement(node)
        elif node.degree:
            done[node] = rebuilt(node, [done[child] for child in node.children])
        else:
            done[node] = node
    return done[root]


def with_leaves(root: Node, replacements: dict[Node, Node]) -> Node:
    """The graph with the given nodes replaced."""
    done = dict(replacements)
    for node in in_order(root, replacements.__contains__):
        if node not in done:
            done[node] = rebuilt(node, [done[child] for child in node.children])
    return done[root]


def pinned(root: Node, axes: Indices, values: Array) -> Node:
    """The graph with numbers in the place of some coordinates of xi."""

    def replacement(point: Point) -> Node:
        kept = np.arange(point.size)
        kept[axes] = -1
        offset = np.zeros(point.size)
        offset[axes] = values
        return combine([(selector(kept, point.size), point)], offset)

    return with_point(root, replacement) if len(axes) else root
