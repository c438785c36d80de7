"""The size of the terms inside a loss at one decision. A loss of zero has them too, where they cancel."""

import numpy as np

from cvxdro._expressions.evaluate import Values, evaluate
from cvxdro._expressions.graph import Affine, Nonlinear, Product, in_order
from cvxdro._expressions.loss import GraphLoss
from cvxdro._expressions.rules import Huber, Norm2, Power
from cvxdro._inputs import Array


def term_sizes(loss: GraphLoss, x: Array, points: Array, least: Array | None = None, squared: bool = False) -> Array:
    """One size for each point. Each entry of x counts as at least its `least`.

    A smooth function counts as its value. If `squared`, a power counts as its curvature times the square of its
    argument's terms, which is how ``(a - b)^2`` expands.
    """
    values = loss.variables_at(x)
    sizes: Values = loss.variables_at(np.abs(x) if least is None else np.maximum(np.abs(x), least))
    evaluate(loss.root, points, values)
    for node in in_order(loss.root):
        if node in sizes:
            continue
        parts = [sizes[child] for child in node.children]
        if isinstance(node, Affine):
            terms = (abs(operator) @ part for operator, part in zip(node.operators, parts, strict=True))
            sizes[node] = sum(terms, abs(node.offset)[:, None])
        elif isinstance(node, Product):
            sizes[node] = parts[0] * parts[1]
        elif isinstance(node, Nonlinear) and (node.rule.homogeneous or isinstance(node.rule, Norm2)):
            sizes[node] = parts[0].reshape(node.width, node.size, -1).max(0)
        elif isinstance(node, Nonlinear) and squared:
            sizes[node] = np.maximum(np.abs(values[node]), _second_order(node, values[node.children[0]], parts[0]))
        else:
            sizes[node] = np.abs(values[node])
    return np.broadcast_to(sizes[loss.root][0], len(points))


def _second_order(node: Nonlinear, argument: Array, size: Array) -> Array | float:
    """It is zero for a function that does not vanish with its argument."""
    rule = node.rule
    if isinstance(rule, Huber):
        return np.minimum(size**2, 2 * rule.threshold().max() * size)
    if isinstance(rule, Power) and rule.p >= 1:
        order = min(rule.p, 2)
        return np.abs(argument) ** (rule.p - order) * size**order
    return 0.0
