"""The Wasserstein ball."""

from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from cvxdro._ambiguity.base import AmbiguitySet
from cvxdro._ambiguity.parts import Ball
from cvxdro._inputs import as_norm, as_number, as_points, as_weights, column_labels, make_frame
from cvxdro._modeling.random_variable import RandomVariable, random_variables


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
        self._adopt_columns(samples)
        if not isinstance(radius, cp.Expression):
            radius = cp.Constant(as_number(radius, "radius"))
        elif radius.variables() or random_variables(radius) or radius.size != 1:
            raise ValueError(f"radius must be a number or a scalar cp.Parameter, but is {radius!r}.")
        self._ball = Ball(points, as_weights(weights, len(points)), radius, as_norm(norm), as_number(order, "order", 1))

    def to_frame(self) -> Any:
        """The samples and their weights, as a pandas DataFrame."""
        assert self._ball is not None
        frame = make_frame(self._ball.samples.copy(), columns=column_labels(self._columns, self.xi.size))
        frame.insert(self.xi.size, "weight", self._ball.weights, allow_duplicates=True)
        return frame

    def __repr__(self) -> str:
        ball = self._ball
        assert ball is not None
        return (
            f"WassersteinSet({self.xi}, {len(ball.samples):,} samples, radius={ball.radius}, "
            f"norm={ball.norm:g}, order={ball.given_order:g})"
        )
