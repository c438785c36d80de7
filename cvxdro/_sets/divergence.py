"""The divergence ball."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._errors import EmptyAmbiguitySetError
from cvxdro._expressions.random_variable import RandomVariable
from cvxdro._inputs import Array, as_points, as_weights, group_sums
from cvxdro._problem import PlanSet, Space
from cvxdro._problem.divergences import DIVERGENCES, Divergence, Reweighting
from cvxdro._problem.transport import row_keys
from cvxdro._runtime import Clock
from cvxdro._sets.around import AroundSamples, as_radius
from cvxdro._sets.base import AmbiguitySet, columns_for
from cvxdro._sets.definition import Definition
from cvxdro._sets.scale import PROBES
from cvxdro._supports.box import require_inside, space_of

_ANCHORS = 512  # samples that stand for all, where only their scale matters
_TRIAL = 4096  # samples that are searched for repetitions, before all are sorted to merge them


class DivergenceSet(AmbiguitySet):
    """The distributions p within a divergence of the samples' distribution q.

    ==========  ==========================  ==============================
    divergence  Its value                   Where mass may go
    ==========  ==========================  ==============================
    ``"kl"``    ``sum p log(p / q)``        To the samples
    ``"chi2"``  ``sum (p - q) ** 2 / q``    To the samples
    ``"tv"``    ``sum abs(p - q) / 2``      Anywhere in the support
    ``"burg"``  ``sum q log(q / p)``        Anywhere in the support
    ==========  ==========================  ==============================

    Parameters
    ----------
    xi
        The random variable.
    samples
        Shape (N, d), or (N,) for a scalar xi. They must lie in the support, and may be all of it.
    radius
        A nonnegative number or a ``cp.Parameter``.
    divergence
        One of the four names.
    weights
        Shape (N,): probabilities or counts. By default all samples weigh the same.

    Examples
    --------
    >>> import cvxdro as dro
    >>> xi = RandomVariable([0.0, 1.0, 10.0])
    >>> near = DivergenceSet(xi, [0.0, 1.0], radius=0.1, divergence="tv")
    >>> print(dro.max_expectation(xi, near).value)
    1.5
    """

    def __init__(
        self,
        xi: RandomVariable,
        samples: ArrayLike,
        radius: float | cp.Expression,
        *,
        divergence: str = "kl",
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(xi)
        if not isinstance(divergence, str) or divergence not in DIVERGENCES:
            raise ValueError(f"Unknown divergence {divergence!r}. Choose one of {', '.join(map(repr, DIVERGENCES))}.")
        if (points := space_of(xi.support).own_copy(samples)) is None:
            points = as_points(samples, xi.shape, xi.columns, "samples")
        self._name = divergence
        self._ball = DivergenceBall(
            points, as_weights(weights, len(points), samples=samples), as_radius(radius), DIVERGENCES[divergence]
        )
        self._definition = Definition(xi, columns_for(xi, samples), [self._ball])
        require_inside(self._definition.space, points, "the samples", EmptyAmbiguitySetError, self._ball.weights > 0)

    def to_frame(self) -> Any:
        """The samples and their weights, as a pandas DataFrame."""
        return self._ball.to_frame(self._definition.columns)

    def __repr__(self) -> str:
        ball = self._ball
        return (
            f"DivergenceSet({self.xi}, {len(ball.samples):,} samples, radius={ball.radius}, divergence={self._name!r})"
        )


@dataclass(eq=False)
class DivergenceBall(AroundSamples):
    """The restriction behind a `DivergenceSet`."""

    divergence: Divergence
    is_linear = False

    def is_dpp(self) -> bool:
        return True

    def probes(self, space: Space) -> Array:
        return self._typical(PROBES)

    def restrict(self, plans: PlanSet, probes: Array, clock: Clock) -> PlanSet:
        """The plans with the ball as their reweighting. The anchors only give a scale here."""
        points, weights = self.distinct_samples
        typical = self._typical(_ANCHORS)
        return replace(
            plans,
            reweighting=Reweighting(points, weights, self.radius_value(), self.divergence),
            anchors=(np.zeros(len(typical), np.intp), typical),
        )

    @cached_property
    def distinct_samples(self) -> tuple[Array, Array]:
        """The weighted samples, with repeated ones merged if a random few show that there are many such."""
        points, weights = self.weighted_samples()
        random = np.random.default_rng(0)
        keys = row_keys(points[random.choice(len(points), min(len(points), _TRIAL), replace=False)])
        if len(np.unique(keys)) == len(keys):
            return points, weights
        _, first, index = np.unique(row_keys(points), return_index=True, return_inverse=True)
        return points[first], group_sums(index, weights)

    def _typical(self, count: int) -> Array:
        """At most so many samples, drawn by their weights."""
        points, weights = self.weighted_samples()
        if len(points) <= count:
            return points
        return points[np.random.default_rng(0).choice(len(points), count, p=weights)]
