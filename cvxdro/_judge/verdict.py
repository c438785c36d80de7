"""True bounds on an optimal value, and whether they are close enough."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxdro._tolerances import CANCELLATION, NEGLIGIBLE_VALUE, TINY

_REFUTED = 1e-4  # a feasible point this far below a lower bound is no rounding
_STRICT = 1e-2  # the share of the allowances near zero that a solver is first held to


class Terms(NamedTuple):
    """The sizes of what makes up the objective at one point. A value near zero is judged against them."""

    added: float = 0.0  # the terms that add up to it
    inner: float = 0.0  # with those that a maximum compares, or that cancel inside a square


@dataclass(frozen=True)
class Verdict:
    """The bounds are true, and infinite where nothing is proven. `value` is the objective at the point.

    `terms` measures that point. It is only called if the plain relative gap is too large.
    """

    value: float = np.inf
    upper_bound: float = np.inf
    lower_bound: float = -np.inf
    primal_residual: float = np.inf
    dual_residual: float = np.inf
    terms: Callable[[], Terms] = Terms
    allowance: float = 1.0

    @property
    def error(self) -> float:
        return max(self.upper_bound, self.lower_bound) - min(self.value, self.lower_bound)

    def gap(self, tol: float) -> float:
        """Relative to the value, with the two exceptions that an optimal value of zero needs."""
        if not np.isfinite(self.error):
            return np.inf
        size = max(min(abs(self.upper_bound), abs(self.lower_bound)), TINY)
        if self.error <= tol * size:
            return float(self.error / size)
        terms = self.terms()
        relative = self.error / max(size, self.allowance * CANCELLATION * terms.added)
        from_zero = (abs(self.value) + self.error) / max(self.allowance * NEGLIGIBLE_VALUE * terms.inner, TINY)
        return float(from_zero if self.encloses(0.0) and from_zero <= tol < relative else relative)

    def encloses(self, value: float) -> bool:
        """Whether that may be the optimal value, up to a hundredth of the error."""
        return max(self.lower_bound - value, value - self.upper_bound) <= self.error / 100

    def failure(self, tol: float) -> str | None:
        if self.value == np.inf:
            return "no point was found at which every worst case is known to be finite"
        if self.upper_bound == np.inf:
            return f"the point violates a constraint by {self.primal_residual:.1e} of its terms"
        if self.lower_bound == -np.inf:
            return "the multipliers prove no lower bound, so a better point may exist"
        return None if self.gap(tol) <= tol else f"its relative gap is {self.gap(tol):.1e}"

    def strict(self) -> "Verdict":
        """With less allowed for a value near zero. Whoever can still try for that should."""
        return replace(self, allowance=_STRICT)

    def with_bound_of(self, other: "Verdict") -> "Verdict":
        """A lower bound holds whatever point it came with, unless this point shows that rounding has spoiled it."""
        if other.lower_bound <= self.lower_bound or self._refutes(other.lower_bound):
            return self
        merged = replace(self, lower_bound=other.lower_bound, dual_residual=other.dual_residual)
        return self if merged.error > self.error else merged  # it overshoots the value by more than this one misses it

    def _refutes(self, lower_bound: float) -> bool:
        excess = lower_bound - self.upper_bound
        return excess > _REFUTED * abs(self.upper_bound) and excess > _REFUTED * CANCELLATION * self.terms().inner
