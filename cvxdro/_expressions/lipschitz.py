"""Lipschitz constants in xi over a box, by interval arithmetic on a graph."""

import numpy as np

from cvxdro._expressions.evaluate import Folded
from cvxdro._expressions.graph import Affine, Applied, Node, Nonlinear, Opaque, Product, in_order
from cvxdro._inputs import DUAL_NORM, Array


@np.errstate(all="ignore")
def lipschitz_constants(graph: Folded, lower: Array, upper: Array, norm: float) -> Array:
    """For each entry of the graph, a bound on its change per unit of distance within the box."""
    centre, half = (lower + upper) / 2, (upper - lower) / 2
    known: dict[Node, tuple[Array, Array, Array]] = {}  # least values, greatest values, Lipschitz constants
    for node, (slope, intercept) in graph.frontier.items():
        middle, reach = slope @ centre + intercept[:, 0], np.abs(slope) @ half
        known[node] = middle - reach, middle + reach, np.linalg.norm(slope, DUAL_NORM[norm], axis=1)

    for node in in_order(graph.root, known.__contains__):
        if isinstance(node, Applied):
            known[node] = _applied(node, centre, half, norm)
        elif node not in known:
            known[node] = _compose(node, [known[child] for child in node.children])
    return np.nan_to_num(known[graph.root][2], nan=np.inf, posinf=np.inf)


def _applied(node: Applied, centre: Array, half: Array, norm: float) -> tuple[Array, Array, Array]:
    given = node.function.lipschitz
    if given is None:
        raise ValueError(
            f"The Lipschitz constant of {node.function} is unknown. Pass it as xi.apply(f, lipschitz=...)."
        )
    middle, reach = node.function(centre[None]).ravel(), given * np.linalg.norm(half)
    stretch = np.sqrt(len(centre)) if norm == np.inf else 1.0  # the most Euclidean length in a unit step
    return middle - reach, middle + reach, np.full(node.size, given * stretch)


def _compose(node: Node, children: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    match node:
        case Affine():
            middle, reach, constant = node.offset.copy(), np.zeros(node.size), np.zeros(node.size)
            for matrix, (low, high, inner) in zip(node.matrices, children, strict=True):
                middle += matrix @ (low + high) / 2
                reach += abs(matrix) @ (high - low) / 2
                constant += abs(matrix) @ inner
            return middle - reach, middle + reach, constant
        case Product():
            (*left, left_constant), (*right, right_constant) = children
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
