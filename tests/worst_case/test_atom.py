"""The worst case as a CVXPY atom."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.catalogue import POINTS, SAMPLES
from tests.reference import Set

REFERENCE = Set(POINTS, SAMPLES, 0.3)


@pytest.fixture
def ball():
    return dro.WassersteinSet(dro.RandomVariable(POINTS), SAMPLES, 0.3)


def test_curvature_sign_and_shape(ball):
    x = cp.Variable(3)
    worst, least = (dro.max_expectation(cp.abs(ball.xi - x), ball), dro.min_expectation(-cp.abs(ball.xi @ x), ball))
    assert (worst.curvature, worst.sign, worst.shape) == ("CONVEX", "NONNEGATIVE", (3,))
    assert (least.curvature, least.sign, least.shape) == ("CONCAVE", "NONPOSITIVE", ())
    assert (worst.value, worst.distribution) == (None, None)


def test_a_loss_without_variables(ball, route):
    highest, lowest = dro.max_expectation(ball.xi, ball), dro.min_expectation(ball.xi[1], ball)
    np.testing.assert_allclose(highest.value, [REFERENCE.largest_mean(column) for column in POINTS.T])
    assert lowest.value == pytest.approx(-REFERENCE.largest_mean(-POINTS[:, 1]))
    assert cp.Problem(cp.Maximize(lowest)).solve(**route) == pytest.approx(lowest.value)
    for k, worst in enumerate(highest.distribution):
        REFERENCE.assert_contains(worst)
        assert worst.probabilities @ worst.points[:, k] == pytest.approx(highest.value[k])


def test_a_loss_without_xi(ball, route):
    x = cp.Variable()
    assert cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - 1) + 2, ball))).solve(**route) == pytest.approx(2)


def test_the_value_follows_the_variables_after_a_solve(ball, route):
    x = cp.Variable(3)
    risk = dro.max_expectation(cp.norm1(ball.xi - x), ball)
    cp.Problem(cp.Minimize(risk)).solve(**route)
    x.value = np.ones(3)
    assert risk.value == pytest.approx(REFERENCE.largest_mean(np.abs(POINTS - 1).sum(1)))


def test_the_value_in_a_slack_constraint_is_the_worst_case_and_not_a_bound(ball, route):
    x = cp.Variable(3)
    risk = dro.max_expectation(cp.norm1(ball.xi - x), ball)
    cp.Problem(cp.Minimize(cp.norm1(x - 1)), [risk <= 100]).solve(**route)
    assert risk.value == pytest.approx(REFERENCE.largest_mean(np.abs(POINTS - 1).sum(1)), rel=1e-5)
    REFERENCE.assert_contains(risk.distribution)


def test_cvar_at_radius_zero_is_cvxpys(route):
    xi, x = dro.RandomVariable(POINTS), cp.Variable(3, nonneg=True)
    ours = cp.Problem(cp.Minimize(dro.max_cvar(xi @ x, dro.WassersteinSet(xi, POINTS, 0), 0.75)), [cp.sum(x) == 1])
    theirs = cp.Problem(cp.Minimize(cp.cvar(POINTS @ x, 0.75)), [cp.sum(x) == 1])
    expected = theirs.solve(solver=cp.HIGHS)
    assert ours.solve(**route) == pytest.approx(expected, rel=1e-5)


def test_a_cvar_constraint_makes_the_chance_constraint_hold(ball, route):
    x = cp.Variable(3, nonneg=True)
    cp.Problem(cp.Maximize(cp.sum(x)), [dro.max_cvar(ball.xi @ x - 1, ball, 0.7) <= 0]).solve(**route)
    assert 0 < REFERENCE.largest_mean(1.0 * (POINTS @ x.value > 1 + 1e-6)) <= 0.3 + 1e-6


def test_the_gradient_matches_differences(ball):
    x = cp.Variable((2, 3), value=np.arange(6.0).reshape(2, 3) / 5)
    risk = dro.max_expectation(cp.square(x @ ball.xi - 1), ball)
    gradient, before, step = risk.grad[x].toarray(), risk.value, 1e-6 * np.arange(1.0, 7.0).reshape(2, 3)
    x.value = x.value + step
    np.testing.assert_allclose(step.ravel("F") @ gradient, risk.value - before, rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "loss"),
    [
        ("dotsort", lambda v: cp.dotsort(v, np.array([2.0, 1.0, -3.0])) + cp.abs(v[0])),
        ("lambda_max", lambda v: cp.lambda_max(cp.bmat([[v[0], v[1]], [v[1], -v[0]]])) + cp.abs(v[2])),
    ],
)
def test_an_atom_without_a_batch_rule_works_and_is_named(ball, route, name, loss):
    x = cp.Variable(3)
    with pytest.warns(UserWarning, match=f"{name}.*point by point"):
        risk = dro.max_expectation(loss(x - ball.xi), ball)
    constraints = []
    by_hand = REFERENCE.dual(cp.hstack([loss(x - point) for point in POINTS]), constraints)
    expected = cp.Problem(cp.Minimize(by_hand), constraints).solve(solver=cp.CLARABEL)
    assert cp.Problem(cp.Minimize(risk)).solve(**route) == pytest.approx(expected, rel=1e-5)


@pytest.mark.filterwarnings("ignore:The atom Backwards")
def test_a_wrong_gradient_from_cvxpy_is_refused(ball, method):
    class Backwards(cp.abs):
        def _grad(self, values):
            return [-slope for slope in super()._grad(values)]

    risk = dro.max_expectation(Backwards(cp.Variable() - ball.xi[0]), ball)
    with pytest.raises(cp.SolverError, match="no reliable gradient for the atom Backwards"):
        cp.Problem(cp.Minimize(risk)).solve(method=method)


def test_a_nonnegative_support_may_scale_a_convex_term(route):
    price, x = dro.RandomVariable([1.0, 2.0, 5.0]), cp.Variable()
    risk = dro.max_expectation(price * cp.pos(3 - x) + 2 * x, dro.MomentSet(price, [dro.E(price) <= 1.5]))
    assert cp.Problem(cp.Minimize(risk), [x >= 0]).solve(**route) == pytest.approx(4.5, rel=1e-5)


def test_moments_in_linear_combinations_and_through_apply():
    xi = dro.RandomVariable(POINTS)
    constraints = [
        dro.E(xi[0]) <= 2 * dro.E(xi[1]) - 1,
        dro.E(xi.apply(lambda p: p[:, 2] > 0)) >= 0.6,
        dro.E(xi) <= [np.inf, 1, np.inf],
    ]
    reference = Set(
        POINTS,
        psi=lambda p: np.c_[p[:, 0] - 2 * p[:, 1], p[:, 2] > 0, p[:, 1]],
        lower=[-np.inf, 0.6, -np.inf],
        upper=[-1, np.inf, 1],
    )
    risk = dro.max_expectation(xi[0] - xi[2], dro.MomentSet(xi, constraints))
    assert risk.value == pytest.approx(reference.largest_mean(POINTS[:, 0] - POINTS[:, 2]))
    reference.assert_contains(risk.distribution)


def test_samples_outside_the_support_are_fine_with_enough_radius(route):
    xi, x = dro.RandomVariable([0.0, 1.0, 4.0]), cp.Variable()
    risk = dro.max_expectation(xi + cp.abs(x), dro.WassersteinSet(xi, [0.25, 1.5], radius=0.875))
    expected = Set(np.array([0.0, 1.0, 4.0]), np.array([0.25, 1.5]), 0.875).largest_mean(np.array([0.0, 1.0, 4.0]))
    assert cp.Problem(cp.Minimize(risk)).solve(**route) == pytest.approx(expected, rel=1e-5)
