"""What a solver needs of a loss, of moment functions, and of a search for a support's worst points."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask


@dataclass(frozen=True)
class Maxima:
    """``sum over g of weights[g] * max(slopes[t] @ xi + intercepts[t])``, for t from ``ends[g - 1]`` to ``ends[g]``."""

    slopes: Array
    intercepts: Array
    ends: Indices
    weights: Array


class Evaluated(NamedTuple):
    """A loss at some samples.

    Given their weights, `sums` adds up their tangents as rows of slopes and an intercept: by group, or else in one.
    """

    values: Array
    sums: Callable[[Array, bool], Array]


class Loss(Protocol):
    """f(x, xi), convex in x."""

    size: int  # of x
    width: int  # the most numbers held for each point while evaluating
    is_sum_of_maxima: bool  # of functions affine in xi
    piecewise_linear: bool  # in x
    point_by_point: bool  # whether each point costs a call of its own, so that evaluating many is slow
    has_domain: bool  # whether it is undefined at some x

    @property
    def stages(self) -> "Stages | None":
        """Its second stages, if it has any. Each value then costs a solve."""

    def at(self, x: Array) -> Callable[[Array], Array]:
        """The loss at one decision, as a function of a (n, d) array of points."""

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        """The intercept and the slopes of a tangent in x at each point. `x` is one decision, or one for each."""

    def grouped(self, points: Array, group: Indices) -> Callable[[Array], Evaluated]:
        """The loss at these points, as a function of a table of decisions: one, or one for each group."""

    def pieces(self, x: Array) -> tuple[Array, Array] | None:
        """Slopes and intercepts, if the loss is a maximum of few functions that are affine in xi."""

    def why_no_pieces(self) -> str | None:
        """Why `pieces` is None, if it is."""

    def maxima(self, x: Array) -> Maxima:
        """The loss as a weighted sum of maxima of functions affine in xi. It must be one."""

    def pinned(self, axis: int, value: float) -> "Loss":
        """The loss with a number in the place of one coordinate of xi."""

    def in_domain(self, x: Array, points: Array) -> bool:
        """Whether the loss is defined at this decision for all these points."""

    def require_defined(self, points: Array) -> None:
        """Raise if one of these points makes the loss NaN or infinite whatever the decision."""


class Solved(NamedTuple):
    """Each second stage's costs, at one decision and some of the points."""

    points: Indices
    x: Array
    costs: list[Array]


class UpperBounds(Protocol):
    """Upper bounds on a loss with second stages, at one decision and some points."""

    def __call__(self, index: Indices) -> Array: ...

    def solve(self, index: Indices) -> Solved:
        """Make these exact."""

    def tighten(self, index: Indices, neighbours: Array) -> None:
        """Use the solutions at other points."""

    def tighten_each(self, solved: Solved) -> None:
        """Use what `solve` gave for the same points at another decision."""


class Stages(Protocol):
    """What a search can know of a loss with second stages without solving them all."""

    can_bound: bool  # whether the first three methods apply

    def optimistic(self) -> Loss:
        """A loss below this one, from the tangents that it remembers."""

    def remember(self, x: Array, points: Array) -> None:
        """Solve the stages at these points, and keep their tangents for `optimistic`."""

    def upper_bounds(self, x: Array, points: Array) -> UpperBounds:
        """Upper bounds on the loss at these points."""

    def why_not_one_program(self) -> str | None:
        """Why the whole loss is not a linear program with xi on its right-hand side, if it is not."""

    def one_program(self, x: Array, sizes: Array) -> Any:
        """That program's `ValueFunction` of xi, whose usual sizes are given."""


class Features(Protocol):
    """The moment functions psi."""

    @property
    def size(self) -> int: ...

    @property
    def width(self) -> int:
        """The most numbers held for each point while evaluating."""

    @property
    def degree(self) -> float:
        """As polynomials in xi: 1, 2, or infinite for anything else."""

    @property
    def centre(self) -> Array:
        """The point that the polynomials are expanded about."""

    @property
    def matrix(self) -> sp.csr_array:
        """A row for each. With ``z = (1, xi - centre)``, the first columns are the factors on ``outer(z, z)``."""

    @property
    def curved(self) -> Mask:
        """Which have a term of second degree."""

    def __call__(self, points: Array) -> Array:
        """A row for each point."""

    def forms(self, rows: Indices) -> Array:
        """The polynomial part of each of these, as a symmetric matrix between two copies of ``(1, xi - centre)``."""

    def beyond_polynomial(self, weights: Array) -> Callable[[Array], Array] | None:
        """The part of ``weights @ psi`` that `polynomial` leaves out, as a function of points, if there is any."""

    def affine_part(self) -> Array:
        """The constant and the slopes in ``xi - centre``, with a row for each feature."""

    def polynomial(self, weights: Array) -> tuple[float, Array, Array]:
        """The constant, linear and quadratic terms of ``weights @ psi`` in ``xi - centre``."""

    def lipschitz(self, weights: Array, lower: Array, upper: Array, norm: float) -> float:
        """A Lipschitz constant of ``weights @ psi`` over a box."""


@dataclass(frozen=True)
class Found:
    """Each sample's largest ``score - charge``, and moves that are worth a row, with a sample's best listed first."""

    best: Array
    sample: Indices
    points: Array
    exact: bool = True
    near: Array | None = None  # without a ball: points that fall just short of the level, the nearest first


class Search(ABC):
    """The pricing step of row generation: it finds each sample's best point, round after round."""

    zigzags = False  # whether its points swing from round to round, so that pricing at an average of them pays

    @abstractmethod
    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        """`level` holds values that each sample is known to reach. At most `wanted` extra moves are returned."""

    @property
    def pool(self) -> "Search | None":
        """A quicker search of the most promising points alone, if there is one."""
        return None

    def repair(self, x: Array, multipliers: Array) -> Array:
        """The nearest multipliers at which no mass escapes to infinity."""
        return multipliers

    def recall(self, sample: Indices, points: Array) -> None:  # noqa: B027
        """Learn which moves are in use."""
