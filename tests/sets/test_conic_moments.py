"""Moment sets with cones, against known values and closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from benchmarks.sets import DelageYe, portfolio
from cvxdro._conic.solvers import Quickest
from tests.reference import RETURNS
from tests.ways import METHODS, algorithms, assert_solves, conic_dual, crossed, optimum, spdhg_refuses, ways

BOX = dro.Box(RETURNS.min(0), RETURNS.max(0))
EVERYWHERE = dro.Box(-np.inf, np.full(10, np.inf))


def points(count):
    return np.vstack([RETURNS, np.random.default_rng(0).uniform(BOX.lower, BOX.upper, (count - 50, 10))])


def assert_known(support, way, value, may_hand_over=False):
    problem = portfolio(dro.MomentSet.delage_ye(dro.RandomVariable(support), RETURNS, 0.1, 1.5))
    assert_solves(problem, way, value, may_hand_over)
    worst = problem.objective.expr.distribution
    white = np.linalg.solve(np.linalg.cholesky(np.cov(RETURNS.T, bias=True)), (worst.points - RETURNS.mean(0)).T)
    assert np.sum((white @ worst.probabilities) ** 2) <= 0.1 + 1e-6
    assert np.linalg.eigvalsh(white * worst.probabilities @ white.T)[-1] <= 1.5 + 1e-6
    return problem


@conic_dual
@pytest.mark.parametrize(("support", "value"), [(BOX, 0.01380778), (EVERYWHERE, 0.01495903)])
def test_the_set_of_delage_and_ye(support, value, way):
    assert_known(support, way, value)


@ways("plain", "cutting_plane")  # dro takes the second
def test_it_on_a_few_points(way):
    assert_known(points(200), way, 0.00799240)


def test_spdhg_hands_its_semidefinite_cone_to_row_generation():
    problem = assert_known(points(200), METHODS["spdhg"], 0.00799240, may_hand_over=True)
    assert algorithms(problem)[0] == "cutting_plane"


@pytest.mark.parametrize(("count", "value"), [(2000, 0.00898722), (20_000, 0.01104996)])
def test_it_on_many_points(count, value):
    assert_known(points(count), METHODS["dro"], value)


@pytest.mark.parametrize("count", [None, 60])
def test_the_benchmarks_two_sides_agree(count):
    model = DelageYe(count, 3)
    assert_solves(model.as_stated(), METHODS["dro"], model.by_hand().solve(solver=cp.CLARABEL))


@pytest.mark.parametrize("rank", [3, 2])
@conic_dual
def test_a_cvar_under_a_known_mean_and_a_bounded_covariance(rank, way):
    """It is the mean plus ``sqrt(beta / (1 - beta))`` standard deviations."""
    root, mean = np.random.default_rng(1).uniform(0, 1, (3, rank)), np.array([1.0, 2.0, 0.5])
    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.full(3, np.inf))), cp.Variable(3, nonneg=True)
    known = dro.MomentSet(xi, [dro.E(xi) == mean, dro.E(cp.outer(xi - mean, xi - mean)) << root @ root.T])
    expected = optimum(mean @ x + 2 * cp.norm(root.T @ x), [cp.sum(x) == 1])
    assert_solves(cp.Problem(cp.Minimize(dro.max_cvar(xi @ x, known, 0.8)), [cp.sum(x) == 1]), way, expected)


@conic_dual
def test_delage_and_ye_with_fewer_samples_than_dimensions(way):
    samples = np.random.default_rng(2).normal(size=(3, 4))
    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.full(4, np.inf))), cp.Variable(4, nonneg=True)
    risk = dro.max_expectation(xi @ x, dro.MomentSet.delage_ye(xi, samples, 0.25, 2))
    spread = cp.norm((samples - samples.mean(0)) @ x) / np.sqrt(3)
    expected = optimum(samples.mean(0) @ x + 0.5 * spread, [cp.sum(x) == 1])
    assert_solves(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]), way, expected)


def scarf(order, variance):
    return order + 5 * (np.sqrt(variance + (order - 100) ** 2) - (order - 100)) / 2


@conic_dual
def test_a_variance_that_is_a_parameter(way):
    xi, order, variance = dro.RandomVariable(dro.Box(-np.inf, np.inf)), cp.Variable(), cp.Parameter(nonneg=True)
    known = dro.MomentSet(xi, [dro.E(xi) == 100, dro.E(cp.square(xi - 100)) <= variance])
    problem = cp.Problem(cp.Minimize(order + dro.max_expectation(5 * cp.pos(xi - order), known)))
    for variance.value in (400, 100):
        assert_solves(problem, way | {"warm_start": True}, 100 + 2 * variance.value**0.5)


@pytest.mark.parametrize("support", [dro.Box(0, np.full(12, 9000)), dro.Box(-np.inf, np.full(12, np.inf))])
@conic_dual
def test_a_sum_over_many_items_is_scarfs_answer_for_each(support, way):
    xi, order, mean = dro.RandomVariable(support), cp.Variable(12), np.arange(1, 13) * 100.0
    known = dro.MomentSet(xi, [dro.E(xi) == mean, dro.E(cp.square(xi - mean)) <= (mean / 5) ** 2])
    risk = dro.max_expectation(cp.sum(order) + 5 * cp.sum(cp.pos(xi - order)), known)
    assert_solves(cp.Problem(cp.Minimize(risk)), way, 1.4 * mean.sum())
    points, mass = risk.distribution.points, risk.distribution.probabilities
    np.testing.assert_allclose(mass @ points, mean, rtol=1e-6)
    assert (mass @ (points / mean - 1) ** 2 <= 0.04 + 1e-7).all()
    short = np.maximum(points - order.value, 0).sum(1)
    assert order.value.sum() + 5 * mass @ short == pytest.approx(risk.value, rel=1e-5)


@conic_dual
def test_a_cone_whose_size_is_a_parameter(way):
    xi, x, size = dro.RandomVariable(dro.Box(-9, [9, 9])), cp.Variable(2), cp.Parameter(nonneg=True)
    risk = dro.max_expectation(xi @ x, dro.MomentSet(xi, [cp.norm(dro.E(xi) - 1) <= size]))
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 2])
    for size.value in (0.5, 2):
        assert_solves(problem, way, 2 + size.value * 2**0.5)


@conic_dual
def test_the_mean_in_an_ellipsoid_by_quad_form(way):
    xi, x = dro.RandomVariable(dro.Box(-9, [9, 9])), cp.Variable(2)
    risk = dro.max_expectation(xi @ x, dro.MomentSet(xi, [cp.quad_form(dro.E(xi) - 1, 4 * np.eye(2)) <= 1]))
    assert_solves(cp.Problem(cp.Minimize(risk), [cp.sum(x) == 2]), way, 2 + 0.5 * 2**0.5)


@ways("dro", "spdhg")  # dro takes cutting_plane
def test_an_integer_order(way):
    xi, order = dro.RandomVariable(dro.Box(0, 400)), cp.Variable(integer=True)
    known = dro.MomentSet(xi, [dro.E(xi) == 100, dro.E(cp.square(xi - 100)) <= 450])
    problem = cp.Problem(cp.Minimize(order + dro.max_expectation(5 * cp.pos(xi - order), known)))
    if not spdhg_refuses(problem, way, "integer"):
        assert_solves(problem, way, scarf(np.arange(200), 450).min())


@crossed("support", rows=[np.eye(2)], conic=[dro.Box(0, [1, 1])])
def test_an_empty_set(support, way):
    xi = dro.RandomVariable(support)
    empty = dro.MomentSet(xi, [cp.norm(dro.E(xi) - 2) <= 0.5])
    with pytest.raises(dro.EmptyAmbiguitySetError):
        cp.Problem(cp.Minimize(dro.max_expectation(cp.norm1(xi - cp.Variable(2)), empty))).solve(**way)


def test_rough_masters_give_true_bounds_and_few_are_solved_twice(monkeypatch):
    model, solve, accuracies = DelageYe(1500, 4), Quickest.__call__, []
    expected = model.by_hand().solve(solver=cp.CLARABEL, tol_feas=1e-7, tol_gap_rel=1e-7)

    def watched(self, program, accuracy, clock):
        accuracies.append(accuracy)
        return solve(self, program, accuracy, clock)

    problem = model.as_stated()
    monkeypatch.setattr(Quickest, "__call__", watched)
    assert problem.solve(method="cutting_plane") == pytest.approx(expected, rel=1e-5)
    history = problem.solver_stats.extra_stats["history"]
    assert all(entry["lower_bound"] <= expected * (1 + 1e-5) for entry in history)
    assert accuracies[-1] < 1e-8 < max(accuracies)
    assert len(accuracies) <= len(history) + 10
