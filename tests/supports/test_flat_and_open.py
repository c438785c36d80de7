"""Supports that are flat, hold a line, or have sides of very different lengths."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro


def worst_outcome(loss, xi):
    return dro.max_expectation(loss, dro.MomentSet(xi, []))


def assert_attains(risk, slope, expected):
    assert risk.value == pytest.approx(expected, rel=1e-6)
    worst = risk.distribution
    assert worst.probabilities @ worst.points @ slope == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("jitter", [0, 1e-16, 1e-12, 1e-8])
def test_a_nearly_constant_column_still_moves(jitter):
    samples = np.c_[[3.0, -1, 2], 0.7 + jitter * np.array([1, 0, -1])]
    slope = np.array([5.0, 12])
    xi = dro.RandomVariable(dro.Box(-np.inf, [np.inf, np.inf]))
    risk = dro.max_expectation(slope @ xi, dro.WassersteinSet(xi, samples, 0.2, order=2))
    assert_attains(risk, slope, samples.mean(0) @ slope + 0.2 * 13)


@pytest.mark.filterwarnings("ignore:This worst case is reported as infinite")
@pytest.mark.parametrize("width", [1, 1e7, 1e12])
@pytest.mark.parametrize("slope", [1, 1e-6])
def test_any_slope_toward_an_open_side_is_unbounded(width, slope):
    xi = dro.RandomVariable(dro.Box(0, [width, np.inf]))
    assert worst_outcome(2 * xi[0] + slope * xi[1], xi).value == np.inf
    assert worst_outcome(2 * xi[0] - slope * xi[1], xi).value == pytest.approx(2 * width)


def test_a_slope_passes_through_an_equality_to_another_open_side():
    z = cp.Variable(3)
    xi = dro.RandomVariable(dro.Region(z, [z[0] == z[1], cp.abs(z[2]) <= 1e7]))
    assert worst_outcome(xi[0] + xi[2], xi).value == np.inf
    assert worst_outcome(xi[0] - xi[1] + xi[2], xi).value == pytest.approx(1e7)


def test_a_solvers_error_in_a_decision_is_no_slope():
    xi = dro.RandomVariable(dro.Box([0, -np.inf], [2, np.inf]))
    x = cp.Variable(2)
    risk = worst_outcome(x @ xi, xi)
    x.value = np.array([3, 1e-10])
    assert risk.value == pytest.approx(6)
    x.value = np.array([3, 1e-4])
    assert risk.value == np.inf


def test_mass_escapes_along_a_wide_side_and_an_open_one_together():
    """Far enough out, the loss rises at the full length of its slope, and the wide side is hardly in the way."""
    xi = dro.RandomVariable(dro.Box(0, [1e15, np.inf]))
    ball = dro.WassersteinSet(xi, [[1.0, 2], [2, 1]], 0.5)
    assert dro.max_expectation(cp.pos(3 * xi[0] + 4 * xi[1] - 1e8), ball).value == pytest.approx(2.5, rel=1e-5)


@pytest.mark.parametrize("side", [1e12, 1e20, 1e30])
@pytest.mark.parametrize(("norm", "steepness"), [(1, 4), (2, 5), (np.inf, 7)])
def test_a_huge_box_is_as_good_as_none(side, norm, steepness):
    xi = dro.RandomVariable(dro.Box(-side, [side, side]))
    risk = dro.max_expectation(3 * xi[0] + 4 * xi[1], dro.WassersteinSet(xi, [[1.0, 2], [3, 0]], 0.5, norm=norm))
    assert_attains(risk, [3, 4], 10 + 0.5 * steepness)


@pytest.mark.parametrize("order", [1, 2, np.inf])
def test_a_ball_in_a_plane(order):
    normal = np.array([1.0, 2, -1, 1, 3])
    projection = np.eye(5) - np.outer(normal, normal) / (normal @ normal)
    samples = np.random.default_rng(3).normal(size=(4, 5)) @ projection
    slope = np.array([2.0, -1, 0.5, 4, 1])
    z = cp.Variable(5)
    plane = dro.Region(z, [normal @ z == 0])
    assert np.isinf([plane.lower, plane.upper]).all()
    xi = dro.RandomVariable(plane)
    risk = dro.max_expectation(slope @ xi, dro.WassersteinSet(xi, samples, 0.3, order=order))
    assert_attains(risk, slope, samples.mean(0) @ slope + 0.3 * np.linalg.norm(projection @ slope))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_diagonal_segment(sign):
    z = cp.Variable(2)
    xi = dro.RandomVariable(dro.Region(z, [z[1] == sign * z[0], cp.abs(z) <= 2]))
    assert_attains(worst_outcome(xi[0] + 4 * xi[1], xi), [1, 4], 2 * abs(1 + 4 * sign))


@pytest.mark.parametrize("order", [1, 2, np.inf])
def test_a_ray_whose_other_coordinates_the_equalities_fix(order):
    z = cp.Variable(3)
    ray = dro.Region(z, [7 * z[1] + 3 * z[2] == 2.1, z[1] - z[2] == 0.3, z[0] >= -4])
    np.testing.assert_array_equal(ray.lower[1:], ray.upper[1:])
    xi = dro.RandomVariable(ray)
    risk = dro.max_expectation(cp.sum(xi), dro.WassersteinSet(xi, [[1, 0.3, 0], [3, 0.3, 0]], 0.5, order=order))
    assert_attains(risk, np.ones(3), 2.8)


def test_a_region_that_is_one_point():
    z = cp.Variable(2)
    xi = dro.RandomVariable(dro.Region(z, [z == [1, 2], cp.norm(z) <= 5]))
    for ambiguity in (dro.MomentSet(xi, []), dro.WassersteinSet(xi, [[1, 2]], 0.5, order=2)):
        assert_attains(dro.max_expectation(cp.sum(xi), ambiguity), np.ones(2), 3)


def test_a_parabola_is_open_on_three_sides():
    z = cp.Variable(2)
    region = dro.Region(z, [cp.square(z[0]) <= z[1] - 1])
    np.testing.assert_allclose([region.lower, region.upper], [[-np.inf, 1], [np.inf, np.inf]], rtol=1e-6)


def test_a_region_without_constraints_is_all_of_space():
    xi = dro.RandomVariable(dro.Region(cp.Variable(2), []))
    risk = dro.max_expectation(3 * xi[0] + 4 * xi[1], dro.WassersteinSet(xi, [[1.0, 0], [1, 2]], 0.1))
    assert_attains(risk, [3, 4], 7.5)


@pytest.mark.parametrize("order", [20, 100, 200, np.float32("inf")])
@pytest.mark.parametrize("support", [np.arange(12.0), dro.Box(0, 12), dro.Box(0, np.inf)])
def test_a_high_order_moves_every_sample_by_the_radius(support, order):
    xi = dro.RandomVariable(support)
    assert dro.max_expectation(xi, dro.WassersteinSet(xi, [1.0, 2, 6], 5, order=order)).value == pytest.approx(8)


def test_powers_that_overflow_are_refused():
    xi = dro.RandomVariable(dro.Box(0, 1))
    with pytest.raises(ValueError, match=r"order=500.*numpy\.inf"):
        _ = dro.max_expectation(xi, dro.WassersteinSet(xi, [0.5], 0.1, order=500)).value
    with pytest.raises(ValueError, match=r"order=80.*overflow"):
        _ = dro.max_expectation(xi, dro.WassersteinSet(xi, [0.5], 1e-5, order=80)).value


def test_a_power_of_a_nonnegative_term_is_worst_where_that_term_is():
    samples = np.array([[1.0, -2], [0.5, 1], [-1, 0]])
    xi = dro.RandomVariable(dro.Box(-np.inf, [np.inf, np.inf]))
    ball = dro.WassersteinSet(xi, samples, 0.2, order=np.inf)
    terms = samples @ [3, 4]
    cubed = dro.max_expectation(cp.power(cp.abs(xi @ [3, 4]), 3), ball)
    assert cubed.value == pytest.approx(np.mean((np.abs(terms) + 1) ** 3))
    squared = dro.max_expectation(cp.square(cp.pos(xi @ [3, 4])), ball)
    assert squared.value == pytest.approx(np.mean(np.maximum(terms + 1, 0) ** 2))


@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("order", [2, 3])
def test_the_cvar_of_a_loss_without_slopes(level, order):
    xi = dro.RandomVariable(dro.Box(-np.inf, [np.inf, np.inf]))
    ball = dro.WassersteinSet(xi, np.eye(2), 0.1, order=order)
    x = cp.Variable(2, value=np.zeros(2))
    for slopes in (x, np.zeros(2)):
        assert dro.max_cvar(slopes @ xi + level, ball, 0.9).value == pytest.approx(level, abs=1e-8)


def test_the_cvar_of_a_loss_with_a_floor():
    """One of two equally likely outcomes makes the tail, and it alone spends the budget."""
    xi = dro.RandomVariable(dro.Box(-np.inf, np.inf))
    ball = dro.WassersteinSet(xi, [0.0, 5], 0.1, order=2)
    assert dro.max_cvar(cp.maximum(xi, 1), ball, 0.5).value == pytest.approx(5 + 0.1 * 2**0.5)


def test_a_sample_of_almost_no_weight_is_not_the_one_that_escapes():
    xi = dro.RandomVariable(dro.Box(-np.inf, np.inf))
    risk = dro.max_expectation(cp.pos(xi - 3), dro.WassersteinSet(xi, [0.0, 1], 0.5, weights=[1e-250, 1]))
    worst = risk.distribution
    assert worst.probabilities @ np.maximum(worst.points - 3, 0) == pytest.approx(0.5)
    assert worst.points.max() < 1e15
