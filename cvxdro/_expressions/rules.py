"""Batch rules: the nonlinear functions that are evaluated at many points at once.

A rule reduces the first axis of its argument, which has length one for an entrywise function.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import special

from cvxdro._inputs import Array
from cvxdro._tolerances import TINY

# Where the slope is infinite at the edge of the domain, the last tangent is taken this far inside.
_INSIDE = 1e-9


class Rule(ABC):
    """A convex or concave function."""

    degree: float = np.inf  # as a polynomial
    has_parameters = False
    piecewise_linear = False
    homogeneous = False  # whether every tangent passes through the origin
    is_jointly_convex = True  # whether `convex` holds for the arguments without variables too
    steep = False  # whether the tangent at `edge` is a poor stand-in for the function just beyond it
    turning_point = 0.0  # where the function changes direction, if it does

    @property
    def convex(self) -> bool:
        return True

    @property
    def edge(self) -> float | None:
        """The least argument at which a tangent is taken, for a function that needs a nonnegative one."""
        return None

    @abstractmethod
    def value(self, a: Array) -> Array:
        """The result, with the first axis reduced."""

    @abstractmethod
    def slope(self, a: Array) -> Array:
        """A subgradient, with the shape of the argument."""

    @abstractmethod
    def atom(self, a: cp.Expression) -> cp.Expression:
        """The same function in CVXPY, of a matrix."""

    def cone_atoms(self) -> list[type]:
        """Atoms that need the cones which it needs."""
        return [] if self.piecewise_linear else self.atom(cp.Variable((2, 2))).atoms()

    def nonzeros(self, width: int) -> int:
        """An estimate of the matrix entries that each result takes in a cone program."""
        return width

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The least and the greatest result for arguments in these ranges; NaN if they leave the domain."""
        # Each rule is monotone in each argument on either side of its turning point.
        nearest = np.clip(self.turning_point, lower, upper)
        farthest = np.where(-lower > upper, lower, upper)
        values = np.array([self.value(argument) for argument in (lower, upper, nearest, farthest)])
        return values.min(0), values.max(0)

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        """A Lipschitz constant of the result, from those of the arguments and their ranges."""
        return (np.maximum(np.abs(self.slope(lower)), np.abs(self.slope(upper))) * inner)[0]


class Max(Rule):
    piecewise_linear = True
    homogeneous = True

    def value(self, a: Array) -> Array:
        return a.max(0)

    def slope(self, a: Array) -> Array:
        if len(a) == 2:  # the usual case, for which a comparison is much faster than argmax
            second = a[1] > a[0]
            return np.array([~second, second], dtype=float)
        slope = np.zeros(a.shape)
        np.put_along_axis(slope, a.argmax(0)[None], 1.0, 0)
        return slope

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.max(a, axis=0)

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        return inner.max(0)


@dataclass
class SumLargest(Rule):
    """The sum of the `count` largest arguments. A fraction takes that share of the next one."""

    count: float
    piecewise_linear = True
    homogeneous = True

    def value(self, a: Array) -> Array:
        return (self.slope(a) * a).sum(0)

    def slope(self, a: Array) -> Array:
        rank = (-a).argsort(0).argsort(0)
        return np.clip(self.count - rank, 0.0, 1.0)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.sum_largest(column, self.count) for column in a.T])

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        return self.value(inner)


class LogSumExp(Rule):
    def value(self, a: Array) -> Array:
        return special.logsumexp(a, axis=0)

    def slope(self, a: Array) -> Array:
        return special.softmax(a, axis=0)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.log_sum_exp(a, axis=0)

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        return inner.max(0)


class Norm2(Rule):
    def value(self, a: Array) -> Array:
        return np.linalg.norm(a, axis=0)

    def slope(self, a: Array) -> Array:
        return a / np.maximum(self.value(a), TINY)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.norm(a, 2, axis=0)

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        return self.value(inner)


class Power(Rule):
    """``a ** p``, for p other than 0 and 1."""

    def __init__(self, p: float) -> None:
        self.p = p
        self.steep = p < 1
        self.degree = 2 if p == 2 else np.inf

    @property
    def convex(self) -> bool:
        return not 0 < self.p < 1

    @property
    def edge(self) -> float | None:
        if self.p < 1:
            return _INSIDE
        return None if np.log2(self.p).is_integer() else 0.0  # CVXPY's domain for powers such as 3 and 6

    def value(self, a: Array) -> Array:
        return a[0] ** self.p

    def slope(self, a: Array) -> Array:
        return self.p * a ** (self.p - 1)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.power(a, self.p)

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        least, greatest = super().bounds(lower + 0.0, upper)  # -0.0 would count as the other side of a pole
        has_odd_pole = self.p < 0 and self.p % 2 == 1
        across = has_odd_pole & (lower[0] < 0) & (upper[0] >= 0)
        return np.where(across, -np.inf, least), np.where(across, np.inf, greatest)

    def lipschitz(self, inner: Array, lower: Array, upper: Array) -> Array:
        has_pole = (self.p < 0) & (lower[0] <= 0) & (upper[0] >= 0)
        return np.where(has_pole, np.inf, super().lipschitz(inner, lower, upper))


class Exp(Rule):
    def value(self, a: Array) -> Array:
        return np.exp(a[0])

    def slope(self, a: Array) -> Array:
        return np.exp(a)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.exp(a)


class Log(Rule):
    convex = False
    steep = True
    edge = _INSIDE

    def value(self, a: Array) -> Array:
        return np.log(a[0])

    def slope(self, a: Array) -> Array:
        return 1 / a

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.log(a)


class Entropy(Rule):
    """``-a log(a)``."""

    convex = False
    edge = _INSIDE
    turning_point = 1 / np.e

    def value(self, a: Array) -> Array:
        return special.entr(a[0])

    def slope(self, a: Array) -> Array:
        return -1 - np.log(a)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.entr(a)


class Logistic(Rule):
    """``log(1 + exp(a))``, computed without overflow."""

    def value(self, a: Array) -> Array:
        return np.maximum(a[0], 0) + np.log1p(np.exp(-np.abs(a[0])))

    def slope(self, a: Array) -> Array:
        return special.expit(a)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.logistic(a)


class Huber(Rule):
    """The square of a up to the threshold, and beyond that its tangent there, as ``cp.huber`` is."""

    def __init__(self, threshold: cp.Expression) -> None:
        self.has_parameters = bool(threshold.parameters())
        self._threshold = threshold if self.has_parameters else cp.Constant(np.array(threshold.value))

    def threshold_expression(self) -> cp.Expression:
        return self._threshold

    def threshold(self) -> Array:
        """Its current value."""
        return np.ravel(self._threshold.value)

    def value(self, a: Array) -> Array:
        clipped = self.slope(a)[0] / 2
        return clipped * (2 * a[0] - clipped)

    def slope(self, a: Array) -> Array:
        threshold = self.threshold()
        return 2 * np.clip(a, -threshold, threshold)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return cp.huber(a, self._threshold)


@dataclass
class Nonnegative(Rule):
    """The identity, on a term without variables that must not be negative. If it is, `complaint` is raised."""

    complaint: str

    def value(self, a: Array) -> Array:
        if (a < 0).any():
            raise ValueError(self.complaint)
        return a[0]

    def slope(self, a: Array) -> Array:
        return np.ones(a.shape)

    def atom(self, a: cp.Expression) -> cp.Expression:
        return a

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        return np.maximum(lower[0], 0), np.maximum(upper[0], 0)
