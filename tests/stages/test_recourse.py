"""Second stages, against extensive forms written by hand."""

import copy
import itertools
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize

import cvxdro as dro
from benchmarks.stages import Network
from tests.conftest import THOROUGH
from tests.reference import Set
from tests.ways import METHODS, WAYS, assert_solves, conic_dual, optimum, spdhg_refuses, ways

_rng = np.random.default_rng(3)
SAMPLES = _rng.uniform(1, 3, (4, 2))
POINTS = np.vstack([SAMPLES, _rng.uniform(0.5, 4, (10, 2))])

# Each gives a cost and constraints, from the first stage x, the second stage y and the outcome.
STAGES = {
    "right-hand side": lambda x, y, xi: ([3, 5] @ y, [y >= 0, x + y >= xi]),
    "costs": lambda x, y, xi: (2 * xi @ y, [y >= 0, cp.sum(x + y) >= 4, y[0] <= 1]),
    "second stage's matrix": lambda x, y, xi: (4 * cp.sum(y), [y >= 0, xi @ y + cp.sum(x) >= 5]),
    "first stage's matrix": lambda x, y, xi: (3 * cp.sum(y), [y >= 0, cp.multiply(xi, x) + y >= 4]),
    "piecewise linear": lambda x, y, xi: (cp.norm1(y) + 4 * cp.max(cp.pos(xi - x - y)), [cp.abs(y) <= 1]),
    "not always feasible": lambda x, y, xi: (0.2 * cp.sum(y), [y >= 0, y <= 1, x + y >= xi]),
    "equalities": lambda x, y, xi: (cp.abs(y[0]) + 3 * y[1], [y[1] >= 0, cp.sum(x + y) == cp.sum(xi), y[0] <= 0]),
    "convex in the first stage": lambda x, y, xi: (3 * cp.sum(y), [y >= cp.abs(x - xi)]),
    "convex in the outcome": lambda x, y, xi: ([3, 5] @ y, [y >= 0, x + y >= cp.maximum(xi, 2 * xi - 3)]),
    "quadratic": lambda x, y, xi: (cp.sum_squares(y), [x + y >= xi]),
    "cone": lambda x, y, xi: (3 * cp.norm(y), [x + y >= xi]),
    "cone, not always feasible": lambda x, y, xi: (0.3 * cp.sum(cp.pos(y)), [x + y >= xi, cp.norm(y) <= 1]),
}


def stated(stage, x, xi):
    y = cp.Variable(2)
    cost, constraints = stage(x, y, xi)
    return dro.recourse(cp.Problem(cp.Minimize(cost), constraints), [y])


def extensive(stage, x, constraints):
    """The cost at each point. The constraints are appended."""
    copies, costs = [stage(x, cp.Variable(2), point) for point in POINTS], cp.Variable(len(POINTS))
    constraints += [cp.hstack([cost for cost, _ in copies]) <= costs, *(each for _, own in copies for each in own)]
    return costs


def both(name, x):
    """The problem, and its value by hand."""
    xi, constraints = dro.RandomVariable(POINTS), [x >= 0]
    risk = dro.max_expectation(stated(STAGES[name], x, xi), dro.WassersteinSet(xi, SAMPLES, 0.3))
    dual = Set(POINTS, SAMPLES, 0.3).dual(extensive(STAGES[name], x, constraints), constraints)
    expected = optimum(cp.sum(x) + dual, constraints, cp.HIGHS if x.attributes["integer"] else cp.CLARABEL)
    x.value = None
    return cp.Problem(cp.Minimize(cp.sum(x) + risk), [x >= 0]), expected


QUICK_STAGES = ("right-hand side", "not always feasible", "equalities", "cone", "cone, not always feasible")


@pytest.mark.parametrize("name", STAGES)
@ways("plain", "cutting_plane")
def test_a_second_stage_as_a_dual_and_as_cuts(name, way):
    problem, expected = both(name, cp.Variable(2))
    assert_solves(problem, way, expected)


@pytest.mark.parametrize("name", STAGES if THOROUGH else QUICK_STAGES)
@ways("dro", "spdhg")
def test_a_second_stage_by_the_other_methods(name, way):
    problem, expected = both(name, cp.Variable(2))
    assert_solves(problem, way, expected)


