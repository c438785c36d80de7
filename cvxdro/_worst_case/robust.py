"""Constraints that hold for every outcome.

An inequality is a worst case over every distribution, constrained to be at most zero. An equality that is affine in xi
holds everywhere if it holds at a few points whose affine hull contains the support.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import AffAtom, Equality, Inequality
from cvxdro._duals.base import lifted
from cvxdro._duals.writer import at_points
from cvxdro._expressions.random_variable import RandomVariable, random_variables
from cvxdro._expressions.reading import Reading
from cvxdro._expressions.rewrite import pinned
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import Array
from cvxdro._sets.moments import every_distribution
from cvxdro._supports.box import all_points, space_of
from cvxdro._worst_case.functions import max_expectation


def for_all(constraint: cp.Constraint) -> cp.Constraint:
    """The constraint at every point of its random variable's support.

    Parameters
    ----------
    constraint
        An inequality that is convex under the DCP rules with xi counted as a constant, or an equality that is affine
        in the variables. On a continuous support, an equality must be affine in xi too. It holds entry by entry.

    Returns
    -------
    A constraint of the same shape. Its ``dual_value`` is what a shift of the bound at all points together is worth.

    Examples
    --------
    >>> import cvxdro as dro
    >>> xi, x = dro.RandomVariable(dro.Box(2, 4)), cp.Variable()
    >>> print(f"{cp.Problem(cp.Minimize(x), [for_all(xi * x >= 5)]).solve():.3f}")
    2.500
    """
    if not isinstance(constraint, Equality | Inequality):
        advice = " Call it on each of them." if isinstance(constraint, list | tuple) else ""
        raise TypeError(
            f"for_all takes one constraint with <=, >= or ==, but got a {type(constraint).__name__}.{advice}"
        )
    found = random_variables(constraint)
    if len(found) > 1:
        raise ValueError(
            f"for_all takes a constraint in one random variable, but got one in {found[0]!r} and {found[1]!r}. "
            "Stack them in one vector."
        )
    if not found:
        return constraint
    if isinstance(constraint, Equality):
        return SameEverywhere(_at_spanning_points(constraint.expr, found[0]), constraint.shape) == 0
    try:
        return max_expectation(constraint.expr, every_distribution(found[0])) <= 0
    except cp.DCPError as error:
        raise cp.DCPError(
            f"for_all needs a convex constraint: convex <= concave, with xi counted as a constant. {error}"
        ) from None


@serial_blas()
def _at_spanning_points(expression: cp.Expression, xi: RandomVariable) -> cp.Expression:
    """The expression at some points, with a row for each entry. If that is zero, so is the entry everywhere."""
    try:
        root = Reading(expression, xi, 1).root
        Reading(expression, xi, -1)  # it must be concave as well as convex
    except cp.DCPError:
        raise cp.DCPError(f"An equality must be affine in the variables, but {abridged(expression)} is not.") from None
    space = space_of(xi.support)
    last = np.array([xi.size - 1])
    labels = () if space.listed else space.labels
    degree = max((pinned(root, last, np.array([label])).degree for label in labels), default=root.degree)
    if degree > 1 and not space.listed:
        raise ValueError(
            f"On a continuous support, an equality must be affine in xi, but {abridged(expression)} is not. "
            "Equate the coefficients of its terms instead."
        )
    points = space.spanning() if degree <= 1 else all_points(space)
    return cp.reshape(lifted(at_points(root, points), [], [], {}).value, (expression.size, len(points)), order="C")


class SameEverywhere(AffAtom):
    """The one value that all entries of each row must share. If they differ, its value is the largest in size."""

    def __init__(self, table: cp.Expression, shape: tuple[int, ...]) -> None:
        self._wanted = shape
        super().__init__(table)

    def shape_from_args(self) -> tuple[int, ...]:
        return self._wanted

    def get_data(self) -> list[Any]:
        return [self._wanted]

    def numeric(self, values: list[Array]) -> Array:
        return np.take_along_axis(values[0], np.abs(values[0]).argmax(1)[:, None], 1).reshape(self._wanted)

    def expanded(self, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The first column, with the constraint that the others equal it."""
        (table,) = args
        others = [table[:, 1:] == table[:, :1] @ np.ones((1, table.shape[1] - 1))] if table.shape[1] > 1 else []
        return cp.reshape(table[:, 0], self._wanted, order="C"), others
