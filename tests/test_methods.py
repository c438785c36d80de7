"""How the iterative methods behave as CVXPY solvers: statuses, statistics, limits and options."""

import _thread
import signal

import cvxpy as cp
import highspy
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._routes.log import Log
from cvxdro._runtime import OutOfTime
from cvxdro._solvers import inner
from cvxdro._solvers.cutting_plane import highs
from tests import models
from tests.catalogue import POINTS, SAMPLES


@pytest.fixture
def small():
    xi = dro.RandomVariable(POINTS)
    return xi, dro.WassersteinSet(xi, SAMPLES, 0.3), cp.Variable(3)


def test_statistics_hold_bounds_residuals_and_history(method):
    problem = models.portfolio().problem
    problem.solve(method=method)
    stats, extra = problem.solver_stats, problem.solver_stats.extra_stats
    assert stats.solver_name == method.upper()
    assert min(stats.solve_time, stats.setup_time, stats.num_iters) > 0
    assert [extra["lower_bound"], extra["upper_bound"]] == pytest.approx([0.008871487] * 2, rel=2e-6)
    assert max(extra["gap"], extra["primal_residual"], extra.get("dual_residual", 0)) <= 1e-6
    assert extra["history"][0]["gap"] > extra["history"][-1]["gap"] == extra["gap"]
    assert extra["history"][-1]["iterations"] == stats.num_iters


def test_bounds_keep_their_meaning_when_maximising(method):
    model = models.portfolio()
    problem = cp.Problem(cp.Maximize(1 - 100 * model.risk), model.problem.constraints)
    problem.solve(method=method)
    extra = problem.solver_stats.extra_stats
    assert [extra["lower_bound"], extra["upper_bound"], problem.value] == pytest.approx([0.1128513] * 3, rel=1e-5)


def test_tol_is_honoured():
    problem, iterations = models.portfolio(2000, "tight").problem, []
    for tol in (1e-2, 1e-9):
        assert problem.solve(method="spdhg", tol=tol) == pytest.approx(0.008548382, rel=max(2 * tol, 1e-7))
        assert problem.solver_stats.extra_stats["gap"] <= tol
        iterations.append(problem.solver_stats.num_iters)
    assert iterations[0] < iterations[1]


def test_a_seed_fixes_the_answer_and_numpy_is_left_alone():
    def weights(**options):
        model = models.portfolio(60_000)
        model.problem.solve(method="spdhg", **options)
        return model.x.value

    state = np.random.get_state()  # noqa: NPY002
    first = weights(seed=3, threads=1)
    np.testing.assert_equal(np.random.get_state(), state)  # noqa: NPY002
    np.testing.assert_array_equal(weights(seed=3, threads=2), first)
    assert not np.array_equal(weights(seed=4), first)


@pytest.mark.parametrize("kind", ["ball", "tight", "ball&tight"])
def test_no_other_solver_takes_part_in_spdhg(monkeypatch, kind):
    monkeypatch.setattr(highspy, "Highs", None)
    monkeypatch.setattr(cp.Problem, "_solve", None)
    model = models.portfolio(2000, kind)
    model.problem.solve(method="spdhg")
    assert model.problem.status == cp.OPTIMAL


def test_the_log_appears_only_when_asked(method, capsys):
    problem = models.portfolio().problem
    problem.solve(method=method)
    assert capsys.readouterr().out == ""
    problem.solve(method=method, verbose=True)
    log = capsys.readouterr().out
    assert all(text in log for text in ("gap", "200 points", "Problem status: optimal", "Optimal value: 8.8714"))


@pytest.mark.parametrize("limit", [{"max_iters": 2}, {"time_limit": 1e-4}])
def test_a_limit_gives_a_warning_and_the_best_point(method, limit):
    model = models.portfolio(2000)
    model.problem.solve(method=method)  # compiles the kernels, which no limit interrupts
    with pytest.warns(UserWarning, match="limit"):
        value = model.problem.solve(method=method, **limit)
    assert model.problem.status == cp.USER_LIMIT
    assert model.problem.solver_stats.num_iters <= limit.get("max_iters", np.inf)
    assert np.isfinite(model.x.value).all()
    assert value >= model.risk.value - 1e-9
    assert model.problem.solve(method=method) == pytest.approx(0.010005973, rel=1e-5)


