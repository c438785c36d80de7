"""Infeasible and unbounded problems, and those that only look so."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._solvers.cutting_plane import highs
from tests import models


@pytest.mark.parametrize(
    "constraints",
    [
        lambda risk, x: [cp.sum(x) == 1, x <= 0.3],
        lambda risk, x: [risk <= 0.5],
        lambda risk, x: [cp.norm(x) <= 1, x[0] >= 1.01],
        lambda risk, x: [cp.Constant(1) <= 0],
    ],
    ids=["linear", "worst case", "cone", "constant"],
)
def test_infeasible(route, small, constraints):
    xi, ball, x = small
    risk = dro.max_expectation(cp.norm1(x - xi), ball)
    x.value = np.ones(3)
    problem = cp.Problem(cp.Minimize(risk), constraints(risk, x))
    assert (problem.solve(**route), problem.status, x.value) == (np.inf, cp.INFEASIBLE, None)
    assert risk.distribution is None


def test_an_infeasible_problem_carries_its_certificate(small):
    x = small[2]
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum(x) == 1, x <= 0.3])
    problem.solve(method="spdhg")
    total, cap = (constraint.dual_value for constraint in problem.constraints)
    np.testing.assert_allclose(cap + total, 0, atol=1e-6)
    assert total + 0.3 * cap.sum() == pytest.approx(-1)


@pytest.mark.parametrize(
    "problem",
    [
        lambda xi, ball, x: cp.Problem(cp.Minimize(dro.max_expectation(cp.pos(xi @ x), ball) - 9 * x[0])),
        lambda xi, ball, x: cp.Problem(cp.Maximize(x[0]), [dro.max_expectation(cp.pos(xi[0] - x[0]), ball) <= 1]),
        lambda xi, ball, x: cp.Problem(cp.Minimize(dro.max_expectation(xi[0] + x[1], ball) + cp.square(x[0]))),
        lambda xi, ball, x: cp.Problem(cp.Minimize(dro.max_expectation(xi[0] - x[2], ball)), [cp.norm(x[:2]) <= x[2]]),
    ],
    ids=["objective", "constraint", "quadratic", "cone"],
)
def test_unbounded(method, small, problem):
    problem = problem(*small)
    assert np.isinf(problem.solve(method=method))
    assert problem.status == cp.UNBOUNDED


@pytest.mark.parametrize("far", [1e6, 1e10])
def test_a_distant_optimum_is_not_taken_for_unboundedness(method, far):
    xi, x = dro.RandomVariable([0.0, 1.0]), cp.Variable()
    loss = cp.maximum(xi - x, cp.minimum(xi, 0.5) * 2 * (x - 2 * far))
    assert cp.Problem(cp.Minimize(dro.max_expectation(loss, dro.MomentSet(xi, [dro.E(xi) == 1])))).solve(
        method=method
    ) == pytest.approx(0.5 - far)


def test_a_master_that_solves_only_within_a_box_gives_no_answer(monkeypatch):
    solve = highs.HighsMaster.solve

    def only_boxed(master, clock, reach):
        if reach is None:
            raise cp.SolverError("The master failed.")
        return solve(master, clock, reach)

    problem = models.portfolio(200).problem
    monkeypatch.setattr(highs.HighsMaster, "solve", only_boxed)
    with pytest.raises(cp.SolverError, match="The master failed"):
        problem.solve(method="cutting_plane", solver=cp.HIGHS)
