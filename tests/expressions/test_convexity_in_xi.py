"""A power of a convex term is convex in xi where that term keeps one sign, and its worst case is then exact."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._expressions.growth import is_convex_in_xi
from cvxdro._expressions.translate import Translator

CONVEX = {
    "square of pos": lambda z: cp.square(cp.pos(z)),
    "cube of pos": lambda z: cp.power(cp.pos(z), 3),
    "power of abs": lambda z: cp.power(cp.abs(z), 4),
    "square of a negative part": lambda z: cp.square(cp.minimum(z, 0)),
    "huber of a sum": lambda z: cp.huber(cp.abs(z) + 2 * cp.pos(z) + 1, 2),
    "norm of parts": lambda z: cp.norm(cp.hstack([cp.pos(z), cp.square(z)])),
}
NOT_CONVEX = [
    lambda z: cp.square(cp.abs(z) - 1),
    lambda z: cp.square(cp.maximum(z, -1 - z)),
    lambda z: cp.square(cp.maximum(z, 2 * z)) + cp.huber(cp.minimum(z, 1)),
    lambda z: cp.square(cp.abs(z) - cp.pos(z - 1) * 3),
    lambda z: cp.power(cp.minimum(z, 0), 3),
    lambda z: cp.sqrt(cp.abs(z)),
    lambda z: cp.inv_pos(cp.abs(z) + 1),
]


@pytest.mark.parametrize("loss", NOT_CONVEX)
def test_what_is_not_convex_is_not_called_so(loss):
    assert not is_convex_in_xi(Translator()(loss(dro.RandomVariable(dro.Box(-3, 3)))))


@pytest.mark.parametrize("name", CONVEX)
def test_the_worst_case_on_an_interval_is_that_on_its_ends_and_the_samples(name):
    samples, radius, x = np.array([0.5, 1.0]), 0.1, cp.Variable()
    xi = dro.RandomVariable(dro.Box(-1, 2))
    risk = dro.max_expectation(CONVEX[name](xi - x), dro.WassersteinSet(xi, samples, radius, norm=1))
    problem = cp.Problem(cp.Minimize(risk + cp.abs(x - 0.6)))

    price, levels = cp.Variable(nonneg=True), cp.Variable(2)
    rows = [
        CONVEX[name](point - x) - price * abs(point - sample) <= level
        for sample, level in zip(samples, levels, strict=True)
        for point in (-1, sample, 2)
    ]
    expected = cp.Problem(cp.Minimize(radius * price + cp.mean(levels) + cp.abs(x - 0.6)), rows).solve(cp.CLARABEL)
    assert problem.solve(method="dro") == pytest.approx(expected, rel=1e-5)
    assert problem.status == "optimal"
