"""A sample of tiny weight can still gain real mass in a Kullback-Leibler ball."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

import cvxdro as dro
from tests.ways import METHODS, assert_solves


@pytest.mark.parametrize("digits", [12, 60, 200])
def test_weights_that_decay_to_nothing(digits):
    """The worst case is the least of ``t * (radius + log E exp(loss / t))`` over the temperature t."""
    samples, weights = np.array([1.0, 1.1, 0.9, 4.0, -6.0, 30.0]), 10.0 ** -(digits * np.array([0, 0, 0, 0.3, 0.6, 1]))
    xi, x = dro.RandomVariable(samples), cp.Variable()
    risk = dro.max_expectation(cp.square(xi - x), dro.DivergenceSet(xi, samples, 0.5, weights=weights))

    def worst(decision):
        def bound(log_t):
            t = np.exp(log_t)
            return t * (0.5 + logsumexp((samples - decision) ** 2 / t, b=weights / weights.sum()))

        return minimize_scalar(bound, bounds=(-10, 10), options={"xatol": 1e-9}).fun

    assert_solves(cp.Problem(cp.Minimize(risk)), METHODS["dro"], minimize_scalar(worst, bounds=(-6, 30)).fun)
