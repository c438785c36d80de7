"""Small models on which a solver's own word is easily wrong."""

import pickle
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.boxes import BallOnBox, mean_under
from tests.reference import ROOT, Set
from tests.ways import WAYS, assert_solves, conic_dual, optimum, ways


@pytest.mark.parametrize("unit", [1e8, 1e9])
def test_a_newsvendor_in_huge_units(judged, unit):
    finite, order, rows = Set(np.arange(11.0), np.array([3.0, 4, 6, 8]), 0.5), cp.Variable(), []
    expected = optimum(finite.dual(cp.maximum(order - finite.points, 4 * (finite.points - order)), rows), rows)
    demand = dro.RandomVariable(unit * finite.points)
    ball = dro.WassersteinSet(demand, unit * finite.samples, unit * finite.radius)
    cost = dro.max_expectation(cp.maximum(order - demand, 4 * (demand - order)), ball)
    assert_solves(cp.Problem(cp.Minimize(cost)), judged, unit * expected)


@pytest.mark.parametrize("dollars", [1e8, 1e10])
@ways("dro")
def test_a_cvar_is_proportional_to_the_budget(way, dollars):
    ball, x = BallOnBox(np.random.default_rng(0).normal(0, 0.02, (15, 4)), 0.002, lower=-1), cp.Variable(4, nonneg=True)
    per_dollar = optimum(cp.sum_largest(-ball.samples @ x, 3) / 3 + 0.002 / 0.2 * cp.norm(x), [cp.sum(x) == 1])
    xi, ambiguity = ball.build()
    problem = cp.Problem(cp.Minimize(dro.max_cvar(-(xi @ x), ambiguity, 0.8)), [cp.sum(x) == dollars])
    assert_solves(problem, way, dollars * per_dollar)


@conic_dual
def test_a_classifier_with_one_column_in_dollars(way):
    rng, w, rows = np.random.default_rng(0), cp.Variable(3), []
    features = np.column_stack([rng.lognormal(11, 0.6, 40), rng.uniform(0, 0.6, 40), np.ones(40)])
    signed = np.where(features[:, [1]] < rng.normal(0.3, 0.05, (40, 1)), features, -features)
    ball = BallOnBox(signed, 0.005, lower=signed.min(0), upper=signed.max(0))
    # Moving along the dollars is too dear to matter, so by hand they are a fixed offset of each sample.
    rest = BallOnBox(signed[:, 1:], 0.005, lower=ball.lower[1:], upper=ball.upper[1:])
    expected = optimum(rest.dual_of_pieces([(-w[1:], 1 - signed[:, 0] / 1e5 * w[0]), (0 * w[1:], 0)], rows), rows)
    xi, ambiguity = ball.build()
    assert_solves(cp.Problem(cp.Minimize(dro.max_expectation(cp.pos(1 - xi @ w), ambiguity))), way, expected)


@pytest.mark.parametrize("offset", [1e4, 1e6])
@ways("spdhg", "cutting_plane")  # dro takes the first
def test_a_column_far_from_zero_takes_the_whole_budget(way, offset):
    days = np.arange(60.0)
    table = np.column_stack([np.random.default_rng(0).normal(0, 0.01, (60, 3)), offset + days])
    xi, x = dro.RandomVariable(table), cp.Variable(4, nonneg=True)
    risk = dro.max_cvar(-(xi @ x), dro.WassersteinSet(xi, table, 0.001), 0.9)
    expected = -offset - days[:6].mean() + 0.001 / 0.1  # but for the other columns' slight share in a distance
    assert_solves(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]), way, expected, may_hand_over=way is WAYS["spdhg"])
    np.testing.assert_allclose(x.value, [0, 0, 0, 1], atol=1e-5)


@pytest.mark.parametrize("order", [3, 10])
@ways("spdhg", "cutting_plane")  # dro takes the first
def test_a_ball_of_high_order_moves_each_sample_by_the_radius(way, order):
    ball, x = BallOnBox([2.0, 4, 27, 64, 81], 0.25, order=order, lower=0, upper=100), cp.Variable(1)
    xi, ambiguity = ball.build()
    risk = dro.max_expectation(cp.sum(cp.abs(xi - x)), ambiguity)
    assert_solves(cp.Problem(cp.Minimize(risk)), way, np.abs(ball.samples - 27).mean() + 0.25)
    ball.assert_contains(risk.distribution)
    assert mean_under(risk.distribution, lambda xi: cp.sum(cp.abs(xi - x))) == pytest.approx(risk.value, rel=1e-5)


@pytest.mark.parametrize("share", [0.05, 0.9, 1.1])
@conic_dual
def test_long_and_short_is_unbounded_until_the_radius_outweighs_the_spread_of_the_means(way, share):
    returns, x = np.random.default_rng(0).normal(0.001, 0.02, (250, 10)), cp.Variable(10)
    means = returns.mean(0)
    spread = np.linalg.norm(means - means.mean())
    xi, ambiguity = BallOnBox(returns, share * spread).build()
    problem = cp.Problem(cp.Maximize(dro.min_expectation(xi @ x, ambiguity)), [cp.sum(x) == 1])
    if share < 1:
        assert (problem.solve(**way), problem.status) == (np.inf, cp.UNBOUNDED)
    else:
        assert_solves(problem, way, means.mean() - spread * np.sqrt((share**2 - 1) / 10))


