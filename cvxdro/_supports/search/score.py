"""A point's score: ``f(x, xi) - gamma . psi(xi)``, its worth to every sample before transport is charged."""

import numpy as np

from cvxdro._inputs import Array, frozen
from cvxdro._problem import Maxima, Term

HUGE = 1e150  # stands for a loss that overflowed


class Score:
    """The score at one decision and one set of multipliers.

    A sum of maxima and the moments up to the second go through one kernel, which allocates nothing. Whatever
    else there is goes through NumPy.
    """

    def __init__(self, term: Term, x: Array, multipliers: Array, compiled: bool) -> None:
        features = term.plans.features
        self._loss = term.loss
        self._compiled = compiled
        gamma = multipliers[: features.size]
        self._centre = features.centre
        self._constant, self._linear, self._form = features.polynomial(-gamma)
        self._other_moments = features.beyond_polynomial(-gamma)
        maxima = term.loss.maxima(x) if compiled and term.loss.is_sum_of_maxima else None
        self._values = term.loss.at(x) if maxima is None else None
        if maxima is None:
            maxima = Maxima(np.zeros((0, len(self._centre))), np.zeros(0), np.zeros(0, np.intp), np.zeros(0))
        # The arguments of `add_scores`. The moments' affine part is one more maximum, of one piece.
        self._arrays = (
            np.vstack([maxima.slopes, self._linear]),
            np.append(maxima.intercepts + maxima.slopes @ self._centre, self._constant),
            np.concatenate([[0], maxima.ends, [len(maxima.slopes) + 1]]),
            np.append(maxima.weights, 1.0),
            np.array(self._centre),
            np.array(self._form if self._form.any() else self._form[:0], order="C"),
        )
        self._has_polynomial = self._values is None or features.size > 0

    def __call__(self, points: Array, out: Array | None = None) -> Array:
        out = np.empty(len(points)) if out is None else out
        out[:] = 0.0 if self._values is None else self._values(points)
        if self._values is not None and not -HUGE < out.min() <= out.max() < HUGE:
            self._loss.require_defined(points)
            np.clip(np.nan_to_num(out, nan=HUGE), -HUGE, HUGE, out=out)
        if self._other_moments is not None:
            out += self._other_moments(points)
        if self._has_polynomial and self._compiled:
            from cvxdro._supports.search.kernel import add_scores

            add_scores(frozen(points), *self._arrays, out)
        elif self._has_polynomial:
            z = points - self._centre
            out += np.einsum("ij,ij->i", z @ self._form + self._linear, z) + self._constant
        return out