@pytest.mark.parametrize(("rush", "value"), [(True, 1366.31944), (False, 1447.41266)])
@ways("spdhg", "cutting_plane")  # dro takes the second
def test_the_known_network(way, rush, value):
    assert_solves(Network(points=200, has_rush_orders=rush).as_stated(), way, value)


def test_the_known_network_on_a_box_is_exact_and_a_rule_costs_more():
    network = Network(4, 20, 10, None)
    assert_solves(network.as_stated(), METHODS["dro"], 781.021592)
    assert network.as_stated(by_rule=True).solve(method="dro") > 781.03


@pytest.mark.parametrize("name", ["right-hand side", "not always feasible"])
def test_an_integer_first_stage(name, way):
    problem, expected = both(name, cp.Variable(2, integer=True))
    if not spdhg_refuses(problem, way, "integer"):
        assert_solves(problem, way if "method" in way else {"solver": cp.HIGHS}, expected)


def test_a_gain_a_cvar_and_a_constraint(way):
    xi, x, sold, t = dro.RandomVariable(POINTS), cp.Variable(2, nonneg=True), cp.Variable(2), cp.Variable()
    sales = dro.recourse(cp.Problem(cp.Maximize([3, 2] @ sold), [sold <= x, sold <= xi]), [sold])
    ball, constraints = dro.WassersteinSet(xi, SAMPLES, 0.3), []
    gain, tail = dro.min_expectation(sales - cp.sum(x), ball), dro.max_cvar(cp.sum(x) - sales, ball, 0.7)
    losses = cp.sum(x) - cp.hstack([[3, 2] @ cp.minimum(x, point) for point in POINTS])
    mean, excess = (Set(POINTS, SAMPLES, 0.3).dual(each, constraints) for each in (losses, cp.pos(losses - t)))
    free = optimum(mean, constraints)
    limit = optimum(t + excess / 0.3, constraints) + 0.02
    expected = optimum(mean, [*constraints, t + excess / 0.3 <= limit])
    assert expected > free + 1e-3
    assert_solves(cp.Problem(cp.Maximize(gain), [tail <= limit]), way, -expected)


SETS = {
    "kl": lambda xi: dro.DivergenceSet(xi, SAMPLES, 0.1),
    "tv": lambda xi: dro.DivergenceSet(xi, SAMPLES, 0.1, divergence="tv"),
    "delage_ye": lambda xi: dro.MomentSet.delage_ye(xi, SAMPLES, 0.1, 1.5),
    "mixed": lambda xi: dro.MomentSet.from_samples(xi, SAMPLES, 0.1, 0.4) & dro.WassersteinSet(xi, SAMPLES, 0.5),
    "order inf": lambda xi: dro.WassersteinSet(xi, SAMPLES, 0.9, order=np.inf),
}
CLOSED_FORMS = ("right-hand side", "not always feasible")
QUICK_SETS = list(zip(SETS, itertools.cycle(CLOSED_FORMS)))


@pytest.mark.parametrize(("kind", "name"), list(itertools.product(SETS, CLOSED_FORMS)) if THOROUGH else QUICK_SETS)
def test_any_set(kind, name, way):
    """Both of these stages have a closed form."""
    xi, x = dro.RandomVariable(POINTS), cp.Variable(2, nonneg=True)
    prices, limits = ([3, 5], []) if name == "right-hand side" else ([0.2, 0.2], [x >= POINTS.max(0) - 1])
    expected = optimum(cp.sum(x) + dro.max_expectation(prices @ cp.pos(xi - x), SETS[kind](xi)), limits)
    risk = dro.max_expectation(stated(STAGES[name], x, xi), SETS[kind](xi))
    assert_solves(
        cp.Problem(cp.Minimize(cp.sum(x) + risk)),
        way,
        expected,
        may_hand_over=kind == "delage_ye" and way is WAYS["spdhg"],
    )


def test_parameters_in_the_stage(way):
    xi, x, price, cap = (
        dro.RandomVariable(POINTS),
        cp.Variable(2, nonneg=True),
        cp.Parameter(nonneg=True),
        cp.Parameter(),
    )

    def stage(x, y, xi):
        return price * cp.sum(y), [y >= 0, y <= cap, x + y >= xi]

    risk = dro.max_expectation(stated(stage, x, xi), dro.WassersteinSet(xi, SAMPLES, 0.3))
    problem = cp.Problem(cp.Minimize(cp.sum(x) + risk))
    for price.value, cap.value in [(2, 10), (0.5, 10), (0.5, 1)]:
        constraints = []
        dual = Set(POINTS, SAMPLES, 0.3).dual(extensive(stage, x, constraints), constraints)
        assert_solves(problem, way, optimum(cp.sum(x) + dual, constraints))


