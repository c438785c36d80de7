"""The saddle problem (5.18) restricted to the working sets, as the arrays that the kernel takes."""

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

_ROUNDING = 1e-13  # added to the diagonal of a large P, relative to it, in case it is singular


def is_sparse(layout: Layout, rows: Sequence[Rows]) -> bool:
    """Whether a sparse factor is likely to cost less than whitening the shared unknowns, which is dense."""
    if layout.shared > tuning.MOST_DENSE_UNKNOWNS:
        return True
    height = len(layout.rhs) + sum(map(len, rows))
    nonzeros = layout.matrix.nnz + sum(np.count_nonzero(held.coefficients) + len(held) for held in rows)
    return layout.shared > tuning.FEW_UNKNOWNS and height * layout.shared > tuning.DENSE_ADVANTAGE * nonzeros


class Frame:
    """The part that is the same in every round: the layout's fixed rows, then a factor F of P = F'F.

    A row of F is a dual block like any other, since ``v^2 / 2 = max over y of (y v - y^2 / 2)``.
    Of the unknowns, the first `width` are stored densely and whitened.
    """

    def __init__(self, layout: Layout, whiten: bool) -> None:
        problem = layout.base
        self.layout, self.width = layout, layout.shared if whiten else 0
        factor = _square_root(problem.P, layout.size)
        matrix = sp.vstack([layout.matrix, factor], format="csr")
        self.dense, self.sparse = matrix[:, : self.width].toarray(), matrix[:, self.width :]
        self.height = matrix.shape[0]
        self.quadratic = slice(len(layout.rhs), self.height)
        self.equalities = slice(0, problem.cones.zero)
        self.conic = slice(problem.cones.zero + problem.cones.nonneg, len(problem.b))
        self.cones = SymmetricCones.of(replace(problem.cones, zero=0, nonneg=0))  # of the `conic` rows
        self.cone_sizes = problem.cones.sizes[problem.cones.linear :]
        self.cone_starts = np.cumsum(self.cone_sizes) - self.cone_sizes  # within `conic`

    def per_cone(self, values: Array) -> Array:
        """Sums over each cone, of values given for the conic rows."""
        return np.add.reduceat(values, self.cone_starts) if len(values) else values


