"""A convex support, described by CVXPY constraints."""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import Equality, Inequality
from cvxdro._cvxpy.cones import conic_set
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import Input, Node, Opaque, in_order, stack
from cvxdro._expressions.random_variable import random_variables
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, as_count, frozen
from cvxdro._supports.box import Continuum, Support
from cvxdro._supports.region_space import RegionSpace


class Region(Continuum):
    """The values of a variable that meet some convex constraints. It goes wherever a `Box` does.

    Parameters
    ----------
    variable
        A scalar or vector ``cp.Variable``, which stands for xi. Attributes such as ``nonneg=True`` count.
    constraints
        DCP constraints on it, as for ``cp.suppfunc``. Other variables in them may take any value. The region may be
        unbounded, but not empty.

    Attributes
    ----------
    lower, upper
        The corners of a box around it.

    Examples
    --------
    >>> z = cp.Variable(50)
    >>> budget = Region(z, [cp.abs(z) <= 1, cp.norm1(z) <= 4])
    >>> bool(abs(budget.sample(100).points).sum(1).max() <= 4)
    True
    """

    @serial_blas()
    def __init__(self, variable: cp.Variable, constraints: Iterable[cp.Constraint]) -> None:
        listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
        _require_region(variable, listed)
        walls = conic_set(variable, listed)
        walls = walls.transformed(*walls.without_bounds_on_hidden())
        with np.errstate(all="ignore"):
            self._space: RegionSpace = RegionSpace(walls, variable.shape, _excess(variable, listed))
        self.lower = frozen(self._space.lower.reshape(variable.shape))
        self.upper = frozen(self._space.upper.reshape(variable.shape))
        self._summary = f"Region({_counted(len(listed), 'constraint')} in {_counted(variable.size, 'dimension')})"

    def __repr__(self) -> str:
        return self._summary

    @serial_blas()
    def sample(self, size: int, seed: int | None = 0, include: ArrayLike | None = None) -> Support:
        """Draw `size` points by a short random walk, nearly uniformly. Those of `include` are added in front."""
        size = as_count(size, "size")
        self._require_buildable(size, "sample")
        with np.errstate(all="ignore"):
            return self._support(self._space.drawn(size, seed), include)


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def _require_region(variable: cp.Variable, constraints: list[cp.Constraint]) -> None:
    if not isinstance(variable, cp.Variable):
        raise TypeError(f"The first argument of Region must be a cp.Variable, but is a {type(variable).__name__}.")
    if variable.ndim > 1:
        raise ValueError(f"A region's variable must be a scalar or a vector, but has shape {variable.shape}.")
    for constraint in constraints:
        if not isinstance(constraint, cp.Constraint):
            raise TypeError(f"A region is described by CVXPY constraints, but got a {type(constraint).__name__}.")
        if random_variables(constraint):
            raise ValueError(f"`{constraint}` holds a random variable. Describe a region by its own cp.Variable.")
        if parameters := constraint.parameters():
            raise ValueError(f"A region cannot depend on the parameter {parameters[0]}. Put its value in its place.")
        if not constraint.is_dcp():
            raise cp.DCPError(f"A region must be convex under the DCP rules, but `{constraint}` is not.")
    used = [each for constraint in constraints for each in constraint.variables()]
    if used and not any(each is variable for each in used):
        raise ValueError(f"The region's constraints do not involve its variable {variable}. Pass the one that they do.")
    for each in (variable, *used):
        if each.is_complex() or each.attributes["integer"] or each.attributes["boolean"]:
            raise ValueError(
                f"A region must be convex and real, but {each} is not. List the points of a finite support."
            )


class _Excess:
    """Each point's largest violation of an inequality."""

    def __init__(self, root: Node) -> None:
        self._root = root
        self._inputs = [node for node in in_order(root) if isinstance(node, Input)]

    def __call__(self, points: Array) -> Array:
        values = evaluate(self._root, points, dict.fromkeys(self._inputs, points.T))
        return np.broadcast_to(np.nan_to_num(values, nan=np.inf).max(0), len(points))


def _excess(variable: cp.Variable, constraints: list[cp.Constraint]) -> _Excess | None:
    """A quick test of the inequalities, or None if that takes a solver or an atom without a batch rule."""
    domains = [limit for constraint in constraints for side in constraint.args for limit in side.domain]
    every = [*constraints, *variable.domain, *domains]
    for constraint in every:
        has_other_variables = any(each is not variable for each in constraint.variables())
        if has_other_variables or not isinstance(constraint, Equality | Inequality):
            return None
    translator = Translator()
    sides = [cp.Constant(-1.0)]  # so that there is one, even without inequalities
    sides += [constraint.expr for constraint in every if isinstance(constraint, Inequality)]
    try:
        root = stack([translator.terms(side)[-1].node for side in sides])
    except ValueError:  # an atom that may not stand in a loss
        return None
    return None if any(isinstance(node, Opaque) for node in in_order(root)) else _Excess(root)
