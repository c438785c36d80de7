"""A decision that is affine in what has been seen of xi.

This is the affine decision rule of Ben-Tal, Goryashko, Guslitzer and Nemirovski (2004).
"""

import math
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._cvxpy import AffAtom
from cvxdro._expressions.graph import GraphAtom, Node
from cvxdro._expressions.random_variable import RandomVariable, outside_expectation
from cvxdro._expressions.recourse import at_current_values
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, as_count, as_entries, as_floats, as_points, column_order
from cvxdro._inputs.tables import axis_names, is_table


class _Parts(NamedTuple):
    xi: RandomVariable
    offset: cp.Variable
    slopes: cp.Expression


class DecisionRule(AffAtom, GraphAtom):
    """What `decision_rule` returns: the random expression ``offset + slopes @ xi``."""

    def __init__(self, expression: cp.Expression, parts: _Parts) -> None:
        self._parts = parts
        super().__init__(expression)

    @property
    def offset(self) -> cp.Variable:
        """The decision at ``xi = 0``, a variable of the rule's shape."""
        return self._parts.offset

    @property
    def slopes(self) -> cp.Expression:
        """A variable of shape ``shape + xi.shape``. Its entries where the rule does not see xi play no part."""
        return self._parts.slopes

    def decide(self, points: ArrayLike) -> Array:
        """The decisions at some outcomes, which go along the first axis: shape (n, d), or (n,) for a scalar xi."""
        xi = self._parts.xi
        table = as_points(points, xi.shape, xi.columns, "points")
        values = np.broadcast_to(at_current_values(Translator()(self), table), (self.size, len(table)))
        return values.T.reshape(-1, *self.shape).copy()

    def as_node(self, args: list[Node]) -> Node:
        return args[0]

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def get_data(self) -> list[Any]:
        return [self._parts]

    def numeric(self, values: list[Any]) -> Any:
        raise outside_expectation(self)

    def name(self) -> str:
        return f"decision_rule({self._parts.xi.name()})"


def decision_rule(xi: RandomVariable, shape: int | tuple[int, ...] = (), sees: ArrayLike | None = None) -> DecisionRule:
    """A decision that is affine in xi. Use it in losses and in `for_all`.

    Parameters
    ----------
    xi
        The random variable.
    shape
        Of the decision.
    sees
        Booleans of shape ``shape + xi.shape``: whether each entry of the decision may depend on each entry of xi. An
        axis of length one is broadcast. By default all may. A table's columns are matched to xi's by name, and so are
        its rows if they bear the same names.

    Examples
    --------
    >>> import cvxdro as dro
    >>> demand = dro.RandomVariable(dro.Box([1, 1], [3, 3]))
    >>> made = decision_rule(demand, 2, sees=np.tri(2, k=-1))  # each period sees the earlier ones
    >>> stock = cp.cumsum(made - demand)
    >>> worst = dro.max_expectation(cp.sum(stock), dro.MomentSet(demand, []))
    >>> print(f"{cp.Problem(cp.Minimize(worst), [dro.for_all(stock >= 0)]).solve():.2f}")
    4.00
    """
    if not isinstance(xi, RandomVariable):
        raise TypeError(f"The first argument of decision_rule must be a RandomVariable, but is a {type(xi).__name__}.")
    lengths = shape if isinstance(shape, tuple | list) else [shape]
    shape = tuple(as_count(length, "Each length in shape") for length in lengths)
    slopes_shape = shape + xi.shape
    matrix_shape = math.prod(shape), xi.size
    mask = np.ones(slopes_shape) if sees is None else _as_mask(sees, xi, slopes_shape)
    offset = cp.Variable(shape)
    if len(slopes_shape) <= 2:
        slopes = variable = cp.Variable(slopes_shape)
    else:  # CVXPY compiles a variable with three axes slowly, and warns of that
        variable = cp.Variable(matrix_shape)
        slopes = cp.reshape(variable, slopes_shape, order="C")
    mask_matrix = np.broadcast_to(mask, slopes_shape).reshape(matrix_shape)
    seen = cp.multiply(mask_matrix, cp.reshape(variable, matrix_shape, order="C"))
    expression = offset + cp.reshape(seen @ cp.reshape(xi, (xi.size,), order="C"), shape, order="C")
    return DecisionRule(expression, _Parts(xi, offset, slopes))


def _as_mask(sees: ArrayLike, xi: RandomVariable, shape: tuple[int, ...]) -> Array:
    """Zeros and ones that broadcast to `shape`, with the last axis in xi's order."""
    mask = as_entries(sees, "sees") if len(shape) == 1 else as_floats(sees, "sees")
    if not np.isin(mask, (0, 1)).all():
        raise ValueError("sees must hold only True and False.")
    broadcasts = all(own in (1, wanted) for own, wanted in zip(mask.shape, shape, strict=False))
    if mask.ndim not in (0, len(shape)) or not broadcasts:
        raise ValueError(f"sees has shape {mask.shape}, but must have the decision's and then xi's: {shape}.")
    if not (is_table(sees) and xi.shape and xi.columns):
        return mask
    labels = axis_names(sees)
    mask = mask[..., column_order(labels[-1], xi.columns, "sees")]
    if mask.ndim == 2 and set(labels[0] or ()) == set(xi.columns):
        mask = mask[column_order(labels[0], xi.columns, "sees")]
    return mask
