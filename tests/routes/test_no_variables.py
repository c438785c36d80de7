"""A worst case with no variables is still a worst case, with a status and bounds."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._solvers import inner


def heuristic():
    """The chance of a step, which a search of the box may miss. Moving the sample at 0.5 up to 1 makes it 0.6."""
    xi = dro.RandomVariable(dro.Box(-2, np.full(2, 2)))
    ball = dro.WassersteinSet(xi, [[0.5, 0], [1.5, 0]], 0.05)
    return dro.max_expectation(xi.apply(lambda points: points[:, 0] >= 1), ball)


def test_a_heuristic_value_is_only_a_lower_bound():
    problem = cp.Problem(cp.Minimize(heuristic()))
    with pytest.warns(UserWarning, match="lower bound"):
        problem.solve(method="dro")
    extra = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert 0.5 - 1e-9 <= extra["lower_bound"] <= 0.6 + 1e-9
    assert extra["upper_bound"] == np.inf


def test_it_bounds_nothing_where_a_larger_value_would_help():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x), [heuristic() * x >= 1])
    with pytest.warns(UserWarning, match="lower bound"):
        problem.solve(method="dro")
    extra = problem.solver_stats.extra_stats
    assert (extra["lower_bound"], extra["upper_bound"]) == (-np.inf, np.inf)


def test_an_infinite_one_leaves_no_feasible_point():
    xi, x = dro.RandomVariable(dro.Box(0, np.inf)), cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.abs(x) + dro.max_expectation(xi, dro.MomentSet(xi, []))))
    assert problem.solve(method="dro") == np.inf
    assert problem.status == cp.INFEASIBLE


def test_a_value_that_is_not_proven_is_not_called_optimal(monkeypatch):
    """The true value is 5. The search is made to doubt it."""
    monkeypatch.setattr(inner, "_warn_of_gap", lambda *_: inner.warn("This worst case is only an upper bound."))
    xi = dro.RandomVariable(dro.Box(-9, [9, 9]).grid(19))
    risk = dro.max_expectation(3 * xi[0] + 4 * xi[1], dro.MomentSet(xi, [cp.norm(dro.E(xi)) <= 1]))
    problem = cp.Problem(cp.Minimize(risk))
    with pytest.warns(UserWarning, match="upper bound"):
        problem.solve(method="dro")
    extra = problem.solver_stats.extra_stats
    assert problem.status == cp.OPTIMAL_INACCURATE
    assert extra["lower_bound"] <= 5 <= extra["upper_bound"]
