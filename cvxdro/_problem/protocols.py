"""What a solver needs of a loss, of moment functions and of a support."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

from cvxdro._inputs import Array, Indices
from cvxdro._runtime import Clock, Effort

if TYPE_CHECKING:
    from cvxdro._problem.plans import PlanSet, Transport
    from cvxdro._problem.rows import Term


@dataclass(frozen=True)
class Maxima:
    """``sum over g of weights[g] * max(slopes[t] @ xi + intercepts[t])``, for t from ``ends[g - 1]`` to ``ends[g]``."""

    slopes: Array
    intercepts: Array
    ends: Indices
    weights: Array


class Loss(Protocol):
    """f(x, xi), convex in x."""

    size: int  # of x
    width: int  # the most numbers held for each point while evaluating
    is_sum_of_maxima: bool
    piecewise_linear: bool
    point_by_point: bool
    has_domain: bool

    def at(self, x: Array) -> Callable[[Array], Array]:
        """The loss at one decision, as a function of a (n, d) array of points."""

    def tangents(self, x: Array, points: Array) -> tuple[Array, Array]:
        """The intercept and the slopes of a tangent in x at each point. `x` is one decision, or one for each."""

    def pieces(self, x: Array) -> tuple[Array, Array] | None:
        """Slopes and intercepts, if the loss is a maximum of few functions that are affine in xi."""

    def why_no_pieces(self) -> str | None: ...

    def maxima(self, x: Array) -> Maxima:
        """The loss as a weighted sum of maxima of functions affine in xi. It must be one."""

    def in_domain(self, x: Array, points: Array) -> bool: ...

    def require_defined(self, points: Array) -> None:
        """Raise if one of these points makes the loss NaN or infinite whatever the decision."""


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

    def __call__(self, points: Array) -> Array: ...

    def beyond_polynomial(self, weights: Array) -> Callable[[Array], Array] | None: ...

    def polynomial(self, weights: Array) -> tuple[float, Array, Array]: ...

    def lipschitz(self, weights: Array, lower: Array, upper: Array, norm: float) -> float: ...


@dataclass(frozen=True)
class Found:
    """Each sample's largest ``score - charge``, and moves that are worth a row, with a sample's best listed first."""

    best: Array
    sample: Indices
    points: Array
    exact: bool = True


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

    @abstractmethod
    def search(self, term: "Term", effort: Effort) -> Search: ...

    @abstractmethod
    def nearest(self, transport: "Transport", clock: Clock) -> Array:
        """For each sample, the closest point."""

    @abstractmethod
    def probes(self, count: int, around: Array | None = None) -> Array:
        """Some points spread over it. An unbounded side is cut off beyond the points `around`."""

    @abstractmethod
    def within(self, lower: Array, upper: Array, count: int, width: int = 1) -> Array:
        """Its points between these corners, out of at least `count`. `width` numbers will be computed for each."""

    @abstractmethod
    def zoom(self, probes: Array, keep: Callable[[Array], Array], width: int) -> Iterator[Array]:
        """Ever narrower sets of points, each around what `keep` leaves of the last, until that narrows nothing."""

    def chunks(self) -> Iterator[Array]:
        """The points that it lists, a few at a time."""
        return iter(())

    def why_inexact(self, loss: Loss, plans: "PlanSet") -> str | None:
        """What keeps its search from being sure of the worst point, or None if nothing does."""
        return None

    def can_search(self, loss: Loss, plans: "PlanSet") -> bool:
        return True

    def require_unchanged(self) -> None:  # noqa: B027
        """Raise if data that it reads in place has changed."""
