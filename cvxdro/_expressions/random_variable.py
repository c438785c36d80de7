"""The random variable, and the expressions that only make sense inside a worst case or a moment set."""

from collections.abc import Callable
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._cvxpy import AffAtom, Leaf, subexpressions
from cvxdro._expressions.names import Labelled, entry_names
from cvxdro._inputs import Array, as_floats, as_number
from cvxdro._supports.box import Continuum, Support, space_of, support_from
from cvxdro._tolerances import FACTOR_ROUNDING


class _RandomLeaf(Labelled, Leaf):
    """A leaf that DCP treats as a constant, but that has no single value."""

    def is_constant(self) -> bool:
        return True

    @property
    def value(self) -> None:
        """A random variable has no value."""
        return None

    @property
    def grad(self) -> dict[Any, Any]:
        """Constants have no gradient."""
        return {}

    def _value_impl(self) -> NoReturn:
        raise outside_expectation(self)

    def canonicalize(self) -> NoReturn:
        """Refuse: CVXPY only gets here when the leaf stands outside every worst case."""
        raise outside_expectation(self)


class RandomVariable(_RandomLeaf):
    """The uncertain quantity xi. It combines with CVXPY expressions as a constant does.

    Parameters
    ----------
    support
        The values xi can take: an array, list, table or `Support` of shape (K,) for a scalar xi or
        (K, d) for a vector, or a `Box`, with or without labels, or a `Region` for every point of it.
    name
        How xi is printed.

    Attributes
    ----------
    support
        A `Support`, a `Box` or a `Region`.
    columns
        The names of xi's entries, if the support had any.

    Examples
    --------
    >>> xi = RandomVariable([[0.0, 1.0], [2.0, 3.0], [4.0, 5.0]])
    >>> (xi @ cp.Variable(2)).is_affine()
    True
    """

    def __init__(self, support: ArrayLike | Support | Continuum, name: str | None = None) -> None:
        self.support = support_from(support)
        self.columns = self.support.columns
        self._name = name or "xi"
        space = space_of(self.support)
        nonneg = bool(space.lower.min() >= 0)
        nonpos = not nonneg and bool(space.upper.max() <= 0)  # CVXPY takes only one of the two
        super().__init__(space.point_shape, nonneg=nonneg, nonpos=nonpos)

    def apply(self, function: Callable[[Array], ArrayLike], *, lipschitz: float | None = None) -> cp.Expression:
        """A random expression from a vectorised NumPy function.

        Parameters
        ----------
        function
            Maps any number of points, shape (n,) or (n, d), to one result for each: shape (n, ...). The
            result for a point must depend on that point alone, and must not change between calls.
        lipschitz
            A bound on the slope of each entry of the result, in the Euclidean norm. Only
            ``discretization_error`` uses it.

        Examples
        --------
        >>> RandomVariable([1.0, 2.0, 3.0]).apply(lambda points: points > 1.5).shape
        ()
        """
        return AppliedFunction(self, function, None if lipschitz is None else as_number(lipschitz, "lipschitz"))

    def __getitem__(self, key: Any) -> cp.Expression:
        if isinstance(key, str):
            if key not in (self.columns or ()):
                names = "no column names" if self.columns is None else f"the columns {list(self.columns)}"
                raise ValueError(f"{self._name} is indexed by position, not by {key!r}. Its support has {names}.")
            raise ValueError(
                f"{self._name} is indexed by position. Use {self._name}[{self._name}.columns.index({key!r})]."
            )
        return super().__getitem__(key)

    def name(self) -> str:
        """How xi is printed."""
        return self._name

    def __repr__(self) -> str:
        return f"RandomVariable({self.support!r}, name={self._name!r})"


