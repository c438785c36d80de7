"""The change of variables and the steps for one run of the kernel.

Rows are weighted as an interior-point method would weight them: by multiplier squared where they seem to
bind, and by one over slack squared where they do not. In coordinates where the weighted rows are
orthonormal, the corner of the feasible set looks like an orthant, and each epoch gains a constant factor.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.residuals import Iterate


class Scaling:
    """New coordinates s, the matrix A in them (`dense` and `entries`), its blocks, and their dual steps.

    ``sigma[b] * |A_b|^2`` is at most STEP_SHARE, so a primal step of one over the number of blocks meets the
    condition for uniform sampling.
    """

    def __init__(self, iterate: Iterate, blur: float, block_rows: int) -> None:
        program, weights = iterate.program, _row_weights(iterate, blur)
        width, flow = program.frame.width, program.units.flow
        ridge = tuning.RIDGE * min(blur, 1) * flow * program.reach / (program.reach + np.abs(iterate.u)) ** 2
        self._local = (program.column_sums(weights[program.entry_rows] * program.entries**2) + ridge[width:]) ** -0.5
        self.entries = program.entries * self._local[program.columns]
        self._mean, self._inverse, self.dense = (np.zeros((len(self._local), 0)), np.zeros((0, 0)), program.dense)
        if width:
            self._whiten(program, weights, ridge[:width])
        self.starts, self.cone_ends = _blocks(program, block_rows)
        squares = self._squared_norms(program)
        # A row of zeros has no limit on its step, but its multiplier should still grow at a sane rate.
        self.sigma = tuning.STEP_SHARE / np.where(squares > 0, squares, 1 / weights[self.starts[:-1]])

    def gradient(self, reduced_cost: Array) -> Array:
        """A gradient with respect to u, as one with respect to s."""
        shared, local = reduced_cost[: len(self._inverse)], reduced_cost[len(self._inverse) :]
        return np.concatenate([(shared - local @ self._mean) @ self._inverse, local * self._local])

    def displacement(self, s: Array) -> Array:
        """The change in u that s stands for."""
        shared = self._inverse @ s[: len(self._inverse)]
        return np.concatenate([shared, s[len(shared) :] * self._local - self._mean @ shared])

    def _whiten(self, program: Program, weights: Array, ridge: Array) -> None:
        program.levels.update(weights)
        self._mean = program.levels.means
        centred = program.levels.centred(program.dense, program.sparse)
        # A budget row can also be met through the levels, which makes it that much softer.
        softness = 1 / weights + program.row_sums(~program.alone * self.entries**2)
        gram = blas.dsyrk(1.0, (centred * softness[:, None] ** -0.5).T)
        diagonal = gram.diagonal() + ridge
        for inflation in (1e-13, 1e-10, 1e-7, 1e-4, len(gram)):  # the last always works
            np.fill_diagonal(gram, diagonal * (1 + inflation))
            root, failed = lapack.dpotrf(gram)
            if not failed:
                break
        self._inverse = lapack.dtrtri(root)[0]
        self.dense = centred @ self._inverse  # dtrmm would be quicker, but its last digits vary between threads

    def _squared_norms(self, program: Program) -> Array:
        squares = np.einsum("ij,ij->i", self.dense, self.dense) + program.row_sums(self.entries**2)
        if len(self.starts) > len(squares):
            return squares
        squares = np.add.reduceat(squares, self.starts[:-1])  # a safe bound, and close enough for a few rows
        sparse = sp.csr_array((self.entries, program.columns, program.pointers), program.sparse.shape)
        for block in np.flatnonzero(np.diff(self.starts) > 3):
            rows = slice(self.starts[block], self.starts[block + 1])
            squares[block] = _squared_norm(self.dense[rows], sparse[rows])
        return squares


def _row_weights(iterate: Iterate, blur: float) -> Array:
    program, frame = iterate.program, iterate.program.frame
    mass = (iterate.y / program.typical) ** 2
    slack = (np.maximum(iterate.slack, 0) * program.typical / program.share) ** 2
    mass_blur = max(blur, tuning.LEAST_MASS_BLUR)
    weights = (1 + mass / mass_blur) / (1 + slack / blur)
    weights[frame.equalities] = tuning.EQUALITY_WEIGHT * (1 + (1 + mass[frame.equalities]) / mass_blur)
    weights *= program.typical**2 / program.share
    if len(frame.cone_sizes):  # a cone's rows share one weight, its curvature
        typical = frame.per_cone(program.typical[frame.conic]) / frame.cone_sizes
        y, s = (np.sqrt(frame.per_cone(v[frame.conic] ** 2)) for v in (iterate.y, iterate.slack))
        weights[frame.conic] = np.repeat(
            (y + blur * typical) / (s + blur * program.share[0] / typical), frame.cone_sizes
        )
    weights[frame.quadratic] = 1.0
    return weights


def _blocks(program: Program, rows: int) -> tuple[Indices, Indices]:
    """Where each block of about `rows` rows starts, and where each cone ends. No block splits a cone."""
    frame = program.frame
    heads, cone_ends = frame.conic.start + frame.cone_starts, np.zeros(len(program), np.intp)
    cone_ends[heads] = heads + frame.cone_sizes
    allowed = np.concatenate([np.arange(frame.conic.start), heads, np.arange(frame.conic.stop, len(program))])
    return np.append(allowed[::rows], len(program)), cone_ends


def _squared_norm(dense: Array, sparse: sp.csr_array) -> float:
    """The squared spectral norm of a block, or for a very large one an upper bound."""
    sparse = sparse[:, np.unique(sparse.indices)]
    if min(sparse.shape[0], dense.shape[1] + sparse.shape[1]) > tuning.MOST_DENSE_UNKNOWNS:
        return (dense**2).sum() + abs(sparse).sum(0).max(initial=0) * abs(sparse).sum(1).max()
    block = np.hstack([dense, sparse.toarray()])
    return np.linalg.eigvalsh(block @ block.T if len(block) < block.shape[1] else block.T @ block).max(initial=0)
