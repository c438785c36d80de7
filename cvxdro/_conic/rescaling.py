"""Solving a cone program in units that suit a solver's absolute tolerances, and again in better ones if need be.

The first units come from the data alone (Curtis and Reid, 1972). A rough solution then shows the true size of each
unknown and row. No answer rests on either: the caller checks each solution, and stops asking once one holds.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from cvxdro._inputs import Array, Indices, Mask, group_maxima, group_sums
from cvxdro._interrupts import LONG_STEP_NONZEROS, on_a_thread
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock
from cvxdro._sparse import diagonal, product, scaled
from cvxdro._tolerances import TINY

# A scaling is fitted again, with less weight on tiny entries, if over a share of them end far below one.
_TINY_DIGITS = 12.0  # binary
_TINY_SHARE = 0.01
_REWEIGHTINGS = 4
_NEGLIGIBLE = 1e-6  # a datum below this share of its row and its column counts less from the start,
_LEAST_TRUST = 1e-5  # but enough to outweigh the ridge where nothing else sets a factor
_DISTANT = 2.0**26  # a bound so many times further out than the data that keep x from zero stands for no bound
_DISTANT_SLACK = 2.0**10  # its row is scaled so that its slack is at most this
_RIDGE = 1e-9
_FEW_FACTORS = 150  # up to here, a dense solve finds them quicker than conjugate gradients
_LOPSIDED = 30.0  # a second-order cone is boosted if its first two entries cancel to this share
_SAMPLED_ABOVE = 20_000  # in a matrix with more nonzeros, a sample of each long row or column shows its scale
_SAMPLED_ENTRIES = 24


class ConicSolver(Protocol):
    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        """Solve a program to about the given relative accuracy."""


@dataclass(frozen=True)
class Rescaling:
    """``x = origin + columns * x'``, the rows times `rows`, which keeps the cones, and the objective over `unit`."""

    rows: sp.csr_array
    columns: Array
    unit: float
    origin: Array

    def applied_to(self, program: ConeProgram) -> ConeProgram:
        slope = 0.0 if program.P is None else program.P @ self.origin
        A = product(self.rows, program.A)
        A.data *= self.columns[A.indices]
        return replace(
            program,
            c=(program.c + slope) * self.columns / self.unit,
            A=A,
            b=self.rows @ (program.b - program.A @ self.origin),
            P=None if program.P is None else scaled(program.P, self.columns / self.unit, self.columns),
            offset=program.objective(self.origin) / self.unit,
        )

    def solve(self, program: ConeProgram, solver: Callable[[ConeProgram], ConeSolution]) -> ConeSolution:
        found = solver(self.applied_to(program))
        x = None if found.x is None else self.columns * found.x + self.origin * (found.status != "unbounded")
        y = None if found.y is None else self.unit * (found.y @ self.rows)
        return replace(found, x=x, y=y, lower_bound=self.unit * found.lower_bound)


def solutions(
    program: ConeProgram, solver: ConicSolver, clock: Clock, accuracy: float, on_retry: float | None = None
) -> Iterator[ConeSolution]:
    """The program's solution in one set of units after another. `on_retry` is the accuracy of all but the first."""
    for first_guess in (balanced, unscaled):
        units = _in_time(partial(first_guess, program), program, clock)
        for corrections_left in (2, 1, 0):
            found = units.solve(program, partial(solver, accuracy=accuracy, clock=clock))
            yield found
            accuracy = on_retry or accuracy
            if not corrections_left or found.x is None or found.y is None or not found.status.startswith("optimal"):
                break
            units = _in_time(partial(around, program, found.x, found.y), program, clock)


def _in_time(find_units: Callable[[], Rescaling], program: ConeProgram, clock: Clock) -> Rescaling:
    return on_a_thread(find_units, clock) if program.A.nnz > LONG_STEP_NONZEROS else find_units()


def unscaled(program: ConeProgram) -> Rescaling:
    return Rescaling(sp.eye_array(len(program.b), format="csr"), np.ones(len(program.c)), 1.0, 0 * program.c)


