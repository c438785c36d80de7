"""Moment sets on unbounded supports: their values, their distributions, and the advice where they are refused."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.ways import METHODS, assert_solves

SAMPLES = np.array([[0.2, 0.5], [0.6, 0.3], [0.4, 0.8]])


def anywhere(dimension):
    return dro.RandomVariable(dro.Box(-np.inf, np.full(dimension, np.inf)))


@pytest.mark.parametrize("unit", [1e-14, 1, 1e9])
@pytest.mark.parametrize("centre", [(0, 0, 0), (0.7, 0, -0.1)])
@pytest.mark.parametrize(("norm", "dual_norm"), [(2, 2), (1, np.inf)])
def test_a_mean_in_a_ball(norm, dual_norm, centre, unit):
    xi, x, least = anywhere(3), cp.Variable(3), np.array([2.0, 1.0, 2.0])
    risk = dro.max_expectation(x @ xi, dro.MomentSet(xi, [cp.norm(dro.E(xi) - unit * np.array(centre), norm) <= unit]))
    expected = unit * (least @ centre + np.linalg.norm(least, dual_norm))
    assert cp.Problem(cp.Minimize(risk), [x == least]).solve(method="dro") == pytest.approx(expected, rel=1e-5, abs=0)
    worst = risk.distribution
    assert worst.probabilities @ worst.points @ least == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("mean", [(0, 0), (0.3, 0), (0.1, 7)])
def test_with_only_a_mean_any_exposure_to_a_kink_is_infinitely_bad(mean):
    xi, x = anywhere(2), cp.Variable(bounds=[0, 2])
    risk = dro.max_expectation(1 + cp.pos(x * xi[1] - 20), dro.MomentSet(xi, [dro.E(xi) == mean]))
    assert_solves(cp.Problem(cp.Minimize(risk - x)), METHODS["dro"], 1)
    x.value = 0.5
    assert risk.value == np.inf
    assert risk.grad[x] is None
    with pytest.warns(UserWarning, match="does not attain the worst case: the worst case is infinite"):
        assert risk.distribution.probabilities.sum() == pytest.approx(1)


def test_a_worst_case_that_is_only_a_limit_is_approached_by_a_member():
    """A vanishing mass far away carries the whole mean."""
    xi = dro.RandomVariable(dro.Box(0, np.inf))
    risk = dro.max_expectation(cp.pos(xi - 2), dro.MomentSet(xi, [dro.E(xi) == 3]))
    assert risk.value == pytest.approx(3, rel=1e-6)
    points, mass = risk.distribution.points, risk.distribution.probabilities
    assert mass @ points == pytest.approx(3, rel=1e-4)
    assert mass @ np.maximum(points - 2, 0) == pytest.approx(3, rel=1e-4)


def test_members_far_beyond_the_first_guess_are_found():
    """The two nearly parallel bounds meet only a long way off, and the third draws the guess away from there."""
    xi = anywhere(2)
    mean = dro.E(xi)
    wedge = dro.MomentSet(xi, [mean[1] >= 1, mean[1] <= 1e-6 * mean[0], mean[0] >= 1])
    assert dro.min_expectation(xi[0], wedge).value == pytest.approx(1e6, rel=1e-5)


def exact_variance(xi):
    return dro.MomentSet(xi, [dro.E(xi[0]) == 0.5, dro.E(cp.square(xi[0] - 0.5)) == 0.04])


def ball_of_order_two(xi):
    return dro.WassersteinSet(xi, SAMPLES, 0.1, order=2)


def escaping_ball_with_a_mean(least):
    return lambda xi: dro.DivergenceSet(xi, SAMPLES, 0.3, divergence="tv") & dro.MomentSet(xi, [dro.E(xi[0]) >= least])


@pytest.mark.parametrize(
    ("make_set", "loss", "on_a_box"),
    [
        (exact_variance, cp.pos, "lower bound"),
        (ball_of_order_two, cp.exp, "lower bound"),
        (escaping_ball_with_a_mean(0.1), cp.abs, "exact"),
        (escaping_ball_with_a_mean(0.45), cp.abs, "exact"),
    ],
)
def test_the_advice_of_a_refusal_leads_to_what_it_promises(make_set, loss, on_a_box):
    def problem_on(support):
        xi, x = dro.RandomVariable(support), cp.Variable(bounds=[0, 1])
        return cp.Problem(cp.Minimize(dro.max_expectation(loss(xi[0] + xi[1] - x), make_set(xi))))

    with pytest.raises(cp.SolverError, match=r"finite support, such as Box\(lower, upper\)\.sample") as refusal:
        problem_on(dro.Box(-np.inf, [np.inf, np.inf])).solve(method="dro")
    advice, box = str(refusal.value), dro.Box(0, [1, 1])

    finite = problem_on(box.sample(40, include=SAMPLES if "include=samples" in advice else None))
    finite.solve(method="dro")
    assert finite.status == cp.OPTIMAL

    bounded = problem_on(box)
    assert ("only a lower bound" in advice) == (on_a_box == "lower bound")
    if on_a_box == "exact":
        bounded.solve(method="dro")
        assert bounded.status == cp.OPTIMAL
    else:
        with pytest.warns(UserWarning, match="lower bound"):
            bounded.solve(method="dro", tol=1e-2)
    assert bounded.value >= finite.value * (1 - 1e-2)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("deviations", [2, 500])
def test_the_shortfall_far_in_the_tail_of_a_variance(deviations, unit):
    """Scarf's bound. It is a millionth of the terms that cancel in it."""
    xi = dro.RandomVariable(dro.Box(-np.inf, np.inf))
    known = dro.MomentSet(xi, [dro.E(xi) == 0, dro.E(cp.square(xi)) <= unit**2])
    expected = unit / (2 * (np.hypot(1, deviations) + deviations))
    assert dro.max_expectation(cp.pos(xi - deviations * unit), known).value == pytest.approx(expected, rel=1e-4, abs=0)
