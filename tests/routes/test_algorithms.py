"""The statistics and the log say which algorithms ran."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._solve import refinements
from tests import models

RETURNS = np.random.default_rng(0).normal(0.001, 0.02, (400, 4))


def cvar(ambiguity_of, support=None, *constraints_of):
    xi = dro.RandomVariable(dro.Box(-np.inf, np.full(4, np.inf)) if support is None else support)
    x = cp.Variable(4, nonneg=True)
    rows = [cp.sum(x) == 1, *(constraint_of(x) for constraint_of in constraints_of)]
    return cp.Problem(cp.Minimize(dro.max_cvar(-xi @ x, ambiguity_of(xi), 0.9)), rows)


def ball(xi):
    return dro.WassersteinSet(xi, RETURNS[:30], 0.002)


def ran(problem, **options):
    problem.solve(**options)
    assert problem.status == cp.OPTIMAL
    return problem.solver_stats.solver_name, problem.solver_stats.extra_stats["algorithms"]


@pytest.mark.parametrize("kind", ["tight", "ball", "ball&tight"])
def test_the_papers_portfolio_takes_the_stochastic_iteration_alone(kind):
    for method in ("spdhg", "dro"):
        assert ran(models.portfolio(2000, kind).problem, method=method) == ("SPDHG", ["spdhg"])


def test_row_generation_names_its_master():
    problem = models.portfolio(2000).problem
    assert ran(problem, method="cutting_plane") == ("CUTTING_PLANE", ["cutting_plane", "highs"])
    assert ran(problem, method="cutting_plane", solver="CLARABEL") == ("CUTTING_PLANE", ["cutting_plane", "clarabel"])


@pytest.mark.parametrize("method", ["dro", "spdhg", "cutting_plane"])
def test_a_compact_dual_takes_a_cone_solver_on_every_method(method, capsys):
    assert ran(cvar(ball), method=method, verbose=True) == ("CLARABEL", ["clarabel"])
    assert "Algorithms: clarabel\n" in capsys.readouterr().out


def test_a_semidefinite_cone_is_handed_over_at_once():
    problem = cvar(lambda xi: dro.MomentSet.delage_ye(xi, RETURNS[:60], 0.1, 1.5), RETURNS)
    name, algorithms = ran(problem, method="spdhg")
    assert name == "CUTTING_PLANE"
    assert algorithms[0] == "cutting_plane"


def test_integers_beside_cones_take_the_outer_approximation():
    problem = cvar(ball, None, lambda x: 5 * x == cp.Variable(4, integer=True))
    if {"GUROBI", "MOSEK", "CPLEX", "SCIP", "COPT", "XPRESS"} & set(cp.installed_solvers()):
        pytest.skip("an installed solver takes both")
    assert ran(problem, method="dro") == ("OUTER_APPROXIMATION", ["outer_approximation", "clarabel", "highs"])


def test_refinements_are_named(monkeypatch):
    many = np.random.default_rng(1).normal(0.001, 0.02, (8000, 4))
    reweighted = cvar(lambda xi: dro.DivergenceSet(xi, many, 0.05), many)
    assert ran(reweighted, method="dro")[1][0] == "proximal_bundle"
    monkeypatch.setattr(refinements, "_MANY_NONZEROS", 0)
    assert ran(cvar(lambda xi: dro.WassersteinSet(xi, RETURNS, 0.002)), method="dro")[1][0] == "sample_groups"

    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.inf)), cp.Variable()
    near = dro.WassersteinSet(xi, [0.0, 1.0], 0.1)
    limits = [dro.max_expectation(cp.pos(k * xi - x), near) <= 2 for k in range(1, 15)]
    problem = cp.Problem(cp.Minimize(x), [*limits, x >= 0])
    assert ran(problem, method="dro")[1][0] == "lazy_constraints"
