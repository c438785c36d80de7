"""After a plain solve: solving again with a dual of another size, and differentiating."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro

SAMPLES = np.array([1.0, 2, 6])


@pytest.mark.parametrize("solver", [None, cp.SCS, cp.OSQP, cp.CLARABEL])
def test_a_sweep_in_which_the_dual_grows_and_shrinks(solver):
    """Each sample moves up by the radius, and the best x is one."""
    xi, x, radius = dro.RandomVariable(np.arange(12.0)), cp.Variable(), cp.Parameter(nonneg=True)
    risk = dro.max_expectation(cp.maximum(-x * 2, xi - x), dro.WassersteinSet(xi, SAMPLES, radius, order=np.inf))
    problem = cp.Problem(cp.Minimize(risk + cp.square(x) / 2))
    for radius.value in (1, 3, 2):
        assert problem.solve(solver=solver, ignore_dpp=True) == pytest.approx(
            SAMPLES.mean() + radius.value - 0.5, rel=1e-3
        )


@pytest.mark.parametrize("ball", [dro.WassersteinSet, lambda *args: dro.DivergenceSet(*args, divergence="chi2")])
def test_both_derivatives_agree_with_solving_again(ball):
    pytest.importorskip("diffcp")
    xi, x, radius = dro.RandomVariable(np.arange(8.0)), cp.Variable(), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(x**2 + dro.max_expectation(cp.square(x - xi), ball(xi, SAMPLES, radius))))
    decisions = []
    for radius.value in (0.19, 0.21):
        problem.solve(solver=cp.CLARABEL)
        decisions.append(x.value)
    radius.value, radius.delta = 0.2, 1.0
    problem.solve(requires_grad=True, eps=1e-10)
    problem.derivative()
    problem.backward()
    expected = (decisions[1] - decisions[0]) / 0.02
    assert abs(expected) > 0.1
    assert [x.delta, radius.gradient] == pytest.approx([expected, expected], rel=1e-2)
    assert problem.parameters() == [radius]
