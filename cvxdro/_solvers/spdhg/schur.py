"""A dense factor of ``P + ridge + A'WA``, for rows that are dense in a few shared unknowns.

Each of the other unknowns is a level or a magnitude. It is alone in its own rows, and meets its peers only in one
budget row. So they are eliminated by divisions, and what is left is a triangular factor of the shared unknowns' size.
It comes from a QR decomposition of the weighted rows. Their Gram matrix would cost less, but where the multipliers of
many moments are far from unique, its flat directions would be lost to rounding.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxdro._conic.symmetric_cones import DualSteps
from cvxdro._inputs import Array, group_sums
from cvxdro._runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.conic import ConeProgram


class SchurFactor:
    """Each level is measured from the weighted mean of its own rows, so that no large terms cancel."""

    least_ridge_share = tuning.LEAST_DENSE_RIDGE

    def __init__(self, program: ConeProgram, clock: Clock) -> None:
        self._clock, self._dense, local = clock, program.dense, program.local
        curvature = program.P[: program.width, : program.width].toarray()
        self._curvature = curvature + np.diag(tuning.RIDGE_RANGE[0] * curvature.diagonal())
        counts = np.diff(local.indptr)
        self._budgets, self._own = np.flatnonzero(counts > 1), np.flatnonzero(counts == 1)
        self._shares = local[self._budgets]
        self._shares_transposed, self._squared_shares = self._shares.T, self._shares.power(2)
        self._level, self._entry = local[self._own].indices, local[self._own].data
        self._slices = np.array_split(np.arange(len(self._own)), 1 + len(self._own) // tuning.DENSE_ROWS)
        self._plain = np.flatnonzero(counts[: program.cones.conic.start] == 0)  # a cone's rows have no level either

    def update(self, steps: DualSteps, ridge: Array) -> bool:
        """Factor the matrix. Returns False if rounding has left it indefinite."""
        dense, root, (height, width) = self._dense, steps.root, self._dense.shape
        pull = root[self._own] ** 2 * self._entry
        self._pivots = group_sums(self._level, pull * self._entry, len(ridge) - width) + ridge[width:]
        averaging = (pull / self._pivots[self._level], (self._level, self._own))
        self._mean = sp.csr_array(averaging, (len(self._pivots), height)) @ dense
        # A budget row can also be met through the levels, which makes it that much softer.
        self._softness = root[self._budgets] ** -2 + self._squared_shares @ (1 / self._pivots)
        self._centred_budgets = dense[self._budgets] - self._shares @ self._mean
        weighted = [
            self._centred_budgets / np.sqrt(self._softness)[:, None],
            self._mean * np.sqrt(ridge[width:, None]),
            dense[self._plain] * root[self._plain, None],
            steps.curved_times_root(dense[steps.cones.curved].T).T,
        ]
        self._root, failed = lapack.dpotrf(self._curvature + np.diag(ridge[:width]))
        self._absorb(np.vstack(weighted))
        for part in self._slices:
            centred = self._mean[self._level[part]]
            centred *= -self._entry[part, None]
            centred += dense[self._own[part]]
            centred *= root[self._own[part], None]
            self._absorb(centred)
        return not failed

    def solve(self, v: Array) -> Array:
        self._clock.check()
        shared, local = v[: len(self._root)], v[len(self._root) :]
        usage = self._shares @ (local / self._pivots)
        x = lapack.dpotrs(self._root, shared - local @ self._mean - (usage / self._softness) @ self._centred_budgets)[0]
        prices = (self._centred_budgets @ x + usage) / self._softness
        return np.concatenate([x, (local - self._shares_transposed @ prices) / self._pivots - self._mean @ x])

    def _absorb(self, rows: Array) -> None:
        """Add ``rows' rows`` to the factored matrix."""
        self._clock.check()
        if len(rows):
            self._root = lapack.dtpqrt(0, min(tuning.REFLECTORS, len(self._root)), self._root, rows, overwrite_a=True)[
                0
            ]
