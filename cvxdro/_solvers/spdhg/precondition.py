"""The preconditioner for one run of the kernel: a change of variables, and a dual step for each block.

Rows are weighted as an interior-point method would weight them: by their multiplier squared where they seem to bind,
and by one over their slack squared where they do not. In the problem's own units, the weight is

    (y^2 + threshold) / (slack^2 + threshold),

where the *threshold* follows the current error: below it, a square is not told from zero. Then the levels are
eliminated, and the shared unknowns *whitened* by a Cholesky factor, which makes the weighted columns orthonormal. In
those coordinates the corner of the feasible set looks like an orthant, and each epoch gains a constant factor.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.residuals import Iterate

_FEW_ROWS = 3  # up to here, a block's Frobenius norm is close enough to its spectral norm


class Preconditioner:
    """New coordinates s, the matrix A in them (`dense` and `entries`), its blocks, and their dual steps `sigma`.

    ``sigma[b] * |A_b|^2`` is at most STEP_SHARE, so a primal step of one over the number of blocks meets the
    condition for uniform sampling.
    """

    def __init__(self, iterate: Iterate, threshold: float, block_rows: int) -> None:
        program = iterate.program
        width = program.fixed.width
        weights = _row_weights(iterate, threshold)
        # As if each unknown had a slack bound, so that the metric is never singular.
        distance = program.typical_u + np.abs(iterate.u)
        ridge = tuning.RIDGE * min(threshold, 1) * program.units.flow * program.typical_u / distance**2
        local_squares = program.column_sums(weights[program.entry_rows] * program.entries**2)
        self._local_scale = (local_squares + ridge[width:]) ** -0.5
        self.entries = program.entries * self._local_scale[program.columns]
        self.dense = program.dense
        self._means = np.zeros((len(self._local_scale), 0))
        self._whitening = np.zeros((0, 0))
        if width:
            self._whiten(program, weights, ridge[:width])
        self.starts, self.cone_ends = _blocks(program, block_rows)
        squares = self._squared_norms(program)
        # A row of zeros has no limit on its step, but its multiplier should still grow at a sane rate.
        self.sigma = tuning.STEP_SHARE / np.where(squares > 0, squares, 1 / weights[self.starts[:-1]])

    def gradient(self, reduced_cost: Array) -> Array:
        """A gradient with respect to u, as one with respect to s."""
        width = len(self._whitening)
        shared, local = reduced_cost[:width], reduced_cost[width:]
        return np.concatenate([(shared - local @ self._means) @ self._whitening, local * self._local_scale])

    def displacement(self, s: Array) -> Array:
        """The change in u that s stands for."""
        width = len(self._whitening)
        shared = self._whitening @ s[:width]
        return np.concatenate([shared, s[width:] * self._local_scale - self._means @ shared])

    def _whiten(self, program: Program, weights: Array, ridge: Array) -> None:
        program.levels.update(weights)
        self._means = program.levels.means
        centred = program.levels.centred(program.dense, program.sparse)
        # A budget row can also be met through the levels, which lowers its weight.
        through_levels = np.where(program.has_one_entry, 0, program.row_sums(self.entries**2))
        inverse_weights = 1 / weights + through_levels
        gram = blas.dsyrk(1.0, (centred * inverse_weights[:, None] ** -0.5).T)
        diagonal = gram.diagonal() + ridge
        for inflation in (1e-13, 1e-10, 1e-7, 1e-4, len(gram)):  # the last always works
            np.fill_diagonal(gram, diagonal * (1 + inflation))
            root, failed = lapack.dpotrf(gram)
            if not failed:
                break
        self._whitening = lapack.dtrtri(root)[0]
        self.dense = centred @ self._whitening  # dtrmm would be quicker, but its last digits vary between threads

    def _squared_norms(self, program: Program) -> Array:
        """An upper bound on each block's squared spectral norm."""
        squares = np.einsum("ij,ij->i", self.dense, self.dense) + program.row_sums(self.entries**2)
        if len(self.starts) > len(squares):  # each block is one row
            return squares
        squares = np.add.reduceat(squares, self.starts[:-1])
        sparse = sp.csr_array((self.entries, program.columns, program.pointers), program.sparse.shape)
        for block in np.flatnonzero(np.diff(self.starts) > _FEW_ROWS):
            rows = slice(self.starts[block], self.starts[block + 1])
            squares[block] = _squared_norm(self.dense[rows], sparse[rows])
        return squares


def _row_weights(iterate: Iterate, threshold: float) -> Array:
    program = iterate.program
    fixed = program.fixed
    y_squared = (iterate.y / program.typical_y) ** 2
    slack_squared = (np.maximum(iterate.slack, 0) * program.typical_y / program.typical_product) ** 2
    y_threshold = max(threshold, tuning.LEAST_MASS_THRESHOLD)
    weights = (1 + y_squared / y_threshold) / (1 + slack_squared / threshold)
    # An equality binds even while its multiplier is zero.
    weights[fixed.equalities] = tuning.EQUALITY_WEIGHT * (1 + (1 + y_squared[fixed.equalities]) / y_threshold)
    weights *= program.typical_y**2 / program.typical_product
    if fixed.cones.count:  # a cone's rows share one weight: its curvature, the multiplier's norm over the slack's
        per_cone = fixed.cones.per_cone
        typical_y = per_cone(program.typical_y[fixed.conic]) / fixed.cone_sizes
        y = np.sqrt(per_cone(iterate.y[fixed.conic] ** 2)) + threshold * typical_y
        slack = np.sqrt(per_cone(iterate.slack[fixed.conic] ** 2)) + threshold * program.typical_product[0] / typical_y
        weights[fixed.conic] = np.repeat(y / slack, fixed.cone_sizes)
    weights[fixed.quadratic] = 1.0
    return weights


def _blocks(program: Program, rows: int) -> tuple[Indices, Indices]:
    """Where each block of about `rows` rows starts, and where each cone ends. No block splits a cone."""
    fixed = program.fixed
    heads = fixed.conic.start + fixed.cones.heads
    cone_ends = np.zeros(len(program), np.intp)
    cone_ends[heads] = heads + fixed.cone_sizes
    allowed = np.concatenate([np.arange(fixed.conic.start), heads, np.arange(fixed.conic.stop, len(program))])
    return np.append(allowed[::rows], len(program)), cone_ends


def _squared_norm(dense: Array, sparse: sp.csr_array) -> float:
    """The squared spectral norm of a block, or for a very large one an upper bound."""
    sparse = sparse[:, np.unique(sparse.indices)]
    if min(sparse.shape[0], dense.shape[1] + sparse.shape[1]) > tuning.MOST_DENSE_UNKNOWNS:
        return (dense**2).sum() + abs(sparse).sum(0).max(initial=0) * abs(sparse).sum(1).max()
    block = np.hstack([dense, sparse.toarray()])
    gram = block @ block.T if len(block) < block.shape[1] else block.T @ block
    return np.linalg.eigvalsh(gram).max(initial=0)
