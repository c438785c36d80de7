"""The Newton system of a cone program whose rows are dense in some hundreds of unknowns.

    [ P    A'    ] [dx]   [top]
    [ A  -W^-1   ] [dy] = [bottom]

The other unknowns are *local*, as a sample's level is: no two share a row, except in a few *bordering* rows such as
the average of the levels. They are eliminated by divisions, and LAPACK factors what is left.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxdro._conic.symmetric_cones import DualSteps
from cvxdro._inputs import Array, Mask, group_maxima, group_sums
from cvxdro._problem import ConeProgram
from cvxdro._runtime import Clock

_LOCAL_ROWS = 40  # the most that a local unknown is in
_BORDERING = 8  # a row with more such unknowns borders the system
_MOST_DENSE = 2000  # unknowns and bordering rows
_MOST_ENTRIES = 2**24  # of the dense block
# Microseconds for one step, fitted to the benchmarks' programs: at all, for each row, and for each multiplication.
_DENSE_COSTS, _SPARSE_COSTS = (1200, 0.25, 5e-5), (0, 0.6, 1e-3)
_RIDGE = 1e-14
_THIN = 4  # a row with no more entries stays sparse
_CHUNK_ROWS = 1024


@dataclass(frozen=True)
class Partition:
    local: Mask  # for each unknown
    border: Mask  # for each row


def partition(program: ConeProgram) -> Partition | None:
    """None if a sparse factor is likely to be quicker."""
    A, cones = program.A, program.cones
    lengths = np.diff(A.indptr)
    blocks = sum(float(cone.size) ** 3 for cone in cones.others)  # a sparse factor is dense on each semidefinite cone
    blocks += 0 if program.P is None else (np.diff(program.P.indptr).astype(float) ** 2).sum() / 2
    is_small = np.dot(_SPARSE_COSTS, [1, len(lengths), (lengths.astype(float) ** 2).sum() + blocks]) < _DENSE_COSTS[0]
    if is_small or any(cone.kind != "semidefinite" for cone in cones.others):
        return None
    row, column, width = np.repeat(np.arange(len(lengths)), lengths), A.indices, A.shape[1]
    counts = np.bincount(column, minlength=width)
    local = (counts <= _LOCAL_ROWS) & (True if program.P is None else program.P.diagonal() == 0)
    local[column[A.indptr[cones.linear] :]] = False
    kept = np.flatnonzero(local[column])
    border = (np.bincount(row[kept], minlength=len(lengths)) > _BORDERING) | (np.arange(len(lengths)) < cones.zero)
    kept = kept[~border[row[kept]]]
    row, column = row[kept], column[kept]
    rank = -(counts * float(width) + np.arange(width))  # of two that share a row, the one in fewer rows is local
    local[column[rank[column] < group_maxima(row, rank[column], np.full(len(lengths), -np.inf))[row]]] = False
    local &= np.bincount(column, A.data[kept] != 0, width) > 0
    shared, thick = float(width - local.sum()), (A.astype(bool) @ (1.0 * ~local))[~border]
    side = shared + border.sum()
    curved = sum(cone.size for cone in cones.others) * shared * (shared + 500)  # weighting such rows is dear too
    dense = np.dot(_DENSE_COSTS, [1, len(lengths), (lengths > 1).sum() * shared**2 + curved + side**3])
    sparse = np.dot(_SPARSE_COSTS, [1, len(lengths), (thick**2).sum() + blocks + 30 * A.nnz])
    fits = shared and side <= _MOST_DENSE and len(lengths) * side <= _MOST_ENTRIES
    return Partition(local, border) if fits and dense < sparse else None


class NewtonSystem:
    def __init__(self, program: ConeProgram, parts: Partition, clock: Clock) -> None:
        self._clock = clock
        self._shared, self._local = np.flatnonzero(~parts.local), np.flatnonzero(parts.local)
        self._border, self._others, self._P = np.flatnonzero(parts.border), ~parts.border, program.P
        shared, local, width = program.A[:, self._shared], program.A[:, self._local], len(self._shared)
        self._curvature = 0.0 if program.P is None else program.P[self._shared][:, self._shared].toarray()
        lengths, has_local = np.diff(shared.indptr), np.diff(local.indptr) > 0
        matrices = program.cones.linear + sum(program.cones.second_order)
        plain = self._others & ~has_local & (np.arange(len(lengths)) < matrices)
        is_thin = (plain & (lengths <= _THIN)) | (lengths == 0)
        # Only thick rows are stored densely. The thin ones all point to a last line of zeros.
        self._thick, self._line = np.flatnonzero(~is_thin), np.where(is_thin, -1, np.cumsum(~is_thin) - 1)
        self._dense = np.vstack([shared[self._thick].toarray(), np.zeros(width)])
        thin = sp.csr_array(sp.diags_array(1.0 * is_thin) @ shared)
        self._sparse = sp.hstack([thin, local], format="csr")[:, np.argsort(np.append(self._shared, self._local))]
        self._sparse_transposed, self._shares = self._sparse.T, local[self._border].toarray()
        self._own, self._free = np.flatnonzero(self._others & has_local), np.flatnonzero(plain & ~is_thin)
        self._level, self._entry = local[self._own].indices, local[self._own].data
        entries = thin.tocoo()
        pairs = thin[entries.row].tocoo()  # of each thin row's entries
        self._pairs = entries.col[pairs.row] * np.intp(width) + pairs.col, entries.row[pairs.row]
        self._pair_products = entries.data[pairs.row] * pairs.data
        self._by_level = np.argsort(self._level, kind="stable")
        starts = np.searchsorted(self._level[self._by_level], np.arange(len(self._local) + 1))
        arrays = self._entry.copy(), self._line[self._own[self._by_level]] % len(self._dense), starts
        self._averaging = sp.csr_array(arrays, (len(self._local), len(self._dense)))  # `update` sets its entries
        self._conic, self._matrices = shared[program.cones.linear : matrices].tocoo(), shared[matrices:].toarray().T

    def times(self, x: Array) -> Array:
        """``Ax``."""
        return (self._dense @ x[self._shared])[self._line] + self._sparse @ x

    def transposed_times(self, y: Array) -> Array:
        """``A'y``."""
        result = self._sparse_transposed @ y
        result[self._shared] += y[self._thick] @ self._dense[:-1]
        return result

    def pull(self, x: Array) -> Array:
        """``Px``."""
        return 0 * x if self._P is None else self._P @ x

    def update(self, steps: DualSteps) -> None:
        """Factor the system. Each local unknown is measured from the weighted mean of its rows, so nothing cancels."""
        self._steps, width = steps, len(self._shared)
        pull = steps.root[self._own] ** 2 * self._entry
        self._pivots = group_sums(self._level, pull * self._entry, len(self._local))
        self._averaging.data[:] = (pull / self._pivots[self._level])[self._by_level]
        self._mean = self._averaging @ self._dense
        self._slackness = np.where(self._border < steps.cones.zero.stop, 0, steps.root[self._border] ** -2)
        softness = self._shares / self._pivots @ self._shares.T + np.diag(self._slackness)
        gram, rows = self._gram(steps), self._dense[self._line[self._border]] - self._shares @ self._mean
        gram[np.diag_indices(width)] = gram.diagonal() * (1 + _RIDGE) + _RIDGE
        scale = gram.diagonal() ** -0.5
        self._scale = np.append(scale, (softness.diagonal() + rows**2 @ scale**2 + 1e-300) ** -0.5)
        matrix = np.block([[gram, rows.T], [rows, -softness - np.diag(_RIDGE / self._scale[width:] ** 2)]])
        matrix *= np.outer(self._scale, self._scale)
        self._factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2]

    def _gram(self, steps: DualSteps) -> Array:
        """``P + A'WA`` in the shared unknowns, without the bordering rows."""
        cones, root, width = steps.cones, steps.root, len(self._shared)
        gram = group_sums(self._pairs[0], self._pair_products * root[self._pairs[1]] ** 2, width**2).reshape(width, -1)
        gram += self._curvature
        for part in np.array_split(np.arange(len(self._own)), 1 + len(self._own) // _CHUNK_ROWS):
            self._clock.check()
            centred = self._mean[self._level[part]]
            centred *= -self._entry[part, None]
            centred += self._dense[self._line[self._own[part]]]
            centred *= root[self._own[part], None]
            gram += centred.T @ centred
        free = self._dense[self._line[self._free]] * root[self._free, None]
        for rows in (free, steps.matrices_times_root(self._matrices).T):
            gram += rows.T @ rows if len(rows) else 0
        if cones.count:  # W is diagonal there, but for two terms of rank one
            row, place = self._conic.row, cones.owner[self._conic.row] * width + self._conic.col
            for direction, gain in ((steps.outward, steps.skew**-2), (steps.inward, steps.skew**2)):
                entries = (direction * root[cones.conic])[row] * self._conic.data
                rows = group_sums(place, entries, cones.count * width).reshape(-1, width)
                gram += rows.T * (gain - 1) @ rows
        return gram

    def solve(self, top: Array, bottom: Array, refinements: int) -> tuple[Array, Array]:
        dx, dy = self._solve(top, bottom)
        for _ in range(refinements):
            left = np.zeros(len(bottom))
            left[self._border] = (bottom - self.times(dx))[self._border] + self._slackness * dy[self._border]
            more = self._solve(top - self.pull(dx) - self.transposed_times(dy), left)
            dx, dy = dx + more[0], dy + more[1]
        return dx, dy

    def _solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        gradient, width = top + self.transposed_times(self._weighted(bottom)), len(self._shared)
        local = gradient[self._local]
        target = np.append(
            gradient[self._shared] - local @ self._mean, bottom[self._border] - self._shares @ (local / self._pivots)
        )
        solution = self._scale * lapack.dgetrs(*self._factors, self._scale * target)[0]
        shared, prices, dx = solution[:width], solution[width:], np.empty(len(top))
        dx[self._shared], dx[self._local] = shared, (local - prices @ self._shares) / self._pivots - self._mean @ shared
        dy = self._weighted(self.times(dx) - bottom)
        dy[self._border] = prices
        return dx, dy

    def _weighted(self, v: Array) -> Array:
        return self._steps.times_root(self._steps.times_root(v)) * self._others
