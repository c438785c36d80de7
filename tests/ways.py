"""The four ways to solve a problem, and what to expect of any of them."""

import cvxpy as cp
import pytest

_NEVER_HANG = {"time_limit": 20}

METHODS = {name: {"method": name} | _NEVER_HANG for name in ("dro", "spdhg", "cutting_plane")}
WAYS = {"plain": {"solver": cp.CLARABEL}} | METHODS


def optimum(objective, constraints=(), solver=cp.CLARABEL):
    """The least value of a program written by hand."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=solver)
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_solves(problem, way, expected):
    problem.solve(**way)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-5)
    if "method" in way:
        assert_bounds_enclose(problem, expected)


def assert_bounds_enclose(problem, truth, rel=3e-6):
    extra, slack = problem.solver_stats.extra_stats, rel * abs(truth)
    assert extra["lower_bound"] - slack <= truth <= extra["upper_bound"] + slack


def spdhg_refuses(problem, way, cause):
    """Whether the way is spdhg. If so, and there is a `cause`, it must refuse the problem and name that."""
    if cause is None or way.get("method") != "spdhg":
        return False
    with pytest.raises(cp.SolverError, match=cause):
        problem.solve(**way)
    return True
