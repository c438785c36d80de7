"""Second stages whose data is far from any usual size, against closed forms. No guess at a scale may decide them."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._conic import instances, parametric
from cvxdro._expressions import second_stage
from cvxdro._expressions.recourse import stage_of
from cvxdro._runtime import Clock, Effort, OutOfTime
from cvxdro._supports.search import vertex_proofs, vertices


def least(cost, *constraints):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def worst(stage, xi):
    return dro.max_expectation(stage, dro.MomentSet(xi, []))


def assert_optimal(problem, value, method="dro"):
    assert problem.solve(method=method) == pytest.approx(value, rel=1e-5)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.parametrize("method", ["dro", "cutting_plane"])
def test_a_square_in_any_unit(unit, method):
    xi, x, y = dro.RandomVariable(unit * np.array([1.0, 4, 7])), cp.Variable(bounds=[0, 2 * unit]), cp.Variable()
    assert_optimal(least(worst(dro.recourse(least(cp.square(y), y + x >= xi), [y]), xi)), 25 * unit**2, method)


@pytest.mark.parametrize(
    ("cost", "value"), [(cp.square, np.square), (lambda y: y**3, lambda y: y**3), (cp.exp, np.exp)]
)
def test_each_outcome_has_its_own_digits(cost, value):
    outcomes = np.array([0.01, 1, 12] if cost is cp.exp else [1e-3, 1, 1e4])
    xi, y = dro.RandomVariable(outcomes), cp.Variable(nonneg=True)
    costs = dro.recourse(least(cost(y), y >= xi), [y]).decide(outcomes).costs
    np.testing.assert_allclose(costs, value(outcomes), rtol=1e-6)


@pytest.mark.parametrize("cap", [1e12, 1e20, 1e30])
@pytest.mark.parametrize("as_a_budget", [False, True])
def test_a_huge_bound_changes_nothing(cap, as_a_budget):
    xi, x, y = dro.RandomVariable([2.0, 3, 7]), cp.Variable(bounds=[0, 4]), cp.Variable(2, nonneg=True)
    stage = dro.recourse(least([5, 6] @ y, x + cp.sum(y) >= xi, (cp.sum(y) if as_a_budget else y) <= cap), [y])
    for method in ("dro", "cutting_plane"):
        assert_optimal(least(x + worst(stage, xi)), 19, method)


def test_an_outcome_far_beyond_the_support():
    xi, y = dro.RandomVariable(POINTS), cp.Variable(2, bounds=[0, 1e30])
    costs = dro.recourse(least(cp.sum_squares(y), y >= xi), [y]).decide([[-1e12, 5e11], [3e-6, -1e-6]]).costs
    np.testing.assert_allclose(costs, [25e22, 9e-12], rtol=1e-6)


def test_a_distant_bound_that_binds_counts():
    xi, y = dro.RandomVariable([1.0, 2]), cp.Variable()
    costs = dro.recourse(least(-y, y >= xi, y <= 1e12), [y]).decide([1, 2]).costs
    np.testing.assert_allclose(costs, -1e12, rtol=1e-7)


@pytest.mark.parametrize("tiny", [1e-10, 1e-14])
def test_a_tiny_random_yield(tiny):
    xi, x, y = dro.RandomVariable([3, tiny, 1]), cp.Variable(bounds=[0, 1]), cp.Variable(nonneg=True)
    assert_optimal(least(worst(dro.recourse(least(y, xi * y + x >= 3), [y]), xi)), 2 / tiny)


def test_a_remote_outcome_does_not_hide_the_others():
    outcomes = np.array([1.0, 2, 3, 4, 1e13])
    xi, x, y = dro.RandomVariable(outcomes), cp.Variable(), cp.Variable(nonneg=True)
    x.value = 1.5
    costs = dro.recourse(least(2 * y, x + y >= xi), [y]).decide(outcomes).costs
    np.testing.assert_allclose(costs, 2 * np.maximum(outcomes - 1.5, 0), rtol=1e-7, atol=1e-7)


def test_feasibility_follows_a_parameter_that_has_shrunk():
    xi, y, unit = dro.RandomVariable([1.0, 2, 3]), cp.Variable(), cp.Parameter(value=1e9)
    stage = dro.recourse(least(y, y >= unit * xi, y <= 2.5 * unit), [y])
    unit.value = 1.0
    np.testing.assert_allclose(stage.decide([2, 3]).costs, [2, np.inf])


@pytest.mark.parametrize(
    ("write", "is_complete"),
    [
        (lambda y, xi: (cp.sum_squares(y), y >= xi), True),
        (lambda y, xi: (cp.sum(y**4) + cp.sum(cp.exp(y)), y >= xi), True),
        (lambda y, xi: (cp.sum_squares(xi * y), cp.sum(y) == xi), True),
        (lambda y, xi: (cp.lambda_max(cp.diag(y)), y >= xi), True),
        (lambda y, xi: (cp.norm1(y), y[0] - y[1] == xi), True),
        (lambda y, xi: (-cp.sum(cp.log(y)), y <= xi), False),
        (lambda y, xi: (cp.sum(cp.inv_pos(y)), y <= xi), False),
        (lambda y, xi: (cp.sum(y), cp.sum_squares(y) <= xi), False),
        (lambda y, xi: (cp.norm1(y), xi * y >= 1), False),
    ],
)
def test_only_constraints_that_can_fail_need_a_guard(write, is_complete):
    y = cp.Variable(2)
    stage = dro.recourse(least(*write(y, dro.RandomVariable([1.0, 2]))), [y])
    assert stage_of(stage).is_complete() == is_complete


def shortfall(support, cost=cp.sum, capacity=None, limit=None):
    """Stock costs 1 now, and a shortfall 0.5 later. The worst demands are 4 and 3."""
    xi, x, y = dro.RandomVariable(support), cp.Variable(2, nonneg=True), cp.Variable(2, nonneg=True)
    stage = dro.recourse(least(0.5 * cost(y), x + y >= xi, *([y <= capacity] if capacity else [])), [y])
    return least(cp.sum(x) + worst(stage, xi), *([x <= limit] if limit else []))


POINTS, BOX = np.array([[1.0, 1], [4, 3], [2, 2.5]]), dro.Box(1, [4, 3])
MODELS = {
    "linear": (lambda: shortfall(POINTS), 3.5),
    "quadratic": (lambda: shortfall(POINTS, cp.sum_squares), 6),
    "barely bound by a capacity": (lambda: shortfall(POINTS, capacity=3.996), 3.502),
    "barely infeasible": (lambda: shortfall(POINTS, capacity=2, limit=1.996), np.inf),
    "box": (lambda: shortfall(BOX), 3.5),
    "box with a capacity": (lambda: shortfall(BOX, capacity=3.996), 3.502),
}


def _other_cost(units, factor):
    return replace(units, unit=factor * units.unit)


def _other_lengths(units, factor):
    return replace(units, rows=units.rows / factor, columns=factor * units.columns, unit=factor * units.unit)


GUESSES = {
    "the stage's data": (second_stage, "_usual_sizes", np.multiply),
    "the balanced cost": (parametric, "balanced", _other_cost),
    "the balanced lengths": (parametric, "balanced", _other_lengths),
    "the box's coordinates": (vertices, "_usual_sizes", np.multiply),
}


@pytest.mark.parametrize("factor", [1e-4, 1e4])
@pytest.mark.parametrize(
    ("model", "guess"),
    [(model, guess) for model in MODELS for guess in GUESSES if "box" in model or "box" not in guess],
)
def test_a_wrong_guess_makes_nothing_false(model, guess, factor, monkeypatch):
    module, name, distort = GUESSES[guess]
    original = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: distort(original(*args), factor))
    monkeypatch.setattr(vertex_proofs, "_FEW_IF_QUICK", 0)  # branching has tolerances, and enumeration has none
    build, value = MODELS[model]
    problem = build()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        problem.solve(method="cutting_plane", max_iters=30)
    bounds = problem.solver_stats.extra_stats
    assert bounds["lower_bound"] <= value * (1 + 1e-5)
    assert bounds["upper_bound"] >= value * (1 - 1e-5)
    if problem.status not in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        assert problem.value == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_feasibility_that_does_not_depend_on_the_outcome(seed):
    """Only the price is random, so the guard is an ordinary function, whose first tangents are taken very far out."""
    rng = np.random.default_rng(seed)
    yields, needs, stock_costs = rng.uniform(0.3, 1.5, (2, 2)), rng.uniform(1, 2, 2), rng.uniform(0.5, 1, 2)
    xi, x, y = dro.RandomVariable([0.1, 0.2]), cp.Variable(2, bounds=[-2, 2]), cp.Variable(2, bounds=[0, 1.5])
    constraints = [x + yields @ y >= needs]
    expected = least(stock_costs @ x + 0.2 * cp.sum(y), *constraints).solve(solver=cp.HIGHS)
    stage = dro.recourse(least(xi * cp.sum(y), *constraints), [y])
    assert_optimal(least(stock_costs @ x + worst(stage, xi)), expected, "cutting_plane")


def test_branching_proves_a_value_of_zero():
    """Free stock covers every demand. The capacity makes the slopes unbounded, so no vertex is tried."""
    xi, x, y = dro.RandomVariable(BOX), cp.Variable(2, bounds=[0, 9]), cp.Variable(2, bounds=[0, 2])
    problem = least(worst(dro.recourse(least(cp.sum(y), x + y >= xi), [y]), xi))
    assert problem.solve(method="dro") == pytest.approx(0, abs=1e-9)
    assert problem.status == cp.OPTIMAL


@pytest.mark.parametrize("cost", [cp.abs, cp.square])
def test_the_clock_stops_even_one_chunk_of_stages(cost, monkeypatch):
    monkeypatch.setattr(instances, "_UNSTOPPED_SECONDS", 0)
    xi, y = dro.RandomVariable([1.0, 2]), cp.Variable()
    stage = dro.recourse(least(cost(y), y >= xi), [y])
    with Effort(Clock(-10), compiled=False).applied(), pytest.raises(OutOfTime):
        stage.decide([1, 2])


def test_the_advice_for_random_costs_leads_to_an_answer():
    """Any amount can be shipped by either of two routes. The worst prices are the box's highest."""
    box, samples = dro.Box(1, [5, 4]), np.array([[5.0, 4], [2, 3]])

    def problem(support):
        xi, x, y = dro.RandomVariable(support), cp.Variable(2), cp.Variable(2, nonneg=True)
        stage = dro.recourse(least(xi @ y, y <= x, cp.sum(y) == 3), [y])
        return least(cp.sum(x) + dro.max_expectation(stage, dro.WassersteinSet(xi, samples, 9, norm=1)))

    with pytest.raises(cp.SolverError, match=r"box\.sample\(500, include=samples\)") as refusal:
        problem(box).solve()
    assert "method=" not in str(refusal.value)
    assert problem(box.sample(500, include=samples)).solve() == pytest.approx(15, rel=1e-5)
    with pytest.warns(UserWarning, match="lower bound"):
        assert problem(box).solve(method="dro") == pytest.approx(15, rel=1e-5)


def test_the_advice_for_a_random_demand_leads_to_an_answer():
    with pytest.raises(cp.SolverError, match='method="dro"'):
        shortfall(BOX).solve()
    assert_optimal(shortfall(BOX), 3.5)
