"""Rescaling a cone program, so that nothing in it depends on the units of its rows and unknowns."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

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
        columns, rows = sp.diags_array(self.unknowns), sp.diags_array(1 / self.slacks)
        return ConeProgram(
            program.c * self.unknowns / self.objective,
            sp.csr_array(columns @ program.P @ columns / self.objective),
            sp.csr_array(rows @ program.A @ columns),
            program.b / self.slacks,
            program.cones,
        )


def balance(program: ConeProgram) -> Balance:
    """Sizes in which the entries of ``[A b; c 0]`` are near one, and the largest of each row and column is one.

    The first is a least-squares fit of their logarithms, whose result is the same in any
    units. The second is Ruiz's iteration, which keeps negligible entries from having a say.
    """
    cones, (height, width) = program.cones, program.A.shape
    group = np.concatenate([np.arange(cones.conic.start), cones.conic.start + cones.owner])  # a cone has one size
    count = cones.conic.start + cones.count
    bordered = sp.block_array([[program.A, program.b[:, None]], [program.c[None], sp.coo_array((1, 1))]], format="coo")
    bordered.eliminate_zeros()
    row, column, logs = np.append(group, count)[bordered.row], bordered.col, np.log(np.abs(bordered.data))
    down, across = _fit(row, column, logs, count + 1, width + 1)

    inner = (bordered.row < height) & (column < width)
    row, column, logs = row[inner], column[inner], logs[inner]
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
    counts = np.maximum(np.concatenate([pattern.sum(1), pattern.sum(0)]), 1)
    normal = sp.block_array([[None, pattern], [pattern.T, None]], format="csr") + sp.diags_array(counts * (1 + 1e-9))
    sums = np.concatenate([np.bincount(row, values, height), np.bincount(column, values, width)])
    fit = cg(normal, sums, rtol=1e-6, maxiter=tuning.FITTING_STEPS, M=sp.diags_array(1 / counts))[0]
    return fit[:height], fit[height:]
