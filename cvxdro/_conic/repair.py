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
from cvxdro._conic.symmetric_cones import BarrierHessian, SymmetricCones
from cvxdro._inputs import Array, Mask, group_maxima, group_sums
from cvxdro._interrupts import on_a_thread
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._runtime import current_effort
from cvxdro._sparse import picked, row_numbers, scaled
from cvxdro._stall import Stall
from cvxdro._tolerances import TINY

FEASIBLE = 1e-10  # a residual below this share of its column's terms is rounding
_PASSES = 12
_VANISHED = 1e-5  # a multiplier that one pass shrinks to this share was noise
_OUTSIDE = 1e-5  # a share by which a curved cone's multiplier may stay outside it; the bound pays for that
_UNUSED = 1e-4  # how readily a row without a multiplier gains one, beside a row that has one
# A solver may give no multiplier to the rows of a sample with a tiny weight. Its column's residual is then all of its
# terms. Those rows gain multipliers far more readily, or the least change would be to shrink every other.
_UNOPPOSED = 0.99
_EAGER = 1e5
_PAIRED = 1e-4  # two terms that cancel count as their sum over this, and as at least this share of their size
_IDLE = 1e-4  # a column whose terms are below this share of their natural size has only noise in it,
_IDLE_RESIDUAL = 1e-7  # and its residual is judged against that size
_SHRUNK = 0.03  # the natural sizes are found again once a column that they came from has shrunk to this share
_SUSPECT = 1e-6  # no column is looked at for that unless some residual is above this share
_SHORT = 6  # in a sparse factor, longer rows border the product too: that leaves less to order
_DENSE = 8  # entries for each row and column, from which a dense block is looked for
_SLOW_FACTOR = 20_000  # a matrix with more nonzeros may take seconds to factor, so the clock is watched meanwhile
_RIDGE = 1e-14
_MOST_STEPS = 12
_SOLVED = 1e-14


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
    sizes = abs(A)
    pairs = _PairedEntries(A, cones, matter)
    x = 0 * cost if x is None else x
    y = cones.moved_inside(y, dual)
    is_free = np.arange(len(y)) < cones.zero
    is_dropped = np.zeros(len(y), bool)  # these rows' multipliers were noise, and stay at zero
    natural = None  # for each column, the size that its terms would have if its rows bound
    error = np.inf
    for count in range(_PASSES + 1):
        current_effort().clock.check()
        norms = cones.norms(y)
        before = cones.magnitudes(y)
        residual = cost + y @ A
        terms = np.abs(cost) + before @ sizes
        if P is not None:
            residual += P @ x
            terms += abs(P) @ np.abs(x)
        errors = np.abs(residual) / np.maximum(terms - pairs.cancelled(y, before), TINY)

        # A column with nothing but noise in it is judged against its natural size.
        if natural is not None and (shrunk := matter & (terms < _SHRUNK * natural)).any():
            matter = matter & (~shrunk | (cost != 0))
            natural = None  # or what is left would all count as idle
        if natural is None and errors.max(initial=0) > (FEASIBLE if count else _SUSPECT):
            natural = _natural_terms(sizes, terms * matter, errors > FEASIBLE, cones)
            if (apart := sizes @ np.isinf(natural) > 0).any():  # these rows have no link to anything that matters
                y = y * ~apart
                is_dropped |= apart
                continue
        if natural is not None:
            idle = (terms < _IDLE * natural) & (np.abs(residual) <= _IDLE_RESIDUAL * natural)
            errors[idle] = residual[idle] = 0

        last = error
        error = float(errors.max(initial=0))
        is_stalled = count > 2 and 0.9 * last < error < _SUSPECT
        if error <= (FEASIBLE if count else FEASIBLE / 100) or count == _PASSES or is_stalled or not np.isfinite(error):
            break

        # Each multiplier moves in proportion to its size. A row without one may gain one, more or less readily.
        readiness = np.where(is_free, 1.0, _UNUSED if count > 1 else 0.0)
        readiness[(before == 0) & (sizes @ (errors > _UNOPPOSED) > 0)] = _EAGER
        weights = np.maximum(before, readiness * _room(sizes, terms)) * ~is_dropped
        used = np.flatnonzero(weights)
        stiffness = float(terms @ np.abs(x))  # a change of x counts by its effect on the objective's terms
        change, step = _least_change(picked(A, used, weights[used]), None if P is None else stiffness * P, -residual)
        if P is not None:
            x = x + stiffness * step
        y = y.copy()
        y[used] += weights[used] * change

        # Put back what has left its cone, and drop what has all but vanished.
        inside = cones.moved_inside(y, dual)
        has_left = cones.magnitudes(inside - y) > _OUTSIDE * pairs.least_size(y, cones.magnitudes(y))
        y = np.where(cones.norms(has_left.astype(float)) > 0, inside, y)
        vanished = (weights > 0) & (cones.norms(y) <= _VANISHED * norms)
        y[vanished] = 0
        is_dropped |= vanished & ~is_free
        if (vanished & ~is_free).any():  # the next pass works on other rows, so this error says nothing of its chances
            error = np.inf
    return Repaired(y, x, error if np.isfinite(error) else np.inf, np.abs(cones.moved_inside(y, dual) - y))


