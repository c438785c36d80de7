"""A convex set, as the cones that its points must meet."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, group_maxima
from cvxdro._problem.cone_program import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._sparse import from_dense, from_rows
from cvxdro._tolerances import FACTOR_ROUNDING

_PASSES = 4  # through which sizes spread from the rows to u, and on to further rows


@dataclass(frozen=True)
class ConicSet:
    """The vectors v for which some u puts ``b - A v - B u`` in the cones.

    Multipliers m in the dual cones, with ``B'm = 0``, make ``m . (b - A v)`` nonnegative on all of it.
    """

    A: sp.csr_array
    B: sp.csr_array
    b: Array
    cones: Cones

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "ConicSet":
        sides, size = np.append(upper, -lower), len(lower)
        finite = np.flatnonzero(np.isfinite(sides))
        b, signs = sides[finite], np.where(finite < size, 1.0, -1.0)
        A = from_rows(signs, finite % max(size, 1), np.arange(len(b) + 1), size)
        return cls(A, from_dense(np.zeros((len(b), 0))), b, Cones(0, len(b)))

    @classmethod
    def intersection(cls, sets: Sequence["ConicSet"]) -> "ConicSet":
        cones, order = Cones.joined([each.cones for each in sets])
        A, B = sp.vstack([each.A for each in sets], format="csr"), sp.block_diag([each.B for each in sets], "csr")
        return cls(A[order], sp.csr_array(B)[order], np.concatenate([each.b for each in sets])[order], cones)

    def transformed(self, matrix: sp.csr_array, cones: Cones | None = None) -> "ConicSet":
        """With the slacks times a matrix that takes the present cones onto the given ones."""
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

    def room(self, v: Array, u: Array) -> Array:
        """About how far each entry of v can move from a point well inside. It is zero where that is unknown."""
        terms = np.abs(self.b - self.A @ v - self.B @ u) + abs(self.B) @ np.abs(u)
        sizes, entries = group_maxima(self.cones.owner, terms, np.zeros(len(self.cones.sizes))), abs(self.A).tocoo()
        kept = (entries.row >= self.cones.zero) & (entries.data > 0)
        moves = sizes[self.cones.owner[entries.row[kept]]] / entries.data[kept]
        return np.nan_to_num(-group_maxima(entries.col[kept], -moves, np.full(len(v), -np.inf)), posinf=0)

    def levelled(self, sizes: Array) -> tuple["ConicSet", Array]:
        """The set with each cone's slacks and each entry of u of about unit size, and the factor on each row.

        `sizes` are those of the rows' terms without u.
        """
        owner, entries, hidden = self.cones.owner, abs(self.B).tocoo(), np.full(self.B.shape[1], np.inf)
        for _ in range(_PASSES):
            sizes = group_maxima(owner, sizes, np.zeros(len(self.cones.sizes)))[owner]
            room = np.where(sizes > 0, sizes, np.inf)[entries.row] / entries.data
            hidden = np.where(np.isinf(hidden), -group_maxima(entries.col, -room, -hidden), hidden)
            sizes = group_maxima(entries.row, entries.data * np.nan_to_num(hidden, posinf=0)[entries.col], sizes)
        sizes = group_maxima(owner, sizes, np.zeros(len(self.cones.sizes)))[owner]
        factors, B = 1 / np.where(sizes > 0, sizes, 1), sp.csr_array(self.B * np.nan_to_num(hidden, posinf=1))
        return replace(self, B=B).transformed(sp.diags_array(factors, format="csr")), factors

    def excess(self, points: Array) -> Array:
        """For each point, by how much it misses the cones other than the equalities. There must be no u."""
        slack = self.b - points @ self.A.T
        return np.abs(self.cones.entered_rows(slack, dual=False) - slack).max(1, initial=0)

    def without_bounds_on_hidden(self) -> tuple[sp.csr_array, Cones]:
        """For `transformed`: it puts each entry of u at its bound, where one row bounds it and all others like that.

        CVXPY writes ``norm(v) <= r`` as ``norm(v) <= u`` and ``u <= r``.
        """
        cones, entries, height = self.cones, self.B.tocoo(), len(self.b)
        inequality, heads = (np.arange(height) >= cones.zero) & (np.arange(height) < cones.linear), cones.heads
        helps = (entries.data < 0) & (inequality[entries.row] | np.isin(entries.row, heads))
        alone = inequality[entries.row] & (np.diff(self.B.indptr)[entries.row] == 1)
        bound = ~helps & alone & (np.bincount(entries.col[~helps], minlength=self.B.shape[1])[entries.col] == 1)
        row, column = entries.row[bound], entries.col[bound]
        solved = sp.csr_array((1 / entries.data[bound], (column, row)), (self.B.shape[1], height))
        matrix = sp.csr_array(sp.eye_array(height) - self.B @ solved)[~np.isin(np.arange(height), row)]
        return matrix, replace(cones, nonneg=cones.nonneg - len(row))

    def multiplier_rows(self) -> "ConicSet":
        """The set of the multipliers."""
        matrix, cones = self.cones.dual_rows()
        A = sp.vstack([self.B.T, -matrix], format="csr")
        return ConicSet(A, sp.csr_array((A.shape[0], 0)), np.zeros(A.shape[0]), replace(cones, zero=self.B.shape[1]))

    def program(self, cost: Array, shifts: Array | None = None) -> ConeProgram:
        """One copy for each row of `cost`, whose unknowns are v and u. A row of `shifts` is added to its b."""
        (cones, order), count = Cones.joined([self.cones] * len(cost)), len(cost)
        A = sp.csr_array(sp.kron(sp.eye_array(count), sp.hstack([self.A, self.B]), "csr"))
        b = np.broadcast_to(self.b + (0 if shifts is None else shifts), (count, len(self.b)))
        c = np.hstack([cost, np.zeros((count, self.B.shape[1]))])
        return ConeProgram(c.ravel(), A[order], b.ravel()[order], cones)
