"""Many samples are grouped, and many constraints wait until they are violated. Neither changes the answer."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.boxes import BallOnBox, cvar_under
from tests.ways import algorithms, assert_own_algorithm, assert_solves, conic_dual, crossed, linear_dual, optimum, ways

RETURNS = np.random.default_rng(1).normal([0.03, 0.02, 0.01], [0.09, 0.05, 0.04], (2000, 3)).clip(-0.12, 0.3)
BALLS = {
    "everywhere": BallOnBox(RETURNS, 0.002, weights=1 + np.arange(2000) % 3),
    "a floor in the 1-norm": BallOnBox(RETURNS, 0.015, 1, lower=-0.12),
    "a box that binds in the 2-norm": BallOnBox(RETURNS, 0.012, lower=-0.12, upper=0.3),
}


@pytest.fixture(autouse=True)
def small_counts_as_many(monkeypatch):
    """Models that pass the real threshold would take long to solve by hand."""
    monkeypatch.setattr("cvxdro._solve.refinements._MANY_NONZEROS", 0)


def assert_refined_by(name, problem, way):
    """A plain solve has the whole program from the start."""
    assert "method" not in way or name in algorithms(problem)


@cache
def least_cvar(name):
    x, level, constraints = cp.Variable(3, nonneg=True), cp.Variable(), []
    bound = BALLS[name].dual_of_pieces([(0 * x, level), (-10 * x, -9 * level)], constraints)
    return optimum(1e4 * bound, [*constraints, cp.sum(x) == 1]) / 1e4  # Clarabel is loose on each sample's small share


def solved_cvar(name, way):
    (xi, ambiguity), x = BALLS[name].build(), cp.Variable(3, nonneg=True)
    risk = dro.max_cvar(-(xi @ x), ambiguity, 0.9)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    assert_solves(problem, way, least_cvar(name))
    worst = risk.distribution
    BALLS[name].assert_contains(worst)
    assert cvar_under(worst, -worst.points @ x.value, 0.9) == pytest.approx(risk.value, rel=1e-5)
    return problem


@crossed("name", linear=["a floor in the 1-norm"], conic=["everywhere"])
def test_the_cvar_of_thousands_of_samples(way, name):
    assert_refined_by("sample_groups", solved_cvar(name, way), way)


@ways("plain", "spdhg", "cutting_plane")  # dro takes spdhg
def test_thousands_of_samples_in_a_box_that_binds_generate_rows(way):
    assert_own_algorithm(solved_cvar("a box that binds in the 2-norm", way), way)


@linear_dual
def test_stocks_for_thousands_of_demands(way):
    """Under a small radius some demand can always rise, at the slope of 3."""
    demands, x = np.random.default_rng(2).uniform(1, 9, (3000, 2)), cp.Variable(2)
    xi, ambiguity = BallOnBox(demands, 0.05, 1, lower=0, upper=10).build()
    risk = dro.max_expectation(cp.sum(cp.maximum(x - xi, 3 * (xi - x))), ambiguity)
    short = demands - np.sort(demands, axis=0)[2250]
    problem = cp.Problem(cp.Minimize(risk))
    assert_solves(problem, way, np.maximum(-short, 3 * short).sum(1).mean() + 3 * 0.05)
    assert_refined_by("sample_groups", problem, way)


LOADS = np.random.default_rng(4).normal(1, 0.2, (10, 3))
LINES = np.random.default_rng(5).uniform(0.1, 1, (30, 3))


def line_risks(x):
    xi, ambiguity = BallOnBox(LOADS, 0.02).build()
    return [dro.max_cvar(xi @ cp.multiply(line, x), ambiguity, 0.8) for line in LINES]


def line_risks_by_hand(x):
    slopes = [cp.multiply(line, x) for line in LINES]
    return cp.hstack([cp.sum_largest(LOADS @ slope, 2) / 2 + 0.02 / 0.2 * cp.norm(slope) for slope in slopes])


@conic_dual
def test_dozens_of_cvar_constraints_of_which_few_bind(way):
    x = cp.Variable(3, nonneg=True)
    by_hand, risks = line_risks_by_hand(x), line_risks(x)
    hand_limits, limits = by_hand <= 1, [risk <= 1 for risk in risks]
    expected = -optimum(-cp.sum(x), [hand_limits])
    problem = cp.Problem(cp.Maximize(cp.sum(x)), limits)
    assert_solves(problem, way, expected)
    assert_refined_by("lazy_constraints", problem, way)
    np.testing.assert_allclose([risk.value for risk in risks], by_hand.value, rtol=1e-5)
    np.testing.assert_allclose([limit.dual_value for limit in limits], hand_limits.dual_value, atol=5e-3)


@conic_dual
def test_dozens_of_cvar_constraints_that_cannot_all_hold(way):
    x = cp.Variable(3, nonneg=True)
    most = -optimum(-cp.sum(x), [line_risks_by_hand(x) <= 1])
    problem = cp.Problem(cp.Minimize(x[0]), [cp.sum(x) >= 1.02 * most, *(risk <= 1 for risk in line_risks(x))])
    assert (problem.solve(**way), problem.status) == (np.inf, cp.INFEASIBLE)
    assert_refined_by("lazy_constraints", problem, way)


@conic_dual
def test_dozens_of_cvar_constraints_that_leave_a_ray_open(way):
    x = cp.Variable(3, value=-np.ones(3))
    assert (line_risks_by_hand(x).value < 0).all()
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [risk <= 1 for risk in line_risks(x)])
    assert (problem.solve(**way), problem.status) == (-np.inf, cp.UNBOUNDED)
    assert_refined_by("lazy_constraints", problem, way)
