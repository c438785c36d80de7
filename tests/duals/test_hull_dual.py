"""Many losses over one finite support, against the program with a row for every move."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import cvxdro as dro
from cvxdro._duals.hull import HullDual, upper_hulls
from cvxdro._worst_case.atom import case_of
from tests.conftest import THOROUGH
from tests.ways import conic_dual, linear_dual

RNG = np.random.default_rng(0)
POINTS = RNG.integers(-4, 5, (25, 2)).astype(float)  # on a grid, so that costs tie
SAMPLES, WEIGHTS = np.vstack([POINTS[:3], POINTS[3] + 0.1]), np.array([0.1, 0.2, 0.3, 0.4])
EXPOSURE = RNG.normal(size=(8, 2))

LOSSES = {
    "shortfall": lambda xi, x: cp.pos(EXPOSURE @ xi - x),
    "two-sided": lambda xi, x: cp.maximum(3 * (EXPOSURE @ xi - x), x - EXPOSURE @ xi),
    "nested": lambda xi, x: 0.5 * x + 2 * cp.pos(cp.abs(EXPOSURE @ xi - x) - 1),
    "curved": lambda xi, x: cp.square(x) + cp.pos(cp.square(EXPOSURE @ xi) - x),
    "partly certain": lambda xi, x: cp.hstack([cp.abs(EXPOSURE[:4] @ xi - x[:4]), cp.abs(x[4:] - 1)]),
}
QUICK = [("shortfall", 1), ("two-sided", 2), ("nested", 1), ("curved", 2), ("partly certain", 1)]


def by_hand(loss, radius, order):
    x, price, level = cp.Variable(8), cp.Variable(8, nonneg=True), cp.Variable((4, 8))
    score, cost = cp.vstack([loss(point, x) for point in POINTS]), cdist(SAMPLES, POINTS) ** order
    rows = [score - cp.outer(cost[i], price) <= level[i][None] for i in range(4)]
    value = cp.sum(radius**order * price + WEIGHTS @ level) + 0.1 * cp.norm1(x)
    return cp.Problem(cp.Minimize(value), rows).solve(solver="CLARABEL", canon_backend="SCIPY")


def ours(loss, radius, order=1):
    xi, x = dro.RandomVariable(POINTS), cp.Variable(8)
    risk = dro.max_expectation(loss(xi, x), dro.WassersteinSet(xi, SAMPLES, radius, order=order, weights=WEIGHTS))
    return cp.Problem(cp.Minimize(cp.sum(risk) + 0.1 * cp.norm1(x))), case_of(risk).dual


@conic_dual
@pytest.mark.parametrize(("name", "order"), list(product(LOSSES, [1, 2])) if THOROUGH else QUICK)
def test_hulls_give_the_value_of_all_moves(name, order, way):
    problem, dual = ours(LOSSES[name], 0.6, order)
    assert isinstance(dual, HullDual)
    assert problem.solve(**way) == pytest.approx(by_hand(LOSSES[name], 0.6, order), rel=1e-5)
    assert problem.status == cp.OPTIMAL


@linear_dual
def test_the_radius_stays_a_parameter(way):
    radius = cp.Parameter(nonneg=True, value=1.0)
    problem, dual = ours(LOSSES["two-sided"], radius)
    assert isinstance(dual, HullDual)
    for radius.value in (0.3, 1.5):
        assert problem.solve(**way) == pytest.approx(by_hand(LOSSES["two-sided"], radius.value, 1), rel=1e-5)


@pytest.mark.parametrize(
    "loss",
    [
        lambda xi, x: cp.pos(cp.multiply(EXPOSURE @ xi, x)),
        lambda xi, x: cp.pos(xi[0] - x) + cp.pos(xi[1] - x),
        lambda xi, x: cp.square(EXPOSURE @ xi - x),
        lambda xi, x: cp.pos(cp.Parameter((8, 2), value=EXPOSURE) @ xi - x),
    ],
)
def test_other_losses_keep_every_point(loss):
    assert not isinstance(ours(loss, 0.6)[1], HullDual)


def test_a_best_point_is_kept_at_every_price():
    rng = np.random.default_rng(1)
    cost, gains = rng.integers(0, 30, 400).astype(float), rng.integers(0, 99, (400, 50)).astype(float)
    column, row = upper_hulls(cost, gains)
    for price in (0, *np.geomspace(0.01, 200, 40)):
        best = np.full(50, -np.inf)
        np.maximum.at(best, column, gains[row, column] - price * cost[row])
        assert best == pytest.approx((gains - price * cost[:, None]).max(0))