def test_partial_optimize_means_the_same(way):
    xi, x, y = dro.RandomVariable(POINTS), cp.Variable(2, nonneg=True), cp.Variable(2)
    later = partial_optimize(cp.Problem(cp.Minimize([3, 5] @ y), [y >= 0, x + y >= xi]), [y])
    risk = dro.max_expectation(later, dro.WassersteinSet(xi, SAMPLES, 0.3))
    assert_solves(cp.Problem(cp.Minimize(cp.sum(x) + risk)), way, both("right-hand side", cp.Variable(2))[1])


def test_decide():
    xi, x, y = dro.RandomVariable(POINTS), cp.Variable(2), cp.Variable(2)
    later = dro.recourse(cp.Problem(cp.Minimize([3, 5] @ y), [y >= 0, y <= 2, x + y >= xi]), [y])
    with pytest.raises(ValueError, match="no value yet"):
        later.decide(POINTS)
    x.value = np.ones(2)
    values, costs = later.decide([[2, 0], [1.5, 3], [9, 0]])
    np.testing.assert_allclose(values[y], [[1, 0], [0.5, 2], [np.nan, np.nan]], atol=1e-9)
    np.testing.assert_allclose(costs, [3, 11.5, np.inf])


def test_outcomes_are_blamed_for_infeasibility(judged):
    xi, x = dro.RandomVariable(POINTS), cp.Variable(2)
    risk = dro.max_expectation(stated(STAGES["not always feasible"], x, xi), dro.WassersteinSet(xi, SAMPLES, 0.3))
    problem = cp.Problem(cp.Minimize(cp.sum(x) + risk), [x <= [2, 9]])
    problem.solve(**judged)
    assert problem.status == cp.INFEASIBLE
    blamed = problem.solver_stats.extra_stats["infeasible_outcomes"]
    assert len(blamed)
    assert (blamed[:, 0] > 3).all()
    problem.solve(solver=cp.CLARABEL)
    assert problem.status == cp.INFEASIBLE


def test_refusals(way):
    xi, x, y = dro.RandomVariable(POINTS), cp.Variable(2), cp.Variable(2)
    ball, whole = dro.WassersteinSet(xi, SAMPLES, 0.3), cp.Variable(2, integer=True)

    def solve(cost, constraints, own, outside=()):
        later = dro.recourse(cp.Problem(cp.Minimize(cost), constraints), [own])
        cp.Problem(cp.Minimize(dro.max_expectation(later, ball)), [cp.abs(x) <= 1, *outside]).solve(**way)

    with pytest.raises(ValueError, match="integer"):
        solve(cp.sum(whole), [whole >= xi - x], whole)
    with pytest.raises(ValueError, match="unbounded"):
        solve(-cp.sum(y), [y >= xi - x], y)
    with pytest.raises(ValueError, match="unbounded"):
        solve((xi - 1) @ y, [y >= x], y)
    with pytest.raises(ValueError, match="also used outside"):
        solve(cp.sum(y), [y >= xi - x], y, [y <= 5])
    assert x.value is None


def test_another_continuous_support_gives_a_lower_bound_that_says_so():
    xi, x = dro.RandomVariable(dro.Box(0, [4, 4])), cp.Variable(2, nonneg=True)
    ball = dro.WassersteinSet(xi, SAMPLES, 0.3, order=2)
    problem = cp.Problem(cp.Minimize(cp.sum(x) + dro.max_expectation(stated(STAGES["right-hand side"], x, xi), ball)))
    with pytest.warns(UserWarning, match="lower bound"):
        problem.solve(method="dro")
    exact = optimum(cp.sum(x) + dro.max_expectation([3, 5] @ cp.pos(xi - x), ball))
    assert 0.98 * exact <= problem.value <= exact * (1 + 1e-6)


def test_a_stage_without_a_worst_case_says_where_it_belongs():
    x = cp.Variable(2)
    with pytest.raises((ValueError, TypeError), match="max_expectation"):
        cp.Problem(cp.Minimize(stated(STAGES["cone"], x, dro.RandomVariable(POINTS)))).solve()


