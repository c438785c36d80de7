"""Supports given by convex constraints."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from benchmarks.sets import portfolio
from tests.reference import RETURNS
from tests.ways import assert_solves, conic_dual


def ball_in(norm, size, dimension=10):
    z = cp.Variable(dimension)
    return dro.Region(z, [cp.norm(z, norm) <= size])


@pytest.mark.parametrize(("norm", "size", "value"), [(1, 0.3, 0.0445476), (2, 0.15, 0.0619139)])
@conic_dual
def test_known_values(norm, size, value, way):
    problem = portfolio(dro.WassersteinSet(dro.RandomVariable(ball_in(norm, size)), RETURNS, 0.05))
    assert_solves(problem, way, value)
    worst = problem.objective.expr.distribution
    plan = worst.transport.tocoo()
    assert np.linalg.norm(worst.points, norm, axis=1).max() <= size * (1 + 1e-6)
    assert plan.data @ np.linalg.norm(worst.points[plan.col] - RETURNS[plan.row], axis=1) <= 0.05 * (1 + 1e-7)


@pytest.mark.parametrize("norm", [1, 2])
def test_a_sample_in_fifty_dimensions_is_nearly_uniform(norm):
    """In a ball of d dimensions, the d-th power of the distance from the centre is uniform."""
    points = ball_in(norm, 3, 50).sample(400).points
    shares = (np.linalg.norm(points, norm, axis=1) / 3) ** 50
    assert shares.max() <= 1
    assert shares.mean() == pytest.approx(0.5, abs=0.12)
    assert np.abs(points.mean(0)).max() < 0.3 * points.std()


def test_a_sample_of_a_simplex_lies_on_it():
    z = cp.Variable(4, nonneg=True)
    points = dro.Region(z, [cp.sum(z) == 1]).sample(500).points
    np.testing.assert_allclose(points.sum(1), 1, atol=1e-9)
    np.testing.assert_allclose(points.std(0), np.sqrt(3 / 80), rtol=0.2)
    assert points.min() >= 0


@pytest.mark.parametrize(
    "make",
    [
        lambda xi: dro.WassersteinSet(xi, RETURNS, 0.05),
        lambda xi: dro.DivergenceSet(xi, RETURNS, 0.05, divergence="tv"),
        lambda xi: dro.MomentSet.delage_ye(xi, RETURNS, 0.1, 1.5),
    ],
)
def test_the_discretization_error_covers_the_whole_region(make):
    region, x = ball_in(2, 0.15), np.full(10, 0.1)
    sampled, whole = (dro.RandomVariable(support) for support in (region.sample(300, include=RETURNS), region))
    risk, truth = (dro.max_expectation(cp.pos(-xi @ x), make(xi)) for xi in (sampled, whole))
    assert truth.value > 1.01 * risk.value
    error = risk.discretization_error()
    assert error.bound >= 0.999 * (truth.value - risk.value)
    assert not error.sharp or error.bound == pytest.approx(truth.value - risk.value, rel=1e-3)


@pytest.mark.parametrize("budget", [1, 2, 4])
def test_a_budget_around_a_forecast_with_a_fixed_mean(budget):
    forecast, z = np.array([80, 90, 120, 140, 120, 90]), cp.Variable(6)
    xi = dro.RandomVariable(dro.Region(z, [cp.abs(z - forecast) / 30 <= 1, cp.norm1((z - forecast) / 30) <= budget]))
    assert dro.max_expectation(cp.sum(xi), dro.MomentSet(xi, [dro.E(xi) == forecast + 1])).value == pytest.approx(646)


ELLIPSES = {
    "quad_form": lambda v, sizes: cp.quad_form(v, np.diag(sizes**-2)) <= 4,
    "sum_squares": lambda v, sizes: cp.sum_squares(cp.multiply(sizes[0] / sizes, v)) <= 4 * sizes[0] ** 2,
    "less a constant": lambda v, sizes: cp.sum_squares(cp.multiply(sizes[0] / sizes, v)) - 4 * sizes[0] ** 2 <= 0,
    "a sum": lambda v, sizes: cp.sum(cp.square(v) / sizes**2) <= 4,
    "term by term": lambda v, sizes: v[0] ** 2 / sizes[0] ** 2 + sizes[1] ** -2 * cp.square(v[1]) <= 4,
    "an inverse": lambda v, sizes: cp.norm((np.diag(1 / sizes) + 1e-17 / sizes[0]) @ v) <= 2,
}


@pytest.mark.parametrize("unit", [1e-7, 1, 1e7])
@pytest.mark.parametrize("name", ELLIPSES)
def test_an_ellipse_however_it_is_written(name, unit):
    centre, z, x = unit * np.array([30.0, 45]), cp.Variable(2), cp.Variable()
    xi = dro.RandomVariable(dro.Region(z, [ELLIPSES[name](z - centre, 0.15 * centre)]))
    problem = cp.Problem(cp.Maximize(x), [dro.for_all(x <= cp.sum(xi))])
    assert problem.solve(method="dro") == pytest.approx(centre.sum() - 0.3 * np.linalg.norm(centre), rel=1e-6, abs=0)


@pytest.mark.parametrize("unit", [1e-7, 1e-5, 1e7, 1e8])
def test_a_region_that_no_solver_can_measure_is_refused(unit):
    z = cp.Variable(2)
    with pytest.raises(cp.SolverError, match="unit size"):
        dro.Region(z, [cp.maximum(cp.sum_squares(z - 3 * unit), 0) <= unit**2])


def test_refusals():
    z = cp.Variable(2)
    with pytest.raises(ValueError, match="empty"):
        dro.Region(z, [cp.norm(z) <= 1, z[0] >= 2])
    with pytest.raises((ValueError, cp.DCPError), match=r"DCP|convex"):
        dro.Region(z, [cp.norm(z) >= 1])
    with pytest.raises(ValueError, match="bounded"):
        dro.Region(z, [z[0] >= 0]).sample(5)
    with pytest.raises(ValueError, match="outside"):
        dro.WassersteinSet(dro.RandomVariable(ball_in(2, 1, 2)), [[0, 0], [0.9, 0.9]], 0.01)
