"""Small sparse matrices, made without SciPy's checks, which take ten times as long as the arithmetic on them."""

import copy
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices

_SMALL = 4096  # rows or entries, beyond which the checks cost little beside the work


def from_rows(data: Array, columns: Indices, pointers: Indices, width: int) -> sp.csr_array:
    """``sp.csr_array((data, columns, pointers))``, for arrays that are known to be consistent."""
    shape = len(pointers) - 1, int(width)
    if max(len(pointers), len(data)) > _SMALL:
        return sp.csr_array((data, columns, pointers), shape)
    matrix = copy.copy(_blank(shape))
    matrix.data, matrix.indices, matrix.indptr = data, columns.astype(np.intp, copy=False), pointers
    return matrix


@lru_cache(maxsize=256)
def _blank(shape: tuple[int, int]) -> sp.csr_array:
    """Nothing is ever asked of it, so it holds no cached claim to be sorted that a copy would inherit."""
    return sp.csr_array((np.zeros(0), np.zeros(0, np.intp), np.zeros(shape[0] + 1, np.intp)), shape)
