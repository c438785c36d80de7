"""What a solver needs of a loss, of moment functions and of a support."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask
from cvxdro._runtime import Clock, Effort

if TYPE_CHECKING:
    from cvxdro._problem.conic_set import ConicSet
    from cvxdro._problem.plans import PlanSet
    from cvxdro._problem.rows import Term
    from cvxdro._problem.transport import Transport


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
    is_sum_of_maxima: bool
    piecewise_linear: bool
    point_by_point: bool
    has_domain: bool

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

    def why_no_pieces(self) -> str | None: ...

    def maxima(self, x: Array) -> Maxima:
        """The loss as a weighted sum of maxima of functions affine in xi. It must be one."""

    def pinned(self, axis: int, value: float) -> "Loss":
        """The loss with a number in the place of one coordinate of xi."""

    def in_domain(self, x: Array, points: Array) -> bool: ...

    def require_defined(self, points: Array) -> None:
        """Raise if one of these points makes the loss NaN or infinite whatever the decision."""


class Solved(NamedTuple):
    """Each second stage's costs, at one decision and some of the points."""

    points: Indices
    x: Array
    costs: list[Array]


class Ceilings(Protocol):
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

    def remember(self, x: Array, points: Array) -> None: ...

    def ceilings(self, x: Array, points: Array) -> Ceilings: ...

    def why_not_one_program(self) -> str | None:
        """Why the whole loss is not a linear program with xi on its right-hand side, if it is not."""

    def one_program(self, x: Array, sizes: Array) -> Any:
        """That program's `ValueFunction` of xi, whose usual sizes are given."""


class Features(Protocol):
    """The moment functions psi."""

    @property
    def size(self) -> int: ...

    @property
    def width(self) -> int: ...

    @property
    def degree(self) -> float: ...

    @property
    def centre(self) -> Array: ...

    @property
    def matrix(self) -> sp.csr_array:
        """A row for each. With ``z = (1, xi - centre)``, the first columns are the factors on ``outer(z, z)``."""

    @property
    def curved(self) -> Mask:
        """Which have a term of second degree."""

    def __call__(self, points: Array) -> Array: ...

    def forms(self, rows: Indices) -> Array:
        """The polynomial part of each of these, as a symmetric matrix between two copies of ``(1, xi - centre)``."""

    def beyond_polynomial(self, weights: Array) -> Callable[[Array], Array] | None: ...

    def affine_part(self) -> Array: ...

    def polynomial(self, weights: Array) -> tuple[float, Array, Array]: ...

    def lipschitz(self, weights: Array, lower: Array, upper: Array, norm: float) -> float: ...


@dataclass(frozen=True)
class Found:
    """Each sample's largest ``score - charge``, and moves that are worth a row, with a sample's best listed first."""

    best: Array
    sample: Indices
    points: Array
    exact: bool = True
    near: Array | None = None  # without a ball: points that fall just short of the level, the nearest first


class Search(ABC):
    """Finds each sample's best point, round after round."""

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


class Space(ABC):
    """A support in numbers. It lies between the corners `lower` and `upper`."""

    point_shape: tuple[int, ...]
    lower: Array
    upper: Array
    bounded: bool
    listed: int  # how many points it lists; none if it is continuous
    how_to_include: str  # what to do about samples that lie outside it
    takes_outsiders = True  # whether a Wasserstein ball's samples may, if it can move them in
    labels: tuple[float, ...] = ()  # the values of the last coordinate, if that is a label
    is_box = False  # whether its corners and its labels say all that there is to say

    @abstractmethod
    def search(self, term: "Term", effort: Effort) -> Search: ...

    @abstractmethod
    def nearest(self, transport: "Transport", clock: Clock) -> Array:
        """For each sample, the closest point."""

    @abstractmethod
    def contains(self, points: Array) -> Mask:
        """Up to rounding."""

    @abstractmethod
    def spanning(self) -> Array:
        """A few of its points, whose affine hull holds it all."""

    @abstractmethod
    def probes(self, count: int, around: Array | None = None) -> Array:
        """Some points spread over it. An unbounded side is cut off beyond the points `around`."""

    @abstractmethod
    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        """Its points between these corners, out of at least `count`. `width` numbers will be computed for each."""

    @abstractmethod
    def zoom(self, probes: Array, keep: Callable[[Array], Array], width: int) -> Iterator[Array]:
        """Ever narrower sets of points, each around what `keep` leaves of the last, until that narrows nothing."""

    def walls(self) -> "ConicSet":
        """What the points of a continuous one must meet, besides having a label."""
        raise NotImplementedError

    def own_copy(self, data: object) -> Array | None:
        """Its points, if they are just this array's, which then needs no second copy."""
        return None

    def chunks(self) -> Iterator[Array]:
        """The points that it lists, a few at a time."""
        return iter(())

    def why_inexact(self, loss: Loss, plans: "PlanSet") -> str | None:
        """What keeps its search from being sure of the worst point, or None if nothing does."""
        return None

    def has_closed_form(self, plans: "PlanSet") -> bool:
        """Whether it finds the best move for a linear gain without a solver."""
        return True

    def can_search(self, loss: Loss, plans: "PlanSet") -> bool:
        return True

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if data that it reads in place has changed."""
