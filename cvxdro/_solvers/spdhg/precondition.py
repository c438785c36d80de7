"""The change of variables and the steps for one run of the kernel."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.residuals import Iterate


def row_weights(iterate: Iterate, sharpness: float) -> Array:
    """How much each row counts in the primal metric."""
    program, frame = iterate.program, iterate.program.frame
    share = tuning.LSCALE * program.units.objective / len(program.cost)
    mass, slack = (iterate.y / program.typical) ** 2, (iterate.slack * program.typical / share) ** 2
    weights = (mass + sharpness) / (np.where(iterate.slack > 0, slack, 0) + sharpness)
    weights[frame.equalities] = tuning.EQ * (mass[frame.equalities] + 1) / sharpness
    weights *= program.typical**2 / share
    if len(frame.cone_sizes):
        typical = frame.per_cone(program.typical[frame.conic]) / frame.cone_sizes
        y, s = (np.sqrt(frame.per_cone(v[frame.conic] ** 2)) for v in (iterate.y, iterate.slack))
        weights[frame.conic] = frame.across_cone((y + sharpness * typical) / (s + sharpness * share / typical))
    weights[frame.quadratic] = 1.0
    return weights


class Scaling:
    """Coordinates s in which the weighted rows are nearly orthonormal, and the matrix A in them."""

    def __init__(self, program: Program, weights: Array, sharpness: float) -> None:
        width, row, column = program.frame.width, program.entry_rows, program.columns
        ridge = tuning.RIDGE * sharpness * program.units.flow**2 * len(program.cost) / program.units.objective / tuning.LSCALE
        squares = weights[row] * program.entries**2
        self._local = (program.column_sums(squares) + ridge[width:]) ** -0.5
        self.entries = program.entries * self._local[column]
        self._mean, self._inverse, self.dense = np.zeros((len(self._local), 0)), np.zeros((0, 0)), program.dense
        if not width:
            return
        # Measure each level from the weighted mean of its own rows. That decouples it from the shared unknowns.
        alone = np.diff(program.pointers)[row] == 1
        pull = alone * weights[row] * program.entries / program.column_sums(alone * squares).clip(1e-300)[column]
        shape = len(program), len(self._local)
        self._mean = sp.csc_array((pull, column, program.pointers), shape[::-1]) @ program.dense
        centred = program.dense - sp.csr_array((program.entries, column, program.pointers), shape) @ self._mean
        # A budget row can also be met through the levels, which makes it that much softer.
        softness = 1 / weights + program.row_sums(~alone * self.entries**2)
        gram = blas.dsyrk(1.0, (centred * softness[:, None] ** -0.5).T)
        gram.flat[:: width + 1] = gram.diagonal() * (1 + 1e-13) + ridge[:width]
        while True:
            root, failed = lapack.dpotrf(gram)
            if not failed:
                break
            gram.flat[:: width + 1] *= 1 + 1e-10
        self._inverse = lapack.dtrtri(root)[0]
        self.dense = centred @ self._inverse

    def gradient(self, reduced_cost: Array) -> Array:
        """A gradient with respect to u, as one with respect to s."""
        shared, local = np.split(reduced_cost, [len(self._inverse)])
        return np.concatenate([(shared - local @ self._mean) @ self._inverse, local * self._local])

    def displacement(self, s: Array) -> Array:
        shared = self._inverse @ s[: len(self._inverse)]
        return np.concatenate([shared, s[len(shared) :] * self._local - self._mean @ shared])


def blocks(program: Program, rows: int) -> tuple[Indices, Indices]:
    """Where each block of about `rows` rows starts, and where each cone ends. No block splits a cone."""
    frame = program.frame
    heads, cone_ends = frame.conic.start + frame.cone_starts, np.zeros(len(program), np.intp)
    cone_ends[heads] = heads + frame.cone_sizes
    allowed = np.r_[0 : frame.conic.start, heads, frame.conic.stop : len(program)]
    return np.r_[allowed[::rows], len(program)], cone_ends


def steps(program: Program, scaling: Scaling, starts: Indices, weights: Array) -> tuple[Array, float]:
    """sigma and tau, with ``sigma_b * tau * |A_b|^2 < 1 / blocks`` for every block."""
    squares = np.einsum("ij,ij->i", scaling.dense, scaling.dense) + program.row_sums(scaling.entries**2)
    squares = np.add.reduceat(squares, starts[:-1])  # exact for one row, and a safe bound for more
    wide = np.flatnonzero(np.diff(starts) > 3)
    if len(wide):
        sparse = sp.csr_array((scaling.entries, program.columns, program.pointers), (len(program), len(scaling._local)))
        for b in wide:
            rows = slice(starts[b], starts[b + 1])
            squares[b] = _squared_norm(scaling.dense[rows], sparse[rows])
    # A row of zeros has no limit on its step, but its multiplier should still grow at a sane rate.
    return tuning.STEP_SHARE / np.where(squares > 0, squares, 1 / weights[starts[:-1]]), 1 / len(squares)


def _squared_norm(dense: Array, sparse: sp.csr_array) -> float:
    """The squared spectral norm of a block, or for a very large one an upper bound."""
    sparse = sparse[:, np.unique(sparse.indices)]
    if min(sparse.shape[0], dense.shape[1] + sparse.shape[1]) > 2 * tuning.MOST_DENSE_UNKNOWNS:
        size = abs(sparse)
        return (dense**2).sum() + size.sum(0).max(initial=0) * size.sum(1).max()
    block = np.hstack([dense, sparse.toarray()])
    return np.linalg.eigvalsh(block @ block.T if len(block) < block.shape[1] else block.T @ block).max(initial=0)
