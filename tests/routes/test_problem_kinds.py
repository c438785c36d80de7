"""Problems with domains, integers, many unknowns or no worst case."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests import models


def test_a_problem_without_a_worst_case(method):
    x = cp.Variable(3)
    problem = cp.Problem(
        cp.Minimize(cp.sum_squares(x - np.array([2.0, 0.5, -1.0]))), [cp.sum(x) == 1, x >= 0, x <= np.inf]
    )
    assert problem.solve(method=method) == pytest.approx(2.25, rel=1e-5)


def test_too_many_unknowns_to_whiten(small):
    xi, ball, x = small
    wide = cp.Variable(1600, bounds=[0, 1])
    objective = dro.max_expectation(cp.norm1(x - xi), ball) + np.linspace(-1, 1, 1600) @ wide / 400
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(x) == cp.mean(wide)])
    assert problem.solve(method="spdhg") == pytest.approx(problem.solve(solver=cp.HIGHS), rel=1e-5)


def test_a_domain_in_x_alone_is_enforced(route, small):
    xi, ball, x = small
    problem = cp.Problem(cp.Minimize(dro.max_expectation(x[0] ** 3 + cp.abs(x[0] + 5 + xi[0]), ball)))
    problem.solve(**route)
    assert x.value[0] == pytest.approx(0, abs=1e-6 * problem.value)  # the slope there is 1


def test_a_binding_domain_that_depends_on_xi_is_refused(method, small):
    xi, ball, x = small
    problem = cp.Problem(cp.Minimize(dro.max_expectation((x[0] + xi[0]) ** 3 + x[0] / 100, ball)), [x >= -50])
    with pytest.raises(cp.SolverError, match=r"domain.*plain"):
        problem.solve(method=method)
    assert x.value is None


def test_at_most_three_stocks():
    def three(size):
        model, held = models.portfolio(size), cp.Variable(10, boolean=True)
        return model, cp.Problem(model.problem.objective, [cp.sum(model.x) == 1, model.x <= held, cp.sum(held) <= 3])

    assert three(70)[1].solve(method="cutting_plane") == pytest.approx(
        three(70)[1].solve(solver=cp.HIGHS, mip_rel_gap=1e-8), rel=1e-5
    )
    model, problem = three(20_000)
    value = problem.solve(method="cutting_plane")
    chosen = model.x.value > 1e-9
    assert (problem.status, chosen.sum()) == (cp.OPTIMAL, 3)
    fixed = cp.Problem(model.problem.objective, [cp.sum(model.x) == 1, model.x[~chosen] == 0])
    assert value == pytest.approx(fixed.solve(method="spdhg"), rel=1e-5)
    assert value > 0.011290638
