"""Data that says nothing of a model's scale: weights that decay to nothing, and bounds that stand for none."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro


@pytest.mark.parametrize("least", [1e-40, 1e-300])
def test_samples_with_almost_no_weight(least):
    returns = np.random.default_rng(5).normal(0.001, 0.02, (120, 4))
    weights = np.geomspace(least, 1, 120) ** np.linspace(1, 0, 120)
    xi, x, t = dro.RandomVariable(dro.Box(-np.inf, np.full(4, np.inf))), cp.Variable(4, nonneg=True), cp.Variable()
    by_hand = t + 10 * (weights / weights.sum() @ cp.pos(-100 * returns @ x - t) + 0.1 * cp.norm(x))
    truth = cp.Problem(cp.Minimize(by_hand), [cp.sum(x) == 1]).solve(solver=cp.CLARABEL) / 100
    risk = dro.max_cvar(-xi @ x, dro.WassersteinSet(xi, returns, 1e-3, weights=weights), 0.9)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    assert problem.solve(method="dro") == pytest.approx(truth, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("cap", [1e12, 1e30])
def test_a_bound_that_stands_for_none(cap, integer):
    """The mean distance to the samples is least at their median, and the ball adds its radius."""
    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.inf)), cp.Variable(integer=integer)
    risk = dro.max_expectation(cp.abs(x - xi), dro.WassersteinSet(xi, [1.0, 4, 10], 0.5))
    problem = cp.Problem(cp.Minimize(risk), [x <= cap, x >= -cap])
    assert problem.solve(method="dro") == pytest.approx(3.5, rel=1e-5)
    assert problem.status == cp.OPTIMAL


def test_integers_that_meet_no_row_are_still_found_infeasible():
    xi, x = dro.RandomVariable([0.0, 1.0]), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi), dro.MomentSet(xi, []))), [x >= 0.2, x <= 0.8])
    problem.solve(method="dro")
    assert problem.status == cp.INFEASIBLE