def balanced(program: ConeProgram) -> Rescaling:
    """The scaling of Curtis and Reid, which brings the logarithms of all the data nearest to zero.

    Its result is the same whatever units the program came in. A solver's own equilibration is mild, and its is not.
    """
    height, width = program.A.shape
    cones = program.cones
    entries = _sampled_entries(program.A)
    curvature = np.zeros(width) if program.P is None else program.P.diagonal()
    is_distant = _is_distant_bound(program, entries)
    # The unknowns are the logarithms of a factor for each cone, for each column, and for the objective.
    column = len(cones.sizes) + np.arange(width)
    objective = len(cones.sizes) + width
    # Each datum, of A, b, c and P in turn, is multiplied by a first and a second factor, each to some power.
    data = np.abs(np.concatenate([entries.data, np.where(is_distant, 0, program.b), program.c, np.sqrt(curvature)]))
    first = np.concatenate([cones.owner[entries.row], cones.owner, np.full(2 * width, objective)])
    second = np.concatenate([column[entries.col], np.zeros(height, np.intp), column, column])
    is_rhs = np.repeat([False, True, False], [entries.nnz, height, 2 * width])
    powers = np.repeat([[1, 1], [1, 0], [1, 1], [0.5, 1]], [entries.nnz, height, width, width], axis=0)
    powers[np.isin(second, column[program.discrete]), 1] = 0  # an integer keeps its unit
    kept = np.flatnonzero(data)
    system = sp.csr_array(
        (powers[kept].ravel(), np.c_[first, second][kept].ravel(), 2 * np.arange(len(kept) + 1)),
        (len(kept), objective + 1),
    )
    # The fit alone cannot tell a negligible datum: it would spread its smallness over its neighbours.
    shares = prominence(data[kept], first[kept], np.where(is_rhs, objective + 1, second)[kept])
    trust = np.clip(shares / _NEGLIGIBLE, _LEAST_TRUST, 1)
    factors = np.exp2(np.round(_fitted_logs(system, np.log2(data[kept]), trust)))
    rows = factors[cones.owner]
    rows[is_distant] = np.minimum(rows[is_distant], _DISTANT_SLACK / program.b[is_distant])
    return Rescaling(diagonal(rows), factors[column], 1 / factors[-1], np.zeros(width))


def _is_distant_bound(program: ConeProgram, entries: sp.coo_array) -> Mask:
    """The inequalities that hold at zero and far beyond all other data, as ``x <= 1e20`` does. They are no scale."""
    largest = group_maxima(entries.row, np.abs(entries.data), np.zeros(len(program.b)))
    distance = np.abs(program.b) / np.where(largest > 0, largest, np.inf)
    is_slack = program.b > 0
    is_slack[: program.cones.zero] = is_slack[program.cones.linear :] = False
    nearby = distance[~is_slack].max(initial=0) or distance.min(initial=np.inf, where=distance > 0)
    return is_slack & (distance > _DISTANT * nearby)


def _sampled_entries(A: sp.csr_array) -> sp.coo_array:
    """All of them, but of a large dense block only a random few in each row and column."""
    entries = sp.coo_array(A)
    if A.nnz < _SAMPLED_ABOVE:
        return entries
    peers = np.minimum(np.diff(A.indptr)[entries.row], np.bincount(entries.col)[entries.col])
    kept = np.flatnonzero(peers * np.random.default_rng(0).random(A.nnz) < _SAMPLED_ENTRIES)
    return sp.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), A.shape)


def prominence(sizes: Array, row: Indices, column: Indices) -> Array:
    """Each entry's share of the largest in its row or in its column, whichever share is larger.

    An entry that is negligible in both, like rounding or a tiny weight, says nothing of the scale of either.
    """
    row_largest, column_largest = (group_maxima(k, sizes, np.zeros(k.max(initial=0) + 1))[k] for k in (row, column))
    return sizes / np.maximum(np.minimum(row_largest, column_largest), TINY)


def _fitted_logs(system: sp.csr_array, sizes: Array, trust: Array) -> Array:
    """The least squares solution of ``sizes + system @ logs = 0``. Entries that stay tiny then count less."""
    weights = trust
    logs = np.zeros(system.shape[1])
    for _ in range(_REWEIGHTINGS):
        logs = _least_squares(system, sizes, weights, logs)
        scaled = sizes + system @ logs
        if (trust * (scaled < -_TINY_DIGITS)).mean() < _TINY_SHARE or scaled.max() < _TINY_DIGITS / 2:
            break
        weights = trust * np.minimum(1, np.exp2(scaled / 2)).clip(1e-3)
    return logs


