"""Batch evaluation, tangents, the lifted form and Lipschitz constants of every rule, against CVXPY point by point."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxdro as dro
from cvxdro._cvxpy import atom_name, subexpressions
from cvxdro._expressions.atoms import _RULES

M = np.array([[1.0, -2.0, 0.5], [0.0, 1.5, -1.0]])


def grid(v):
    """A 2 x 3 matrix that is affine in v."""
    return cp.vstack([v, 1 - 2 * v[::-1]])


# Each is convex in v, which stands for an expression in both xi and x.
EXPRESSIONS = {
    "indexing": lambda v: cp.hstack([v[0], v[1:], v[[2, 0]], v[np.array([True, False, True])], grid(v)[1, ::2]]),
    "reshaping": lambda v: cp.reshape(grid(v), (3, 2), order="F").T + cp.reshape(grid(v).T, (2, 3), order="C"),
    "broadcasting": lambda v: grid(v) + v - v[0] + cp.concatenate([v[:1], v[:2]]),
    "diagonals": lambda v: cp.diag(cp.diag(v) @ M.T @ M) + cp.trace(cp.outer(v, M[0])),
    "products": lambda v: M.T @ (grid(v) @ M.T) @ sp.csc_array(M) / 3 + cp.multiply(M[0], v)[1],
    "sums": lambda v: cp.hstack(
        [cp.sum(grid(v), axis=0), cp.sum(grid(v), axis=1), cp.mean(v), cp.cumsum(v), cp.diff(v)]
    ),
    "kron": lambda v: cp.kron(M, grid(v)),
    "convolution": lambda v: cp.convolve(M[0], v),
    "triangles": lambda v: cp.vec(cp.upper_tri(cp.psd_wrap(cp.outer(v, M[0]))), order="C") + cp.trace(cp.diag(v)),
    "parts": lambda v: cp.real(v) + cp.conj(v) + cp.imag(v),
    "maximum": lambda v: (
        cp.maximum(grid(v), 0.2, -v[0]) - cp.minimum(v[1], M) + cp.neg(grid(v)) + cp.scalene(v[2], 1, 2)
    ),
    "max": lambda v: cp.max(grid(v), axis=0) - cp.min(grid(v)) + cp.max(grid(v), axis=1, keepdims=True)[1, 0],
    "abs": lambda v: cp.abs(v) + cp.abs(cp.pos(v)) + cp.abs(cp.minimum(v, 0)),
    "norm1": lambda v: cp.norm1(grid(v), axis=1) + cp.norm1(cp.pos(v)),
    "norm_inf": lambda v: cp.norm_inf(grid(v), axis=0) + cp.norm_inf(v),
    "sum_largest": lambda v: cp.sum_largest(grid(v), 2) - cp.sum_smallest(v, 2),
    "norm2": lambda v: cp.norm(grid(v), 2, axis=0) + cp.norm(grid(v), "fro"),
    "log_sum_exp": lambda v: cp.log_sum_exp(grid(v), axis=1) + cp.log_sum_exp(v),
    "powers": lambda v: cp.square(v) + cp.power(cp.abs(v), 1.5) + v**4 + v**1 - cp.sqrt(v + 9) + cp.inv_pos(v + 9),
    "quadratics": lambda v: cp.sum_squares(grid(v)) + cp.quad_form(v, M.T @ M) + cp.quad_over_lin(v, 4),
    "huber": lambda v: cp.huber(v, 0.7) + cp.huber(cp.pos(v)),
    "exponentials": lambda v: cp.exp(v) + cp.logistic(2 * v),
    "logarithms": lambda v: -cp.log(v + 9) - cp.log1p(v + 8) - cp.entr(v / 9 + 0.5),
}


def build(name, xi, x):
    expression = EXPRESSIONS[name](
        cp.multiply(xi, x) + x[::-1] / (cp.square(xi) + 1) - xi @ x / 2 + cp.quad_form(xi, M.T @ M) / 9
    )
    return cp.sum(cp.multiply(np.arange(1.0, expression.size + 1).reshape(expression.shape), expression))


def test_every_rule_is_covered():
    used = {
        atom_name(node) for name in EXPRESSIONS for node in subexpressions(build(name, cp.Parameter(3), cp.Variable(3)))
    }
    assert set(_RULES) <= used


@pytest.mark.parametrize("name", EXPRESSIONS)
@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_values_tangents_and_lipschitz_constants(name, seed):
    rng = np.random.default_rng(seed)
    points, (here, there) = rng.uniform(-1, 1, (7, 3)), rng.uniform(-1, 1, (2, 3))
    xi, x = dro.RandomVariable(points), cp.Variable(3, value=here)
    loss = dro.max_expectation(build(name, xi, x), dro.MomentSet(xi, []))._case.losses[0]
    expected = np.array([build(name, cp.Constant(point), x).value for point in points])
    np.testing.assert_allclose(loss.at(here)(points), expected, rtol=1e-10, atol=1e-10)

    intercepts, slopes = loss.tangents(here, points)
    np.testing.assert_allclose(intercepts + slopes @ here, expected, rtol=1e-10, atol=1e-10)
    for other in (there, here + 1e-4 * there, here - 1e-4 * there):
        assert np.all(intercepts + slopes @ other <= loss.at(other)(points) + 1e-9)

    nearby = np.clip(points + 0.01 * rng.normal(size=points.shape), -1, 1)
    change = np.abs(loss.at(here)(nearby) - expected) / np.linalg.norm(nearby - points, axis=1)
    assert change.max() <= loss.lipschitz(here, -np.ones(3), np.ones(3), 2.0)


@pytest.mark.parametrize("far", [1e15, 3e16, 1e17, 7e18])
def test_a_tangent_from_very_far_out_stays_below_the_loss(far):
    """Its intercept is the difference of two numbers that agree in every digit."""
    points = np.array([[0.0], [0.5]])
    xi, x = dro.RandomVariable(points), cp.Variable(1)
    loss = dro.max_expectation(cp.sum(cp.huber(x + xi)), dro.MomentSet(xi, []))._case.losses[0]
    intercepts, slopes = loss.tangents(np.array([far]), points)
    assert np.all(intercepts + 2 * slopes[:, 0] <= 2 * (2 + points[:, 0]) - 1 + 1e-9)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_the_dual_at_a_fixed_point(name):
    points, here = np.random.default_rng(0).uniform(-1, 1, (4, 3)), np.array([0.3, -0.6, 0.8])
    xi, x = dro.RandomVariable(points), cp.Variable(3, value=here)
    expected = np.mean([build(name, cp.Constant(point), x).value for point in points])
    risk = dro.max_expectation(build(name, xi, x), dro.WassersteinSet(xi, points, 0))
    dual = dro.reformulate(cp.Problem(cp.Minimize(risk), [x == here]))
    assert dual.solve(solver=cp.CLARABEL) == pytest.approx(expected, rel=1e-5)
