"""The dual LP against the paper's literal programs, and its size."""

import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import cvxdro as dro
from tests import models
from tests.reference import ROOT


@pytest.mark.parametrize("kind", ["tight", "ball", "ball&tight"], ids=["5.5", "5.10", "5.15"])
def test_equals_the_literal_lp_and_the_inner_maximum(kind):
    reference = models.reference_set(80, kind)
    (usage, limits), count = reference.usage(), len(reference.weights)
    points, levels = np.tile(reference.points, (count, 1)), sp.kron(sp.eye(count), np.ones((80, 1)))
    # One row for each piece, sample and point, over x, tau, the multipliers and the levels.
    rows = sp.vstack(
        [sp.hstack([np.c_[a * points, np.full(len(points), b), -usage], -levels]) for a, b in ((-1, 1), (-6, -4))]
    )
    cost = np.r_[np.zeros(11), limits, reference.weights]
    bounds = [(0, None)] * 10 + [(None, None)] + [(0, None)] * len(limits) + [(None, None)] * count
    literal = linprog(cost, rows, np.zeros(rows.shape[0]), [np.arange(len(cost)) < 10], [1], bounds)

    model = models.portfolio(80, kind)
    assert model.problem.solve(solver=cp.HIGHS) == pytest.approx(literal.fun, rel=1e-7)
    assert dro.reformulate(model.problem).solve(solver=cp.HIGHS) == pytest.approx(literal.fun, rel=1e-7)
    model.x.value, model.tau.value = np.full(10, 0.1), 0.003
    inner = reference.largest_mean(models.portfolio_losses(model, reference.points))
    assert model.risk.value == pytest.approx(inner, rel=1e-8)


def test_the_tree_does_not_grow_with_the_support():
    def nodes(node):
        return 1 + sum(map(nodes, node.args))

    duals = [dro.reformulate(models.portfolio(size, "ball&tight").problem) for size in (100, 1000)]
    small, large = (sum(map(nodes, [dual.objective, *dual.constraints])) for dual in duals)
    assert small == large


def test_the_dual_is_compact():
    data = models.portfolio(2000).problem.get_problem_data(cp.CLARABEL)[0]
    assert data["A"].nnz < 350_000


def test_a_two_sided_bound_has_one_multiplier():
    xi, x = dro.RandomVariable(np.arange(12.0).reshape(6, 2) ** 2), cp.Variable(2)
    bands = dro.MomentSet(xi, [dro.E(xi) >= 20, dro.E(xi) <= 60, dro.E(cp.outer(xi, xi)) <= 9000])
    dual = dro.reformulate(cp.Problem(cp.Minimize(dro.max_expectation(xi @ x, bands))))
    assert sum(variable.size for variable in dual.variables()) == 2 + 5 + 2 + 1  # x, moments, bands' costs, level


def test_reformulate_solves_for_the_users_variables():
    model = models.portfolio(100)
    value = dro.reformulate(model.problem).solve(solver=cp.CLARABEL)
    assert model.risk.value == pytest.approx(value, rel=1e-5)


def test_reformulate_refuses_a_worst_case_on_the_wrong_side():
    with pytest.raises(cp.DCPError):
        dro.reformulate(cp.Problem(cp.Maximize(models.portfolio(60).risk)))


def test_size_limits_warn_refuse_and_can_be_raised(monkeypatch):
    monkeypatch.setattr(dro.limits, "slow_dual_nonzeros", 1000)
    monkeypatch.setattr(dro.limits, "max_dual_nonzeros", 2000)
    model = models.portfolio(200)
    with pytest.raises(cp.SolverError, match=r'too large.*method="spdhg".*max_dual_nonzeros'):
        model.problem.solve()
    dro.limits.max_dual_nonzeros = np.inf
    with pytest.warns(UserWarning, match=r"slow.*spdhg"):
        assert model.problem.solve(solver=cp.HIGHS) == pytest.approx(0.008871487, rel=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_huge_models_are_refused_under_a_memory_cap():
    script = """
import resource, cvxpy as cp, numpy as np, pytest, cvxdro as dro
from tests import models
points = np.random.default_rng(0).normal(size=(500_000, 10))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29,) * 2)
with pytest.raises(cp.SolverError, match="spdhg"):
    models.portfolio(points, "ball&tight", samples=points[:5000] + 1).problem.solve()
with pytest.raises(ValueError, match="too large"):
    models.BOX.grid(100)
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT)
