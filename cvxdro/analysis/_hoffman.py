"""The Hoffman constant (3.9) of a small linear system (Hoffman, 1952).

It is the largest multiplier over all bases of the rows, and each multiplier of each basis is one linear program. They
are solved in the order of an upper bound on each, until no bound exceeds the best value.
"""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linprog

from cvxdro._blas import serial_blas
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Mask, as_floats, require_finite
from cvxdro._limits import limits
from cvxdro._sets.base import AmbiguitySet, definition_of
from cvxdro._supports.box import all_points
from cvxdro._tolerances import FACTOR_ROUNDING, ROUNDING, TINY

_MOST_UNKNOWNS = 128
_LEAST_PIVOT = 10 * ROUNDING  # rows of unit length with a smaller one are linearly dependent


@serial_blas()
def hoffman_constant(A: AmbiguitySet | ArrayLike | None = None, C: ArrayLike | None = None) -> float:
    """kappa of (3.9): ``d_1(x, F) <= kappa * (|(Ax - b)_+|_1 + |Cx - d|_1)`` for ``F = {Ax <= b, Cx = d}``.

    It is the largest ``|(u, v)|_inf`` with ``|A'u + C'v|_inf = 1`` and ``u >= 0``, where the rows in use are
    linearly independent. Every basis of the rows is examined, so the system may have at most 128 unknowns and
    ``cvxdro.limits.max_hoffman_bases`` bases; a larger one is refused at once.

    Parameters
    ----------
    A, C
        The matrices of the inequalities and the equalities. `A` may instead be an ambiguity set on a finite
        support, for the system of its moment constraints on the probabilities. That constant grows as the
        support is refined, so the constant of a coarse support says nothing about a finer one.

    Examples
    --------
    >>> round(hoffman_constant(C=[[0.5, 0.0], [0.0, 2.0]]), 9)
    2.0
    """
    if isinstance(A, AmbiguitySet):
        if C is not None:
            raise ValueError("Pass either an ambiguity set or the matrices A and C, not both.")
        A, C = moment_system(A)
    given = {name: np.atleast_2d(as_floats(m, name)) for name, m in (("A", A), ("C", C)) if m is not None}
    if len({matrix.shape[1:] for matrix in given.values()}) != 1 or any(m.ndim != 2 for m in given.values()):
        shapes = {name: matrix.shape for name, matrix in given.items()}
        raise ValueError(f"Pass A, C or both, as matrices with the same number of columns. Got shapes {shapes}.")
    for name, matrix in given.items():
        require_finite(matrix, name)
    rows = np.vstack(list(given.values()))
    inequalities = len(given.get("A", ()))
    _require_small(rows.shape[1], 1)
    unit = rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(TINY)
    rank = int(np.linalg.matrix_rank(unit))
    _require_small(rows.shape[1], math.comb(len(rows), rank))
    if rank == 0:
        return 0.0
    # Without the signs of u, a multiplier is at most the 1-norm of its row of the pseudo-inverse. So most
    # (basis, multiplier) pairs are ruled out without their LP.
    bases = []
    upper_bounds = []
    for basis in map(list, itertools.combinations(range(len(rows)), rank)):
        q, r = np.linalg.qr(unit[basis].T)
        if np.abs(r.diagonal()).min() > _LEAST_PIVOT:
            bases.append(np.array(basis))
            upper_bounds.append(np.abs(np.linalg.solve(r, q.T)).sum(1) / np.linalg.norm(rows[basis], axis=1))
    best = 0.0
    flat = np.ravel(upper_bounds)
    for index in np.argsort(-flat):
        if flat[index] <= best * (1 + FACTOR_ROUNDING):
            break
        number, multiplier = divmod(int(index), rank)
        best = max(best, _largest_multiplier(rows[bases[number]], bases[number] < inequalities, multiplier))
    return best


def moment_system(ambiguity: AmbiguitySet) -> tuple[Array, Array]:
    """A and C for the probabilities: nonnegative, summing to one, and within the bounds on the moments."""
    definition = definition_of(ambiguity)
    if not (count := definition.space.listed):
        raise ValueError("The Hoffman constant needs a finite support. Take one with box.sample or box.grid.")
    _require_small(count, 1)
    if (table := definition.table()).cone is not None:
        raise ValueError("The Hoffman constant is that of a linear system, but this set has a conic constraint.")
    psi = ((table.features(all_points(definition.space)) - table.shift) * table.unit).T
    lower, upper = table.limits()
    equal = lower == upper
    inequalities = [-np.eye(count), psi[np.isfinite(upper) & ~equal], -psi[np.isfinite(lower) & ~equal]]
    return np.vstack(inequalities), np.vstack([np.ones(count), psi[equal]])


def _largest_multiplier(basis: Array, is_nonneg: Mask, k: int) -> float:
    """The largest ``|u[k]|`` with ``|basis.T @ u| <= 1``, where some entries of u must be nonnegative."""
    bounds = [(0 if nonneg else None, None) for nonneg in is_nonneg]
    signs = [1] if is_nonneg[k] else [1, -1]
    best = 0.0
    for sign in signs:
        result = linprog(
            -sign * np.eye(len(basis))[k], np.vstack([basis.T, -basis.T]), np.ones(2 * basis.shape[1]), bounds=bounds
        )
        if not result.success:
            raise SolverError(f"The system is too ill-conditioned for its Hoffman constant: {result.message}")
        best = max(best, -result.fun)
    return float(best)


def _require_small(unknowns: int, bases: int) -> None:
    if unknowns > _MOST_UNKNOWNS:
        size = f"{unknowns:,} unknowns, and the fixed limit is {_MOST_UNKNOWNS}"
    elif bases > limits.max_hoffman_bases:
        size = (
            f"about 1e{math.log10(bases):.0f} bases, over cvxdro.limits.max_hoffman_bases={limits.max_hoffman_bases:g}"
        )
    else:
        return
    raise ValueError(
        f"This system is too large for its Hoffman constant: it has {size}. "
        "risk.discretization_error() needs no such constant."
    )
