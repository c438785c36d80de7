"""The saddle problem (5.18) restricted to the working sets, as the arrays that the kernel takes."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.spdhg.working_set import WorkingSet
from cvxdro._solvers.units import Units


class Frame:
    """The part that is the same in every round: the layout's fixed rows, then a factor F of P = F'F.

    A row of F is a dual block like any other, since ``v^2 / 2 = max over y of (y v - y^2 / 2)``.
    Of the unknowns, the first `width` are stored densely and whitened.
    """

    def __init__(self, layout: Layout, whiten: bool) -> None:
        problem = layout.problem
        self.layout, self.width = layout, layout.shared if whiten else 0
        factor = _square_root(problem.P, layout.size)
        matrix = sp.vstack([layout.matrix, factor], format="csr")
        self.dense, self.sparse = matrix[:, : self.width].toarray(), matrix[:, self.width :]
        self.height = matrix.shape[0]
        self.quadratic = slice(len(layout.rhs), self.height)
        self.equalities = slice(0, problem.zero)
        self.conic = slice(problem.zero + problem.nonneg, len(problem.b))
        self.cone_sizes = np.array(problem.second_order, dtype=np.intp)
        self.cone_starts = np.cumsum(self.cone_sizes) - self.cone_sizes  # within `conic`

    def per_cone(self, values: Array) -> Array:
        """Sums over each cone, of values given for the conic rows."""
        return np.add.reduceat(values, self.cone_starts) if len(values) else values

    def across_cone(self, values: Array) -> Array:
        return np.repeat(values, self.cone_sizes)


class Program:
    """``min over u, max over y: cost.u + y.(A u - rhs) - curvature.y^2 / 2``, with ``A = [dense, sparse]``."""

    def __init__(self, frame: Frame, sets: Sequence[WorkingSet], units: Units) -> None:
        layout = frame.layout
        self.frame, self.units, self.cost = frame, units, layout.cost
        ends = np.cumsum([frame.height] + [len(held.rows) for held in sets])
        self.spans = [slice(ends[k], ends[k + 1]) for k in range(len(sets))]
        self.dense = np.zeros((ends[-1], frame.width))
        self.dense[: frame.height] = frame.dense
        self.rhs, self.lower, self.curvature = np.zeros(ends[-1]), np.zeros(ends[-1]), np.zeros(ends[-1])
        self.rhs[: len(layout.rhs)] = layout.rhs
        self.lower[frame.equalities] = self.lower[frame.conic] = self.lower[frame.quadratic] = -np.inf
        self.curvature[frame.quadratic] = 1.0
        self.typical = np.ones(ends[-1])  # the size of each row's multiplier, if the row binds
        self.typical[: len(layout.rhs)] = units.multiplier
        self.typical[frame.quadratic] = np.sqrt(units.objective / layout.size)
        pointers, columns, entries = [frame.sparse.indptr], [frame.sparse.indices], [frame.sparse.data]
        for slot, held, span in zip(layout.slots, sets, self.spans, strict=True):
            rows, weights = held.rows, slot.term.ambiguity.weights
            self.rhs[span] = -rows.constant
            # A basic solution has one binding row for each level, and one more for each shared unknown.
            share = len(weights) / (len(weights) + len(slot.columns))
            self.typical[span] = units.flow[slot.levels][rows.sample] * share / rows.stretch
            if frame.width:
                _scatter(self.dense[span], slot.columns, rows.coefficients[:, slot.present])
                local = np.arange(len(rows) + 1), slot.levels.start - frame.width + rows.sample, -np.ones(len(rows))
            else:
                matrix = layout.sparse_rows(slot, rows)
                local = matrix.indptr, matrix.indices, matrix.data
            pointers.append(pointers[-1][-1] + local[0][1:])
            columns.append(local[1])
            entries.append(local[2])
        self.pointers, self.columns = (np.concatenate(part).astype(np.intp) for part in (pointers, columns))
        self.entries = np.concatenate(entries)
        self.entry_rows = np.repeat(np.arange(ends[-1]), np.diff(self.pointers))

    def __len__(self) -> int:
        return len(self.rhs)

    def slack(self, u: Array) -> Array:
        """``rhs - A u``."""
        width = self.frame.width
        return self.rhs - self.dense @ u[:width] - self.row_sums(self.entries * u[width:][self.columns])

    def reduced_cost(self, y: Array) -> Array:
        """``cost + A'y``."""
        return self.cost + np.concatenate([y @ self.dense, self.column_sums(self.entries * y[self.entry_rows])])

    def row_sums(self, entries: Array) -> Array:
        return np.bincount(self.entry_rows, entries, len(self))

    def column_sums(self, entries: Array) -> Array:
        return np.bincount(self.columns, entries, len(self.cost) - self.frame.width)


def _scatter(target: Array, columns: Array, values: Array) -> None:
    if len(np.unique(columns)) == len(columns):
        target[:, columns] = values
    else:  # a symmetric matrix variable has two entries in one column
        np.add.at(target.T, columns, values.T)


def _square_root(matrix: sp.sparray | None, columns: int) -> sp.csr_array:
    if matrix is None:
        return sp.csr_array((0, columns))
    matrix = sp.csr_array(matrix)
    used = np.flatnonzero(matrix.diagonal() > 0)
    block, scale = matrix[used][:, used], np.sqrt(matrix.diagonal()[used])
    if block.count_nonzero() == len(used):
        factor = sp.diags_array(scale).tocoo()
    else:
        values, vectors = np.linalg.eigh(block.toarray() / np.outer(scale, scale))
        kept = values > 1e-14 * values[-1]
        factor = sp.coo_array((vectors[:, kept] * np.sqrt(values[kept])).T * scale)
    return sp.csr_array((factor.data, (factor.row, used[factor.col])), shape=(factor.shape[0], columns))
