"""The shortcuts for small sparse matrices agree with dense algebra, on both sides of the size at which they end."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from cvxdro import _sparse


def table(rng, height, width):
    return rng.integers(1, 9, (height, width)) * (rng.random((height, width)) < 0.5) * 1.0


def assert_is(matrix, expected):
    matrix.check_format()
    assert matrix.format == "csr"
    assert np.array_equal(matrix.toarray(), expected)
    assert matrix @ np.arange(expected.shape[1]) == pytest.approx(expected @ np.arange(expected.shape[1]))


@given(st.integers(0, 10**6), st.sampled_from([0, 4096]))
def test_each_is_what_dense_algebra_gives(seed, small):
    rng = np.random.default_rng(seed)
    height, width, other = rng.integers(1, 6, 3)
    first, below, beside = table(rng, height, width), table(rng, other - 1, width + 1), table(rng, height, other)
    rows, columns, index = rng.normal(size=height), rng.normal(size=width), rng.integers(height, size=other)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_sparse, "_SMALL", small)
        matrix = _sparse.from_dense(first)
        assert_is(_sparse.transposed(matrix), first.T)
        assert_is(_sparse.diagonal(rows), np.diag(rows))
        assert_is(_sparse.scaled(matrix, rows, columns), first * rows[:, None] * columns)
        assert_is(_sparse.picked(matrix, index), first[index])
        assert_is(_sparse.picked(matrix, index - 1, 2.0), 2 * np.vstack([first, 0 * columns])[index - 1])
        assert_is(_sparse.side_by_side([matrix, sp.csr_array(beside)]), np.hstack([first, beside]))
        assert_is(_sparse.stacked([matrix, sp.csr_array(below)]), np.vstack([np.c_[first, 0 * rows], below]))
        assert_is(matrix, first)


def test_a_scaled_matrix_can_be_sorted_without_harm_to_its_source():
    matrix = _sparse.from_rows(np.array([1.0, 2.0]), np.array([1, 0]), np.array([0, 2]), 2)
    _sparse.scaled(matrix, np.ones(1)).sort_indices()
    assert_is(matrix, np.array([[2.0, 1.0]]))


def test_only_the_identity_is_taken_for_it():
    assert _sparse.is_identity(_sparse.diagonal(np.ones(3)))
    for other in ([[0, 1], [1, 0]], [[1, 1], [0, 0]], [[1, 0], [0, 2]], [[1, 0], [0, 0]], [[1, 0, 0], [0, 1, 0]]):
        assert not _sparse.is_identity(_sparse.from_dense(np.array(other, dtype=float)))
