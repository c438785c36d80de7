"""Optimal values that are small, zero, or beside huge numbers."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro


@pytest.mark.parametrize("huge", [1e7, 1e12])
def test_a_huge_piece_that_never_binds_does_not_loosen_the_tolerance(method, small, huge):
    xi, ball, x = small

    def solve(loss):
        return cp.Problem(cp.Minimize(dro.max_expectation(loss, ball))).solve(method=method)

    assert solve(cp.maximum(cp.norm1(x - xi), 5 * x[0] - huge)) == pytest.approx(solve(cp.norm1(x - xi)), rel=2e-6)


@pytest.mark.parametrize("noise", [1e-2, 1e-4, 1e-6])
def test_a_small_optimal_value_is_still_accurate(method, noise):
    rng = np.random.default_rng(0)
    inputs, errors = rng.normal(size=(30, 3)), rng.normal(size=30)
    data, x = np.c_[inputs, inputs.sum(1) + noise * errors], cp.Variable(3)
    xi = dro.RandomVariable(data)
    risk = dro.max_expectation(cp.abs(xi[:3] @ x - xi[3]), dro.WassersteinSet(xi, data, 0))
    expected = noise * cp.Problem(cp.Minimize(cp.mean(cp.abs(inputs @ x - errors)))).solve(solver=cp.HIGHS)
    assert cp.Problem(cp.Minimize(risk)).solve(method=method) == pytest.approx(expected, rel=2e-6, abs=1e-10)


def test_an_optimal_value_of_zero(method, small):
    xi, ball, x = small
    for loss in (cp.abs(xi @ x), cp.square(xi @ x), cp.pos(xi[0] - x[0]), -cp.log(1 + xi[0] * x[0] / 50) + cp.norm1(x)):
        problem = cp.Problem(cp.Minimize(dro.max_expectation(loss, ball)))
        assert problem.solve(method=method) == pytest.approx(0, abs=1e-9)
        assert problem.status == cp.OPTIMAL
