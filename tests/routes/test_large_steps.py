"""Steps that cannot be interrupted are sized first, and then refused, or run where they can be abandoned."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxdro as dro
from cvxdro import _interrupts
from cvxdro._conic import solvers
from cvxdro._conic.fill import is_fill_below
from cvxdro._problem import ConeProgram, Cones
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._solve import model
from tests import models

BOUNDS = {"lower_bound", "upper_bound", "gap", "algorithms"}


def median(**attributes):
    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.inf)), cp.Variable(**attributes)
    return cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi), dro.WassersteinSet(xi, [1.0, 4, 10], 0.5))))


def test_a_semidefinite_cone_too_large_for_clarabel_is_refused_with_advice_that_works(monkeypatch):
    monkeypatch.setattr(dro.limits, "max_factor_nonzeros", 100)
    X = cp.Variable((6, 6), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(X)), [X[0, 1] == 1])
    with pytest.raises(cp.SolverError, match=r'side 6.*solver="SCS".*max_factor_nonzeros'):
        problem.solve(method="dro")
    assert X.value is None
    assert problem.solve(method="dro", solver="SCS") == pytest.approx(2, rel=1e-5)


def test_the_bound_on_fill_tells_a_chain_from_a_tangle():
    size, random = 4000, np.random.default_rng(0)
    chain = sp.diags_array([1.0, -1.0], offsets=[0, 1], shape=(size, size), format="csr")
    budget = sp.vstack([chain, np.ones((1, size))], format="csr")
    tangle = sp.csr_array((np.ones(4 * size), (np.arange(4 * size) // 4, random.integers(size, size=4 * size))))
    programs = [ConeProgram(np.ones(size), A, np.ones(A.shape[0]), Cones(nonneg=A.shape[0])) for A in (budget, tangle)]
    assert [is_fill_below(program, 1e5) for program in programs] == [True, False]


def test_clarabel_gives_the_same_answer_from_a_process_of_its_own(monkeypatch):
    calls = []
    monkeypatch.setattr(solvers, "_QUICK_FACTOR", 0)
    monkeypatch.setattr(solvers, "in_a_process", lambda *args: calls.append(1) or _interrupts.in_a_process(*args))
    assert median().solve(method="dro") == pytest.approx(3.5, rel=1e-6)
    assert calls


def test_a_process_is_killed_at_the_limit_and_its_death_is_noticed(tmp_path):
    (sleeper := tmp_path / "sleeper.py").write_text("import time; time.sleep(600)")
    (crasher := tmp_path / "crasher.py").write_text("raise SystemExit(3)")
    with pytest.raises(OutOfTime):
        _interrupts.in_a_process(str(sleeper), None, Clock(-10.0))
    assert _interrupts.in_a_process(str(crasher), None, Clock()) is None


def test_the_time_limit_does_not_wait_for_cvxpy_to_compile(monkeypatch):
    released, problem = threading.Event(), median()
    monkeypatch.setattr(model, "ConeForm", lambda *_: released.wait(600))
    try:
        with pytest.warns(UserWarning, match="while it set the problem up"):
            problem.solve(method="dro", time_limit=1e-3)
    finally:
        released.set()
    assert problem.status == cp.USER_LIMIT
    assert set(problem.solver_stats.extra_stats) >= BOUNDS


def test_the_statistics_have_bounds_before_there_is_a_point():
    portfolio, held = models.portfolio(200), cp.Variable(10, boolean=True)
    problem = cp.Problem(
        portfolio.problem.objective, [cp.sum(portfolio.x) == 1, portfolio.x <= held, cp.sum(held) <= 3]
    )
    with pytest.warns(UserWarning, match="found no point"):
        problem.solve(method="cutting_plane", max_iters=1)
    extra = problem.solver_stats.extra_stats
    assert extra["lower_bound"] <= problem.solve(solver=cp.HIGHS) < extra["upper_bound"] == np.inf


def test_a_huge_limit_on_iterations_means_none():
    for method in ("dro", "spdhg", "cutting_plane"):
        assert median().solve(method=method, max_iters=10**10) == pytest.approx(3.5, rel=1e-6)


def restocking(**options):
    """An order of 4 covers the worst outcome at a price of 1, and a rush order costs 3."""
    xi, x, y = dro.RandomVariable(np.linspace(0, 4, 9)), cp.Variable(), cp.Variable(nonneg=True)
    rush = dro.recourse(cp.Problem(cp.Minimize(3 * y), [y >= xi - x]), [y])
    return cp.Problem(cp.Minimize(x + dro.max_expectation(rush, dro.MomentSet(xi, [])))).solve(**options)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="it is about forking")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_was_forked_in_a_solve_or_after_highs_can_solve():
    x = cp.Variable()
    cp.Problem(cp.Minimize(x), [x >= 1]).solve(solver=cp.HIGHS, threads=2)
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    try:
        assert restocking(method="cutting_plane", executor=pool) == pytest.approx(4)
        assert pool.submit(restocking, method="cutting_plane").result(120) == pytest.approx(4)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
