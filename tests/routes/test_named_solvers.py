"""What another solver's branch and bound has proved, and the options that reach it."""

import warnings
from itertools import product

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._solve import named_solver


def knapsack():
    """Values nearly proportional to the sizes, so that many packings are nearly the best. It lists them all."""
    random = np.random.default_rng(4)
    sizes = random.integers(50, 1000, (3, 14))
    values = sizes.mean(0) + random.normal(size=(2, 14)) * 10
    xi, x, room = dro.RandomVariable(values), cp.Variable(14, boolean=True), sizes.sum(1) / 2
    packings = np.array(list(product([0, 1], repeat=14)))
    truth = (-packings @ values.T).max(1)[(packings @ sizes.T <= room).all(1)].min()
    return cp.Problem(cp.Minimize(dro.max_expectation(-xi @ x, dro.MomentSet(xi, []))), [sizes @ x <= room]), truth


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "SCIPY", "solver_options": {"scipy_options": {"mip_rel_gap": 0.2}}},
        {"solver": "HIGHS", "solver_options": {"highs_options": {"mip_rel_gap": 0.2}}},
        {"solver_options": {"mip_max_nodes": 1}},
    ],
    ids=["loose SciPy", "loose HiGHS", "one node"],
)
def test_an_unfinished_search_keeps_its_own_bound(options):
    problem, truth = knapsack()
    with warnings.catch_warnings(action="ignore"):
        problem.solve(method="dro", **options)
    extra = problem.solver_stats.extra_stats
    assert 1.3 * truth < extra["lower_bound"] <= truth + 1e-6
    assert extra["upper_bound"] >= truth - 1e-6
    assert problem.status != cp.OPTIMAL or problem.value == pytest.approx(truth, rel=1e-6)


@pytest.mark.parametrize(
    ("solver", "group", "name"), [("SCIP", "scip_params", "limits/time"), ("GUROBI", None, "TimeLimit")]
)
def test_a_solver_that_is_merely_installed_gets_the_time_limit(monkeypatch, solver, group, name):
    class Called(Exception):
        pass

    def solve_aside(problem, chosen, options, verbose):
        raise Called(chosen, options)

    installed = cp.installed_solvers()
    monkeypatch.setattr(
        cp, "installed_solvers", lambda: [solver] + [s for s in installed if s in ("CLARABEL", "HIGHS")]
    )
    monkeypatch.setattr(named_solver, "solve_aside", solve_aside)
    x = cp.Variable(2, integer=True)
    with pytest.raises(Called) as called:
        cp.Problem(cp.Minimize(cp.norm(x - 0.4))).solve(method="dro", time_limit=50)
    chosen, options = called.value.args
    assert chosen == solver
    assert 0 < options.get(group, options)[name] <= 50
