"""What a solve says about its answer is true: bounds, gaps, attempts and warnings."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.reference import Set
from tests.ways import assert_bounds_enclose, assert_solves, optimum

POINTS = np.random.default_rng(0).normal(size=(150, 3))


def regression(units=(1, 1, 1), size=150):
    """A model whose decisions have the given units, and its least value, which does not depend on them."""
    finite, x, rows = Set(POINTS[:size], POINTS[:8], 0.2), cp.Variable(3), []
    truth = optimum(finite.dual(cp.abs(finite.points @ x - 1), rows), [*rows, cp.sum(x) == 2])
    xi, weights = dro.RandomVariable(finite.points), cp.multiply(np.array(units, float), x)
    risk = dro.max_expectation(cp.abs(xi @ weights - 1), dro.WassersteinSet(xi, finite.samples, 0.2))
    return risk, [cp.sum(weights) == 2], truth


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("units", [(1, 1, 1), (1e6, 1, 1e-4)], ids=["even", "uneven"])
@pytest.mark.parametrize("sign", [1, -1], ids=["minimise", "maximise"])
def test_bounds_and_gaps_hold_wherever_a_solve_stops(judged, units, sign):
    risk, constraints, truth = regression(units)
    problem = cp.Problem(cp.Minimize(risk) if sign > 0 else cp.Maximize(-risk), constraints)
    for stop in ({"max_iters": 2}, {"max_iters": 4}, {"max_iters": 60}, {"tol": 1e-2}, {}):
        problem.solve(**judged, **stop)
        extra, tol = problem.solver_stats.extra_stats, stop.get("tol", 1e-6)
        assert problem.status == cp.OPTIMAL or (problem.status == cp.USER_LIMIT and "max_iters" in stop)
        assert_bounds_enclose(problem, sign * truth, rel=3 * tol)
        assert abs(problem.value - sign * truth) <= (extra["gap"] + 3 * tol) * max(abs(problem.value), truth)
        assert problem.status == cp.USER_LIMIT or extra["gap"] <= tol


def test_dro_lists_the_one_attempt_that_an_easy_problem_takes():
    risk, constraints, truth = regression(size=12)
    problem = cp.Problem(cp.Minimize(risk), constraints)
    assert_solves(problem, {"method": "dro"}, truth)
    (attempt,) = problem.solver_stats.extra_stats["attempts"]
    assert (attempt["method"], attempt["status"]) == (problem.solver_stats.extra_stats["method"], cp.OPTIMAL)
    assert not attempt["failure"]


def test_dro_lists_a_failed_attempt_and_moves_on():
    risk, constraints, truth = regression(size=12)
    problem = cp.Problem(cp.Minimize(risk), constraints)
    sloppy = {"solver": cp.SCS, "solver_options": {"eps_abs": 0.5, "eps_rel": 0.5}}
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(method="dro", time_limit=20, **sloppy)
    attempts = problem.solver_stats.extra_stats["attempts"]
    assert [attempt["method"] for attempt in attempts] == ["dual", "cutting_plane"]
    assert all(attempt["failure"] and attempt["status"] != cp.OPTIMAL for attempt in attempts)
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert_bounds_enclose(problem, truth)


@pytest.mark.parametrize("factor", [1, 1e4])
def test_a_plain_solve_warns_only_if_it_violates_a_constraint_on_a_worst_case(factor):
    xi, x = dro.RandomVariable(np.linspace(1, 3, 9)), cp.Variable()
    risk = dro.max_expectation(cp.abs(xi - x), dro.WassersteinSet(xi, [1.5, 2.5], 0.2))
    problem = cp.Problem(cp.Maximize(x), [factor * (risk - 2) <= 0])
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(3.8)
    with pytest.warns(UserWarning, match="inaccurate.*violated"):
        problem.solve(solver=cp.SCS, eps_abs=0.5, eps_rel=0.5)
    assert risk.value > 2.001


def test_a_plain_solve_warns_only_if_it_violates_a_limit_on_a_cvar():
    """The worse sample is 2.5, and a radius of 0.1 moves its half of the mass by 0.2."""
    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.inf)), cp.Variable()
    risk = dro.max_cvar(xi - x, dro.WassersteinSet(xi, [1.5, 2.5], 0.1), 0.5)
    problem = cp.Problem(cp.Minimize(x), [risk <= 1])
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(1.7)
    with pytest.warns(UserWarning, match="inaccurate.*violated"):
        problem.solve(solver=cp.SCS, eps_abs=0.5, eps_rel=0.5)
    assert x.value < 1.699


def test_a_plain_solve_that_is_off_warns():
    risk, constraints, truth = regression(size=40)
    problem = cp.Problem(cp.Minimize(risk), constraints)
    with pytest.warns(UserWarning, match="inaccurate.*at its solution"):
        problem.solve(solver=cp.SCS, eps_abs=0.5, eps_rel=0.5)
    assert problem.solution.opt_val != pytest.approx(truth, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [{"solver": cp.CLARABEL}, {"solver": cp.HIGHS}, {"solver": cp.SCS, "eps_abs": 1e-7, "eps_rel": 1e-7}],
    ids=lambda options: options["solver"],
)
def test_an_accurate_plain_solve_is_silent(options, recwarn):
    risk, constraints, truth = regression(size=40)
    assert_solves(cp.Problem(cp.Minimize(risk), constraints), options, truth)
    assert not [warning for warning in recwarn if issubclass(warning.category, UserWarning)]
