"""Matching a table to the entries of a random vector by name.

CVXPY drops a table's labels when it makes a constant of it. So a table can be matched only where it meets one of our
operators: on xi, on ``E(...)``, or on the result of entrywise arithmetic with either, which is wrapped in `Named`.
After one of CVXPY's functions, such as ``cp.abs``, constants go by position, and `require_one_order` refuses those that
are in doubt.
"""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import Elementwise, Wrap, atom_name
from cvxdro._expressions.walk import abridged, children_first
from cvxdro._inputs import Names, as_operand, is_table, names_of

_ENTRYWISE = {"AddExpression", "NegExpression", "multiply", "DivExpression", "Wrap"}


class _Operand(cp.Constant):
    """A constant that met a named vector directly, so that it is known to be in that vector's order."""

    reordered_to: Names = None  # the vector's names, if the constant was a table that had them in another order


def _keeping_names(operator: str) -> Callable[..., cp.Expression]:
    """CVXPY's entrywise operator of this name, with a result that still knows the names."""

    def apply(self: "Labelled", *others: Any) -> cp.Expression:
        if self.columns is None:
            return getattr(super(Labelled, self), operator)(*others)
        # Wrappers never nest, so that CVXPY can still flatten a long sum.
        operands = [_unwrapped(self.cast_to_const(operand)) for operand in (self, *others)]
        result = getattr(cp.Expression, operator)(*operands)
        if result.shape != (len(self.columns),) or isinstance(result, Labelled):
            return result
        return Named(result, self.columns)

    return apply


class Labelled:
    """A mixin for expressions whose entries have the names `columns`. It matches a table operand to them."""

    __pandas_priority__ = 10_000  # makes pandas on the left defer to our operators, except for @
    columns: Names = None

    def cast_to_const(self, other: Any) -> cp.Expression:
        """Each of CVXPY's binary operators passes its other operand through this."""
        if is_table(other):
            operand = _Operand(as_operand(other, self.columns, "the operand"))
            names = names_of(other)
            if names and self.columns and names != self.columns and set(names) == set(self.columns):
                operand.reordered_to = self.columns
            return operand
        if self.columns is None or isinstance(other, cp.Expression):
            return cp.Expression.cast_to_const(other)
        return _Operand(cp.Expression.cast_to_const(other).value)

    __add__ = _keeping_names("__add__")
    __radd__ = _keeping_names("__radd__")
    __sub__ = _keeping_names("__sub__")
    __rsub__ = _keeping_names("__rsub__")
    __mul__ = _keeping_names("__mul__")
    __rmul__ = _keeping_names("__rmul__")
    __truediv__ = _keeping_names("__truediv__")
    __neg__ = _keeping_names("__neg__")


class Named(Labelled, Wrap):
    """A vector, unchanged, with the names of its entries."""

    def __init__(self, expression: cp.Expression, columns: Names) -> None:
        self.columns = columns
        super().__init__(expression)

    def get_data(self) -> list[Any]:
        return [self.columns]

    def name(self) -> str:
        return f"({self.args[0].name()})"


def entry_names(expression: cp.Expression) -> Names:
    """The names of a vector's entries, if it is computed entry by entry from a named one."""
    parts = children_first(expression, _entrywise_args)
    return next((part.columns for part in parts if isinstance(part, Labelled) and part.columns), None)


def require_one_order(parts: Sequence[cp.Expression]) -> None:
    """Refuse a constant that goes by position where it meets a table that had to be reordered.

    In ``cp.abs(E(xi) - frame.mean()) <= frame.std()`` only the mean can be matched. If that changed its order, the
    bound is probably out of order too. `parts` are all the subexpressions, each after its arguments.
    """
    reordered = {id(part): part.reordered_to for part in parts if isinstance(part, _Operand) and part.reordered_to}
    if not reordered:
        return
    for part in parts:
        names = next((reordered[id(arg)] for arg in part.args if id(arg) in reordered), None)
        is_entrywise = _is_entrywise(part) or isinstance(part, Labelled | cp.Constraint)
        if names is None or not (is_entrywise or atom_name(part) == "MulExpression"):
            continue
        if any(_goes_by_position(arg, len(names)) for arg in part.args):
            raise ValueError(
                f"In {abridged(part)}, a table was put in the order of the support's columns, {list(names)}. It then "
                "meets a constant that CVXPY takes by position, without any names that it had. Put every table and "
                "array here in the support's order, as with table[list(xi.columns)]."
            )
        if is_entrywise:
            reordered[id(part)] = names


def require_sides_in_one_order(constraint: cp.Constraint) -> None:
    """`require_one_order`, for a constraint whose sides are not translated together."""
    require_one_order(children_first(constraint, attrgetter("args")))


def _unwrapped(expression: cp.Expression) -> cp.Expression:
    return expression.args[0] if isinstance(expression, Named) else expression


def _is_entrywise(part: cp.Expression) -> bool:
    return isinstance(part, Elementwise) or atom_name(part) in _ENTRYWISE


def _entrywise_args(part: cp.Expression) -> list[cp.Expression]:
    return [arg for arg in part.args if arg.shape == part.shape] if _is_entrywise(part) else []


def _goes_by_position(operand: cp.Expression, length: int) -> bool:
    """Whether it is made of constants alone, one of which was never matched and has an axis whose order matters."""
    leaves = [part for part in children_first(operand, attrgetter("args")) if not part.args]
    if not all(isinstance(leaf, cp.Constant) for leaf in leaves):
        return False
    unmatched = [leaf.value for leaf in leaves if not isinstance(leaf, _Operand) and length in leaf.shape]
    return any(np.max(values) != np.min(values) for values in unmatched)
