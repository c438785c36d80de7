"""Limits and interrupts."""

import _thread
import signal

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._conic import highs
from cvxdro._runtime import OutOfTime
from cvxdro._solve.log import Log
from cvxdro._solvers import inner
from tests import models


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