def test_the_time_limit_covers_the_value_of_a_term_that_does_not_bind(monkeypatch):
    def too_slow(*args):
        remaining.append(args[-1].remaining)
        raise OutOfTime

    model, remaining = models.portfolio(2000), []
    slack = dro.max_expectation(-(model.xi @ model.x) - 0.01, model.ambiguity)
    problem = cp.Problem(cp.Minimize(cp.maximum(model.risk, slack)), model.problem.constraints)
    monkeypatch.setattr(inner, "worst_case", too_slow)
    assert problem.solve(method="spdhg", time_limit=100) == pytest.approx(0.010005973, rel=1e-5)
    assert problem.status == cp.OPTIMAL
    assert 0 < max(remaining) < 100


@pytest.mark.parametrize("max_iters", [1, 5, 20, 100])
def test_the_bounds_hold_at_a_limit(max_iters):
    problem = models.portfolio(2000).problem
    with pytest.warns(UserWarning, match="limit"):
        problem.solve(method="spdhg", max_iters=max_iters)
    extra = problem.solver_stats.extra_stats
    assert extra["lower_bound"] <= 0.010005973 <= extra["upper_bound"]


def test_a_limit_of_the_masters_solver_is_named():
    problem = models.portfolio(2000).problem
    with pytest.warns(UserWarning, match="limit of the master's solver.*solver_options"):
        problem.solve(method="cutting_plane", solver="CLARABEL", solver_options={"max_iter": 1})
    assert problem.status == cp.USER_LIMIT


def test_a_limit_before_the_first_integer_point_leaves_no_point():
    model, held = models.portfolio(2000), cp.Variable(10, boolean=True)
    problem = cp.Problem(model.problem.objective, [cp.sum(model.x) == 1, model.x <= held, cp.sum(held) <= 3])
    with pytest.warns(UserWarning, match="found no point"):
        assert np.isnan(problem.solve(method="cutting_plane", max_iters=1))
    assert (problem.status, held.value) == (cp.USER_LIMIT, None)


@pytest.fixture
def keyboard():
    """A background job starts with Ctrl-C ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_highs_in_the_middle_of_a_master(keyboard, monkeypatch):
    callback, calls = highs._stop_if, []

    def press(*args):
        calls.append(_thread.interrupt_main())
        callback(*args)

    monkeypatch.setattr(highs, "_stop_if", press)
    monkeypatch.setattr(highs, "_LONG_RUN_ROWS", 0)
    problem = models.portfolio(2000).problem
    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="cutting_plane")
    assert 1 <= len(calls) <= 2
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interrupted_solve_leaves_the_problem_usable(method, monkeypatch, keyboard):
    model = models.portfolio(20_000, "ball&tight")
    model.x.value = start = np.full(10, 0.1)
    problem = model.problem
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Log, "round", lambda *_: _thread.interrupt_main())  # Ctrl-C after the first round
        problem.solve(method=method)
    np.testing.assert_array_equal(model.x.value, start)
    assert problem.solve(method=method) == pytest.approx(0.009588452, rel=1e-5)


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


@pytest.mark.parametrize("solver", [cp.SCS, cp.SCIPY, cp.HIGHS])
def test_cutting_plane_uses_the_named_solver(solver):
    problem = models.portfolio(100).problem
    value = problem.solve(method="cutting_plane", solver=solver)
    assert problem.solver_stats.extra_stats["master_solver"] == solver
    assert value == pytest.approx(problem.solve(solver=cp.HIGHS), rel=1e-5)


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


@pytest.mark.parametrize(("count", "expected"), [(40, "cutting_plane"), (200, "spdhg")])
def test_dro_prefers_cutting_planes_for_many_moments_from_few_samples(count, expected):
    points = 0.01 * np.random.default_rng(0).normal(size=(300, 16))
    problem = models.portfolio(points, "tight", samples=points[:count]).problem
    value = problem.solve(method="dro")
    assert problem.solver_stats.extra_stats["method"] == expected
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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "spdhg", "max_iter": 5}, "Did you mean 'max_iters'"),
        ({"method": "dro", "tolerance": 1e-3}, "Did you mean 'tol'"),
        ({"method": "cutting_plane", "timelimit": 5}, "Did you mean 'time_limit'"),
        ({"method": "spdhg", "solver": cp.SCS}, "cutting_plane"),
        ({"method": "spdhg", "tol": -1}, "tol must be"),
        ({"method": "spdhg", "max_iters": 2.5}, "whole number"),
        ({"method": "spdhg", "time_limit": np.nan}, "NaN"),
        ({"method": "cutting_plane", "solver_options": {"nonsense": 1}}, "nonsense"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        models.portfolio(60).problem.solve(**options)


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
