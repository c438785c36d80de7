"""How method="dro" picks a route."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests import models


@pytest.mark.parametrize(
    ("support", "kind", "integer", "options", "expected"),
    [
        (60, "ball", False, {}, "dual"),
        (60, "ball", False, {"solver": cp.HIGHS, "tol": 1e-7}, "cutting_plane"),
        (5000, "tight", False, {}, "spdhg"),
        (5000, "ball", True, {}, "cutting_plane"),
        (5000, "ball", False, {"solver": cp.HIGHS}, "cutting_plane"),
    ],
)
def test_dro_picks_a_route_and_says_which(support, kind, integer, options, expected):
    model = models.portfolio(support, kind, samples=models.RETURNS[:10])
    lots = [10 * model.x[0] == cp.Variable(integer=True)] if integer else []
    problem = cp.Problem(model.problem.objective, model.problem.constraints + lots)
    value = problem.solve(method="dro", **options)
    assert problem.solver_stats.extra_stats["method"] == expected
    assert problem.solver_stats.extra_stats["reason"]
    assert value == pytest.approx(problem.solve(method="cutting_plane"), rel=1e-5)


@pytest.mark.parametrize("count", [40, 200])
def test_dro_takes_spdhg_for_many_moments(count):
    points = 0.01 * np.random.default_rng(0).normal(size=(300, 16))
    problem = models.portfolio(points, "tight", samples=points[:count]).problem
    value = problem.solve(method="dro")
    assert problem.solver_stats.extra_stats["method"] == "spdhg"
    assert value == pytest.approx(problem.solve(solver=cp.HIGHS), rel=1e-5)


@pytest.mark.parametrize("scale", 10.0 ** np.arange(-6, 5))
def test_dro_leaves_the_dual_when_clarabel_falls_short(scale):
    xi, x = dro.RandomVariable(scale * np.array([[1.0, 0], [0, 2], [0.5, 0.5]])), cp.Variable(2)
    risk = dro.max_expectation(cp.square(xi @ x), dro.MomentSet(xi, []))
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    assert problem.solve(method="dro") / scale**2 == pytest.approx(4 / 9, rel=1e-5)
    assert problem.status == cp.OPTIMAL


def test_dro_on_the_dual_behaves_as_a_plain_solve(capsys):
    xi, x = dro.RandomVariable([0.0, 1.0, 4.0]), cp.Variable()
    constant, risk = (dro.max_expectation(cp.abs(centre - xi), dro.MomentSet(xi, [])) for centre in (0, x))
    assert cp.Problem(cp.Minimize(constant)).solve(method="dro") == pytest.approx(4)
    problem = cp.Problem(cp.Minimize(risk))
    assert problem.solve(method="dro", solver_options={"ignore_dpp": True}) == pytest.approx(2)
    problem.solve(method="dro", verbose=True)
    assert "Problem status: optimal" in capsys.readouterr().out
    with pytest.raises(cp.error.ParameterError, match="price"):
        cp.Problem(cp.Minimize(risk + cp.Parameter(name="price") * x)).solve(method="dro")


def test_dro_passes_limits_to_the_dual():
    problem = models.portfolio(60, samples=models.RETURNS[:10]).problem
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="dro", max_iters=2)
    assert problem.solver_stats.extra_stats["method"] == "dual"
    assert problem.status == cp.USER_LIMIT
