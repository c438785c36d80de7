"""spdhg with every block drawn at once: ordinary cone programs, and worst cases that stall the other way."""

import threading
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxdro as dro
from cvxdro._problem import Outcome
from cvxdro._runtime import Clock, Effort
from cvxdro._solve import relaxation
from cvxdro._solvers.spdhg import driver, factor, settings, state
from cvxdro._solvers.spdhg.progress import Record
from cvxdro._solvers.spdhg.residuals import Measures
from cvxdro._solvers.spdhg.settings import Settings
from tests.family import Instance

RETURNS = np.random.default_rng(0).normal(0.001, 0.02, (250, 10))


def solve(saddle, start=None, limit=None, **options):
    return driver.solve(saddle, Settings(**options), Effort(Clock(limit)), lambda entry: None, start)


def saddle_of(problem):
    return relaxation.saddle_of(problem, Clock())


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
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("name", ["portfolio", "queue", "random-1"])
def test_each_unknown_and_row_may_have_its_own_units(name):
    problem, rng = PROGRAMS[name](), np.random.default_rng(0)
    saddle = saddle_of(problem)
    columns, rows = sp.diags_array(10 ** rng.uniform(-6, 9, len(saddle.c))), 10 ** rng.uniform(-4, 4, len(saddle.b))
    rows[saddle.zero + saddle.nonneg :] = 1e3
    curvature = None if saddle.P is None else columns @ saddle.P @ columns
    scaled = replace(
        saddle, c=columns @ saddle.c, P=curvature, A=sp.diags_array(rows) @ saddle.A @ columns, b=rows * saddle.b
    )
    outcome = solve(scaled, max_iters=1000)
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
    outcome = solve(saddle := saddle_of(problem))
    ray, slack = outcome.x, -(saddle.A @ outcome.x) / np.abs(outcome.x).max()
    linear, cone = np.split(slack[saddle.zero :], [saddle.nonneg])
    assert outcome.status == "unbounded"
    assert saddle.c @ ray < 0
    assert np.abs(slack[: saddle.zero]).max() < 1e-7
    assert (linear > -1e-7).all()
    assert norm == 1 or cone[0] > np.linalg.norm(cone[1:]) - 1e-7


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_an_infeasible_program_comes_with_its_multipliers(unit):
    """The objective falls without end along the last unknown, which makes no difference."""
    x = cp.Variable(11)
    saddle = saddle_of(cp.Problem(cp.Minimize(x[10]), [cp.sum(x[:10]) == unit, x[:10] <= 0.0999 * unit]))
    outcome = solve(saddle)
    assert outcome.status == "infeasible"
    assert saddle.b @ outcome.y == pytest.approx(-1)
    assert np.abs(saddle.A.T @ outcome.y).max() * unit < 1e-7
    assert (outcome.y[saddle.zero :] >= 0).all()


def test_going_on_to_a_tighter_tolerance_costs_less_than_starting_again():
    saddle = saddle_of(portfolio())
    rough, fresh = solve(saddle, tol=1e-4), solve(saddle, tol=1e-8)
    resumed = solve(saddle, rough, tol=1e-8)
    assert resumed.status == "optimal"
    assert resumed.iterations < fresh.iterations / 2
    np.testing.assert_array_equal(resumed.x, solve(saddle, rough, tol=1e-8).x)


def test_a_start_from_another_problem_leads_to_this_one_s_answer():
    problem = portfolio(1.05 * RETURNS)
    outcome = solve(saddle_of(problem), solve(saddle_of(portfolio())))
    assert outcome.status == "optimal"
    assert outcome.measures["upper_bound"] == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=2e-6)


@pytest.mark.parametrize("build", [portfolio, Instance(0).problem])
def test_a_tolerance_beyond_reach_ends_without_a_limit(build):
    outcome = solve(saddle_of(build()), tol=1e-30)
    assert outcome.status == "optimal_inaccurate"
    assert outcome.measures["upper_bound"] == pytest.approx(build().solve(solver=cp.CLARABEL), rel=1e-5)


def test_the_limit_on_iterations_is_exact():
    outcome = solve(saddle_of(portfolio()), max_iters=7)
    assert (outcome.status, outcome.iterations) == ("user_limit", 7)


def test_the_time_limit_does_not_wait_for_a_factor(monkeypatch):
    released = threading.Event()
    monkeypatch.setattr(settings, "PATIENT_NONZEROS", 0)
    monkeypatch.setattr(factor.qdldl, "Solver", lambda *_, **__: released.wait(60))
    try:
        assert solve(saddle_of(portfolio()), limit=0.2).status == "user_limit"
    finally:
        released.set()


def test_the_best_point_is_no_worse_than_a_feasible_one():
    record = Record(Outcome("user_limit"), tol=1e-6)
    for value, gap, violation in ((1.0, 0.9, 0.0), (2.0, 0.1, 1e-3)):
        record.offer(Outcome("", np.array([value])), Measures(value, 0, gap, violation, 0, value))
    assert record.best("user_limit").x == [1.0]


def test_a_point_that_is_only_low_by_its_violation_is_not_the_best():
    record = Record(Outcome("user_limit"), tol=1e-6)
    for value, gap, violation, merit in ((1.0, 0.9, 1e-7, 2.5), (2.0, 0.1, 0.0, 2.0)):
        record.offer(Outcome("", np.array([value])), Measures(value, 0, gap, violation, 0, merit))
    assert record.best("user_limit").x == [2.0]


@pytest.mark.parametrize("instance", [Instance(seed) for seed in range(0, 240, 23)], ids=str)
def test_worst_cases_can_be_sampled_fully_too(monkeypatch, instance):
    monkeypatch.setattr(state, "favours_factoring", lambda *_: True)
    problem = instance.problem()
    problem.solve(method="spdhg")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(instance.answer, rel=1e-5, abs=1e-10 * instance.scale)
