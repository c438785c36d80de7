"""Two ways to solve ``[[G, B'], [B, -C]]``, which is what the Newton system leaves. G is ``R'R`` for some rows R.

Forming G is quick, but squares the condition number of R. Where multipliers are far from unique, as those of many
moments are, that loses the flat directions to rounding. A QR decomposition of R keeps them, at over twice the cost.
"""

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular

from cvxdro._inputs import Array, Mask
from cvxdro._runtime import Clock
from cvxdro._tolerances import SOLVER_ACCURACY, TINY

# Shares of the diagonal that are added to it, just above each factor's rounding.
_GRAM_RIDGE = 1e-14
_QR_RIDGE = 1e-24
_QR_ROWS = 256  # are taken in at once, while they are in the cache
_REFLECTORS = 16  # that LAPACK applies at once


class GramFactor:
    """An LU factor of the whole matrix. It overwrites G."""

    def __init__(self, G: Array, B: Array, C: Array) -> None:
        G[np.diag_indices(len(G))] = G.diagonal() * (1 + _GRAM_RIDGE) + _GRAM_RIDGE
        # Scale the diagonals of G and of its Schur complement to about one, so that pivoting compares like sizes.
        top_scale = G.diagonal() ** -0.5
        border_scale = (C.diagonal() + B**2 @ top_scale**2 + TINY) ** -0.5
        self._scale = np.append(top_scale, border_scale)
        matrix = np.block([[G, B.T], [B, -C - np.diag(_GRAM_RIDGE / border_scale**2)]])
        matrix *= np.outer(self._scale, self._scale)
        self._factors = lapack.dgetrf(matrix.T, overwrite_a=True)[:2]

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        solution = self._scale * lapack.dgetrs(*self._factors, self._scale * np.append(top, bottom))[0]
        return solution[: len(top)], solution[len(top) :]


class QrFactor:
    """A triangular factor of ``G + B' C^-1 B``. An equality, whose C may be zero, counts as a very stiff row."""

    def __init__(self, R: Array, B: Array, C: Array, is_equality: Mask, clock: Clock) -> None:
        diagonal = (R**2).sum(0) + (1 / C.diagonal()[~is_equality]) @ B[~is_equality] ** 2
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        softening = SOLVER_ACCURACY * (B**2 @ (1 / diagonal) + C.diagonal()) * is_equality + TINY
        self._B = B
        self._corner, failed = lapack.dpotrf(C + np.diag(softening))
        if failed:
            raise FloatingPointError("The bordering rows have no factor.")
        rows = np.vstack([solve_triangular(self._corner, B, trans="T", check_finite=False), R])
        self._root = np.diag(np.sqrt(_QR_RIDGE * diagonal))
        for start in range(0, len(rows), _QR_ROWS):
            clock.check()
            chunk = rows[start : start + _QR_ROWS]
            self._root = lapack.dtpqrt(0, min(_REFLECTORS, len(diagonal)), self._root, chunk, overwrite_a=True)[0]

    def solve(self, top: Array, bottom: Array) -> tuple[Array, Array]:
        x = _solved(self._root, top + _solved(self._corner, bottom) @ self._B)
        return x, _solved(self._corner, self._B @ x - bottom)


def _solved(root: Array, target: Array) -> Array:
    return cho_solve((root, False), target, check_finite=False) if len(target) else target
