"""Bounds on the nonzeros in the factor of a cone program's Newton system, found before anything is allocated.

It is the factor, and not the program, that takes an interior-point method's time and memory.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cvxdro._errors import SolverError
from cvxdro._limits import limits
from cvxdro._problem import ConeProgram


def least_fill(program: ConeProgram) -> float:
    """The system's own nonzeros. A semidefinite cone of side n is a dense block of about n^4 / 8 of them."""
    blocks = sum(cone.size**2 / 2 for cone in program.cones.others if cone.kind == "semidefinite")
    return program.A.nnz + (0 if program.P is None else program.P.nnz / 2) + blocks


def is_fill_below(program: ConeProgram, most: float) -> bool:
    """Whether some order of elimination is known to make no more nonzeros than that.

    The busiest rows and columns go last, where each adds one dense row. The others are put in the reverse
    Cuthill-McKee order, and a factor lies within the envelope of its matrix (George and Liu, 1981).
    """
    size = sum(program.A.shape)
    if size**2 / 2 <= most:
        return True
    graph = sp.block_array([[program.P, program.A.T], [program.A, None]], format="csr")
    busiest = int(most / 2 / size)
    kept = np.sort(np.argsort(-np.diff(graph.indptr))[busiest:])
    graph = graph[kept][:, kept]
    position = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    linked = np.flatnonzero(np.diff(graph.indptr))
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[linked]) if len(linked) else linked
    return np.maximum(position[linked] - first, 0).sum() <= most / 2


def require_affordable(fill: float, program: ConeProgram) -> None:
    if fill <= limits.max_factor_nonzeros:
        return
    sides = [int(np.sqrt(2 * cone.size)) for cone in program.cones.others if cone.kind == "semidefinite"]
    cause = f", with a semidefinite cone of side {max(sides)}," if sides else ""
    raise SolverError(
        f"This program{cause} is too large for Clarabel: its factor would have at least {fill:.2g} nonzeros, and the "
        f'limit is {limits.max_factor_nonzeros:.2g}. Pass solver="SCS", which needs far less memory, or raise '
        "cvxdro.limits.max_factor_nonzeros."
    )
