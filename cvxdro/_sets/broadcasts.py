"""Finding a column where a vector was meant, which NumPy's rules would spread over a square matrix."""

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import Elementwise, atom_name
from cvxdro._expressions.random_variable import Expectation, random_variables

_ENTRYWISE = ("AddExpression", "NegExpression", "multiply", "DivExpression")


def require_no_crossing(expression: cp.Expression, label: str) -> None:
    """Refuse a random row against a constant column of the same length, or the other way round.

    Other broadcasts cannot come from that slip: two lengths, two random operands, or a result that goes on to meet
    a whole matrix of constants entry by entry.
    """
    stack = [(expression, False)]  # each node, and whether a matrix further up shows its broadcast to be meant
    seen = set()
    while stack:
        node, meant = stack.pop()
        if (id(node), meant) in seen:
            continue
        seen.add((id(node), meant))
        entrywise = isinstance(node, Elementwise | Expectation) or atom_name(node) in _ENTRYWISE
        if entrywise and node.ndim == 2 and node.shape[0] == node.shape[1] > 1:
            random = [_shape_as_written(arg) for arg in node.args if random_variables(arg)]
            fixed = [_shape_as_written(arg) for arg in node.args if not random_variables(arg)]
            meant = meant or node.shape in fixed
            crossed = [(a, b) for a in random for b in fixed if _cross(a, b, node.shape[0])]
            if crossed and not meant:
                raise ValueError(
                    f"The moment constraint `{label}` combines shapes {crossed[0][0]} and {crossed[0][1]}, which would "
                    f"broadcast to {node.shape}. To pair entry with entry, give both one shape, for example with "
                    f"ravel(). If every pair is meant, repeat the constant to shape {node.shape}, as with numpy.tile."
                )
        stack += [(arg, meant and entrywise) for arg in node.args]


def _cross(first: tuple[int, ...], second: tuple[int, ...], length: int) -> bool:
    """Whether one shape is a row of this length and the other a column."""
    return {first, second} in ({(length,), (length, 1)}, {(1, length), (length, 1)})


def _shape_as_written(operand: cp.Expression) -> tuple[int, ...]:
    """An operand's shape before CVXPY stretched it: with an atom, or by a product with a vector of ones."""
    if atom_name(operand) in ("Promote", "broadcast_to"):
        return operand.args[0].shape
    if atom_name(operand) == "MulExpression" and operand.ndim == 2 and operand.args[0].shape[1:] == (1,):
        # In ones @ ones either factor may be the operand. The column is the one that can be a slip.
        for factor, other in (operand.args[::-1], operand.args):
            if isinstance(factor, cp.Constant) and isinstance(factor.value, np.ndarray) and (factor.value == 1).all():
                return other.shape
    return operand.shape