class Program:
    """``min over u, max over y: cost.u + y.(A u - rhs) - curvature.y^2 / 2``, with ``A = [dense, sparse]``.

    For each row, `typical` is the size of its multiplier if it binds, and `share` is that times the size of its
    slack if it does not. `reach` is the size of each unknown.
    """

    def __init__(self, frame: Frame, sets: Sequence[WorkingSet], units: Units) -> None:
        layout = frame.layout
        self.frame, self.units, self.cost = frame, units, layout.cost
        ends = np.cumsum([frame.height] + [len(held.rows) for held in sets])
        self.spans = [slice(ends[k], ends[k + 1]) for k in range(len(sets))]
        self.rhs = np.concatenate(
            [layout.rhs, np.zeros(frame.height - len(layout.rhs)), *(-s.rows.constant for s in sets)]
        )
        self.lower, self.curvature = np.zeros(len(self)), np.zeros(len(self))
        self.lower[frame.equalities] = self.lower[frame.conic] = self.lower[frame.quadratic] = -np.inf
        self.curvature[frame.quadratic] = 1.0
        self.rows = [held.rows for held in sets]
        self._stack(sets)
        self._size_up(sets)

    def __len__(self) -> int:
        return len(self.rhs)

    @cached_property
    def sparse(self) -> sp.csr_array:
        shape = len(self), len(self.cost) - self.frame.width
        return sp.csr_array((self.entries, self.columns, self.pointers), shape)

    @cached_property
    def levels(self) -> Levels:
        return Levels(self.dense, self.sparse, np.diff(self.pointers) == 1)

    def slack(self, u: Array) -> Array:
        """``rhs - A u``."""
        shared, local = u[: self.frame.width], u[self.frame.width :]
        return self.rhs - self.dense @ shared - self.row_sums(self.entries * local[self.columns])

    def reduced_cost(self, y: Array) -> Array:
        """``cost + A'y``."""
        return self.cost + np.concatenate([y @ self.dense, self.column_sums(self.entries * y[self.entry_rows])])

    def row_sums(self, entries: Array) -> Array:
        return group_sums(self.entry_rows, entries, len(self))

    def column_sums(self, entries: Array) -> Array:
        return group_sums(self.columns, entries, len(self.cost) - self.frame.width)

    def cone_form(self) -> ConeProgram:
        """The program with its rows in the order of their cones, and P in place of F."""
        layout = self.frame.layout
        matrices = [layout.sparse_rows(slot, rows) for slot, rows in zip(layout.slots, self.rows, strict=True)]
        return layout.program(matrices, [-rows.constant for rows in self.rows])[0]

    def _stack(self, sets: Sequence[WorkingSet]) -> None:
        frame, layout = self.frame, self.frame.layout
        self.dense = np.zeros((len(self), frame.width))
        self.dense[: frame.height] = frame.dense
        parts = [(np.diff(frame.sparse.indptr), frame.sparse.indices, frame.sparse.data)]
        for slot, held, span in zip(layout.slots, sets, self.spans, strict=True):
            if frame.width:
                _scatter(self.dense[span], slot, held.rows.coefficients)
                ones = np.ones(len(held.rows), np.intp)
                parts.append((ones, slot.levels.start - frame.width + held.rows.sample, -1.0 * ones))
            else:
                matrix = layout.sparse_rows(slot, held.rows)
                parts.append((np.diff(matrix.indptr), matrix.indices, matrix.data))
        counts, columns, self.entries = (np.concatenate(part) for part in zip(*parts, strict=True))
        self.pointers, self.columns = np.append(0, counts.cumsum()).astype(np.intp), columns.astype(np.intp)
        self.entry_rows = np.repeat(np.arange(len(self)), counts)
        self.alone = counts[self.entry_rows] == 1  # whether an entry is the only sparse one in its row

    def _size_up(self, sets: Sequence[WorkingSet]) -> None:
        layout, units = self.frame.layout, self.units
        share = tuning.SHARED_SLACK * units.objective / layout.shared
        self.share, self.reach = np.full(len(self), share), share / units.flow
        self.typical = np.full(len(self), np.sqrt(units.objective / layout.size))  # stays for the rows of F
        self.typical[: len(layout.rhs)] = units.multiplier
        for slot, held, span in zip(layout.slots, sets, self.spans, strict=True):
            # A basic solution has one binding row for each level, and one more for each shared unknown.
            count = len(slot.term.plans.weights)
            mass = units.flow[slot.levels][held.rows.sample] * count / (count + len(slot.columns))
            self.reach[slot.levels] = slack = tuning.SAMPLE_SLACK * units.objective / units.multiplier[slot.rows.start]
            self.typical[span], self.share[span] = mass / held.rows.stretch, mass * slack


def _scatter(target: Array, slot: Slot, coefficients: Array) -> None:
    """Write a term's coefficients in its columns."""
    size = slot.term.loss.size
    target[:, slot.multipliers], decides = coefficients[:, size:], slot.present < size
    columns, slopes = slot.columns[decides], coefficients[:, slot.present[decides]]
    if np.bincount(columns).max(initial=0) <= 1:
        target[:, columns] = slopes
    else:  # a symmetric matrix variable has two entries in one column
        np.add.at(target.T, columns, slopes.T)


def _square_root(matrix: sp.sparray | None, columns: int) -> sp.csr_array:
    if matrix is None:
        return sp.csr_array((0, columns))
    matrix = sp.csr_array(matrix)
    used = np.flatnonzero(matrix.diagonal() > 0)
    block, scale = matrix[used][:, used], np.sqrt(matrix.diagonal()[used])
    if block.count_nonzero() == len(used):
        factor = sp.diags_array(scale).tocoo()
    elif len(used) > tuning.MOST_DENSE_UNKNOWNS:
        factor = sp.coo_array(_cholesky(block + sp.diags_array(_ROUNDING * scale**2)))
    else:
        values, vectors = np.linalg.eigh(block.toarray() / np.outer(scale, scale))
        kept = values > 1e-14 * values[-1]
        factor = sp.coo_array((vectors[:, kept] * np.sqrt(values[kept])).T * scale)
    return sp.csr_array((factor.data, (factor.row, used[factor.col])), shape=(factor.shape[0], columns))


def _cholesky(matrix: sp.sparray) -> sp.sparray:
    """A sparse F with ``F'F = matrix``. With no pivoting, the U of a symmetric matrix is its diagonal times L'."""
    lu = splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return (sp.diags_array(np.abs(lu.U.diagonal()) ** -0.5) @ sp.csr_array(lu.U))[:, lu.perm_c]
