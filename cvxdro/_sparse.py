"""Small sparse matrices, made without SciPy's checks, which take ten times as long as the arithmetic on them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask

_SMALL = 4096  # rows or entries, beyond which the checks cost little beside the work


def from_rows(data: Array, columns: Indices, pointers: Indices, width: int) -> sp.csr_array:
    """``sp.csr_array((data, columns, pointers))``, for arrays that are known to be consistent."""
    shape = len(pointers) - 1, int(width)
    if max(len(pointers), len(data)) > _SMALL:
        return sp.csr_array((data, columns, pointers), shape)
    matrix = object.__new__(sp.csr_array)
    vars(matrix).update(vars(_blank(shape)), data=data, indices=columns.astype(np.intp, copy=False), indptr=pointers)
    return matrix


def from_entries(data: Array, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sp.csr_array:
    """``sp.csr_array((data, (rows, columns)), shape)``, where no two entries share a place."""
    if max(shape[0], len(data)) > _SMALL:
        return sp.csr_array((data, (rows, columns)), shape)
    order = np.lexsort((columns, rows))
    return from_rows(data[order], columns[order], row_starts(np.bincount(rows, minlength=shape[0])), shape[1])


def from_dense(table: Array) -> sp.csr_array:
    present = table != 0
    return from_rows(table[present], present.nonzero()[1], row_starts(present.sum(1)), table.shape[1])


def diagonal(entries: Array) -> sp.csr_array:
    return from_rows(entries, np.arange(len(entries)), np.arange(len(entries) + 1), len(entries))


def row_numbers(matrix: sp.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(_lengths(matrix))


def row_starts(counts: Indices | Mask) -> Indices:
    pointers = np.zeros(len(counts) + 1, dtype=np.intp)
    np.add.accumulate(counts, dtype=np.intp, out=pointers[1:])
    return pointers


def picked(matrix: sp.csr_array, index: Indices, factors: Array | float = 1.0) -> sp.csr_array:
    """``matrix[index]``, each row times its factor. An index of -1 gives a row of zeros."""
    assert matrix.format == "csr"
    if len(index) > _SMALL and np.all(factors == 1) and index.min() >= 0:
        return matrix[index]
    starts = matrix.indptr[index]
    counts = (matrix.indptr[index + 1] - starts) * (index >= 0)
    pointers = row_starts(counts)
    places = (starts - pointers[:-1]).repeat(counts) + np.arange(pointers[-1])
    data = matrix.data[places] * (
        factors.repeat(counts) if isinstance(factors, np.ndarray) and factors.ndim else factors
    )
    return from_rows(data, matrix.indices[places], pointers, matrix.shape[1])


def scaled(matrix: sp.csr_array, rows: Array | None, columns: Array | None = None) -> sp.csr_array:
    """Each entry times its row's factor and its column's, where those are given."""
    data = matrix.data * (1.0 if rows is None else rows.repeat(_lengths(matrix)))
    if columns is not None:
        data *= columns[matrix.indices]
    return from_rows(data, matrix.indices.copy(), matrix.indptr.astype(np.intp), matrix.shape[1])


def transposed(matrix: sp.csr_array) -> sp.csr_array:
    if max(*matrix.shape, len(matrix.data)) > _SMALL:
        return matrix.T.tocsr()
    return from_entries(matrix.data, matrix.indices, row_numbers(matrix), matrix.shape[::-1])


def stacked(blocks: Sequence[sp.csr_array], width: int = 0) -> sp.csr_array:
    """Each below the last. Columns of zeros make them as wide as the widest, and at least `width`."""
    data, columns = np.concatenate([m.data for m in blocks]), np.concatenate([m.indices for m in blocks])
    pointers = row_starts(np.concatenate([_lengths(m) for m in blocks]))
    if _SMALL < len(data) < 2**31:  # or SciPy would widen the columns' numbers too
        pointers = pointers.astype(columns.dtype)
    return from_rows(data, columns, pointers, max(width, *(m.shape[1] for m in blocks)))


def widened(matrix: sp.csr_array, width: int) -> sp.csr_array:
    return stacked([matrix], width)


def side_by_side(blocks: Sequence[sp.csr_array]) -> sp.csr_array:
    if sum(len(m.data) for m in blocks) > _SMALL:
        return sp.hstack(blocks, format="csr")
    starts = row_starts(np.array([m.shape[1] for m in blocks]))
    data, rows = np.concatenate([m.data for m in blocks]), np.concatenate([row_numbers(m) for m in blocks])
    columns = np.concatenate([start + m.indices for start, m in zip(starts, blocks, strict=False)])
    return from_entries(data, rows, columns, (blocks[0].shape[0], int(starts[-1])))


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """``left @ right``. Usually one of them only picks and scales the other's rows or columns."""
    if left.data.all() and right.data.all():
        if ((counts := _lengths(left)) <= 1).all():
            index, factors = np.full(len(counts), -1), np.zeros(len(counts))
            index[counts > 0], factors[counts > 0] = left.indices, left.data
            return picked(right, index, factors)
        if (_lengths(right) == 1).all() and (np.diff(right.indices) > 0).all():
            data, columns = left.data * right.data[left.indices], right.indices[left.indices]
            return from_rows(data, columns, left.indptr.astype(np.intp), right.shape[1])
    return left @ right


def _lengths(matrix: sp.csr_array) -> Indices:
    assert matrix.format == "csr"
    return matrix.indptr[1:] - matrix.indptr[:-1]


@lru_cache(maxsize=1024)
def _blank(shape: tuple[int, int]) -> sp.csr_array:
    """Nothing is ever asked of it, so it holds no cached claim to be sorted that a copy would inherit."""
    return sp.csr_array((np.zeros(0), np.zeros(0, np.intp), np.zeros(shape[0] + 1, np.intp)), shape)
