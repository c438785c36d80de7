"""method="spdhg" where it hands over to a cone solver: ordinary cone programs, and worst cases that stall."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxdro as dro
from benchmarks.saddle import saddle_of
from cvxdro._conic.solvers import solved
from cvxdro._problem import Outcome
from cvxdro._solvers.spdhg import settings
from cvxdro._solvers.spdhg.progress import Incumbent
from cvxdro._solvers.spdhg.residuals import Measures
from tests.family import Instance

RETURNS = np.random.default_rng(0).normal(0.001, 0.02, (250, 10))


def program_of(problem):
    return saddle_of(problem).program


def portfolio(returns=RETURNS, budget=1.0, norm=2):
    x, t = cp.Variable(returns.shape[1], nonneg=True), cp.Variable()
    risk = t + 10 * cp.mean(cp.pos(-returns @ x - t)) + 0.01 * cp.norm(x, norm)
    return cp.Problem(cp.Minimize(risk), [cp.sum(x) == budget])


def queue():
    lengths = np.random.default_rng(0).lognormal(3, 0.4, (100, 20))
    slot, wait = cp.Variable((1, 20), nonneg=True), cp.Variable((100, 21), nonneg=True)
    rows = [wait[:, 1:] >= wait[:, :-1] + lengths - np.ones((100, 1)) @ slot, cp.sum(slot) <= 440]
    return cp.Problem(cp.Minimize(cp.sum(wait) / 100), rows)


def smoothing():
    """A large, sparse and singular P."""
    size = settings.MOST_DENSE_UNKNOWNS + 100
    x, differences = cp.Variable(size), sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    roughness = cp.quad_form(x, differences.T @ differences, assume_PSD=True)
    return cp.Problem(cp.Minimize(roughness), [cp.abs(x - np.random.default_rng(0).normal(size=size)) <= 1])


def random_program(seed):
    """Rows that bind with no slack to spare, a repeated equality, cones, and for some seeds a singular quadratic."""
    rng = np.random.default_rng(seed)
    x, inside = cp.Variable(20), rng.normal(size=20)
    A, E, G = (rng.normal(size=(rows, 20)) * (rng.random((rows, 20)) < 0.3) for rows in (30, 5, 8))
    E, room = np.r_[E, 2 * E[:1]], rng.random(30) * (rng.random(30) < 0.7)
    rows = [A @ x <= A @ inside + room, E @ x == E @ inside, cp.norm(G @ x) <= np.linalg.norm(G @ inside) + 1]
    cost = rng.normal(size=20) @ x + 5 * cp.norm(x, (1, 2)[seed % 2]) + (seed % 3) * cp.sum_squares(G @ x - 1)
    return cp.Problem(cp.Minimize(cost), rows)


PROGRAMS = {"portfolio": portfolio, "queue": queue, "smoothing": smoothing} | {
    f"random-{seed}": lambda seed=seed: random_program(seed) for seed in range(6)
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_cone_programs_agree_with_clarabel(name):
    problem = PROGRAMS[name]()
    want = problem.solve(solver=cp.CLARABEL)
    assert problem.solve(method="spdhg", max_iters=1000) == pytest.approx(want, rel=2e-6)
    assert problem.solver_stats.extra_stats["algorithms"] == ["clarabel"]
    assert problem.solver_stats.solver_name == cp.CLARABEL
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("name", ["portfolio", "queue", "random-1"])
def test_each_unknown_and_row_may_have_its_own_units(name):
    problem, rng = PROGRAMS[name](), np.random.default_rng(0)
    program = program_of(problem)
    columns, rows = sp.diags_array(10 ** rng.uniform(-6, 9, len(program.c))), 10 ** rng.uniform(-4, 4, len(program.b))
    rows[program.cones.zero + program.cones.nonneg :] = 1e3
    curvature = None if program.P is None else columns @ program.P @ columns
    scaled = replace(
        program, c=columns @ program.c, P=curvature, A=sp.diags_array(rows) @ program.A @ columns, b=rows * program.b
    )
    outcome = solved(scaled)
    assert outcome.status == "optimal"
    assert scaled.objective(outcome.x) == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=2e-6)


@pytest.mark.parametrize("budget", [1e-6, 1e10])
def test_the_value_is_proportional_to_the_budget(budget):
    want = budget * portfolio().solve(solver=cp.CLARABEL)
    assert portfolio(budget=budget).solve(method="spdhg") == pytest.approx(want, rel=2e-6)


@pytest.mark.parametrize("loss", [cp.norm1, cp.norm2, cp.sum_squares])
def test_an_intercept_absorbs_a_large_offset(loss):
    rng = np.random.default_rng(0)
    features, w, intercept = rng.normal(size=(200, 3)), cp.Variable(3), cp.Variable()
    target = features @ [1, -2, 0.5] + rng.normal(size=200)
    plain, shifted = (
        cp.Problem(cp.Minimize(loss((features + offset) @ w + intercept - target) + cp.norm(w)))
        for offset in (0, np.array([1e6, 0, 3e5]))
    )
    assert shifted.solve(method="spdhg") == pytest.approx(plain.solve(solver=cp.CLARABEL), rel=2e-6)


def test_a_large_solution_is_not_taken_for_a_ray():
    data = np.c_[RETURNS[:59, :3], np.arange(59)]
    values = []
    for offset in (1e2, 1e6):
        xi, x = dro.RandomVariable(points := data + np.array([0, 0, 0, offset])), cp.Variable(4, nonneg=True)
        risk = dro.max_cvar(-(xi @ x), dro.WassersteinSet(xi, points, 0.001), 0.9)
        values.append(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(method="spdhg"))
    assert values[1] == pytest.approx(values[0] + 1e2 - 1e6, rel=2e-6)


def test_loose_bounds_do_not_make_the_value_look_like_zero():
    x = cp.Variable(10)
    problem = cp.Problem(cp.Maximize(cp.sum(x)), [x <= 1e12, x >= -1e12, cp.sum(x) <= 1, x[1:] == x[:-1]])
    assert problem.solve(method="spdhg") == pytest.approx(1, rel=2e-6)


@pytest.mark.parametrize("norm", [1, 2])
def test_an_unbounded_program_comes_with_its_ray(norm):
    x = cp.Variable(10)
    problem = cp.Problem(cp.Minimize(1e-4 * cp.norm(x, norm) - cp.mean(RETURNS @ x)), [cp.sum(x) == 1])
    outcome = solved(program := program_of(problem))
    ray, slack = outcome.x, -(program.A @ outcome.x) / np.abs(outcome.x).max()
    linear, cone = np.split(slack[program.cones.zero :], [program.cones.nonneg])
    assert outcome.status == "unbounded"
    assert program.c @ ray < 0
    assert np.abs(slack[: program.cones.zero]).max() < 1e-7
    assert (linear > -1e-7).all()
    assert norm == 1 or cone[0] > np.linalg.norm(cone[1:]) - 1e-7


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_an_infeasible_program_comes_with_its_multipliers(unit):
    """The objective falls without end along the last unknown, which makes no difference."""
    x = cp.Variable(11)
    rows = [cp.sum(x[:10]) == unit, x[:10] <= 0.0999 * unit]
    problem = cp.Problem(cp.Minimize(x[10]), rows)
    problem.solve(method="spdhg")
    total, caps = (row.dual_value for row in rows)
    assert problem.status == cp.INFEASIBLE
    assert unit * (total + 0.0999 * caps.sum()) == pytest.approx(-1)
    assert np.abs(total + caps).max() * unit < 1e-7
    assert (caps >= 0).all()


@pytest.mark.parametrize("build", [portfolio, Instance(0).problem])
def test_a_tolerance_beyond_reach_ends_without_a_limit(build):
    problem = build()
    with warnings.catch_warnings(action="ignore"):
        value = problem.solve(method="spdhg", tol=1e-14)
    assert problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
    assert value == pytest.approx(build().solve(solver=cp.CLARABEL), rel=1e-5)


def test_the_limit_on_iterations_is_exact():
    problem = portfolio()
    with pytest.warns(UserWarning, match="limit"):
        problem.solve(method="spdhg", max_iters=3)
    assert (problem.status, problem.solver_stats.num_iters) == (cp.USER_LIMIT, 3)


def test_the_best_point_is_no_worse_than_a_feasible_one():
    record = Incumbent(Outcome("user_limit"), tol=1e-6)
    for value, gap, violation in ((1.0, 0.9, 0.0), (2.0, 0.1, 1e-3)):
        record.offer(Outcome("", np.array([value])), Measures(value, 0, gap, violation, 0, value))
    assert record.best("user_limit").x == [1.0]


def test_a_point_that_is_only_low_by_its_violation_is_not_the_best():
    record = Incumbent(Outcome("user_limit"), tol=1e-6)
    for value, gap, violation, merit in ((1.0, 0.9, 1e-7, 2.5), (2.0, 0.1, 0.0, 2.0)):
        record.offer(Outcome("", np.array([value])), Measures(value, 0, gap, violation, 0, merit))
    assert record.best("user_limit").x == [2.0]


@pytest.mark.parametrize("instance", [Instance(seed) for seed in range(0, 240, 23)], ids=str)
def test_a_cone_solver_finishes_what_has_stalled(monkeypatch, instance):
    monkeypatch.setattr(settings, "STALLED_AFTER_ROUNDS", 0)
    problem = instance.problem()
    problem.solve(method="spdhg")
    assert problem.solver_stats.extra_stats["algorithms"][:2] == ["spdhg", "cutting_plane"]
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(instance.answer, rel=1e-5, abs=1e-10 * instance.scale)