def _least_squares(system: sp.csr_array, sizes: Array, weights: Array, start: Array) -> Array:
    count = len(start)
    target = -((weights * sizes) @ system)
    if count <= _FEW_FACTORS:  # each row of the system has two entries
        places, factors = system.indices.reshape(-1, 2), system.data.reshape(-1, 2)
        products = weights[:, None, None] * factors[:, None] * factors[..., None]
        normal = group_sums((count * places[:, None] + places[..., None]).ravel(), products.ravel(), count**2)
        return np.linalg.solve(normal.reshape(count, count) + _RIDGE * np.eye(count), target)
    normal = sp.csr_array(system.T * weights) @ system + _RIDGE * sp.eye_array(count)
    return cg(normal, target, start, rtol=1e-7, maxiter=200, M=sp.diags_array(1 / normal.diagonal()))[0]


def around(program: ConeProgram, x: Array, y: Array) -> Rescaling:
    """Units in which a rough solution is the origin, and its objective, each unknown and each row have size one."""
    cones = program.cones
    boost = _boost(program, program.b - program.A @ x)
    sizes = abs(boost @ program.A)
    slope = program.c if program.P is None else program.c + program.P @ x
    flow = np.abs(slope) + np.abs(y) @ abs(program.A)
    unit = max(abs(program.objective(x) - program.offset), 1e-6 * (flow * np.abs(x)).max(initial=0)) or 1.0
    # An unknown that is nearly zero keeps its balanced unit, adjusted as those of the ones that matter are.
    usual = balanced(program).columns
    matters = flow * np.abs(x) > 1e-4 * (flow * np.abs(x)).max(initial=0)
    usual *= np.exp(np.median(np.log(np.abs(x / usual)[matters]))) if matters.any() else 1.0
    columns = np.maximum(np.abs(x), np.minimum(usual, unit / np.maximum(flow, TINY)))
    columns[program.discrete] = 1.0
    origin = x.copy()
    origin[program.discrete] = 0
    entries = sp.coo_array(sizes)
    largest = group_maxima(cones.owner[entries.row], entries.data * columns[entries.col], np.zeros(len(cones.sizes)))
    largest = np.maximum(largest, 1e-4 * group_sums(cones.owner, np.abs(boost @ (program.b - program.A @ origin))))
    return Rescaling(diagonal(1 / np.where(largest > 0, largest, 1)[cones.owner]) @ boost, columns, unit, origin)


def _boost(program: ConeProgram, slack: Array) -> sp.csr_array:
    """A map of the second-order cones onto themselves that makes each slack's first two entries stop cancelling.

    CVXPY writes ``z^2 <= t`` as ``|(1 - t, 2 z)| <= 1 + t``, which loses as many digits as t is far from one.
    """
    cones = program.cones
    count = len(slack)
    chosen = slice(cones.linear, cones.linear + len(cones.second_order))
    heads = cones.starts[chosen][cones.sizes[chosen] > 2]
    plus = np.abs(slack[heads] + slack[heads + 1])
    minus = np.abs(slack[heads] - slack[heads + 1])
    constant = [abs(program.A[heads] + sign * program.A[heads + 1]).sum(1) == 0 for sign in (1, -1)]
    ratio = np.clip(minus / np.maximum(plus, 1e-150), 1e-24, 1e24)
    angle = np.where((constant[0] | constant[1]) & (np.abs(np.log(ratio)) > np.log(_LOPSIDED)), np.log(ratio) / 2, 0)
    middle = np.ones(count)
    beside = np.zeros(max(count - 1, 0))
    middle[heads] = middle[heads + 1] = np.cosh(angle)
    beside[heads] = np.sinh(angle)
    if not beside.any():
        return sp.eye_array(count, format="csr")
    return sp.diags_array([beside, middle, beside], offsets=[-1, 0, 1], format="csr")
