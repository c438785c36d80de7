"""Values computed without cvxdro: by LP solvers on real prices, by RSOME's authors, and in closed form."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests import models
from tests.reference import RETURNS
from tests.ways import assert_own_algorithm

PORTFOLIO = {
    "loose": (0.015252634, 0.017886804, 0.021598680),
    "tight": (0.006984660, 0.008548382, 0.010159674),
    "ball": (0.008871487, 0.010005973, 0.011290638),
    "ball&loose": (0.008871487, 0.010005973, 0.011290638),
    "ball&tight": (0.006984660, 0.008390454, 0.009588452),
}


def assert_solved(model, size, kind, value):
    assert model.problem.status == cp.OPTIMAL
    assert model.problem.value == pytest.approx(value, rel=1e-5)
    worst = model.risk.distribution
    models.reference_set(size, kind).assert_contains(worst)
    assert worst.probabilities @ models.portfolio_losses(model, worst.points) == pytest.approx(
        model.risk.value, rel=2e-6
    )
    assert model.x.value.sum() == pytest.approx(1, abs=1e-6)


def test_the_shipped_prices_are_the_ones_the_values_came_from():
    assert RETURNS[0, 0] == pytest.approx(-0.0227243955, abs=1e-10)


@pytest.mark.parametrize("kind", PORTFOLIO)
@pytest.mark.parametrize(("column", "size"), list(enumerate([200, 2_000, 20_000])))
def test_portfolio(method, kind, column, size):
    model = models.portfolio(size, kind)
    model.problem.solve(method=method)
    assert_own_algorithm(model.problem, {"method": method})
    assert_solved(model, size, kind, PORTFOLIO[kind][column])


@pytest.mark.parametrize("kind", PORTFOLIO)
@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.HIGHS])
def test_portfolio_by_the_dual(solver, kind):
    model = models.portfolio(200, kind)
    model.problem.solve(solver=solver)
    assert_solved(model, 200, kind, PORTFOLIO[kind][0])


def test_portfolio_by_the_dual_on_scs():
    assert models.portfolio(200, "ball").problem.solve(solver=cp.SCS, eps=1e-7) == pytest.approx(0.008871487, rel=1e-5)


def test_a_million_points(method):
    problem = models.portfolio(1_000_000).problem
    assert problem.solve(method=method) == pytest.approx(0.014777513, rel=1e-5)
    assert_own_algorithm(problem, {"method": method})


def test_radius_zero(route):
    assert models.portfolio(radius=0).problem.solve(**route) == pytest.approx(0.004313943, rel=1e-5)


def test_rsome(route):
    samples = models.rsome_samples()
    crashes = np.where(np.eye(10)[:, None], -1, samples).reshape(-1, 10)
    assert models.rsome_portfolio(np.vstack([samples, crashes])).solve(**route) == pytest.approx(
        -1.1362073576, rel=1e-5
    )
    assert models.rsome_portfolio(samples).solve(**route) == pytest.approx(-1.2373767942, rel=1e-5)
    assert models.rsome_portfolio(samples, 0).solve(**route) == pytest.approx(-1.2959883453, rel=1e-5)


def test_scarf(route):
    model = models.newsvendor(np.arange(201), models.scarf)
    assert model.problem.solve(**route) == pytest.approx(-360, rel=1e-5)
    assert model.order.value == pytest.approx(115, abs=0.51)  # on this grid, half a unit either way does as well
    np.testing.assert_allclose(model.risk.distribution.points, [90, 140])
    np.testing.assert_allclose(model.risk.distribution.probabilities, [0.8, 0.2])


def test_mean_absolute_deviation(route):
    model = models.newsvendor(np.arange(101), lambda xi: [dro.E(xi) == 40, dro.E(cp.abs(xi - 40)) == 12])
    assert model.problem.solve(**route) == pytest.approx(-130, rel=1e-5)
    assert model.order.value == pytest.approx(40, rel=1e-5)
    worst = model.risk.distribution
    assert worst.probabilities @ np.c_[worst.points, abs(worst.points - 40)] == pytest.approx([40, 12])
    assert worst.probabilities @ np.maximum(-160, 40 - 5 * worst.points) == pytest.approx(-130)