class _PairedEntries:
    """The entries that stand alike in the first two rows of a cone, as t does in ``|(1 - t, 2z)| <= 1 + t``.

    Where t is large, their two terms all but cancel. A residual that is small beside those terms can then be as large
    as t's whole cost. Only the columns that `matter` are looked at.
    """

    def __init__(self, A: sp.csr_array, cones: Cones, matter: Mask) -> None:
        heads = cones.heads[np.array(cones.second_order, np.intp) > 2]
        self._width = A.shape[1]
        self._owner = cones.owner
        self._row = heads[:0]
        if len(heads):
            first = picked(A, heads)
            second = picked(A, heads + 1)
            both = sp.coo_array(first.multiply(second))
            entry = np.asarray(first[both.row, both.col]).ravel() if both.nnz else np.zeros(0)
            alike = (np.abs(both.data) == entry**2) & matter[both.col]
            self._row = heads[both.row[alike]]
            self._column = both.col[alike]
            self._size = np.abs(entry[alike])
            self._sign = np.sign(both.data[alike])

    def cancelled(self, y: Array, norms: Array) -> Array | float:
        """For each column, how much of its terms' size is lost in such pairs, and does not excuse a residual."""
        if not len(self._row):
            return 0.0
        gross = 2 * norms[self._row]
        counted = np.clip(self._net(y) / _PAIRED, _PAIRED * gross, gross)
        return group_sums(self._column, self._size * (gross - counted), self._width)

    def least_size(self, y: Array, norms: Array) -> Array:
        """For each row, its cone's norm, or what is left of a pair there if that is less."""
        if not len(self._row):
            return norms
        least = np.full(self._owner[-1] + 1, np.inf)
        np.minimum.at(least, self._owner[self._row], self._net(y))
        return np.minimum(norms, least[self._owner] + FEASIBLE * norms)

    def _net(self, y: Array) -> Array:
        return np.abs(y[self._row] + self._sign * y[self._row + 1])


def _room(sizes: sp.csr_array, terms: Array) -> Array:
    """For each row, the multiplier at which it would match the present terms of one of its columns."""
    column_terms = np.where(terms > 0, terms, np.inf)[sizes.indices]
    strain = group_maxima(row_numbers(sizes), sizes.data / column_terms, np.zeros(sizes.shape[0]))
    return 1 / np.where(strain > 1e-150, strain, np.inf)


def _natural_terms(sizes: sp.csr_array, known: Array, wanted: Mask, cones: Cones) -> Array:
    """The least size that each column's terms would have if its rows bound, going outward from the `known` ones.

    It is infinite for a column that no chain of rows reaches, and may be left at zero for one that is not `wanted`.
    """
    # A negligible entry, such as a sample's tiny weight, only counts where it is a column's one link.
    is_telling = prominence(sizes.data, row_numbers(sizes), sizes.indices) > _IDLE_RESIDUAL
    telling = sp.csr_array((sizes.data * is_telling, sizes.indices, sizes.indptr), sizes.shape)
    terms = _spread(telling, known, wanted, cones)
    if is_telling.all() or np.isfinite(terms).all():
        return terms
    return _spread(sizes, np.where(np.isfinite(terms), terms, 0), wanted, cones)


