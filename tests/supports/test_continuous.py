"""Boxes as supports, and the error of replacing one by a finite support."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxdro as dro
from tests import models
from tests.reference import RETURNS, distances, rows
from tests.ways import crossed, linear_dual

ON_THE_BOX = 0.017533368


def largest_mean_by_moving_mass(slopes, intercepts, samples, radius, norm, lower, upper, mean=None):
    """The primal of Esfahani and Kuhn: split each sample among the pieces, and move each part within the box."""
    share = cp.Variable((len(samples), len(slopes)), nonneg=True)
    moves = [cp.Variable(samples.shape) for _ in slopes]
    constraints, gain = [cp.sum(share, axis=1) == 1 / len(samples)], 0
    for t, move in enumerate(moves):
        gain += share[:, t] @ (samples @ slopes[t] + intercepts[t]) + cp.sum(move @ slopes[t])
        part = cp.reshape(share[:, t], (-1, 1), order="C")
        constraints += [move >= cp.multiply(part, lower - samples), move <= cp.multiply(part, upper - samples)]
    constraints.append(sum(cp.sum(cp.norm(move, norm, axis=1)) for move in moves) <= radius)
    if mean is not None:
        constraints.append(cp.abs(sum(cp.sum(move, axis=0) for move in moves)) <= mean)
    return cp.Problem(cp.Maximize(gain), constraints).solve(solver=cp.CLARABEL)


def test_the_ball_on_its_box(route):
    model = models.portfolio(models.BOX)
    assert model.problem.solve(**route) == pytest.approx(ON_THE_BOX, rel=1e-5)
    assert model.problem.status == cp.OPTIMAL
    assert (model.problem.solver_stats.extra_stats or {}).get("points", 0) < 5000
    worst = model.risk.distribution
    assert np.all((worst.points >= RETURNS.min(0)) & (worst.points <= RETURNS.max(0)))
    assert (worst.transport.toarray() * distances(RETURNS, worst.points)).sum() <= 0.01 * (1 + 1e-8)
    assert worst.probabilities @ models.portfolio_losses(model, worst.points) == pytest.approx(ON_THE_BOX, rel=1e-5)
    assert model.risk.discretization_error().bound == 0


@linear_dual
def test_rsomes_published_value(way):
    assert models.rsome_portfolio(dro.Box(-1, np.full(10, np.inf))).solve(**way) == pytest.approx(
        -1.1362073576, rel=1e-5
    )


@crossed("norm", linear=[1, np.inf], conic=[2])
def test_all_of_space_is_the_sample_average_plus_a_regulariser(way, norm):
    x, tau = cp.Variable(10, nonneg=True), cp.Variable()
    average = cp.mean(cp.maximum(-RETURNS @ x + tau, -6 * RETURNS @ x - 4 * tau))
    penalty = 0.01 * 6 * cp.norm(x, {1: np.inf, 2: 2, np.inf: 1}[norm])
    expected = cp.Problem(cp.Minimize(average + penalty), [cp.sum(x) == 1]).solve(solver=cp.CLARABEL)
    model = models.portfolio(dro.Box(-np.inf, np.full(10, np.inf)), norm=norm)
    assert model.problem.solve(**way) == pytest.approx(expected, rel=1e-5)


def test_scarf_with_atoms_on_no_grid(method):
    model = models.newsvendor(dro.Box(0, 1000), models.scarf, price=np.pi)
    assert model.problem.solve(method=method) == pytest.approx(-(np.pi - 1) * 100 + 20 * np.sqrt(np.pi - 1), rel=1e-6)
    assert model.problem.status == cp.OPTIMAL
    assert model.order.value == pytest.approx(100 + 10 * (np.sqrt(np.pi - 1) - 1 / np.sqrt(np.pi - 1)), rel=1e-3)


@crossed("norm", linear=[1, np.inf], conic=[2])
@pytest.mark.parametrize("mean_tol", [None, 0.05])
def test_a_sum_of_maxima_is_priced_exactly(way, norm, mean_tol):
    samples, x = np.random.default_rng(1).uniform(0, 2, (5, 3)), cp.Variable(3)
    samples[0, 0] = 2.2  # outside the box
    xi, price = dro.RandomVariable(dro.Box(0, [2, 2, 3])), cp.Parameter(nonneg=True, value=3.0)
    ambiguity = dro.WassersteinSet(xi, samples, 0.4, norm=norm) & dro.MomentSet.from_samples(xi, samples, mean_tol)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cp.sum(x) - price * cp.sum(cp.minimum(x, xi)), ambiguity)))
    problem.solve(**way)
    assert problem.status == cp.OPTIMAL
    short = np.array(list(np.ndindex(2, 2, 2)))
    pieces = -3.0 * short, x.value.sum() - 3 * (1 - short) @ x.value
    assert problem.value == pytest.approx(
        largest_mean_by_moving_mass(*pieces, samples, 0.4, norm, 0, np.array([2, 2, 3]), mean_tol), rel=1e-5
    )
    assert problem.value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-5)


@pytest.mark.parametrize(("dimension", "norm", "order"), [(1, 1, 2), (1, 1, 3), (2, 2, 2), (2, np.inf, 2), (2, 2, 1.5)])
def test_higher_orders_against_a_fine_grid(dimension, norm, order):
    box, samples = dro.Box(-1, np.ones(dimension)), np.array([[0.2, -0.4], [0.8, 0.6]])[:, :dimension]

    def value(support):
        xi = dro.RandomVariable(support)
        loss = cp.maximum(xi @ [2.0, 0.5][:dimension], 0.3 - cp.sum(xi))
        return dro.max_expectation(loss, dro.WassersteinSet(xi, samples, 0.3, norm=norm, order=order)).value

    assert 0 <= value(box) - value(box.grid(401, include=samples)) + 1e-8 < 2e-4


def test_second_moments_give_a_lower_bound_and_say_so(method):
    model = models.portfolio(models.BOX, "ball&tight")
    with pytest.warns(UserWarning, match=r"heuristic.*moments.*lower bound"):
        value = model.problem.solve(method=method, tol=1e-4)
    assert model.problem.status == cp.OPTIMAL_INACCURATE
    assert "moments" in model.problem.solver_stats.extra_stats["inexact_pricing"]
    assert models.portfolio(1_000_000, "ball&tight").problem.solve(method="spdhg") <= value <= ON_THE_BOX


def test_local_ascent_finds_a_smooth_peak():
    xi, x = dro.RandomVariable(dro.Box([-1, -1], [1, 1])), cp.Variable()
    bump = xi.apply(lambda p: np.exp(-((p - [0.31, -0.77]) ** 2).sum(1)))
    risk = dro.max_expectation(cp.abs(x - bump), dro.MomentSet(xi, []))
    with pytest.warns(UserWarning, match="lower bound"):
        value = cp.Problem(cp.Minimize(risk)).solve(method="spdhg")
    assert value == pytest.approx((1 - np.exp(-(1.31**2) - 1.77**2)) / 2, rel=1e-5)


def test_a_plain_solve_says_which_route_takes_other_models_on_a_box():
    with pytest.raises(cp.SolverError, match=r'order 1.*method="spdhg"'):
        models.newsvendor(dro.Box(0, 1000), models.scarf).problem.solve()
    with pytest.raises(cp.SolverError, match="finite bounds"):
        models.newsvendor(dro.Box(0, np.inf), models.scarf).problem.solve(method="spdhg")


@settings(max_examples=40)
@given(
    seed=st.integers(0, 10**6),
    dimension=st.integers(1, 3),
    norm=st.sampled_from([1, 2, np.inf]),
    mean=st.booleans(),
    opaque=st.booleans(),
)
def test_the_continuous_value_lies_between_the_discrete_one_and_its_bound(seed, dimension, norm, mean, opaque):
    rng, mean_tol = np.random.default_rng(seed), 0.1 if mean else None
    samples, slopes, intercepts = (
        rng.uniform(-1, 1, (4, dimension)),
        rng.normal(size=(3, dimension)),
        rng.normal(size=3),
    )
    radius, xi = (
        rng.uniform(0, 1),
        dro.RandomVariable(dro.Box(-1, np.ones(dimension)).sample(30, seed=seed, include=samples)),
    )
    loss = cp.max(slopes @ xi + intercepts)
    if opaque:  # the same loss, which can now be bounded through its Lipschitz constant only
        loss = xi.apply(
            lambda p: (rows(p) @ slopes.T + intercepts).max(1), lipschitz=np.linalg.norm(slopes, axis=1).max()
        )
    risk = dro.max_expectation(
        loss, dro.WassersteinSet(xi, samples, radius, norm=norm) & dro.MomentSet.from_samples(xi, samples, mean_tol)
    )
    error, truth = (
        risk.discretization_error(),
        largest_mean_by_moving_mass(slopes, intercepts, samples, radius, norm, -1, 1, mean_tol),
    )
    assert error.sharp is not opaque
    assert risk.value - 1e-6 <= truth <= risk.value + error.bound + 1e-6


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), order=st.sampled_from([1, 2]))
def test_derived_lipschitz_bounds_cover_a_much_finer_support(seed, order):
    rng, box = np.random.default_rng(seed), dro.Box([-1, 0], [1, 2])
    samples, weights = rng.uniform(box.lower, box.upper, (4, 2)), rng.normal(size=2)

    def risk(support):
        xi = dro.RandomVariable(support)
        ambiguity = dro.WassersteinSet(xi, samples, 0.3, order=order) & dro.MomentSet.from_samples(
            xi, samples, 0.1, 0.1
        )
        return dro.max_expectation(cp.exp(xi @ weights / 2) - cp.square(xi[0] - 0.3) * xi[1], ambiguity)

    coarse = risk(box.grid(6, include=samples))
    assert (
        coarse.value - 1e-8
        <= risk(box.grid(101, include=samples)).value
        <= coarse.value + coarse.discretization_error().bound
    )


def test_the_bound_on_the_portfolio(route):
    model = models.portfolio(200)
    model.problem.solve(**route)
    with pytest.raises(ValueError, match="box="):
        model.risk.discretization_error()
    error = model.risk.discretization_error(models.BOX)
    assert error.sharp
    assert model.risk.value + error.bound >= ON_THE_BOX
    on_box = models.portfolio(models.BOX)
    on_box.x.value, on_box.tau.value = model.x.value, model.tau.value
    assert model.risk.value + error.bound == pytest.approx(on_box.risk.value)
    assert 0.05 < error.covering_radius < np.linalg.norm(models.BOX.upper - models.BOX.lower)


def test_the_sharp_bound_vanishes_when_the_support_holds_the_worst_case():
    model = models.newsvendor(dro.Box(0, 100).grid(101), lambda xi: [dro.E(xi) == 40])
    model.order.value = 60.0
    assert model.risk.discretization_error().bound == pytest.approx(0, abs=1e-9)


def test_apply_needs_its_lipschitz_constant():
    xi = dro.RandomVariable(dro.Box(0, 1).grid(11))
    risk = dro.max_expectation(xi.apply(np.sin), dro.MomentSet(xi, []))
    with pytest.raises(ValueError, match="lipschitz="):
        risk.discretization_error()
    assert risk.discretization_error(lipschitz=1).bound == pytest.approx(0.05)
