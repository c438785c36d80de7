"""Sets defined by bounds on expectations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import AffAtom, Equality, Inequality, atom_name, dpp_scope, subexpressions
from cvxdro._expressions.graph import Affine, Node, Point, Product, combine, constant, scale, selector, take
from cvxdro._expressions.random_variable import Expectation, RandomVariable, random_variables
from cvxdro._expressions.translate import Translator, require_finite_constants
from cvxdro._inputs import Array, Names, as_entries, as_floats, as_points, column_order, require_finite
from cvxdro._inputs.tables import axis_names, is_table
from cvxdro._sets.base import AmbiguitySet, columns_for
from cvxdro._sets.broadcasts import require_no_crossing
from cvxdro._sets.definition import Definition, Restriction
from cvxdro._sets.table import MomentBounds


class MomentSet(AmbiguitySet):
    """The distributions on xi's support that meet linear constraints on expectations, (3.1).

    Parameters
    ----------
    xi
        The random variable.
    constraints
        ``==``, ``<=`` or ``>=`` on ``E(expression)``, entry by entry. They may contain ``cp.Parameter``.
        An empty list gives every distribution on the support.

    Examples
    --------
    >>> from cvxdro import E
    >>> xi = RandomVariable(range(201))
    >>> MomentSet(xi, [E(xi) == 100, E(cp.abs(xi - 100)) <= 20])
    MomentSet(xi, [E(xi) == 100.0, E(abs(xi + -100.0)) <= 20.0])
    """

    def __init__(self, xi: RandomVariable, constraints: Iterable[cp.Constraint]) -> None:
        super().__init__(xi)
        translate = Translator()
        listed = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
        blocks = [_bounds(constraint, xi, translate) for constraint in listed]
        self._definition = Definition(xi, xi.columns, [Moments(blocks)])
        self._summary = f"MomentSet({xi}, [{', '.join(block.label for block in blocks)}])"

    @classmethod
    def from_samples(
        cls, xi: RandomVariable, samples: ArrayLike, mean_tol: ArrayLike | None = None, cov_tol: ArrayLike | None = None
    ) -> "MomentSet":
        """The distributions whose first two moments are near the samples': P_M of section 5.2.

        Parameters
        ----------
        samples
            Shape (N, d), or (N,) for a scalar xi.
        mean_tol
            How far each entry of the mean may be from the samples'. A scalar, or one for each entry.
        cov_tol
            The same for the second moment about the samples' mean. The samples' is divided by N, so their
            empirical distribution is a member. ``None`` leaves a moment free.
        """
        result, columns = cls(xi, []), columns_for(xi, samples)
        points, d = as_points(samples, xi.shape, xi.columns, "samples"), xi.size
        mean = points[0] + (points - points[0]).mean(0)  # exact for a constant column
        centred = combine([(selector(np.arange(d), d), Point(d))], -mean)
        blocks = []
        if mean_tol is not None:
            blocks += _band(centred, np.zeros(d), mean_tol, columns, xi.shape, "mean_tol", points)
        if cov_tol is not None:
            i, j = np.indices((d, d))
            with serial_blas():
                covariance = (points - mean).T @ (points - mean) / len(points)
            products = Product(take(centred, i), take(centred, j))
            middle = (covariance + covariance.T).ravel() / 2
            blocks += _band(products, middle, cov_tol, columns, xi.shape * 2, "cov_tol", points)
        result._definition = Definition(xi, columns, [Moments(blocks)])
        result._summary = f"MomentSet.from_samples({xi}, {len(points):,} samples, {mean_tol=!s}, {cov_tol=!s})"
        return result

    def __repr__(self) -> str:
        return self._summary


@dataclass(eq=False)
class Moments(Restriction):
    bounds: Sequence[MomentBounds] = ()

    def parameters(self) -> list[cp.Parameter]:
        return [p for bound in self.bounds if bound.source is not None for p in bound.source.parameters()]

    def is_dpp(self) -> bool:
        with dpp_scope():
            return all(b.source is None or (b.source.is_affine() and not b.feature.has_parameters) for b in self.bounds)


def _band(
    feature: Node, middle: Array, tolerance: Any, columns: Names, shape: tuple[int, ...], name: str, samples: Array
) -> list[MomentBounds]:
    """``|E[feature] - middle| <= tolerance``."""
    source = tolerance if isinstance(tolerance, cp.Expression) else None
    if source is None:
        values = as_entries(tolerance, name) if len(shape) == 1 else as_floats(tolerance, name)
        require_finite(np.where(values == np.inf, 0, values), name)
        if values.min() < 0:
            raise ValueError(f"{name} must be nonnegative, but contains {values.min()}. Use None for no bound.")
        if is_table(tolerance) and values.shape == shape:
            labels = axis_names(tolerance)
            values = values[..., column_order(labels[-1], columns, name)]
            if values.ndim == 2:  # rows that do not bear the columns' names are in the columns' order
                named = labels[0] is not None and set(labels[0]) == set(columns or ())
                values = values[column_order(labels[0] if named else labels[-1], columns, name)]
        tolerance = cp.Constant(values)
    if tolerance.variables() or random_variables(tolerance):
        raise ValueError(f"{name} must be a number or a cp.Parameter, but is {tolerance}.")
    if tolerance.size != 1 and tolerance.shape != shape:
        raise ValueError(f"{name} has shape {tolerance.shape}. It must be a scalar, or have shape {shape}.")
    spread = selector(np.arange(feature.size) % tolerance.size, tolerance.size)
    width = Translator()(tolerance) if source is not None else constant(tolerance.value)
    label = f"the {'mean' if name == 'mean_tol' else 'second moment'} within {name} of the samples'"
    return [
        MomentBounds(
            scale(feature, sign), combine([(spread, width)], sign * middle), False, label, shape, source, samples
        )
        for sign in (1, -1)
    ]


def _bounds(constraint: Any, xi: RandomVariable, translate: Translator) -> MomentBounds:
    if isinstance(constraint, cp.constraints.PSD):
        raise TypeError(
            "Semidefinite bounds on moments, with << or >>, are not supported, and no linear constraint is equivalent. "
            "Bounds on the entries with <= and >= give a different set. Bounds on the variance along chosen "
            "directions a, E(cp.square(a @ (xi - mean))) <= a @ covariance @ a, give a larger one."
        )
    if not isinstance(constraint, Equality | Inequality):
        raise TypeError(
            f"A moment constraint must be ==, <= or >= on E(...), but got a {type(constraint).__name__}. "
            "If one side is a table, put it on the right."
        )
    label, expression = " ".join(str(constraint).split()), constraint.expr
    if constraint.variables():
        raise ValueError(
            f"The moment constraint `{label}` contains the decision variable {constraint.variables()[0]}. An "
            "ambiguity set cannot depend on a decision: use a cp.Parameter, or constrain a max_expectation."
        )
    if not _is_linear_in_expectations(expression, label):
        raise ValueError(f"The moment constraint `{label}` has no E(...) in it.")
    if any(other is not xi for other in random_variables(expression)):
        raise ValueError(f"The moment constraint `{label}` is on a different random variable than the set's {xi!r}.")
    shapes = [side.shape for side in constraint.args]
    if any(
        np.prod(shape) != expression.size
        for side, shape in zip(constraint.args, shapes, strict=True)
        if random_variables(side) and side.size > 1
    ):
        raise ValueError(
            f"The moment constraint `{label}` compares shapes {shapes[0]} and {shapes[1]}, which would "
            f"broadcast to {expression.shape}. Reshape the bound to match, for example with ravel()."
        )
    require_no_crossing(expression, label)
    for node in subexpressions(expression):
        if isinstance(node, Expectation):
            require_finite_constants(node, f"`{label}`")
    with np.errstate(invalid="ignore"):
        root = scale(translate(expression), 1)
    require_finite(
        np.where(np.isinf(root.offset) & isinstance(constraint, Inequality), 0, root.offset).reshape(expression.shape),
        f"the bound of `{label}`",
    )
    terms = dict(zip(root.children, root.matrices, strict=True))
    feature = Affine({child: matrix for child, matrix in terms.items() if child.degree}, np.zeros(root.size))
    bound = Affine({child: -matrix for child, matrix in terms.items() if not child.degree}, -root.offset)
    source = expression if expression.parameters() else None
    return MomentBounds(feature, bound, isinstance(constraint, Equality), label, expression.shape, source)


def _is_linear_in_expectations(expression: Any, label: str) -> bool:
    """Whether there is an E in the expression. Raises unless it is linear in them, with xi nowhere else."""
    if isinstance(expression, Expectation):
        return True
    if not expression.args and random_variables(expression):
        raise ValueError(
            f"In the moment constraint `{label}`, {expression} stands outside E(...). To bound its mean, wrap it in E. "
            "To bound every outcome, narrow the support."
        )
    inside = [_is_linear_in_expectations(arg, label) for arg in expression.args]
    kind = atom_name(expression)
    product = kind in ("MulExpression", "multiply", "kron", "conv", "convolve") and all(inside)
    if any(inside) and (not isinstance(expression, AffAtom) or product or (kind == "DivExpression" and inside[1])):
        raise ValueError(
            f"The moment constraint `{label}` is not linear in its expectations: see {expression}. "
            "Solve it for E(...) if you can: abs(E(f)) <= b is E(f) <= b and E(f) >= -b. "
            "A function moved inside E(...) is accepted, but gives a different set."
        )
    return any(inside)
