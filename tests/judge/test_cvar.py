"""The value of max_cvar is the worst CVaR, also where no solver has had a reason to find the best threshold."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.boxes import BallOnBox, cvar_under
from tests.ways import assert_solves, crossed

DIGITS, GRID = np.arange(10.0), np.arange(21.0)


def ball(xi):
    return dro.WassersteinSet(xi, DIGITS, 0.1)


def mean(xi):
    return dro.MomentSet(xi, [dro.E(xi) == 2])


def mean_and_variance(xi):
    return dro.MomentSet(xi, [dro.E(xi) == 10, dro.E(cp.square(xi - 10)) <= 4])


CASES = {  # a support, a set, and the worst mean of the top fifth of xi and of -xi
    "ball": (GRID, ball, [9, 0]),
    "ball on a box": (dro.Box(0, 20), ball, [9, 0]),
    "ball on the line": (dro.Box(-np.inf, np.inf), ball, [9, 0]),
    "mean": (GRID, mean, [10, 0]),
    "mean on a box": (dro.Box(0, 20), mean, [10, 0]),
    "two moments": (GRID, mean_and_variance, [14, -6]),
}


@pytest.mark.parametrize("name", CASES)
def test_a_loss_without_decisions(name):
    support, make_set, expected = CASES[name]
    xi = dro.RandomVariable(support)
    assert dro.max_cvar(xi, make_set(xi), 0.8).value == pytest.approx(expected[0], rel=1e-5)
    both = dro.max_cvar(cp.hstack([xi, -xi]), make_set(xi), 0.8)
    assert both.value == pytest.approx(expected, rel=1e-5, abs=1e-6)
    for sign, worst, value in zip((1, -1), both.distribution, expected, strict=True):
        assert cvar_under(worst, sign * worst.points, 0.8) == pytest.approx(value, rel=1e-5, abs=1e-6)


@crossed("name", rows=["ball", "mean", "two moments"], linear=["ball on a box", "ball on the line", "mean on a box"])
def test_in_a_slack_constraint(way, name):
    (support, make_set, expected), x = CASES[name], cp.Variable()
    xi = dro.RandomVariable(support)
    risks = dro.max_cvar(cp.hstack([xi, -xi]) - x, make_set(xi), 0.8)
    assert_solves(cp.Problem(cp.Minimize(x), [risks <= 40, x >= 2]), way, 2)
    assert risks.value == pytest.approx(np.array(expected) - 2, rel=1e-5)
    for sign, worst, value in zip((1, -1), risks.distribution, risks.value, strict=True):
        assert cvar_under(worst, sign * worst.points - 2, 0.8) == pytest.approx(value, rel=1e-5)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_weights_set_by_the_user(norm):
    reference, x = BallOnBox(np.random.default_rng(0).normal(0, 0.1, (20, 3)), 0.01, norm), cp.Variable(3)
    xi, ambiguity = reference.build()
    risk = dro.max_cvar(xi @ x, ambiguity, 0.75)
    for x.value in ([0.2, 0.3, 0.5], [1, -2, 0]):
        expected = np.sort(reference.samples @ x.value)[-5:].mean() + 0.01 / 0.25 * reference.steepness(x).value
        worst = risk.distribution
        assert [risk.value, cvar_under(worst, worst.points @ x.value, 0.75)] == pytest.approx([expected] * 2, rel=1e-5)
        reference.assert_contains(worst)
