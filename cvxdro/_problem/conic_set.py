"""A convex set, as the cones that its points must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Mask, group_maxima
from cvxdro._problem.cone_program import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._sparse import from_dense, from_rows
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING

_SCALING_PASSES = 4  # through which sizes spread from the rows to u, and on to further rows


@dataclass(frozen=True)
class ConicSet:
    """The vectors v for which some u puts ``b - A v - B u`` in the cones. The entries of u are its *hidden* unknowns.

    Multipliers m in the dual cones, with ``B'm = 0``, make ``m . (b - A v)`` nonnegative on all of it.
    """

    A: sp.csr_array
    B: sp.csr_array
    b: Array
    cones: Cones

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "ConicSet":
        """A row for each finite side of a box, the upper ones first."""
        size = len(lower)
        sides = np.append(upper, -lower)
        finite = np.flatnonzero(np.isfinite(sides))
        signs = np.where(finite < size, 1.0, -1.0)
        A = from_rows(signs, finite % max(size, 1), np.arange(len(finite) + 1), size)
        return cls(A, from_dense(np.zeros((len(finite), 0))), sides[finite], Cones(nonneg=len(finite)))

    @classmethod
    def intersection(cls, sets: Sequence["ConicSet"]) -> "ConicSet":
        cones, order = Cones.joined([each.cones for each in sets])
        A = sp.vstack([each.A for each in sets], format="csr")
        B = sp.csr_array(sp.block_diag([each.B for each in sets], "csr"))
        b = np.concatenate([each.b for each in sets])
        return cls(A[order], B[order], b[order], cones)

    def transformed(self, matrix: sp.csr_array, cones: Cones | None = None) -> "ConicSet":
        """The set with its slacks times a matrix, which takes the present cones onto the given ones."""
        B = sp.csr_array(matrix @ self.B)
        B.eliminate_zeros()
        return ConicSet(sp.csr_array(matrix @ self.A), B[:, np.unique(B.indices)], matrix @ self.b, cones or self.cones)

    def offsets_from(self, origins: Array, lengths: Array) -> Array:
        """The vector b for moves from each origin, without noise, which would set a solver's scale.

        An offset is noise if it is the rounding of its own terms, or negligible beside moves of these lengths.
        """
        offsets = self.b - origins @ self.A.T
        rounding = 4 * np.finfo(float).eps * (np.abs(self.b) + np.abs(origins) @ abs(self.A).T)
        return np.where(np.abs(offsets) > rounding + FACTOR_ROUNDING * (abs(self.A) @ lengths), offsets, 0)

    def onto_equalities(self, points: Array) -> tuple[Array, Mask]:
        """The points, moved to meet the equalities to rounding, and which entries of v the equalities determine."""
        count = self.cones.zero
        size = self.A.shape[1]
        if not count:
            return points, np.zeros(size, bool)
        rows = np.c_[self.A[:count].toarray(), self.B[:count].toarray()]
        # Equilibrate the columns and then the rows, so that the rank does not depend on their units.
        columns = np.abs(rows).max(0)
        columns[columns == 0] = 1
        heights = np.abs(rows / columns).max(1, keepdims=True)
        heights[heights == 0] = 1
        rows = rows / columns / heights
        levels = self.b[:count] / heights[:, 0]
        left, values, right = np.linalg.svd(rows)
        rank = int((values > ROUNDING * values[0]).sum())
        # The solutions are this one plus any combination of the free directions.
        solution = (levels @ left[:, :rank] / values[:rank]) @ right[:rank]
        solution[np.abs(solution) <= ROUNDING / 100 * np.abs(solution).max()] = 0
        free = right[rank:, :size]
        is_determined = np.abs(free).max(0, initial=0) <= ROUNDING / 100
        free = np.where(is_determined, 0, free)
        steps = np.linalg.lstsq(free.T, (points * columns[:size] - solution[:size]).T, rcond=ROUNDING)[0]
        return (solution[:size] + steps.T @ free) / columns[:size], is_determined

    def room(self, v: Array, u: Array) -> Array:
        """About how far each entry of v can move from a point well inside. It is zero where that is unknown."""
        owner = self.cones.owner
        terms = np.abs(self.b - self.A @ v - self.B @ u) + abs(self.B) @ np.abs(u)
        slacks = group_maxima(owner, terms, np.zeros(len(self.cones.sizes)))
        entries = abs(self.A).tocoo()
        kept = (entries.row >= self.cones.zero) & (entries.data > 0)
        moves = slacks[owner[entries.row[kept]]] / entries.data[kept]
        shortest = -group_maxima(entries.col[kept], -moves, np.full(len(v), -np.inf))
        return np.nan_to_num(shortest, posinf=0)

    def levelled(self, sizes: Array) -> tuple["ConicSet", Array]:
        """The set with each cone's slacks and each entry of u of about unit size, and the factor on each row.

        `sizes` are those of the rows' terms without u.
        """
        owner = self.cones.owner
        entries = abs(self.B).tocoo()
        hidden = np.full(self.B.shape[1], np.inf)  # the size of each entry of u, once it is known

        def largest_in_each_cone(sizes: Array) -> Array:
            return group_maxima(owner, sizes, np.zeros(len(self.cones.sizes)))[owner]

        for _ in range(_SCALING_PASSES):
            sizes = largest_in_each_cone(sizes)
            room = np.where(sizes > 0, sizes, np.inf)[entries.row] / entries.data
            hidden = np.where(np.isinf(hidden), -group_maxima(entries.col, -room, -hidden), hidden)
            sizes = group_maxima(entries.row, entries.data * np.nan_to_num(hidden, posinf=0)[entries.col], sizes)
        sizes = largest_in_each_cone(sizes)
        factors = 1 / np.where(sizes > 0, sizes, 1)
        B = sp.csr_array(self.B * np.nan_to_num(hidden, posinf=1))
        return replace(self, B=B).transformed(sp.diags_array(factors, format="csr")), factors

    def excess(self, points: Array) -> Array:
        """For each point, by how much it misses the cones other than the equalities. There must be no u."""
        slack = self.b - points @ self.A.T
        return np.abs(self.cones.rows_moved_inside(slack, dual=False) - slack).max(1, initial=0)

    def without_bounds_on_hidden(self) -> tuple[sp.csr_array, Cones]:
        """Arguments for `transformed` that eliminate each entry of u which may as well lie at its only bound.

        CVXPY writes ``norm(v) <= r`` as ``norm(v) <= u`` and ``u <= r``. Raising u helps every row but the second.
        """
        cones = self.cones
        entries = self.B.tocoo()
        height, width = self.B.shape
        in_inequality = (entries.row >= cones.zero) & (entries.row < cones.linear)
        helps = (entries.data < 0) & (in_inequality | np.isin(entries.row, cones.heads))
        is_alone_in_row = in_inequality & (np.diff(self.B.indptr)[entries.row] == 1)
        is_only_obstacle = ~helps & (np.bincount(entries.col[~helps], minlength=width)[entries.col] == 1)
        is_bound = is_alone_in_row & is_only_obstacle
        row, column = entries.row[is_bound], entries.col[is_bound]
        pivots = sp.csr_array((1 / entries.data[is_bound], (column, row)), (width, height))
        elimination = sp.csr_array(sp.eye_array(height) - self.B @ pivots)
        return elimination[~np.isin(np.arange(height), row)], replace(cones, nonneg=cones.nonneg - len(row))

    def multiplier_rows(self) -> "ConicSet":
        """The set of the multipliers: those in the dual cones with ``B'm = 0``."""
        matrix, cones = self.cones.dual_rows()
        A = sp.vstack([self.B.T, -matrix], format="csr")
        return ConicSet(A, sp.csr_array((A.shape[0], 0)), np.zeros(A.shape[0]), replace(cones, zero=self.B.shape[1]))

    def program(self, cost: Array, shifts: Array | None = None) -> ConeProgram:
        """A program with one copy of v and u for each row of `cost`. A row of `shifts` is added to that copy's b."""
        count = len(cost)
        cones, order = Cones.joined([self.cones] * count)
        A = sp.csr_array(sp.kron(sp.eye_array(count), sp.hstack([self.A, self.B]), "csr"))
        b = np.broadcast_to(self.b if shifts is None else self.b + shifts, (count, len(self.b)))
        c = np.hstack([cost, np.zeros((count, self.B.shape[1]))])
        return ConeProgram(c.ravel(), A[order], b.ravel()[order], cones)