def test_the_domain_of_a_logarithm_that_does_not_bind(way):
    """Kelly's bets on a race, of which the winner is uncertain."""
    rng, stakes, rows = np.random.default_rng(8), cp.Variable(13, nonneg=True), []
    chances = rng.dirichlet(np.full(12, 3))
    payout = np.column_stack([np.diag(rng.uniform(0.8, 1.25, 12) / chances), np.ones(12)])  # the last is cash
    race = Set(np.eye(12), np.eye(12), 0.02, norm=1, weights=rng.multinomial(2000, chances))
    expected = -optimum(race.dual(-cp.log(payout @ stakes), rows), [*rows, cp.sum(stakes) == 1])
    winner = dro.RandomVariable(race.points)
    ball = dro.WassersteinSet(winner, race.samples, 0.02, norm=1, weights=race.weights)
    growth = dro.min_expectation(cp.log(winner @ (payout @ stakes)), ball)
    assert_solves(cp.Problem(cp.Maximize(growth), [cp.sum(stakes) == 1]), way, expected)


def run_afresh(script, given=b""):
    done = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


SEND = """
import pickle, sys, cvxpy as cp, cvxdro as dro
x, y, xi = cp.Variable(), cp.Variable(), dro.RandomVariable(range(11))
risk = dro.max_expectation(cp.abs(x - xi) + cp.abs(y - 2 * xi), dro.WassersteinSet(xi, [2, 5, 8], 0.5))
pickle.dump(cp.Problem(cp.Minimize(risk), [x + y <= 20]), sys.stdout.buffer)
"""
RECEIVE = """
import pickle, sys
problem, way = pickle.load(sys.stdin.buffer), {way}
pickle.dump(problem.solve(**way), sys.stdout.buffer)
"""


@pytest.fixture(scope="module")
def sent():
    return run_afresh(SEND)


@conic_dual
def test_a_model_keeps_its_variables_apart_from_those_of_a_new_process(way, sent):
    """CVXPY numbers its variables from the start in each process, so both must be new for the numbers to clash."""
    assert pickle.loads(run_afresh(RECEIVE.format(way=way), sent)) == pytest.approx(3 * (2 + 0.5), rel=1e-5)


def test_highs_still_takes_any_number_of_threads_after_our_methods():
    script = """
import cvxpy as cp, cvxdro as dro
xi, x = dro.RandomVariable(range(11)), cp.Variable()
problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi), dro.MomentSet(xi, [dro.E(xi) == 3]))))
for method in ("spdhg", "cutting_plane", "dro"):
    problem.solve(method=method)
print(cp.Problem(cp.Maximize(x), [x <= 4]).solve(solver="HIGHS", threads=3), problem.solve(method="cutting_plane"))
"""
    assert list(map(float, run_afresh(script).split())) == pytest.approx([4, 3])


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
def test_a_perfect_hedge_has_a_mean_square_of_zero(judged, unit):
    days = unit * np.array([[1.0, -2.0, 0.3, 0.5], [-0.7, 0.4, 1.1, -0.9]])
    xi, weights = dro.RandomVariable(np.vstack([days, 2 * days + unit])), cp.Variable(4, nonneg=True)
    risk = dro.max_expectation(cp.square(xi @ weights), dro.WassersteinSet(xi, days, 0))
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])
    problem.solve(**judged)
    assert problem.status == cp.OPTIMAL
    assert days @ weights.value == pytest.approx([0, 0], abs=1e-5 * unit)
    assert weights.value.sum() == pytest.approx(1)


def test_a_squared_distance_in_map_coordinates(judged):
    """The points lie within kilometres of each other, and thousands of kilometres from the origin."""
    near, x, rows = np.random.default_rng(14).uniform(-1, 1, (200, 2)), cp.Variable(2), []
    squares = cp.sum_squares(x) - 2 * near @ x + (near**2).sum(1)
    risk = Set(near, near[:10], 0.3).dual(squares, rows)
    expected = optimum(cp.norm1(x - [3, 2]), [*rows, risk <= 2.5])
    origin = np.array([4.5e5, 5.4e6])
    xi = dro.RandomVariable(origin + 1e3 * near)
    risk = dro.max_expectation(cp.sum_squares(x - xi), dro.WassersteinSet(xi, origin + 1e3 * near[:10], 300))
    problem = cp.Problem(cp.Minimize(cp.norm1(x - origin - [3e3, 2e3])), [risk <= 2.5e6])
    assert_solves(problem, judged, 1e3 * expected, may_hand_over=judged is WAYS["spdhg"])
