"""The saddle problem (5.18) of Liu, Yuan and Zhang, restricted to the working sets, as arrays for the kernel.

Constraints on x and a factor of a quadratic objective are rows like the others. So each row or cone is a dual block
whose prox is a clip, a projection on a cone, or a division.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxdro._conic.levels import Levels
from cvxdro._conic.symmetric_cones import SymmetricCones
from cvxdro._inputs import Array, group_sums
from cvxdro._problem import ConeProgram, Rows
from cvxdro._solvers.layout import Layout, Slot
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.working_set import WorkingSet
from cvxdro._solvers.units import Units

_CHOLESKY_RIDGE = 1e-13  # added to the diagonal of a large P, relative to it, in case it is singular
_ZERO_EIGENVALUE = 1e-14  # of a small P, relative to the largest


def is_sparse(layout: Layout, rows: Sequence[Rows]) -> bool:
    """Whether a sparse factor is likely to cost less than whitening the shared unknowns, which is dense."""
    if layout.shared > tuning.MOST_DENSE_UNKNOWNS:
        return True
    height = len(layout.rhs) + sum(map(len, rows))
    nonzeros = layout.matrix.nnz + sum(np.count_nonzero(each.coefficients) + len(each) for each in rows)
    return layout.shared > tuning.FEW_UNKNOWNS and height * layout.shared > tuning.DENSE_ADVANTAGE * nonzeros


class FixedRows:
    """The rows that are the same in every round: the layout's, and then a factor F of P = F'F.

    A row of F is a dual block like any other, since ``v^2 / 2 = max over y of (y v - y^2 / 2)``.
    Of the unknowns, the first `width` are stored densely and whitened.
    """

    def __init__(self, layout: Layout, whiten: bool) -> None:
        cones = layout.base.cones
        matrix = sp.vstack([layout.matrix, _square_root(layout.base.P, layout.size)], format="csr")
        self.layout = layout
        self.width = layout.shared if whiten else 0
        self.height = matrix.shape[0]
        self.dense = matrix[:, : self.width].toarray()
        self.sparse = matrix[:, self.width :]
        self.equalities = slice(0, cones.zero)
        self.conic = slice(cones.linear, len(layout.base.b))  # the rows of the second-order cones
        self.quadratic = slice(len(layout.rhs), self.height)  # those of F
        self.cones = SymmetricCones.of(replace(cones, zero=0, nonneg=0))  # of the `conic` rows
        self.cone_sizes = cones.sizes[cones.linear :]


class Program:
    """``min over u, max over y >= lower: cost.u + y.(A u - rhs) - curvature.y^2 / 2``, with ``A = [dense, sparse]``.

    The fixed rows come first, and then each term's working rows, in its span. `sparse` is kept as the CSR arrays
    `pointers`, `columns` and `entries`. For each row, `typical_y` is the size of its multiplier if it binds, and
    `typical_product` is that times the size of its slack if it does not. `typical_u` is the size of each unknown.
    """

    def __init__(self, fixed: FixedRows, sets: Sequence[WorkingSet], units: Units) -> None:
        layout = fixed.layout
        self.fixed = fixed
        self.units = units
        self.cost = layout.cost
        self.rows = [working.rows for working in sets]
        ends = np.cumsum([fixed.height, *map(len, self.rows)])
        self.spans = [slice(ends[k], ends[k + 1]) for k in range(len(sets))]
        quadratic_rhs = np.zeros(fixed.height - len(layout.rhs))
        self.rhs = np.concatenate([layout.rhs, quadratic_rhs, *(-rows.constant for rows in self.rows)])
        self.lower = np.zeros(len(self))
        for free in (fixed.equalities, fixed.conic, fixed.quadratic):
            self.lower[free] = -np.inf
        self.curvature = np.zeros(len(self))
        self.curvature[fixed.quadratic] = 1.0
        self._stack_rows()
        self._estimate_sizes()

    def __len__(self) -> int:
        return len(self.rhs)

    @cached_property
    def sparse(self) -> sp.csr_array:
        shape = len(self), len(self.cost) - self.fixed.width
        return sp.csr_array((self.entries, self.columns, self.pointers), shape)

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.dense, self.sparse, is_own=self.has_one_entry)

    def slack(self, u: Array) -> Array:
        """``rhs - A u``."""
        shared, local = u[: self.fixed.width], u[self.fixed.width :]
        return self.rhs - self.dense @ shared - self.row_sums(self.entries * local[self.columns])

    def reduced_cost(self, y: Array) -> Array:
        """``cost + A'y``."""
        return self.cost + np.concatenate([y @ self.dense, self.column_sums(self.entries * y[self.entry_rows])])

    def row_sums(self, entries: Array) -> Array:
        """Of the matrix that has these entries in the places of the sparse ones."""
        return group_sums(self.entry_rows, entries, len(self))

    def column_sums(self, entries: Array) -> Array:
        return group_sums(self.columns, entries, len(self.cost) - self.fixed.width)

    def cone_form(self) -> ConeProgram:
        """The program with its rows in the order of their cones, and P in place of F."""
        layout = self.fixed.layout
        matrices = [layout.sparse_rows(slot, rows) for slot, rows in zip(layout.slots, self.rows, strict=True)]
        return layout.program(matrices, [-rows.constant for rows in self.rows])[0]

    def _stack_rows(self) -> None:
        fixed = self.fixed
        self.dense = np.zeros((len(self), fixed.width))
        self.dense[: fixed.height] = fixed.dense
        parts = [(np.diff(fixed.sparse.indptr), fixed.sparse.indices, fixed.sparse.data)]
        for slot, rows, span in zip(fixed.layout.slots, self.rows, self.spans, strict=True):
            if fixed.width:  # the only sparse entry is that of the row's level
                _scatter(self.dense[span], slot, rows.coefficients)
                level = slot.levels.start - fixed.width + rows.sample
                parts.append((np.ones(len(rows), np.intp), level, np.full(len(rows), -1.0)))
            else:
                matrix = fixed.layout.sparse_rows(slot, rows)
                parts.append((np.diff(matrix.indptr), matrix.indices, matrix.data))
        counts, columns, self.entries = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.pointers = np.append(0, counts.cumsum()).astype(np.intp)
        self.columns = columns.astype(np.intp)
        self.entry_rows = np.repeat(np.arange(len(self)), counts)
        self.has_one_entry = counts == 1

    def _estimate_sizes(self) -> None:
        layout = self.fixed.layout
        units = self.units
        product = tuning.SHARED_SLACK * units.objective / layout.shared
        self.typical_product = np.full(len(self), product)
        self.typical_u = product / units.flow
        self.typical_y = np.full(len(self), np.sqrt(units.objective / layout.size))  # stays for the rows of F
        self.typical_y[: len(layout.rhs)] = units.multiplier
        for slot, rows, span in zip(layout.slots, self.rows, self.spans, strict=True):
            # A basic solution has one binding row for each level, and one more for each shared unknown.
            count = len(slot.term.plans.weights)
            mass = units.flow[slot.levels][rows.sample] * count / (count + len(slot.columns))
            slack = tuning.SAMPLE_SLACK * units.objective / units.multiplier[slot.rows.start]
            self.typical_u[slot.levels] = slack
            self.typical_y[span] = mass / rows.stretch  # a remote point can hold little mass
            self.typical_product[span] = mass * slack


