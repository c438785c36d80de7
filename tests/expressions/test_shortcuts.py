"""The quick forms of products and sums agree with the plain ones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import cvxdro as dro
from cvxdro._expressions.grouped import FactoredLoss, GroupedLoss
from cvxdro._sparse import product
from cvxdro._worst_case.atom import case_of


def matrix(rng, shape, kind):
    table = rng.integers(1, 9, shape) * (rng.random(shape) < 0.6)
    if kind == "picks":
        table = table * (np.arange(shape[1]) == rng.integers(shape[1], size=(shape[0], 1)))
    elif kind == "scales":
        table = rng.integers(1, 9, shape) * np.eye(*shape, k=max(shape[1] - shape[0], 0))
    return sp.csr_array(table, dtype=float)


KINDS = st.sampled_from(["any", "picks", "scales"])


@given(st.integers(0, 10**6), KINDS, KINDS)
def test_a_sparse_product_is_the_dense_one(seed, first, second):
    rng = np.random.default_rng(seed)
    sides = rng.integers(1, 6, 3)
    left, right = matrix(rng, sides[:2], first), matrix(rng, sides[1:], second)
    assert np.array_equal(product(left, right).toarray(), left.toarray() @ right.toarray())


LOSSES = {
    "multiples": lambda xi, x, t: cp.maximum(t - xi @ x, -6 * (xi @ x) - 4 * t),
    "nearly multiples": lambda xi, x, t: cp.maximum(xi @ x, 2 * (xi @ x) + 1e-7 * xi[0] * x[1]),
    "one without xi": lambda xi, x, t: cp.maximum(xi @ x - xi[0], t, 3 * (xi[0] - xi @ x) + 1, xi[::-1] @ x),
    "all without xi": lambda xi, x, t: cp.maximum(cp.sum(x), t, cp.sum_squares(xi)),
    "smooth": lambda xi, x, t: cp.logistic(xi @ x - t) + cp.square(xi @ x / 3),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("decisions", [1, 7])
def test_sums_through_forms_are_the_sums_of_tangents(name, decisions):
    rng = np.random.default_rng(0)
    points, group, weights = rng.normal(size=(200, 3)), np.arange(200) % 7, rng.random(200)
    xi = dro.RandomVariable(points)
    risk = dro.max_expectation(LOSSES[name](xi, cp.Variable(3), cp.Variable()), dro.MomentSet(xi, []))
    loss = case_of(risk).losses[0]
    factored, x = loss.grouped(points, group), rng.normal(size=(decisions, loss.size))
    assert isinstance(factored, FactoredLoss)
    quick, plain = factored(x), GroupedLoss(loss, points, group)(x)
    assert quick.values == pytest.approx(plain.values, rel=1e-11, abs=1e-12)
    for by_group in (False, True):
        assert quick.sums(weights, by_group) == pytest.approx(plain.sums(weights, by_group), rel=1e-11, abs=1e-11)
