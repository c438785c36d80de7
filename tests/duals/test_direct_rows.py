"""Rows that are written without CVXPY, and groups beside samples that lie outside the box."""

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from cvxdro._solve import refinements
from cvxdro._sparse import from_rows
from tests.ways import conic_dual


def test_unchecked_matrices_share_nothing():
    """They are copies of one blank, so SciPy must keep no state in it."""
    first = from_rows(np.array([1.0, 2.0]), np.array([0, 1]), np.array([0, 2]), 3)
    assert first.has_canonical_format
    second = from_rows(np.array([3.0, 4.0, 5.0]), np.array([2, 0, 2]), np.array([0, 3]), 3)
    second.sum_duplicates()
    second.check_format()
    assert second.nnz == 2
    assert (first + second).toarray().tolist() == [[5, 2, 8]]


@conic_dual
def test_direct_and_compiled_duals_share_a_program(way):
    samples = np.random.default_rng(0).normal(size=(20, 3))
    xi, x = dro.RandomVariable(dro.Box(-np.inf, np.full(3, np.inf))), cp.Variable(3)
    ball = dro.WassersteinSet(xi, samples, 0.1)
    losses = (lambda z: cp.abs(z - 1), lambda z: cp.logistic(-z), cp.pos)
    risk = sum(dro.max_expectation(loss(xi @ x), ball) for loss in losses)
    by_hand = sum(cp.sum(loss(samples @ x)) / 20 for loss in losses) + 0.3 * cp.norm(x)
    want = cp.Problem(cp.Minimize(by_hand), [cp.sum(x) == 1]).solve(solver="CLARABEL")
    assert cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]).solve(**way) == pytest.approx(want, rel=1e-5)


@pytest.mark.parametrize("norm", [1, 2])
def test_groups_beside_samples_outside_the_box(monkeypatch, norm):
    monkeypatch.setattr(refinements, "_MANY_NONZEROS", 0)
    returns = np.random.default_rng(0).normal(0.1, 0.4, (200, 3))
    assert (returns < -1).any()
    xi, x = dro.RandomVariable(dro.Box(-1, np.full(3, np.inf))), cp.Variable(3, nonneg=True)
    risk = dro.max_cvar(-(xi @ x), dro.WassersteinSet(xi, returns, 0.02, norm=norm), 0.9)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    assert problem.solve(method="dro") == pytest.approx(problem.solve(solver="CLARABEL"), rel=1e-5)
