"""Small sparse matrices, made without SciPy's checks, which take ten times as long as the arithmetic on them."""

import copy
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
    matrix = copy.copy(_blank(shape))
    matrix.data, matrix.indices, matrix.indptr = data, columns.astype(np.intp, copy=False), pointers
    return matrix


def row_starts(counts: Indices | Mask) -> Indices:
    pointers = np.zeros(len(counts) + 1, dtype=np.intp)
    counts.cumsum(out=pointers[1:])
    return pointers


def picked(matrix: sp.csr_array, index: Indices, factors: Array | float = 1.0) -> sp.csr_array:
    """``matrix[index]``, each row times its factor. An index of -1 gives a row of zeros."""
    starts = matrix.indptr[index]
    counts = (matrix.indptr[index + 1] - starts) * (index >= 0)
    pointers = row_starts(counts)
    places = (starts - pointers[:-1]).repeat(counts) + np.arange(pointers[-1])
    data = matrix.data[places] * np.full(len(index), factors).repeat(counts)
    return from_rows(data, matrix.indices[places], pointers, matrix.shape[1])


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """``left @ right``. Usually one of them only picks and scales the other's rows or columns."""
    if left.data.all() and right.data.all():
        if ((counts := np.diff(left.indptr)) <= 1).all():
            index, factors = np.full(len(counts), -1), np.zeros(len(counts))
            index[counts > 0], factors[counts > 0] = left.indices, left.data
            return picked(right, index, factors)
        if (np.diff(right.indptr) == 1).all() and (np.diff(right.indices) > 0).all():
            data, columns = left.data * right.data[left.indices], right.indices[left.indices]
            return from_rows(data, columns, left.indptr.astype(np.intp), right.shape[1])
    return left @ right


@lru_cache(maxsize=256)
def _blank(shape: tuple[int, int]) -> sp.csr_array:
    """Nothing is ever asked of it, so it holds no cached claim to be sorted that a copy would inherit."""
    return sp.csr_array((np.zeros(0), np.zeros(0, np.intp), np.zeros(shape[0] + 1, np.intp)), shape)