class AppliedFunction(_RandomLeaf):
    """The result of ``xi.apply``."""

    def __init__(self, xi: RandomVariable, function: Callable[[Array], ArrayLike], lipschitz: float | None):
        if not callable(function):
            raise TypeError(f"xi.apply needs a function, but got a {type(function).__name__}.")
        self.xi = xi
        self.function = function
        self.lipschitz = lipschitz
        # The number of points differs from d, so that a reduction over the wrong axis shows.
        probes = space_of(xi.support).probes(xi.size + 6)
        together = self(probes)
        alone = self(probes[-2:])
        size = np.abs(together[np.isfinite(together)]).max(initial=0)
        if not np.allclose(together[-2:], alone, rtol=FACTOR_ROUNDING, atol=FACTOR_ROUNDING * size, equal_nan=True):
            raise ValueError(
                f"{self.name()} gives a point different results in different calls. It must treat each "
                "point on its own: compute statistics such as a mean beforehand."
            )
        super().__init__(together.shape[1:])

    def __call__(self, points: Array) -> Array:
        given = points.reshape(-1, *self.xi.shape).copy()
        result = as_floats(self.function(given), f"The result of {self.name()}")
        if result.shape[:1] != given.shape[:1]:
            raise ValueError(
                f"{self.name()} mapped points of shape {given.shape} to shape {result.shape}. "
                "It must be vectorised, and return one result for each point along the first axis."
            )
        return result

    def name(self) -> str:
        return f"{self.xi.name()}.apply({getattr(self.function, '__name__', 'function')})"


class Expectation(Labelled, AffAtom):
    """The result of ``E``."""

    def __init__(self, expression: cp.Expression) -> None:
        self.columns = entry_names(expression)
        super().__init__(expression)

    def shape_from_args(self) -> tuple[int, ...]:
        return self.args[0].shape

    def name(self) -> str:
        return f"E({self.args[0].name()})"

    def numeric(self, values: list[Any]) -> NoReturn:
        raise outside_expectation(self)


def E(expression: cp.Expression) -> cp.Expression:
    """The expectation of a random expression, for the constraints of a `MomentSet`.

    Examples
    --------
    >>> xi = RandomVariable([0.0, 1.0, 2.0])
    >>> print(E(xi) <= 1)
    E(xi) <= 1.0
    """
    if isinstance(expression, cp.Constraint):
        raise ValueError(
            f"E(...) needs an expression, but got the constraint {expression}. For a probability, take the "
            "expectation of an indicator, such as E(xi.apply(lambda points: points <= 0))."
        )
    if not isinstance(expression, cp.Expression) or not random_variables(expression):
        raise ValueError(f"E(...) needs an expression in a RandomVariable, but got {expression}.")
    if expression.variables():
        raise ValueError(
            f"E({expression}) contains the decision variable {expression.variables()[0]}. An ambiguity set "
            "cannot depend on a decision; to bound an expected loss, use max_expectation(loss, ambiguity)."
        )
    if any(isinstance(node, Expectation) for node in subexpressions(expression)):
        raise ValueError(
            f"E({expression}) has an E inside it, which need not give a convex set. "
            "If the set fixes the inner expectation with ==, write that number in its place."
        )
    return Expectation(expression)


def random_variables(root: Any) -> list[RandomVariable]:
    """The distinct random variables in a tree. Those inside a worst case are bound by it, and not listed."""
    leaves = (node for node in subexpressions(root) if isinstance(node, _RandomLeaf))
    found = (leaf.xi if isinstance(leaf, AppliedFunction) else leaf for leaf in leaves)
    return list({id(xi): xi for xi in found if isinstance(xi, RandomVariable)}.values())


def outside_expectation(expression: cp.Expression) -> ValueError:
    """The error for a random expression that CVXPY was asked to evaluate or compile."""
    return ValueError(
        f"The random expression {expression} is used outside an expectation, where it has no value. "
        "For a constraint that must hold for every outcome, write cvxdro.for_all(constraint). For g <= 0 to hold with "
        "probability 1 - epsilon, write cvxdro.max_cvar(g, ambiguity, 1 - epsilon) <= 0. Wrap a loss in "
        "cvxdro.max_expectation(loss, ambiguity)."
    )
