"""A sparse factor of ``P + ridge + A'WA``.

That matrix is never formed, since one dense row would fill it. The factor is that of the quasi-definite matrix

    [ P + ridge    A'    ]
    [ A          -W^-1   ]

On a second-order cone, the inverse of W is a multiple of the identity plus two terms of rank one. Each of those is one
more row and column. The rows of a semidefinite cone are multiplied by the root of W instead.
"""

from collections.abc import Callable
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxdro._conic.symmetric_cones import DualSteps
from cvxdro._inputs import Array
from cvxdro._runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.conic import ConeProgram


class Factor:
    """The pattern, and so the order of elimination, is the same for all steps and ridges."""

    least_ridge_share = tuning.RIDGE_RANGE[0]

    def __init__(self, program: ConeProgram, clock: Clock) -> None:
        cones, (height, width) = program.cones, program.A.shape
        self._clock, self._curvature, self._size = clock, program.P.diagonal(), width + height + 2 * cones.count
        above, entries = sp.triu(program.P, 1, format="coo"), program.A[: cones.conic.stop].tocoo()
        self._matrices = _MatrixRows(program)
        conic, extra = width + np.arange(cones.conic.start, cones.conic.stop), width + height + cones.owner
        rows = np.concatenate([above.row, entries.col, np.arange(self._size), conic, conic])
        columns = np.concatenate([above.col, width + entries.row, np.arange(self._size), extra, extra + cones.count])
        rows, columns = np.append(rows, self._matrices.column), np.append(columns, width + self._matrices.row)
        self._fixed = np.concatenate([above.data, entries.data])
        self._upper = sp.csc_matrix((np.arange(1.0, len(rows) + 1), (rows, columns)), (self._size, self._size))
        self._order = self._upper.data.astype(np.intp) - 1  # where each stored entry comes from
        self._solver: Any = None

    def update(self, steps: DualSteps, ridge: Array) -> bool:
        """Factor the matrix. Returns False if a pivot was found to be zero."""
        cones = steps.cones
        softness, ones = 1 / steps.root[cones.conic], np.ones(cones.count)
        outward = softness * steps.outward * np.sqrt(steps.skew**2 - 1)[cones.owner]
        inward = softness * steps.inward * np.sqrt(1 - steps.skew**-2)[cones.owner]
        slackness = np.where(np.arange(cones.size) < cones.conic.stop, steps.root**-2, 1.0)
        parts = [self._fixed, self._curvature + ridge, -slackness, ones, -ones, outward, inward]
        self._upper.data = np.concatenate([*parts, self._matrices.weighted(steps)])[self._order]
        if self._upper.nnz > tuning.PATIENT_NONZEROS:
            return _patiently(self._eliminate, self._clock)
        return self._eliminate()

    def solve(self, v: Array) -> Array:
        self._clock.check()
        padded = np.zeros(self._size)
        padded[: len(v)] = v
        return self._solver.solve(padded)[: len(v)]

    def _eliminate(self) -> bool:
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            return False
        return True


class _MatrixRows:
    """The rows of the semidefinite cones. Once weighted, each cone's are dense in the unknowns that it holds."""

    def __init__(self, program: ConeProgram) -> None:
        self._first = program.cones.conic.stop
        cones = [rows for table in program.cones.matrices for rows in table]
        used = [np.unique(program.A[rows].indices) for rows in cones]
        # All cones are weighted at once, with the k-th unknown of each in line k of one table.
        self._table = np.zeros((max(map(len, used), default=0), program.cones.size - self._first))
        places = [np.zeros((3, 0), np.intp)]
        for rows, columns in zip(cones, used, strict=True):
            self._table[: len(columns), rows - self._first] = program.A[rows][:, columns].toarray().T
            line, entry = np.indices((len(columns), len(rows))).reshape(2, -1)
            places.append(np.array([line, rows[entry], columns[line]]))
        self._line, self.row, self.column = np.hstack(places)

    def weighted(self, steps: DualSteps) -> Array:
        return steps.matrices_times_root(self._table)[self._line, self.row - self._first]


def _patiently(work: Callable[[], bool], clock: Clock) -> bool:
    """The result of work that cannot be interrupted. At the time limit or Ctrl-C, it is left to finish on its own."""
    result: Future[bool] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except Exception as error:
            result.set_exception(error)

    Thread(target=run, daemon=True).start()
    while not wait([result], timeout=0.1).done:
        clock.check()
    return result.result()
