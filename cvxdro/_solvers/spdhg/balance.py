"""Rescaling a cone program, so that nothing in it depends on the units of its rows and unknowns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg

from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.conic import ConeProgram


@dataclass(frozen=True)
class Balance:
    """The sizes of the unknowns, of the slacks and of the objective. A multiplier's is `objective` over its slack's."""

    unknowns: Array
    slacks: Array
    objective: float

    def applied_to(self, program: ConeProgram) -> ConeProgram:
        A, columns = program.A, sp.diags_array(self.unknowns)
        entries = np.repeat(1 / self.slacks, np.diff(A.indptr)) * A.data * self.unknowns[A.indices]
        return ConeProgram(
            program.c * self.unknowns / self.objective,
            sp.csr_array(columns @ program.P @ columns / self.objective),
            sp.csr_array((entries, A.indices, A.indptr), A.shape),
            program.b / self.slacks,
            program.cones,
            program.width,
        )


def balance(program: ConeProgram) -> Balance:
    """Sizes in which the entries of ``[A b; c 0]`` are near one, and the largest of each row and column is one.

    The first is a least-squares fit of their logarithms, whose result is the same in any
    units. The second is Ruiz's iteration, which keeps negligible entries from having a say.
    """
    cones, width = program.cones, len(program.c)
    group, count = cones.group, cones.group.max(initial=-1) + 1  # a cone has one size
    entries, bounded, priced = program.A.tocoo(), np.flatnonzero(program.b), np.flatnonzero(program.c)
    inner = np.flatnonzero(entries.data)
    row = np.concatenate([group[entries.row[inner]], group[bounded], np.full(len(priced), count)])
    column = np.concatenate([entries.col[inner], np.full(len(bounded), width), priced])
    logs = np.log(np.abs(np.concatenate([entries.data[inner], program.b[bounded], program.c[priced]])))
    down, across = _fit(row, column, logs, count + 1, width + 1)

    row, column, logs = row[: len(inner)], column[: len(inner)], logs[: len(inner)]
    for _ in range(tuning.BALANCING_PASSES):
        left = logs - down[row] - across[column]
        for sizes, index in ((down, row), (across, column)):
            largest = group_maxima(index, left, np.full(len(sizes), -np.inf))
            sizes += np.where(np.isfinite(largest), largest / 2, 0)
    unknowns, slacks = np.exp(across[-1] - across[:-1]), np.exp(across[-1] + down[group])
    unit = np.abs(program.b / slacks).max(initial=0) or 1.0
    unknowns, slacks = unit * unknowns, unit * slacks
    objective = max(np.abs(program.c * unknowns).max(), (program.P.diagonal() * unknowns**2).max())
    return Balance(unknowns, slacks, float(objective) or 1.0)


def _fit(row: Indices, column: Indices, values: Array, height: int, width: int) -> tuple[Array, Array]:
    """A number for each row and each column, whose sums are nearest to the values."""
    pattern = sp.csr_array((np.ones(len(row)), (row, column)), (height, width))
    counts, transposed = np.maximum(np.concatenate([pattern.sum(1), pattern.sum(0)]), 1), pattern.T

    def times(v: Array) -> Array:
        return np.concatenate([pattern @ v[height:], transposed @ v[:height]]) + counts * (1 + 1e-9) * v

    normal = LinearOperator((len(counts), len(counts)), times, dtype=float)
    sums = np.concatenate([np.bincount(row, values, height), np.bincount(column, values, width)])
    fit = cg(normal, sums, rtol=1e-6, maxiter=tuning.FITTING_STEPS, M=sp.diags_array(1 / counts))[0]
    return fit[:height], fit[height:]
