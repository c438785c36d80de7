"""The Wasserstein ball."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxdro._cvxpy import dpp_scope
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.random_variable import RandomVariable, random_variables
from cvxdro._inputs import Array, Indices, as_norm, as_number, as_points, as_weights, column_labels, make_frame
from cvxdro._problem import PlanSet, Space, Transport
from cvxdro._runtime import Clock
from cvxdro._sets.base import AmbiguitySet, columns_for
from cvxdro._sets.definition import Definition, Restriction
from cvxdro._sets.scale import probes_near

_MOST_BUDGETS = 1e3  # in one unit of transport cost, so that the budget never drowns in a tolerance


class WassersteinSet(AmbiguitySet):
    """The distributions on xi's support within a transport budget of the samples, (3.20).

    P is a member if the samples' weights can be moved onto it with ``E[distance ** order] <= radius ** order``.

    Parameters
    ----------
    xi
        The random variable.
    samples
        Shape (N, d), or (N,) for a scalar xi. Named columns are matched to the support's by name. If the
        samples are not points of the support, a small ball is empty.
    radius
        A nonnegative number or a ``cp.Parameter``.
    norm
        The distance between points: 1, 2 or ``numpy.inf``.
    order
        At least 1.
    weights
        Shape (N,): probabilities or counts. By default all samples weigh the same.

    Examples
    --------
    >>> WassersteinSet(RandomVariable([0.0, 1.0, 2.0]), [0.0, 1.0], radius=0.5)
    WassersteinSet(xi, 2 samples, radius=0.5, norm=2, order=1)
    """

    def __init__(
        self,
        xi: RandomVariable,
        samples: ArrayLike,
        radius: float | cp.Expression,
        *,
        norm: float = 2,
        order: float = 1,
        weights: ArrayLike | None = None,
    ) -> None:
        super().__init__(xi)
        points = as_points(samples, xi.shape, xi.columns, "samples")
        if not isinstance(radius, cp.Expression):
            radius = cp.Constant(as_number(radius, "radius"))
        elif radius.variables() or random_variables(radius) or radius.size != 1:
            raise ValueError(f"radius must be a number or a scalar cp.Parameter, but is {radius!r}.")
        self._ball = Ball(points, as_weights(weights, len(points)), radius, as_norm(norm), as_number(order, "order", 1))
        self._definition = Definition(xi, columns_for(xi, samples), [self._ball])

    def to_frame(self) -> Any:
        """The samples and their weights, as a pandas DataFrame."""
        frame = make_frame(self._ball.samples.copy(), columns=column_labels(self._definition.columns, self.xi.size))
        frame.insert(self.xi.size, "weight", self._ball.weights, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        ball = self._ball
        return (
            f"WassersteinSet({self.xi}, {len(ball.samples):,} samples, radius={ball.radius}, "
            f"norm={ball.norm:g}, order={ball.order:g})"
        )


@dataclass(eq=False)
class Ball(Restriction):
    samples: Array
    weights: Array
    radius: cp.Expression
    norm: float
    order: float
    nearest: Array | None = None  # each weighted sample's closest support point, once it has been searched for

    @property
    def weighted(self) -> Indices:
        return np.flatnonzero(self.weights)

    @property
    def is_point(self) -> bool:
        """Whether the radius is zero for good."""
        return not self.parameters() and self.radius_value() == 0

    def radius_value(self) -> float:
        for parameter in self.parameters():
            parameter_value(parameter)
        return as_number(self.radius.value, "radius")

    def parameters(self) -> list[cp.Parameter]:
        return self.radius.parameters()

    def is_dpp(self) -> bool:
        with dpp_scope():
            return self.radius.is_constant() or (self.order == 1 and self.radius.is_affine())

    def clash(self, other: Restriction) -> str | None:
        if not isinstance(other, Ball):
            return None
        return (
            "Two Wasserstein balls cannot be intersected: a set takes any number of moment sets but at most "
            "one ball. Keep one of them."
        )

    def probes(self, space: Space) -> Array:
        return probes_near(space, self.samples, self.radius_value())

    def restrict(self, plans: PlanSet, probes: Array, clock: Clock) -> PlanSet:
        samples, radius = self.samples[self.weighted], self.radius_value()
        typical = np.linalg.norm(probes - samples[np.arange(len(probes)) % len(samples)], self.norm, axis=1).mean()
        length = min(float(typical or radius or 1.0), radius * _MOST_BUDGETS ** (1 / self.order) or np.inf)
        transport = Transport(samples, self.norm, self.order, length**self.order)
        if self.nearest is None:
            self.nearest = plans.space.nearest(transport, clock)
        return replace(
            plans,
            transport=transport,
            weights=self.weights[self.weighted],
            lower=np.append(plans.lower, -np.inf),
            upper=np.append(plans.upper, (radius / length) ** self.order),
            anchors=(np.arange(len(samples)), self.nearest),
            reach=max(plans.reach, radius),
        )

    def describe(self, sample: Indices, atom: Indices, mass: Array, shape: tuple[int, ...]) -> dict[str, object]:
        transport = sp.csr_array((mass, (self.weighted[sample], atom)), shape=(len(self.samples), atom.max() + 1))
        return {
            "transport": transport,
            "samples": self.samples.reshape(-1, *shape).copy(),
            "weights": self.weights.copy(),
        }