def _spread(sizes: sp.csr_array, known: Array, wanted: Mask, cones: Cones) -> Array:
    terms = known.copy()
    entries = sp.coo_array(sizes)
    while (wanted & (terms == 0)).any():
        room = _room(sizes, terms)
        room = np.where(room > 0, room, cones.norms(room))
        binding = entries.data * room[entries.row]
        reached = -group_maxima(entries.col, np.where(binding > 0, -binding, -np.inf), np.full(len(terms), -np.inf))
        if not (new := (terms == 0) & (reached < np.inf)).any():
            return np.where(terms > 0, terms, np.inf)
        terms[new] = reached[new]
    return terms


def _least_change(B: sp.csr_array, P: sp.csr_array | None, target: Array) -> tuple[Array, Array]:
    """``B step`` and `step`, where ``(B'B + P) step = target``."""
    # The norm of each column, without squaring entries that may be as small as a sample's weight.
    largest = group_maxima(B.indices, np.abs(B.data), np.full(B.shape[1], TINY))
    norms = largest * np.sqrt(np.bincount(B.indices, (B.data / largest[B.indices]) ** 2, B.shape[1]))
    norms = norms if P is None else np.hypot(norms, np.sqrt(P.diagonal()))
    scale = 1 / np.where(norms > TINY, norms, np.inf)
    B = scaled(B, None, scale)
    P = None if P is None else scaled(P, scale, scale)
    target = target * scale
    solve = _factored(B, P)
    step = np.zeros(len(target))
    change = np.zeros(B.shape[0])
    # The factor has a ridge and no pivoting, and is poor along a few directions. So it only preconditions the
    # generalised conjugate residual method (Eisenstat, Elman and Schultz, 1983), whose residual never grows.
    missing = target
    earlier: list[tuple[Array, Array]] = []  # directions, and their orthonormal images
    stall = Stall()
    for _ in range(_MOST_STEPS):
        direction = solve(missing)
        image = (B @ direction) @ B + (0.0 if P is None else P @ direction)
        for old_direction, old_image in earlier:
            overlap = image @ old_image
            direction, image = direction - overlap * old_direction, image - overlap * old_image
        if not 0 < (size := np.linalg.norm(image)) < np.inf:
            break
        earlier.append((direction / size, image / size))
        more = (missing @ image) / size**2 * direction
        trial = change + B @ more
        left = target - trial @ B - (0.0 if P is None else P @ (step + more))
        if not np.linalg.norm(left) < np.linalg.norm(missing):
            break
        step = step + more
        change = trial
        missing = left
        if np.abs(left).max() < _SOLVED or stall.note(float(np.linalg.norm(left))) > 1:
            break
    return change, step * scale


def _factored(B: sp.csr_array, P: sp.csr_array | None) -> Callable[[Array], Array]:
    """A solver for ``B'B + P``, whose diagonal is one or zero, with a ridge that makes it definite."""
    height, width = B.shape
    lengths = np.diff(B.indptr).astype(float)
    long = lengths**2 > 20 * (B.nnz + width)  # such a row would fill the product, so it borders it instead
    if (height + width / 3) * width**2 < 3e7 + 50 * (lengths[~long] ** 2).sum():
        dense = B.toarray()
        gram = dense.T @ dense + (0.0 if P is None else P.toarray())
        ridge = _RIDGE
        while (root := lapack.dpotrf(gram + ridge * np.eye(width)))[1] and ridge < 1:
            ridge *= 100
        return lambda target: lapack.dpotrs(root[0], target)[0]
    clock = current_effort().clock
    program = ConeProgram(np.zeros(width), B, np.zeros(height), Cones(nonneg=height), P)
    if B.nnz > _DENSE * (height + width) and (parts := partition(program)) is not None:
        system = NewtonSystem(program, parts, clock)
        system.update(BarrierHessian(SymmetricCones.of(program.cones), np.ones(height)))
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
