"""What the iterative methods report: statistics and the log."""

import cvxpy as cp
import pytest

from tests import models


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


def test_the_log_appears_only_when_asked(method, capsys):
    problem = models.portfolio().problem
    problem.solve(method=method)
    assert capsys.readouterr().out == ""
    problem.solve(method=method, verbose=True)
    log = capsys.readouterr().out
    assert all(text in log for text in ("gap", "200 points", "Problem status: optimal", "Optimal value: 8.8714"))
