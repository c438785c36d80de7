"""The gradient of a worst-case CVaR."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro

RETURNS = np.random.default_rng(3).normal(size=(30, 3))
WEIGHTS = np.array([0.5, 0.2, 0.3])


def anywhere():
    return dro.RandomVariable(dro.Box(-np.inf, np.full(3, np.inf)))


@pytest.mark.parametrize("threshold", [None, 50.0])
def test_a_cvar_in_a_ball_whatever_value_its_threshold_has(threshold):
    """The tail holds four and a half samples, and the radius adds the gradient of a norm."""
    xi, x = anywhere(), cp.Variable(3, value=WEIGHTS)
    risk = dro.max_cvar(xi @ x, dro.WassersteinSet(xi, RETURNS, 0.03), 0.85)
    (t,) = (variable for variable in risk.variables() if variable is not x)
    t.value = threshold
    worst = RETURNS[np.argsort(-RETURNS @ WEIGHTS)[:5]]
    expected = np.array([1, 1, 1, 1, 0.5]) @ worst / 4.5 + 0.2 * WEIGHTS / np.linalg.norm(WEIGHTS)
    np.testing.assert_allclose(risk.grad[x].toarray().ravel(), expected, rtol=1e-5)
    np.testing.assert_allclose((2 * risk + cp.sum(x)).grad[x].toarray().ravel(), 2 * expected + 1, rtol=1e-5)
    assert risk.grad[t] == 0
    assert t.value == threshold


def test_a_vector_of_cvars_under_a_covariance():
    """Each is its mean plus two standard deviations."""
    xi, x, covariance = anywhere(), cp.Variable((2, 3), value=np.array([WEIGHTS, [1, -1, 2]])), np.cov(RETURNS.T)
    known = dro.MomentSet(xi, [dro.E(xi) == 1, dro.E(cp.outer(xi - 1, xi - 1)) << covariance])
    gradient = dro.max_cvar(x @ xi, known, 0.8).grad[x].toarray()
    for entry, row in enumerate(x.value):
        expected = np.zeros((2, 3))
        expected[entry] = 1 + 2 * covariance @ row / np.sqrt(row @ covariance @ row)
        np.testing.assert_allclose(gradient[:, entry], expected.ravel("F"), atol=1e-3)
