"""The Newton system of a cone program whose rows are dense in some hundreds of *shared* unknowns.

    [ P    A'    ] [dx]   [top]
    [ A  -W^-1   ] [dy] = [bottom]

The other unknowns are *local*, as a sample's level is: no two share a row, except in a few *bordering* rows such as
the average of the levels. This is block elimination: first of dy, outside the bordering rows, which gives the normal
equations, and then of the local unknowns, whose block is diagonal (`levels.py`). What is left has the shared
unknowns and the multipliers of the bordering rows (`factors.py`).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.factors import GramFactor, QrFactor
from cvxdro._conic.levels import Levels
from cvxdro._conic.symmetric_cones import BarrierHessian
from cvxdro._inputs import Array, Mask, group_maxima, group_sums
from cvxdro._problem import ConeProgram
from cvxdro._runtime import Clock
from cvxdro._sparse import row_counts, row_numbers
from cvxdro._tolerances import TINY

_LOCAL_ROWS = 40  # the most that a local unknown is in
_BORDERING = 8  # a row with more such unknowns borders the system
_MOST_DENSE = 2000  # unknowns and bordering rows
_MOST_ENTRIES = 2**24  # of the dense block
# Microseconds for one step, fitted to the benchmarks' programs: at all, for each row, and for each multiplication.
_DENSE_COSTS = (1200, 0.25, 5e-5)
_SPARSE_COSTS = (0, 0.6, 1e-3)
_THIN = 4  # a row with no more entries stays sparse
_CHUNK_ROWS = 1024  # centred at once, between looks at the clock


@dataclass(frozen=True)
class Partition:
    local: Mask  # for each unknown
    border: Mask  # for each row


def partition(program: ConeProgram) -> Partition | None:
    """The local unknowns and the bordering rows, or None if a sparse factor is likely to be quicker."""
    A, cones = program.A, program.cones
    if any(cone.kind != "semidefinite" for cone in cones.others):
        return None
    height = A.shape[0]
    lengths = row_counts(A)
    # A sparse factor is dense on each semidefinite cone, and on each row of P.
    block_products = sum(float(cone.size) ** 3 for cone in cones.others)
    if program.P is not None:
        block_products += (np.diff(program.P.indptr).astype(float) ** 2).sum() / 2
    most_products = (lengths.astype(float) ** 2).sum() + block_products
    if np.dot(_SPARSE_COSTS, [1, height, most_products]) < _DENSE_COSTS[0]:
        return None

    parts = _find_local_unknowns(program)
    shared = float((~parts.local).sum())
    side = shared + parts.border.sum()
    if shared == 0 or side > _MOST_DENSE or height * side > _MOST_ENTRIES:
        return None
    semidefinite_products = sum(cone.size for cone in cones.others) * shared * (shared + 500)  # weighting is dear too
    dense_products = (lengths > 1).sum() * shared**2 + semidefinite_products + side**3
    shared_lengths = (A.astype(bool) @ (~parts.local).astype(float))[~parts.border]
    sparse_products = (shared_lengths**2).sum() + block_products + 30 * A.nnz
    dense_time = np.dot(_DENSE_COSTS, [1, height, dense_products])
    sparse_time = np.dot(_SPARSE_COSTS, [1, height, sparse_products])
    return parts if dense_time < sparse_time else None


def _find_local_unknowns(program: ConeProgram) -> Partition:
    A, cones = program.A, program.cones
    height, width = A.shape
    row, column = row_numbers(A), A.indices  # of each entry
    counts = np.bincount(column, minlength=width)
    # The candidates are in few rows, all of them linear, and not in P.
    local = counts <= _LOCAL_ROWS
    if program.P is not None:
        local &= program.P.diagonal() == 0
    local[column[A.indptr[cones.linear] :]] = False
    kept = np.flatnonzero(local[column])
    border = np.bincount(row[kept], minlength=height) > _BORDERING
    border[: cones.zero] = True  # an equality has no finite weight
    kept = kept[~border[row[kept]]]
    row, column = row[kept], column[kept]
    # Of two candidates that share a row, the one in fewer rows is local.
    priority = -(counts * float(width) + np.arange(width))
    highest = group_maxima(row, priority[column], np.full(height, -np.inf))
    local[column[priority[column] < highest[row]]] = False
    has_pivot = np.bincount(column, A.data[kept] != 0, width) > 0
    return Partition(local & has_pivot, border)


class NewtonSystem:
    """Holds A in the form that suits the elimination. `update` factors the system for a W, and `solve` uses that."""

    def __init__(self, program: ConeProgram, parts: Partition, clock: Clock) -> None:
        self._clock = clock
        self.error = 0.0  # of the last solution that was refined, relative to its length
        self._A = program.A
        self._P = program.P
        self._shared = np.flatnonzero(~parts.local)
        self._local = np.flatnonzero(parts.local)
        self._border = np.flatnonzero(parts.border)
        self._is_inner = ~parts.border
        self._shared_hessian = 0.0 if program.P is None else program.P[self._shared][:, self._shared].toarray()
        shared = program.A[:, self._shared]
        local = program.A[:, self._local]
        width = len(self._shared)

        lengths = row_counts(shared)
        first_semidefinite = program.cones.linear + sum(program.cones.second_order)
        is_own = self._is_inner & (row_counts(local) > 0)  # of a local unknown
        is_plain = self._is_inner & ~is_own  # it adds its weighted outer product to the normal equations
        is_plain[first_semidefinite:] = False
        is_thin = (is_plain & (lengths <= _THIN)) | (lengths == 0)

        # Only thick rows are stored densely. The thin ones all point to a last line of zeros.
        self._thick = np.flatnonzero(~is_thin)
        self._line = np.where(is_thin, -1, np.cumsum(~is_thin) - 1)
        self._dense = np.vstack([shared[self._thick].toarray(), np.zeros(width)])
        thin = sp.csr_array(sp.diags_array(is_thin.astype(float)) @ shared)
        original_order = np.argsort(np.append(self._shared, self._local))
        self._sparse = sp.hstack([thin, local], format="csr")[:, original_order]  # the rest of A
        self._sparse_transposed = self._sparse.T

        self._levels = Levels(self._dense[:-1], local, is_own, is_stored=~is_thin)
        own = np.flatnonzero(is_own)
        self._own_chunks = [(rows, local[rows]) for rows in np.array_split(own, 1 + len(own) // _CHUNK_ROWS)]
        self._border_local = local[self._border].toarray()
        self._plain_thick = np.flatnonzero(is_plain & ~is_thin)
        self._second_order = shared[program.cones.linear : first_semidefinite].tocoo()
        self._semidefinite_transposed = shared[first_semidefinite:].toarray().T

        # Each pair of entries of a thin row adds to one place of the flattened normal equations.
        entries = thin.tocoo()
        partners = thin[entries.row].tocoo()
        self._pair_places = entries.col[partners.row] * np.intp(width) + partners.col
        self._pair_rows = entries.row[partners.row]
        self._pair_products = entries.data[partners.row] * partners.data

    def times(self, x: Array) -> Array:
        """``Ax``."""
        return (self._dense @ x[self._shared])[self._line] + self._sparse @ x

    def transposed_times(self, y: Array) -> Array:
        """``A'y``."""
        result = self._sparse_transposed @ y
        result[self._shared] += y[self._thick] @ self._dense[:-1]
        return result

    def hessian_times(self, x: Array) -> Array:
        """``Px``."""
        return np.zeros_like(x) if self._P is None else self._P @ x

    def update(self, scaling: BarrierHessian, by_qr: bool = False) -> None:
        """Factor ``[[G, B'], [B, -C]]``, where G is the normal matrix and B has the centred bordering rows.

        `by_qr` is for a linear program.
        """
        self._scaling = scaling
        self._levels.update(scaling.root**2)
        border = self._levels.centred(self._dense[self._line[self._border]], self._border_local)
        is_equality = self._border < scaling.cones.zero.stop
        self._border_inverse_weights = np.where(is_equality, 0, scaling.root[self._border] ** -2)
        corner = self._border_local / self._levels.pivots @ self._border_local.T + np.diag(self._border_inverse_weights)
        self._factor: GramFactor | QrFactor
        if by_qr:
            inner = self._A[self._is_inner]
            rows = self._levels.centred(inner[:, self._shared].toarray(), inner[:, self._local])
            rows *= scaling.root[self._is_inner, None]
            self._factor = QrFactor(rows, border, corner, is_equality, self._clock)
        else:
            self._factor = GramFactor(self._gram(scaling), border, corner)

    def solve(self, top: Array, bottom: Array, refinements: int) -> tuple[Array, Array]:
        """dx and dy, after so many rounds of iterative refinement."""
        dx, dy = self._solve_once(top, bottom)
        for _ in range(refinements):
            top_residual = top - self.hessian_times(dx) - self.transposed_times(dy)
            bottom_residual = np.zeros(len(bottom))  # outside the border, dy was computed from its equation
            border_slack = (bottom - self.times(dx))[self._border]
            bottom_residual[self._border] = border_slack + self._border_inverse_weights * dy[self._border]
            x_correction, y_correction = self._solve_once(top_residual, bottom_residual)
            self.error = float(np.linalg.norm(x_correction) / (np.linalg.norm(dx) + TINY))
            dx = dx + x_correction
            dy = dy + y_correction
        return dx, dy

    def _gram(self, scaling: BarrierHessian) -> Array:
        """``P + A'WA`` without the bordering rows, after the local unknowns are eliminated."""
        cones, root = scaling.cones, scaling.root
        width = len(self._shared)
        weighted_pairs = self._pair_products * root[self._pair_rows] ** 2
        gram = group_sums(self._pair_places, weighted_pairs, width**2).reshape(width, -1)
        gram += self._shared_hessian
        for own, local in self._own_chunks:
            self._clock.check()
            centred = self._levels.centred(self._dense[self._line[own]], local)
            centred *= root[own, None]
            gram += centred.T @ centred
        plain = self._dense[self._line[self._plain_thick]] * root[self._plain_thick, None]
        semidefinite = scaling.semidefinite_times_root(self._semidefinite_transposed).T
        for rows in (plain, semidefinite):
            if len(rows):
                gram += rows.T @ rows
        if cones.count:  # W's diagonal on second-order cones is in already. Each cone adds two terms of rank one.
            row = self._second_order.row
            place = cones.owner[row] * width + self._second_order.col
            for direction, gain in ((scaling.outward, scaling.skew**-2), (scaling.inward, scaling.skew**2)):
                entries = (direction * root[cones.conic])[row] * self._second_order.data
                rows = group_sums(place, entries, cones.count * width).reshape(-1, width)
                gram += rows.T * (gain - 1) @ rows
        return gram

    def _solve_once(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        means, pivots = self._levels.means, self._levels.pivots
        # Eliminate dy outside the border, and then the local unknowns.
        rhs = top + self.transposed_times(self._weighted(bottom))
        local_rhs = rhs[self._local]
        shared_rhs = rhs[self._shared] - local_rhs @ means
        border_rhs = bottom[self._border] - self._border_local @ (local_rhs / pivots)
        shared_dx, border_dy = self._factor.solve(shared_rhs, border_rhs)
        # Substitute back.
        dx = np.empty(len(top))
        dx[self._shared] = shared_dx
        dx[self._local] = (local_rhs - border_dy @ self._border_local) / pivots - means @ shared_dx
        dy = self._weighted(self.times(dx) - bottom)
        dy[self._border] = border_dy
        return dx, dy

    def _weighted(self, v: Array) -> Array:
        """``Wv``, with zeros on the bordering rows."""
        return self._scaling.times_root(self._scaling.times_root(v)) * self._is_inner
