"""Models whose numbers span many orders of magnitude: very wide supports, and losses that overflow."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro import E
from cvxdro._solvers.cutting_plane import scaled
from cvxdro._solvers.pricer import Pricer
from tests.reference import Set

DEMANDS = np.random.default_rng(0).normal(100, 20, 12).round()
BULK = np.arange(301.0)
WIDTHS = [1e4, 1e6, 1e8, 1e11]
TAILS = {"outlier": lambda far: np.array([far]), "geometric": lambda far: np.geomspace(310, far, 300)}


def two_moments(demand, variance=400):
    return dro.MomentSet(demand, [E(demand) == 100, E(cp.square(demand - 100)) == variance])


def least_cost(ambiguity, **route):
    order, demand = cp.Variable(), ambiguity.xi
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.maximum(3 * (demand - order), order - demand), ambiguity)))
    problem.solve(**route)
    assert problem.status == cp.OPTIMAL
    return problem.value


def least_cost_by_hand(reference):
    order, demand, constraints = cp.Variable(), reference.points, []
    objective = reference.dual(cp.maximum(3 * (demand - order), order - demand), constraints)
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.HIGHS)


@pytest.mark.parametrize("far", WIDTHS)
@pytest.mark.parametrize("two_sided", [False, True])
def test_scarfs_cost_on_a_wide_box(method, far, two_sided):
    demand = dro.RandomVariable(dro.Box(-far * two_sided, far))
    assert least_cost(two_moments(demand), method=method) == pytest.approx(20 * np.sqrt(3), rel=2e-6)


@pytest.mark.parametrize("far", WIDTHS)
def test_the_price_of_a_call_on_a_wide_box(far):
    price = dro.RandomVariable(dro.Box(0, far))
    value = dro.max_expectation(cp.pos(price - 110), two_moments(price)).value
    assert value == pytest.approx((np.hypot(20, 10) - 10) / 2, rel=1e-7)


@pytest.mark.parametrize("far", WIDTHS)
def test_a_mean_alone_sends_mass_to_the_far_end(far):
    price = dro.RandomVariable(dro.Box(0, far))
    value = dro.max_expectation(cp.pos(price - 110), dro.MomentSet(price, [E(price) == 100])).value
    assert value == pytest.approx(100 * (far - 110) / far, rel=1e-7)


@pytest.mark.parametrize("far", WIDTHS)
def test_a_ball_on_a_wide_box_adds_the_steepest_slope_times_the_radius(route, far):
    ball = dro.WassersteinSet(dro.RandomVariable(dro.Box(-far, far)), DEMANDS, 2)
    average = min(np.maximum(3 * (DEMANDS - order), order - DEMANDS).mean() for order in DEMANDS)
    assert least_cost(ball, **route) == pytest.approx(average + 3 * 2, rel=2e-6)


SETS = {
    "moments": (
        lambda xi: dro.MomentSet.from_samples(xi, DEMANDS, 1, 20),
        lambda: Set(BULK).near_moments_of(DEMANDS, 1, 20),
    ),
    "ball": (lambda xi: dro.WassersteinSet(xi, DEMANDS, 2, order=2), lambda: Set(BULK, DEMANDS, 2, order=2)),
    "mixed": (
        lambda xi: dro.WassersteinSet(xi, DEMANDS, 5) & dro.MomentSet.from_samples(xi, DEMANDS, 1, 20),
        lambda: Set(BULK, DEMANDS, 5).near_moments_of(DEMANDS, 1, 20),
    ),
}


@pytest.mark.parametrize(("tail", "far"), [("outlier", 1e4), ("outlier", 1e10), ("geometric", 1e8)])
@pytest.mark.parametrize("kind", SETS)
def test_remote_points_that_cost_too_much_to_use_change_nothing(route, kind, tail, far):
    ours, by_hand = SETS[kind]
    demand = dro.RandomVariable(np.r_[BULK, TAILS[tail](far)])
    assert least_cost(ours(demand), **route) == pytest.approx(least_cost_by_hand(by_hand()), rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("single", ["variance", "radius"])
def test_a_set_of_one_point_among_outliers(route, single, seed):
    rng = np.random.default_rng(seed)
    points = np.r_[rng.uniform(-2, 2, (15, 2)).round(seed), rng.normal(size=(3, 2)) * [[1e4], [1e6], [1e8]]]
    xi, x = dro.RandomVariable(points), cp.Variable()
    alone = (
        dro.WassersteinSet(xi, points[:1], 0)
        if single == "radius"
        else dro.MomentSet.from_samples(xi, points[:1], 0, 0)
    )
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - cp.sum(xi)), alone)))
    assert problem.solve(**route) == pytest.approx(0, abs=1e-6)
    assert x.value == pytest.approx(points[0].sum(), abs=1e-6)


def test_a_smooth_loss_with_a_remote_point_avoids_the_dual():
    demand, x = dro.RandomVariable([80.0, 100.0, 120.0, 1e8]), cp.Variable()
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.huber(x - demand), two_moments(demand))))
    with pytest.warns(UserWarning, match="not piecewise linear.*times as wide.*cutting_plane"):
        dro.reformulate(problem)
    assert problem.solve(method="dro") == pytest.approx(2 * 20 - 1, rel=1e-5)
    assert "times as wide" in problem.solver_stats.extra_stats["reason"]


def test_a_compiled_dual_warns_when_its_scale_is_stale():
    demand, variance = dro.RandomVariable(np.r_[BULK, TAILS["geometric"](1e6)]), cp.Parameter(value=1e7)
    order = cp.Variable()
    risk = dro.max_expectation(cp.abs(demand - order), two_moments(demand, variance))
    problem = cp.Problem(cp.Minimize(risk))
    problem.solve(solver=cp.HIGHS)
    variance.value = 400
    with pytest.warns(UserWarning, match="orders of magnitude.*ignore_dpp"):
        problem.get_problem_data(cp.HIGHS)
    assert problem.solve(solver=cp.HIGHS, ignore_dpp=True) == pytest.approx(20)


def test_a_worst_case_that_misses_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr(scaled, "_MARGIN", 1e-3)
    price = dro.RandomVariable([0.0, 50.0, 100.0, 1e8])
    risk = dro.max_expectation(
        cp.pos(price - 110), dro.WassersteinSet(price, [0.0, 100.0], 5) & dro.MomentSet(price, [E(price) >= 1])
    )
    with pytest.warns(UserWarning, match="only an upper bound"):
        assert risk.value > 5


def utility(aversion):
    """Exponential utility with no bound on the position, and its optimum, which does not depend on the aversion."""
    returns = np.random.default_rng(2).normal(0.002, 0.02, (20, 4))
    support, position = dro.Box(-0.1, np.full(4, 0.1)).sample(150, include=returns), cp.Variable(4)
    losses = cp.Variable(len(support))
    constraints = [cp.exp(-support.points @ position) <= losses]
    by_hand = Set(support.points, returns, 0.002).dual(losses, constraints)
    optimum = cp.Problem(cp.Minimize(by_hand), constraints).solve(solver=cp.CLARABEL)
    xi = dro.RandomVariable(support)
    risk = dro.max_expectation(cp.exp(-aversion * xi @ position), dro.WassersteinSet(xi, returns, 0.002))
    return cp.Problem(cp.Minimize(risk)), optimum


@pytest.mark.parametrize("aversion", [3, 10])
@pytest.mark.parametrize("solver", ["HIGHS", "CLARABEL"])
def test_an_overflowing_loss_does_not_spoil_the_master(solver, aversion):
    problem, optimum = utility(aversion)
    assert problem.solve(method="cutting_plane", solver=solver, max_iters=100) == pytest.approx(optimum, rel=2e-6)
    assert problem.status == cp.OPTIMAL


def test_steep_rows_that_reach_the_master_are_dropped_before_it_is_believed(monkeypatch):
    monkeypatch.setattr(Pricer, "_backtracked", lambda self, rows, held: rows[np.isfinite(rows.constant)])
    problem, optimum = utility(10)
    assert problem.solve(method="cutting_plane") == pytest.approx(optimum, rel=2e-6)
