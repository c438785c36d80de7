"""Operations on CSR matrices that build one SciPy object each.

A model with many worst cases makes thousands of tiny matrices, and checking a new one takes SciPy longer than the
arithmetic on it. Its own indexing, stacking and conversions make several along the way, and take about twice as long as
these. On large matrices its compiled loops win, and are used.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Indices, Mask

_SMALL = 4096  # rows or entries, beyond which SciPy's checks cost little beside the work


def from_rows(data: Array, columns: Indices, pointers: Indices, width: int) -> sp.csr_array:
    """The matrix with these CSR arrays, which are not copied."""
    return sp.csr_array((data, columns, pointers), (len(pointers) - 1, int(width)))


def from_entries(data: Array, rows: Indices, columns: Indices, shape: tuple[int, int]) -> sp.csr_array:
    """``sp.csr_array((data, (rows, columns)), shape)``, where no two entries share a place."""
    if max(shape[0], len(data)) > _SMALL:
        return sp.csr_array((data, (rows, columns)), shape)
    order = np.lexsort((columns, rows))
    pointers = row_starts(np.bincount(rows, minlength=shape[0]))
    return from_rows(data[order], columns[order], pointers, shape[1])


def from_dense(table: Array) -> sp.csr_array:
    """``sp.csr_array(table)``."""
    present = table != 0
    return from_rows(table[present], present.nonzero()[1], row_starts(present.sum(1)), table.shape[1])


def diagonal(entries: Array) -> sp.csr_array:
    """``sp.diags_array(entries)``."""
    size = len(entries)
    return from_rows(entries, np.arange(size), np.arange(size + 1), size)


def row_counts(matrix: sp.csr_array) -> Indices:
    """The number of stored entries in each row."""
    assert matrix.format == "csr"
    return matrix.indptr[1:] - matrix.indptr[:-1]


def row_numbers(matrix: sp.csr_array) -> Indices:
    """The row of each stored entry."""
    return np.arange(matrix.shape[0]).repeat(row_counts(matrix))


def is_identity(matrix: sp.csr_array) -> bool:
    """Whether it is the identity, with nothing else stored."""
    size = len(matrix.data)
    if matrix.shape != (size, size) or not (matrix.data == 1).all():
        return False
    places = np.arange(size)
    return bool((matrix.indices == places).all() and (matrix.indptr[:-1] == places).all())


def row_starts(counts: Indices | Mask) -> Indices:
    """The CSR pointers of rows with so many entries each."""
    pointers = np.zeros(len(counts) + 1, dtype=np.intp)
    np.add.accumulate(counts, dtype=np.intp, out=pointers[1:])
    return pointers


def picked(matrix: sp.csr_array, index: Indices, factors: Array | float = 1.0) -> sp.csr_array:
    """``matrix[index]``, each row times its factor. An index of -1 gives a row of zeros."""
    assert matrix.format == "csr"
    if len(index) > _SMALL and np.all(factors == 1) and index.min() >= 0:
        return matrix[index]
    starts = matrix.indptr[index]
    counts = matrix.indptr[index + 1] - starts
    counts[index < 0] = 0
    pointers = row_starts(counts)
    places = (starts - pointers[:-1]).repeat(counts) + np.arange(pointers[-1])
    if isinstance(factors, np.ndarray) and factors.ndim:
        factors = factors.repeat(counts)
    return from_rows(matrix.data[places] * factors, matrix.indices[places], pointers, matrix.shape[1])


def scaled(matrix: sp.csr_array, rows: Array | None, columns: Array | None = None) -> sp.csr_array:
    """Each entry times its row's factor and its column's, where those are given."""
    row_factors = 1.0 if rows is None else rows.repeat(row_counts(matrix))
    data = matrix.data * row_factors
    if columns is not None:
        data *= columns[matrix.indices]
    # SciPy sorts indices in place, so two matrices must not share them.
    return from_rows(data, matrix.indices.copy(), matrix.indptr.astype(np.intp), matrix.shape[1])


def transposed(matrix: sp.csr_array) -> sp.csr_array:
    """``matrix.T.tocsr()``."""
    if max(*matrix.shape, len(matrix.data)) > _SMALL:
        return matrix.T.tocsr()
    return from_entries(matrix.data, matrix.indices, row_numbers(matrix), matrix.shape[::-1])


def stacked(blocks: Sequence[sp.csr_array], width: int = 0) -> sp.csr_array:
    """The blocks one below the other. Columns of zeros make them as wide as the widest, and at least `width`."""
    data = np.concatenate([block.data for block in blocks])
    columns = np.concatenate([block.indices for block in blocks])
    pointers = row_starts(np.concatenate([row_counts(block) for block in blocks]))
    if _SMALL < len(data) < 2**31:  # or SciPy would widen the columns' numbers to 64 bits too
        pointers = pointers.astype(columns.dtype)
    return from_rows(data, columns, pointers, max(width, *(block.shape[1] for block in blocks)))


def widened(matrix: sp.csr_array, width: int) -> sp.csr_array:
    """A copy with columns of zeros on the right, up to `width`."""
    return stacked([matrix], width)


def side_by_side(blocks: Sequence[sp.csr_array]) -> sp.csr_array:
    """``sp.hstack(blocks)``."""
    if sum(len(block.data) for block in blocks) > _SMALL:
        return sp.hstack(blocks, format="csr")
    starts = row_starts(np.array([block.shape[1] for block in blocks]))
    data = np.concatenate([block.data for block in blocks])
    rows = np.concatenate([row_numbers(block) for block in blocks])
    columns = np.concatenate([start + block.indices for start, block in zip(starts[:-1], blocks, strict=True)])
    return from_entries(data, rows, columns, (blocks[0].shape[0], int(starts[-1])))


def product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """``left @ right``. Usually one of them only picks and scales the other's rows or columns.

    The time is then that of the entries alone. SciPy's product also clears a workspace as long as a row of the result.
    """
    if not (left.data.all() and right.data.all()):  # SciPy drops stored zeros
        return left @ right
    counts = row_counts(left)
    if counts.max(initial=0) <= 1:
        is_used = counts > 0
        index = np.full(len(counts), -1)
        index[is_used] = left.indices
        factors = np.zeros(len(counts))
        factors[is_used] = left.data
        return picked(right, index, factors)
    if (row_counts(right) == 1).all() and (np.diff(right.indices) > 0).all():
        data = left.data * right.data[left.indices]
        return from_rows(data, right.indices[left.indices], left.indptr.astype(np.intp), right.shape[1])
    return left @ right
