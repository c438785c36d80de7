"""Sets defined by bounds on expectations."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import Equality, Inequality, atom_name, subexpressions
from cvxdro._expressions.atoms import is_linear
from cvxdro._expressions.graph import Affine, Node, Point, Product, combine, constant, scale, selector, take
from cvxdro._expressions.names import require_sides_in_one_order
from cvxdro._expressions.random_variable import E, Expectation, RandomVariable, random_variables
from cvxdro._expressions.translate import Translator, require_finite_constants
from cvxdro._inputs import Array, Names, as_entries, as_floats, as_points, column_order, require_finite
from cvxdro._inputs.tables import axis_names, is_table
from cvxdro._sets.around import as_radius
from cvxdro._sets.base import AmbiguitySet, columns_for
from cvxdro._sets.broadcasts import require_no_crossing
from cvxdro._sets.conic import ConicBounds
from cvxdro._sets.definition import Definition, Restriction
from cvxdro._sets.table import Bounds, MomentBounds
from cvxdro._tolerances import ROUNDING


class MomentSet(AmbiguitySet):
    """The distributions on xi's support that meet convex constraints on expectations, (3.1).

    Parameters
    ----------
    xi
        The random variable.
    constraints
        DCP constraints on terms ``E(expression)``: linear ones, which hold entry by entry, or such as
        ``cp.norm(E(xi) - mean) <= r`` and ``E(cp.outer(xi, xi)) << S``. They may contain ``cp.Parameter``.
        An empty list gives every distribution on the support.

    Examples
    --------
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
        result = cls(xi, [])
        columns = columns_for(xi, samples)
        points = as_points(samples, xi.shape, xi.columns, "samples")
        d = xi.size
        mean, covariance = _mean_and_covariance(points)
        centred = combine([(selector(np.arange(d), d), Point(d))], -mean)
        blocks = []
        if mean_tol is not None:
            blocks += _band(centred, np.zeros(d), mean_tol, columns, xi.shape, "mean_tol", points)
        if cov_tol is not None:
            i, j = np.indices((d, d))
            products = Product(take(centred, i), take(centred, j))
            blocks += _band(products, covariance.ravel(), cov_tol, columns, xi.shape * 2, "cov_tol", points)
        result._definition = Definition(xi, columns, [Moments(blocks)])
        result._summary = f"MomentSet.from_samples({xi}, {len(points):,} samples, {mean_tol=!s}, {cov_tol=!s})"
        return result

    @classmethod
    def delage_ye(
        cls, xi: RandomVariable, samples: ArrayLike, gamma1: float | cp.Expression, gamma2: float | cp.Expression
    ) -> "MomentSet":
        """The set of Delage and Ye (2010), around the samples' mean m and their covariance S, divided by N.

        It asks that ``(E xi - m)' S^-1 (E xi - m) <= gamma1`` and ``E (xi - m)(xi - m)' << gamma2 * S``. If S is
        singular, xi stays in the samples' affine hull.

        Parameters
        ----------
        samples
            Shape (N, d), or (N,) for a scalar xi.
        gamma1, gamma2
            Nonnegative numbers, or each a ``cp.Parameter``. With `gamma2` of at least 1, the samples' own
            distribution is a member.

        Examples
        --------
        >>> import cvxdro as dro
        >>> xi = RandomVariable(dro.Box(-np.inf, np.inf))
        >>> print(f"{dro.max_expectation(xi, MomentSet.delage_ye(xi, [8, 12], 0.25, 1)).value:.4f}")
        11.0000
        """
        points = as_points(samples, xi.shape, xi.columns, "samples")
        mean_bound = _scalar(gamma1, "gamma1")
        factor = _scalar(gamma2, "gamma2")
        mean, covariance = _mean_and_covariance(points)
        whitening = _inverse_root(covariance)
        centred = cp.reshape(xi, (xi.size,), order="C") - mean
        constraints = {"the second moment within gamma2": E(cp.outer(centred, centred)) << factor * covariance}
        if len(whitening):
            shift = E(whitening @ centred)
            is_fixed = not mean_bound.parameters() and mean_bound.value == 0  # a cone of radius zero has no interior
            constraints["the mean within gamma1"] = shift == 0 if is_fixed else cp.norm(shift) <= cp.sqrt(mean_bound)
        blocks = [
            replace(_bounds(constraint, xi, Translator(), f"{label} of the samples'"), samples=points)
            for label, constraint in constraints.items()
        ]
        result = cls(xi, [])
        result._definition = Definition(xi, columns_for(xi, samples), [Moments(blocks)])
        result._summary = f"MomentSet.delage_ye({xi}, {len(points):,} samples, {gamma1=!s}, {gamma2=!s})"
        return result

    def __repr__(self) -> str:
        return self._summary


def every_distribution(xi: RandomVariable) -> MomentSet:
    """The set with no bounds. A random variable has just one, so that its `for_all` constraints share its numbers."""
    if "_every_distribution" not in xi.__dict__:
        xi.__dict__["_every_distribution"] = MomentSet(xi, [])
    return xi.__dict__["_every_distribution"]


@dataclass(eq=False)
class Moments(Restriction):
    """The restriction behind a `MomentSet`."""

    bounds: Sequence[Bounds] = ()

    def parameters(self) -> list[cp.Parameter]:
        return [p for bound in self.bounds if bound.source is not None for p in bound.source.parameters()]

    def is_dpp(self) -> bool:
        return all(bound.source is None or bound.is_dpp() for bound in self.bounds)