@conic_dual
def test_a_stage_without_xi_is_an_ordinary_function(way):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + stated(STAGES["right-hand side"], x, np.array([4, 1]))))
    assert problem.solve(**way) == pytest.approx(1.5**2 + 3 * 2.5 + 1, rel=1e-5)


def test_an_executor_gets_work_and_changes_nothing():
    class Counting(ThreadPoolExecutor):
        def submit(self, function, *args):
            calls.append(function)
            return super().submit(pickle.loads(pickle.dumps(function)), *pickle.loads(pickle.dumps(args)))

    calls, network = [], Network(points=600)
    alone = network.as_stated().solve(method="dro")
    with Counting(2) as executor:
        assert network.as_stated().solve(method="dro", executor=executor) == pytest.approx(alone, rel=2e-6)
    assert calls


def test_an_executor_without_a_second_stage_is_refused():
    xi = dro.RandomVariable(POINTS)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(xi - cp.Variable(2)), dro.MomentSet(xi, []))))
    with ThreadPoolExecutor(1) as executor, pytest.raises(ValueError, match="executor"):
        problem.solve(method="dro", executor=executor)


def test_a_solved_problem_can_be_copied(judged):
    problem, expected = both("not always feasible", cp.Variable(2))
    problem.solve(**judged)
    for other in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        assert_solves(other, judged, expected)


def test_a_time_limit_ends_a_long_solve():
    problem = Network(30, 100, 30, 20_000).as_stated()
    with pytest.warns(UserWarning, match="limit"):
        problem.solve(method="dro", time_limit=0.3)
    assert problem.status == cp.USER_LIMIT


def test_progress_is_shown(capsys):
    Network(points=200).as_stated().solve(method="dro", verbose=True)
    assert len(re.findall(r"(?m)^\s*\d+\s.*\de[+-]\d\d", capsys.readouterr().out)) > 3


def test_ctrl_c_among_the_second_stages_leaves_the_problem_usable():
    class Interrupted(ThreadPoolExecutor):
        def submit(self, function, *args):
            raise KeyboardInterrupt

    problem = Network(points=2000).as_stated()
    with Interrupted(2) as executor, pytest.raises(KeyboardInterrupt):
        problem.solve(method="dro", executor=executor)
    assert all(variable.value is None for variable in problem.variables())
    assert_solves(problem, METHODS["dro"], 1384.54529)


@pytest.mark.parametrize("has_few_vertices", [True, False])
@pytest.mark.parametrize("name", ["right-hand side", "convex in the first stage", "convex in the outcome"])
def test_a_box_equals_the_grid_of_its_sides_and_the_samples(name, has_few_vertices, monkeypatch):
    if not has_few_vertices:
        monkeypatch.setattr("cvxdro._supports.search.vertex_proofs._FEW_IF_QUICK", 0)
        monkeypatch.setattr("cvxdro._supports.search.vertex_proofs._FEW", 0)
    grid = np.array(list(itertools.product(*np.vstack([SAMPLES, [0.5, 0.5], [4, 4]]).T)))
    x, xi = cp.Variable(2, nonneg=True), dro.RandomVariable(dro.Box(0.5, [4, 4]))
    copies, costs = [STAGES[name](x, cp.Variable(2), point) for point in grid], cp.Variable(len(grid))
    constraints = [cp.hstack([cost for cost, _ in copies]) <= costs, *(each for _, own in copies for each in own)]
    expected = optimum(cp.sum(x) + Set(grid, SAMPLES, 0.3, norm=1).dual(costs, constraints), constraints)
    risk = dro.max_expectation(stated(STAGES[name], x, xi), dro.WassersteinSet(xi, SAMPLES, 0.3, norm=1))
    problem = cp.Problem(cp.Minimize(cp.sum(x) + risk))
    assert problem.solve(method="dro") == pytest.approx(expected, rel=1e-5)
    assert problem.status == cp.OPTIMAL


def test_a_stage_that_is_not_convex_in_the_outcome_is_only_searched():
    xi, y = dro.RandomVariable(dro.Box(0, 4)), cp.Variable(nonneg=True)
    later = dro.recourse(cp.Problem(cp.Minimize(y), [y >= 2 - cp.abs(xi - 1.7)]), [y])
    problem = cp.Problem(cp.Minimize(dro.max_expectation(later, dro.WassersteinSet(xi, [0.5], 3, norm=1))))
    with pytest.warns(UserWarning, match="lower bound"):
        assert problem.solve(method="dro") <= 2 + 1e-6