def _scatter(target: Array, slot: Slot, coefficients: Array) -> None:
    """Write a term's coefficients in its columns."""
    size = slot.term.loss.size
    target[:, slot.multipliers] = coefficients[:, size:]
    is_decision = slot.present < size
    columns = slot.columns[is_decision]
    slopes = coefficients[:, slot.present[is_decision]]
    if np.bincount(columns).max(initial=0) <= 1:
        target[:, columns] = slopes
    else:  # a symmetric matrix variable has two entries in one column
        np.add.at(target.T, columns, slopes.T)


def _square_root(matrix: sp.sparray | None, columns: int) -> sp.csr_array:
    """F with ``F'F = matrix``, padded with zeros to so many columns."""
    if matrix is None:
        return sp.csr_array((0, columns))
    matrix = sp.csr_array(matrix)
    used = np.flatnonzero(matrix.diagonal() > 0)
    block = matrix[used][:, used]
    scale = np.sqrt(matrix.diagonal()[used])
    if block.count_nonzero() == len(used):
        factor = sp.diags_array(scale).tocoo()
    elif len(used) > tuning.MOST_DENSE_UNKNOWNS:
        factor = sp.coo_array(_cholesky(block + sp.diags_array(_CHOLESKY_RIDGE * scale**2)))
    else:
        values, vectors = np.linalg.eigh(block.toarray() / np.outer(scale, scale))
        kept = values > _ZERO_EIGENVALUE * values[-1]
        factor = sp.coo_array((vectors[:, kept] * np.sqrt(values[kept])).T * scale)
    return sp.csr_array((factor.data, (factor.row, used[factor.col])), shape=(factor.shape[0], columns))


def _cholesky(matrix: sp.sparray) -> sp.sparray:
    """A sparse F with ``F'F = matrix``. With no pivoting, the U of a symmetric matrix is its diagonal times L'."""
    lu = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return (sp.diags_array(np.abs(lu.U.diagonal()) ** -0.5) @ sp.csr_array(lu.U))[:, lu.perm_c]
