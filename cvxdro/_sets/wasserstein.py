"""The Wasserstein ball."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from cvxdro._cvxpy import dpp_scope
from cvxdro._errors import EmptyAmbiguitySetError
from cvxdro._expressions.random_variable import RandomVariable
from cvxdro._inputs import Array, Indices, as_norm, as_number, as_points, as_weights
from cvxdro._problem import Metric, PlanSet, Space, Transport
from cvxdro._runtime import Clock
from cvxdro._sets.around import AroundSamples, as_radius
from cvxdro._sets.base import AmbiguitySet, columns_for
from cvxdro._sets.definition import Definition
from cvxdro._sets.metric import as_metric
from cvxdro._sets.scale import probes_near
from cvxdro._supports.box import require_inside

_BUDGET_RANGE = 1e3  # the budget is within this factor of one unit of cost, so that neither drowns in a tolerance
_MOST_DIGITS = 280  # in the exponent of a cost. A double has 308, and a price or a weight may take the rest.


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
        At least 1. With ``numpy.inf``, every sample may move by the radius. An order so high that the costs of moves
        overflow is refused.
    weights
        Shape (N,): probabilities or counts. By default all samples weigh the same.
    metric
        Weights w for the distance ``norm(w * move)``, or a matrix A for ``norm(A @ move)``. An infinite weight holds
        its coordinate fixed. On a finite support it may be a function from n samples and m points to their (n, m)
        distances, which is called on a few at a time. A label has no weight, and no column in A.
    label_cost
        What a change of label adds to the distance. The label is the last coordinate of a support from
        `Box.with_labels`, or with a finite `label_cost`, of any finite support.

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
        metric: ArrayLike | Callable[[Array, Array], ArrayLike] | None = None,
        label_cost: float = np.inf,
    ) -> None:
        super().__init__(xi)
        points = as_points(samples, xi.shape, xi.columns, "samples")
        space = self._definition.space
        columns = columns_for(xi, samples)
        norm = as_norm(norm)
        order = _as_order(order)
        weights = as_weights(weights, len(points), samples=samples)
        distance = as_metric(metric, label_cost, space, points, columns, norm)
        if space.labels and not space.listed:
            _require_labels(points, space.labels)
        if not space.takes_outsiders:
            require_inside(space, points, "the samples", EmptyAmbiguitySetError, weights > 0)
        self._ball = Ball(points, weights, as_radius(radius), norm, order, distance)
        self._definition = Definition(xi, columns, [self._ball])

    def to_frame(self) -> Any:
        """The samples and their weights, as a pandas DataFrame."""
        return self._ball.to_frame(self._definition.columns)

    def __repr__(self) -> str:
        ball = self._ball
        return (
            f"WassersteinSet({self.xi}, {len(ball.samples):,} samples, radius={ball.radius}, "
            f"norm={ball.norm:g}, order={ball.order:g}{'' if ball.metric.is_plain else ', with a metric'})"
        )


def _require_labels(samples: Array, labels: tuple[float, ...]) -> None:
    unknown = np.setdiff1d(samples[:, -1], labels)
    if len(unknown):
        raise ValueError(
            f"The samples' last column holds {unknown[0]:g}, which is not one of the labels {list(labels)}. "
            "Put their labels there, coded as in with_labels."
        )


def _as_order(given: Any) -> float:
    if isinstance(given, str) and given == "inf":
        return np.inf
    return as_number(given, "order", 1, finite=False)


@dataclass(eq=False)
class Ball(AroundSamples):
    """The restriction of a `WassersteinSet`: a budget on the expected cost of transport."""

    norm: float
    order: float
    metric: Metric
    nearest: Array | None = None  # each weighted sample's closest support point, once it has been searched for

    @property
    def is_point(self) -> bool:
        """Whether the radius is zero for good, and no move is free."""
        is_definite = self.metric.is_plain or (self.inverse is not None and self.metric.label_cost != 0)
        return not self.parameters() and self.radius_value() == 0 and is_definite

    @cached_property
    def inverse(self) -> Array | None:
        return self.metric.inverse(self.samples.shape[1])

    def is_dpp(self) -> bool:
        with dpp_scope():
            return self.radius.is_constant() or (self.order == 1 and self.radius.is_affine())

    def probes(self, space: Space) -> Array:
        return probes_near(space, self.samples, self._reach())

    def restrict(self, plans: PlanSet, probes: Array, clock: Clock) -> PlanSet:
        samples, weights = self.weighted_samples()
        radius = self.radius_value()
        transport = Transport(samples, self.norm, 1.0, metric=self.metric)
        if self.nearest is None:
            self.nearest = plans.space.nearest(transport, clock)
        if self.order == np.inf:  # no move costs anything, so any budget will do
            transport = replace(transport, order=np.inf, limit=radius)
            budget = 1.0
        else:
            length = self._unit_length(transport, probes, plans.space.bounded)
            self._require_in_range(length, plans.space)
            transport = replace(transport, order=self.order, unit=length**self.order)
            budget = (radius / length) ** self.order
        return replace(
            plans,
            transport=transport,
            weights=weights,
            lower=np.append(plans.lower, -np.inf),
            upper=np.append(plans.upper, budget),
            anchors=(np.arange(len(samples)), self.nearest),
            reach=max(plans.reach, self._reach()),
        )

    def _unit_length(self, transport: Transport, probes: Array, is_bounded: bool) -> float:
        """The distance that costs one unit: a typical one from a sample to a probe, but not far from the radius."""
        unfixed = replace(transport, metric=replace(self.metric, fixed=()))
        distances = unfixed.distance(np.arange(len(probes)) % len(transport.samples), probes)
        distances = np.where(np.isinf(distances), 0, distances)
        radius = self.radius_value()
        length = float(distances.mean()) or radius or 1.0
        if radius:
            factor = _BUDGET_RANGE ** (1 / self.order)
            usable = min(radius, float(distances.max())) if is_bounded else radius  # no move leaves the support
            length = min(max(length, usable / factor), radius * factor)
        return length

    def _require_in_range(self, length: float, space: Space) -> None:
        """Raise if the unit of cost, or the cost of a move to a finite side of the support, would overflow."""
        if self.order <= 2:
            return
        widths = np.nan_to_num(space.upper - space.lower, posinf=0)
        longest = max(float(np.linalg.norm(self.metric.stretched(widths), self.norm)), length)
        if self.order * np.abs(np.log10([length, longest, longest / length])).max() > _MOST_DIGITS:
            raise ValueError(
                f"With order={self.order:g}, the costs of distances from {length:.1g} to {longest:.1g} overflow. "
                "Use a lower order, or order=numpy.inf, which is the limit of high orders."
            )

    def describe(self, sample: Indices, atom: Indices, mass: Array, shape: tuple[int, ...]) -> dict[str, object]:
        transport = sp.csr_array((mass, (self.weighted[sample], atom)), shape=(len(self.samples), atom.max() + 1))
        return super().describe(sample, atom, mass, shape) | {"transport": transport}

    def _reach(self) -> float:
        """The radius, in the units of xi."""
        if self.metric.is_plain:
            return self.radius_value()
        if self.inverse is None or self.metric.function is not None:
            return 0.0
        return self.radius_value() * np.abs(self.inverse).max()
