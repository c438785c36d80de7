"""Making a solver's multipliers exactly feasible, so that their objective is a true bound.

A dual residual of 1e-8 proves nothing: if one column is in dollars and the next a ratio, or two are nearly parallel,
a far better point may hide behind it. So the residual is removed, by the least relative change of the multipliers.
That change is the same in any units. If none exists, there is no bound.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxdro._conic.newton import NewtonSystem, partition
from cvxdro._conic.rescaling import prominence
from cvxdro._conic.symmetric_cones import DualSteps, SymmetricCones
from cvxdro._inputs import Array, Mask, group_maxima
from cvxdro._interrupts import on_a_thread
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._runtime import current_effort
from cvxdro._sparse import picked, row_numbers, scaled
from cvxdro._tolerances import ROUNDING, TINY

FEASIBLE = 1e-10  # a residual below this share of its column's terms is rounding
_PASSES = 12
_VANISHED = 1e-5  # a multiplier that one pass shrinks to this share was noise
_OUTSIDE = 1e-5  # a share by which a curved cone's multiplier may stay outside it; the bound pays for that
_UNUSED = 1e-4  # how readily a row without a multiplier gains one, beside a row that has one
# A solver may give no multiplier to the rows of a sample with a tiny weight. Its column's residual is then all of its
# terms. Those rows gain multipliers far more readily, or the least change would be to shrink every other.
_UNOPPOSED, _EAGER = 0.99, 1e5
_IDLE = 1e-4  # a column whose terms are below this share of their natural size has only noise in it,
_IDLE_RESIDUAL = 1e-7  # and its residual is judged against that size
_SHRUNK = 0.03  # the natural sizes are found again once a column that they came from has shrunk to this share
_SUSPECT = 1e-6  # no column is looked at for that unless some residual is above this share
_SHORT = 6  # in a sparse factor, longer rows border the product too: that leaves less to order
_DENSE = 8  # entries for each row and column, from which a dense block is looked for
_SLOW_FACTOR = 20_000  # a matrix with more nonzeros may take seconds to factor, so the clock is watched meanwhile
_RIDGE = 1e-14
_REFINEMENTS = 6


@dataclass(frozen=True)
class Repaired:
    """``cost + P x + A'y = 0``, up to `residual` times each column's terms. `outside` would take y into its cones."""

    y: Array
    x: Array
    residual: float
    outside: Array


def repaired(
    A: sp.csr_array,
    cost: Array,
    y: Array,
    cones: Cones,
    matter: Mask,
    *,
    dual: bool = True,
    P: sp.csr_array | None = None,
    x: Array | None = None,
) -> Repaired:
    """The multipliers nearest to y that lie in the cones' duals, or without `dual` in the cones, and balance `cost`.

    `matter` marks the columns whose terms are known to be no noise.
    """
    sizes, free, x = abs(A), np.arange(len(y)) < cones.zero, 0 * cost if x is None else x
    y, dropped, natural, error = cones.entered(y, dual), np.zeros(len(y), bool), None, np.inf
    for attempt in range(_PASSES + 1):
        current_effort().clock.check()
        before = cones.norms(y)
        residual, flow = cost + y @ A, np.abs(cost) + before @ sizes
        if P is not None:
            residual, flow = residual + P @ x, flow + abs(P) @ np.abs(x)
        errors = np.abs(residual) / np.maximum(flow, TINY)
        if natural is not None and (shrunk := matter & (flow < _SHRUNK * natural)).any():
            matter, natural = matter & (~shrunk | (cost != 0)), None  # or what is left would all count as idle
        if natural is None and errors.max(initial=0) > (FEASIBLE if attempt else _SUSPECT):
            natural = _natural_flow(_without_negligible(sizes), flow * matter, errors > FEASIBLE, cones)
            if (apart := sizes @ np.isinf(natural) > 0).any():  # these rows have no link to anything that matters
                y, dropped = y * ~apart, dropped | apart
                continue
        if natural is not None:
            idle = (flow < _IDLE * natural) & (np.abs(residual) <= _IDLE_RESIDUAL * natural)
            errors[idle] = residual[idle] = 0
        last, error = error, float(errors.max(initial=0))
        is_stuck = attempt == _PASSES or not np.isfinite(error) or (attempt > 2 and 0.9 * last < error < _SUSPECT)
        if error <= FEASIBLE / (1 if attempt else 100) or is_stuck:
            break
        room = _room(sizes, flow)
        readiness = np.where(free, 1.0, _UNUSED * (attempt > 1))
        is_needed = (before == 0) & (sizes @ (errors > _UNOPPOSED) > 0)
        readiness[is_needed] = _EAGER
        dropped &= ~is_needed
        weights = np.maximum(before, readiness * room) * ~dropped
        stiffness = float(flow @ np.abs(x))  # a change of x counts by its effect on the objective's terms
        used = np.flatnonzero(weights)
        weighted = picked(A, used, weights[used])
        change, step = _least_change(weighted, None if P is None else stiffness * P, -residual)
        y, x = y.copy(), x if P is None else x + stiffness * step
        y[used] += weights[used] * change
        inside = cones.entered(y, dual)
        y = np.where(cones.norms(inside - y) > _OUTSIDE * cones.norms(y), inside, y)
        vanished = (weights > 0) & (cones.norms(y) <= _VANISHED * before)
        y[vanished] = 0
        dropped |= vanished & ~free
        if (vanished & ~free).any():  # the next pass works on other rows, so this error says nothing of its chances
            error = np.inf
    return Repaired(y, x, error if np.isfinite(error) else np.inf, np.abs(cones.entered(y, dual) - y))


def _room(sizes: sp.csr_array, flow: Array) -> Array:
    """For each row, the multiplier at which it would match the present terms of one of its columns."""
    row, terms = row_numbers(sizes), flow[sizes.indices]
    strain = group_maxima(row, sizes.data / np.where(terms > 0, terms, np.inf), np.zeros(sizes.shape[0]))
    return 1 / np.where(strain > 1e-150, strain, np.inf)


def _without_negligible(sizes: sp.csr_array) -> sp.csr_array:
    kept = prominence(sizes.data, row_numbers(sizes), sizes.indices) > ROUNDING
    return sp.csr_array((sizes.data * kept, sizes.indices, sizes.indptr), sizes.shape)


def _natural_flow(sizes: sp.csr_array, known: Array, wanted: Mask, cones: Cones) -> Array:
    """The least size that each column's terms would have if its rows bound, going outward from the `known` ones.

    It is infinite for a column that no chain of rows reaches, and may be left at zero for one that is not `wanted`.
    """
    flow, entries = known.copy(), sp.coo_array(sizes)
    while (wanted & (flow == 0)).any():
        room = _room(sizes, flow)
        room = np.where(room > 0, room, cones.norms(room))
        terms = entries.data * room[entries.row]
        reached = -group_maxima(entries.col, np.where(terms > 0, -terms, -np.inf), np.full(len(flow), -np.inf))
        if not (new := (flow == 0) & (reached < np.inf)).any():
            return np.where(flow > 0, flow, np.inf)
        flow[new] = reached[new]
    return flow


def _least_change(B: sp.csr_array, P: sp.csr_array | None, target: Array) -> tuple[Array, Array]:
    """``B step`` and `step`, where ``(B'B + P) step = target``."""
    # The norm of each column, without squaring entries that may be as small as a sample's weight.
    largest = group_maxima(B.indices, np.abs(B.data), np.full(B.shape[1], TINY))
    norms = largest * np.sqrt(np.bincount(B.indices, (B.data / largest[B.indices]) ** 2, B.shape[1]))
    norms = norms if P is None else np.hypot(norms, np.sqrt(P.diagonal()))
    scale = 1 / np.where(norms > TINY, norms, np.inf)
    B, P, target = scaled(B, None, scale), None if P is None else scaled(P, scale, scale), target * scale
    solve, step, change, missing = _factored(B, P), np.zeros(len(target)), np.zeros(B.shape[0]), target
    for _ in range(_REFINEMENTS):
        more = solve(missing)
        trial = change + B @ more
        left = target - trial @ B - (0.0 if P is None else P @ (step + more))
        progress = np.linalg.norm(left) / (np.linalg.norm(missing) or 1)
        if not progress < 1:
            break
        step, change, missing = step + more, trial, left
        if progress > 0.9 or np.abs(left).max(initial=0) < 1e-14:
            break
    return change, step * scale


def _factored(B: sp.csr_array, P: sp.csr_array | None) -> Callable[[Array], Array]:
    """A solver for ``B'B + P``, whose diagonal is one or zero, with a ridge that makes it definite."""
    (height, width), lengths = B.shape, np.diff(B.indptr).astype(float)
    long = lengths**2 > 20 * (B.nnz + width)  # such a row would fill the product, so it borders it instead
    if (height + width / 3) * width**2 < 3e7 + 50 * (lengths[~long] ** 2).sum():
        dense = B.toarray()
        gram, ridge = dense.T @ dense + (0.0 if P is None else P.toarray()), _RIDGE
        while (root := lapack.dpotrf(gram + ridge * np.eye(width)))[1] and ridge < 1:
            ridge *= 100
        return lambda target: lapack.dpotrs(root[0], target)[0]
    clock = current_effort().clock
    program = ConeProgram(np.zeros(width), B, np.zeros(height), Cones(nonneg=height), P)
    if B.nnz > _DENSE * (height + width) and (parts := partition(program)) is not None:
        system = NewtonSystem(program, parts, clock)
        system.update(DualSteps(SymmetricCones.of(program.cones), np.ones(height)))
        return lambda target: system.solve(target, program.b, 0)[0]
    long = lengths > _SHORT
    gram = B[~long].T @ B[~long] + 10 * _RIDGE * sp.eye_array(width)
    system = sp.block_array([[gram if P is None else gram + P, B[long].T], [None, -sp.eye_array(int(long.sum()))]])
    factorise = partial(qdldl.Solver, sp.csc_matrix(sp.triu(system)), upper=True)
    try:
        factor = on_a_thread(factorise, clock) if system.nnz > _SLOW_FACTOR else factorise()
    except (RuntimeError, ValueError):  # a pivot of exactly zero
        return np.zeros_like
    return lambda target: factor.solve(np.append(target, np.zeros(long.sum())))[:width]
