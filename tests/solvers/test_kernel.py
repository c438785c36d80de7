"""The compiled iteration on its own."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.saddle import saddle_of
from cvxdro._runtime import Clock, Effort
from cvxdro._solvers.spdhg import driver, kernel
from cvxdro._solvers.spdhg.settings import Settings
from tests.catalogue import CASES, WithCvxdro


class Saddle:
    """Two equalities, four inequalities, a cone of three rows and one quadratic row, on five unknowns."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.A = rng.normal(size=(10, 5)) * np.c_[np.ones((10, 3)), rng.random((10, 2)) < 0.5]
        self.c, self.rhs = rng.normal(size=5), rng.normal(size=10)
        self.lower, self.curvature = np.where(np.isin(range(10), range(2, 6)), 0, -np.inf), np.eye(10)[9]

    def prox(self, y, sigma):
        y = np.maximum(y / (1 + sigma * self.curvature), self.lower)
        head, radius = y[6], np.linalg.norm(y[7:9])
        if radius > head:
            y[6:9] = max(head + radius, 0) / 2 * np.r_[1, y[7:9] / radius]
        return y

    def kernel(self, starts, sigma, tau, draws):
        """The multipliers after the last draw, and the point after the primal step that follows."""
        sparse, s, y = sp.csr_array(self.A[:, 3:]), np.zeros(5), np.zeros(10)
        kernel.run_epochs(
            *(self.A[:, :3].copy(), sparse.indptr.astype(np.intp), sparse.indices.astype(np.intp), sparse.data),
            *(self.rhs, self.lower, self.curvature, np.array(starts), 9 * (np.arange(10) == 6)),
            *(sigma, tau, draws, len(draws) - 1),
            *(self.c.copy(), np.zeros(10), s, y),
        )
        return s, y


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_one_block_is_deterministic_pdhg(seed):
    saddle = Saddle(seed)
    step = 0.9 / np.linalg.norm(saddle.A, 2)
    s, y = -step * saddle.c, np.zeros(10)
    for _ in range(30):
        previous, y = y, saddle.prox(y + step * (saddle.A @ s - saddle.rhs), step)
        s = s - step * (saddle.c + saddle.A.T @ (2 * y - previous))
    np.testing.assert_allclose(
        np.concatenate(saddle.kernel([0, 10], np.array([step]), step, np.zeros((30, 1), np.intp))),
        np.r_[s, y],
        atol=1e-10,
    )


@settings(max_examples=10)
@given(st.integers(0, 10**6))
def test_many_blocks_follow_the_textbook_iteration(seed):
    saddle, starts, tau = Saddle(seed), [0, 1, 3, 6, 9, 10], 0.02
    draws, sigma = np.random.default_rng(seed).integers(5, size=(8, 5)), np.linspace(0.1, 0.3, 5)
    s, y = -tau * saddle.c, np.zeros(10)
    for block in draws.ravel():
        rows, previous = slice(starts[block], starts[block + 1]), y.copy()
        y[rows] = saddle.prox(y + sigma[block] * (saddle.A @ s - saddle.rhs), sigma[block])[rows]
        s = s - tau * (saddle.c + saddle.A.T @ (y + 5 * (y - previous)))
    np.testing.assert_allclose(np.concatenate(saddle.kernel(starts, sigma, tau, draws)), np.r_[s, y], atol=1e-10)


@pytest.mark.parametrize("name", ["mixed_cvar", "quadratic_constraint", "quadratic_objective", "huber"])
@pytest.mark.parametrize("options", [{}, {"whiten": False}, {"block_rows": 7}, {"block_rows": 10**9}], ids=str)
def test_every_run_meets_the_step_condition(monkeypatch, name, options):
    compiled, shares = kernel.run_epochs, []

    def watched(*args):
        dense, pointers, columns, entries, rhs, _, _, starts, _, sigma, tau, draws, _, z, *_ = args
        matrix = np.c_[dense, sp.csr_array((entries, columns, pointers), (len(rhs), len(z) - dense.shape[1])).toarray()]
        drawn = np.unique(draws)
        assert len(drawn) <= draws.shape[1]
        shares.extend(
            sigma[b] * tau * np.linalg.norm(matrix[starts[b] : starts[b + 1]], 2) ** 2 * draws.shape[1] for b in drawn
        )
        compiled(*args)

    monkeypatch.setattr(kernel, "run_epochs", watched)
    problem = CASES[name][0](WithCvxdro())
    driver.Spdhg(saddle_of(problem), Settings(max_iters=1000, **options), Effort(Clock()), lambda entry: None).solve()
    assert 0.5 < max(shares) < 1
