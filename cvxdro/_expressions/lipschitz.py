"""Lipschitz constants in xi over a box, by interval arithmetic on a graph.

Each node gets a range and a constant for each entry. The parts that are affine in xi have exact ones. Above those, the
sum, product and chain rules bound the slopes over the ranges, so the constants hold but may be loose.
"""

import numpy as np

from cvxdro._expressions.evaluate import Folded
from cvxdro._expressions.graph import Affine, Applied, Node, Nonlinear, Opaque, Product, in_order
from cvxdro._inputs import DUAL_NORM, Array

_Bounds = tuple[Array, Array, Array]  # for each entry: its least value, its greatest, and a Lipschitz constant


@np.errstate(all="ignore")
def lipschitz_constants(graph: Folded, lower: Array, upper: Array, norm: float) -> Array:
    """For each entry of the graph, a bound on its change per unit of distance within the box."""
    centre = (lower + upper) / 2
    half = (upper - lower) / 2
    known: dict[Node, _Bounds] = {}
    for node, (slope, intercept) in graph.frontier.items():
        middle = slope @ centre + intercept[:, 0]
        radius = np.abs(slope) @ half
        known[node] = middle - radius, middle + radius, np.linalg.norm(slope, DUAL_NORM[norm], axis=1)

    for node in in_order(graph.root, known.__contains__):
        if isinstance(node, Applied):
            known[node] = _applied(node, centre, half, norm)
        elif node not in known:
            known[node] = _compose(node, [known[child] for child in node.children])
    return np.nan_to_num(known[graph.root][2], nan=np.inf, posinf=np.inf)


def _applied(node: Applied, centre: Array, half: Array, norm: float) -> _Bounds:
    """The bounds of a user's function, from the Euclidean constant that was given with it."""
    given = node.function.lipschitz
    if given is None:
        raise ValueError(
            f"The Lipschitz constant of {node.function} is unknown. Pass it as xi.apply(f, lipschitz=...)."
        )
    middle = node.function(centre[None]).ravel()
    radius = given * np.linalg.norm(half)
    step_length = np.sqrt(len(centre)) if norm == np.inf else 1.0  # the most Euclidean length in a unit step
    return middle - radius, middle + radius, np.full(node.size, given * step_length)


def _compose(node: Node, children: list[_Bounds]) -> _Bounds:
    """A node's bounds, from its children's."""
    match node:
        case Affine():
            middle = node.offset.copy()
            radius = np.zeros(node.size)
            constant = np.zeros(node.size)
            for matrix, (low, high, inner) in zip(node.matrices, children, strict=True):
                middle += matrix @ (low + high) / 2
                radius += abs(matrix) @ (high - low) / 2
                constant += abs(matrix) @ inner
            return middle - radius, middle + radius, constant
        case Product():
            *left, left_constant = children[0]
            *right, right_constant = children[1]
            corners = np.array([a * b for a in left for b in right])
            constant = np.abs(left).max(0) * right_constant + np.abs(right).max(0) * left_constant
            return corners.min(0), corners.max(0), constant
        case Nonlinear():
            low, high, inner = (part.reshape(node.width, node.size) for part in children[0])
            return *node.rule.bounds(low, high), node.rule.lipschitz(inner, low, high)
    assert isinstance(node, Opaque)
    remedy = "Write that part as xi.apply(f, lipschitz=...)."
    if node.has_variables or node.has_parameters:
        remedy = "If it is part of the loss, pass the loss's constant as lipschitz=."
    raise ValueError(f"No Lipschitz constant can be derived for the atom {type(node.atom).__name__}. {remedy}")