@serial_blas()
def _mean_and_covariance(points: Array) -> tuple[Array, Array]:
    mean = points[0] + (points - points[0]).mean(0)  # exact for a constant column
    covariance = (points - mean).T @ (points - mean) / len(points)
    return mean, (covariance + covariance.T) / 2


@serial_blas()
def _inverse_root(covariance: Array) -> Array:
    """W with ``W S W' = I``, with a row for each direction in which the samples vary, whatever the columns' units."""
    sizes = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    varies = values > ROUNDING
    return (vectors[:, varies] / np.sqrt(values[varies])).T / sizes


def _scalar(value: float | cp.Expression, name: str) -> cp.Expression:
    return cp.reshape(as_radius(value, name), (), order="C")


def _band(
    feature: Node, middle: Array, tolerance: Any, columns: Names, shape: tuple[int, ...], name: str, samples: Array
) -> list[MomentBounds]:
    """``|E[feature] - middle| <= tolerance``."""
    source = tolerance if isinstance(tolerance, cp.Expression) else None
    if source is None:
        tolerance = cp.Constant(_tolerances(tolerance, columns, shape, name))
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


def _tolerances(given: Any, columns: Names, shape: tuple[int, ...], name: str) -> Array:
    """A band's half-widths as an array. A table's entries are put in the order of the columns."""
    values = as_entries(given, name) if len(shape) == 1 else as_floats(given, name)
    require_finite(np.where(values == np.inf, 0, values), name)
    if values.min() < 0:
        raise ValueError(f"{name} must be nonnegative, but contains {values.min()}. Use None for no bound.")
    if not is_table(given) or values.shape != shape:
        return values
    labels = axis_names(given)
    values = values[..., column_order(labels[-1], columns, name)]
    if values.ndim == 2:  # rows that do not bear the columns' names are in the columns' order
        rows_are_named = labels[0] is not None and set(labels[0]) == set(columns or ())
        values = values[column_order(labels[0] if rows_are_named else labels[-1], columns, name)]
    return values


def _bounds(constraint: Any, xi: RandomVariable, translate: Translator, label: str | None = None) -> Bounds:
    """One of the user's constraints, checked, as linear or conic bounds."""
    if not isinstance(constraint, cp.Constraint):
        raise TypeError(
            f"A moment constraint must be a CVXPY constraint on E(...), but got a {type(constraint).__name__}. "
            "If one side is a table, put it on the right."
        )
    label = label or " ".join(str(constraint).split())
    if constraint.variables():
        raise ValueError(
            f"The moment constraint `{label}` contains the decision variable {constraint.variables()[0]}. An "
            "ambiguity set cannot depend on a decision: use a cp.Parameter, or constrain a max_expectation."
        )
    degree = max(_degree_in_expectations(side, label) for side in constraint.args)
    if not degree:
        raise ValueError(f"The moment constraint `{label}` has no E(...) in it.")
    if any(other is not xi for other in random_variables(constraint)):
        raise ValueError(f"The moment constraint `{label}` is on a different random variable than the set's {xi!r}.")
    if degree > 1 or not isinstance(constraint, Equality | Inequality):
        require_finite_constants(constraint, f"`{label}`")
        for side in constraint.args:
            require_no_crossing(side, label)
        require_sides_in_one_order(constraint)
        return ConicBounds.of(constraint, label, translate)
    return _linear_bounds(constraint, translate, label)


def _linear_bounds(constraint: Equality | Inequality, translate: Translator, label: str) -> MomentBounds:
    """The terms with xi become the feature, and the others the bound."""
    expression = constraint.expr
    shapes = [side.shape for side in constraint.args]
    if any(random_variables(side) and side.size not in (1, expression.size) for side in constraint.args):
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
    offset = root.offset.reshape(expression.shape)
    if isinstance(constraint, Inequality):
        offset = np.where(np.isinf(offset), 0, offset)  # an inequality's bound may be infinite
    require_finite(offset, f"the bound of `{label}`")
    terms = dict(zip(root.children, root.matrices, strict=True))
    feature = Affine({child: matrix for child, matrix in terms.items() if child.degree}, np.zeros(root.size))
    bound = Affine({child: -matrix for child, matrix in terms.items() if not child.degree}, -root.offset)
    source = expression if expression.parameters() else None
    return MomentBounds(feature, bound, isinstance(constraint, Equality), label, expression.shape, source)


def _degree_in_expectations(expression: Any, label: str) -> int:
    """0 without an E, 1 if the expression is linear in them, and otherwise 2. xi must stand nowhere else."""
    if isinstance(expression, Expectation):
        return 1
    if not expression.args and random_variables(expression):
        raise ValueError(
            f"In the moment constraint `{label}`, {expression} stands outside E(...). To bound its mean, wrap it in E. "
            "To bound every outcome, narrow the support."
        )
    degrees = [_degree_in_expectations(arg, label) for arg in expression.args]
    if not any(degrees):
        return 0
    kind = atom_name(expression)
    is_product = kind in ("MulExpression", "multiply", "kron", "convolve") and all(degrees)
    is_quotient = kind == "DivExpression" and degrees[1] > 0
    return 2 if is_product or is_quotient or not is_linear(expression) else max(degrees)
