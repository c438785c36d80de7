"""Units for a cone program that suit an ordinary solver's tolerances."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import cg

from cvxdro._inputs import Array, group_maxima, group_sums
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._sparse import diagonal, product, scaled

_TINY, _FEW = 12.0, 0.01  # a scaling is redone if over this share of the entries lie so many binary digits below one
_REWEIGHTINGS = 4
_RIDGE = 1e-9
_FEW_FACTORS = 150  # up to here, a dense solve finds them quicker than conjugate gradients
_LOPSIDED = 30.0  # a second-order cone is boosted if its first two entries cancel to this share
_TELLING = 24  # so many entries of a long row or column show its scale, in a matrix of
_MANY_ENTRIES = 20_000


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


def rescalings(program: ConeProgram, found: Sequence[ConeSolution]) -> Iterator[Rescaling]:
    """Units to try in turn. The caller appends each outcome to `found`, since a rough solution shows better units."""
    for first_guess in (balanced, unscaled):
        yield first_guess(program)
        for _ in range(2):
            x, y = found[-1].x, found[-1].y
            if x is None or y is None or not found[-1].status.startswith("optimal"):
                break
            yield around(program, x, y)


def unscaled(program: ConeProgram) -> Rescaling:
    return Rescaling(sp.eye_array(len(program.b), format="csr"), np.ones(len(program.c)), 1.0, 0 * program.c)


def balanced(program: ConeProgram) -> Rescaling:
    """The scaling of Curtis and Reid, which brings the logarithms of all the data nearest to zero.

    Its result is the same whatever units the program came in. A solver's own equilibration is mild, and its is not.
    """
    (height, width), cones, entries = program.A.shape, program.cones, _telling_entries(program.A)
    count = len(cones.sizes)
    curvature = np.zeros(width) if program.P is None else program.P.diagonal()
    # The unknowns are the logarithms of a factor for each cone, for each column, and for the objective.
    column, objective, each = count + np.arange(width), count + width, np.arange(width)
    data = np.abs(np.concatenate([entries.data, program.b, program.c, np.sqrt(curvature)]))
    first = np.concatenate([cones.owner[entries.row], cones.owner, np.full(2 * width, objective)])
    second = np.concatenate([column[entries.col], np.zeros(height, np.intp), column[each], column[each]])
    factors = np.repeat([[1, 1], [1, 0], [1, 1], [0.5, 1]], [entries.nnz, height, width, width], axis=0)
    factors[np.isin(second, column[program.discrete]), 1] = 0
    kept = np.flatnonzero(data)
    system = sp.csr_array(
        (factors[kept].ravel(), np.c_[first, second][kept].ravel(), 2 * np.arange(len(kept) + 1)),
        (len(kept), objective + 1),
    )
    scale = np.exp2(np.round(_levelling(system, np.log2(data[kept]))))
    return Rescaling(diagonal(scale[cones.owner]), scale[column], 1 / scale[-1], np.zeros(width))


def _telling_entries(A: sp.csr_array) -> sp.coo_array:
    """All of them, but of a large dense block only a random few in each row and column."""
    entries = sp.coo_array(A)
    if A.nnz < _MANY_ENTRIES:
        return entries
    peers = np.minimum(np.diff(A.indptr)[entries.row], np.bincount(entries.col)[entries.col])
    kept = np.flatnonzero(peers * np.random.default_rng(0).random(A.nnz) < _TELLING)
    return sp.coo_array((entries.data[kept], (entries.row[kept], entries.col[kept])), A.shape)


def _levelling(system: sp.csr_array, sizes: Array) -> Array:
    """The least squares solution of ``sizes + system @ logs = 0``. Entries that stay tiny then count less."""
    weights, logs = np.ones(len(sizes)), np.zeros(system.shape[1])
    for _ in range(_REWEIGHTINGS):
        logs = _least_squares(system, sizes, weights, logs)
        scaled = sizes + system @ logs
        if (scaled < -_TINY).mean() < _FEW or scaled.max() < _TINY / 2:
            break
        weights = np.minimum(1, np.exp2(scaled / 2)).clip(1e-3)
    return logs


def _least_squares(system: sp.csr_array, sizes: Array, weights: Array, start: Array) -> Array:
    count, target = len(start), -((weights * sizes) @ system)
    if count <= _FEW_FACTORS:  # each row of the system has two entries
        places, factors = system.indices.reshape(-1, 2), system.data.reshape(-1, 2)
        products = weights[:, None, None] * factors[:, None] * factors[..., None]
        normal = group_sums((count * places[:, None] + places[..., None]).ravel(), products.ravel(), count**2)
        return np.linalg.solve(normal.reshape(count, count) + _RIDGE * np.eye(count), target)
    normal = sp.csr_array(system.T * weights) @ system + _RIDGE * sp.eye_array(count)
    return cg(normal, target, start, rtol=1e-7, maxiter=200, M=sp.diags_array(1 / normal.diagonal()))[0]


def around(program: ConeProgram, x: Array, y: Array) -> Rescaling:
    """Units in which a rough solution is the origin, and its objective, each unknown and each row have size one."""
    cones, boost = program.cones, _boost(program, program.b - program.A @ x)
    sizes, slope = abs(boost @ program.A), program.c if program.P is None else program.c + program.P @ x
    flow = np.abs(slope) + np.abs(y) @ abs(program.A)
    unit = max(abs(program.objective(x) - program.offset), 1e-6 * (flow * np.abs(x)).max(initial=0)) or 1.0
    usual = balanced(program).columns
    matters = flow * np.abs(x) > 1e-4 * (flow * np.abs(x)).max(initial=0)
    usual *= np.exp(np.median(np.log(np.abs(x / usual)[matters]))) if matters.any() else 1.0
    columns = np.maximum(np.abs(x), np.minimum(usual, unit / np.maximum(flow, 1e-300)))
    columns[program.discrete], origin = 1.0, x.copy()
    origin[program.discrete] = 0
    entries = sp.coo_array(sizes)
    largest = group_maxima(cones.owner[entries.row], entries.data * columns[entries.col], np.zeros(len(cones.sizes)))
    largest = np.maximum(largest, 1e-4 * group_sums(cones.owner, np.abs(boost @ (program.b - program.A @ origin))))
    return Rescaling(diagonal(1 / np.where(largest > 0, largest, 1)[cones.owner]) @ boost, columns, unit, origin)


def _boost(program: ConeProgram, slack: Array) -> sp.csr_array:
    """A map of the second-order cones onto themselves that makes each slack's first two entries stop cancelling.

    CVXPY writes ``z^2 <= t`` as ``|(1 - t, 2 z)| <= 1 + t``, which loses as many digits as t is far from one.
    """
    cones, count = program.cones, len(slack)
    chosen = slice(cones.linear, cones.linear + len(cones.second_order))
    heads = cones.starts[chosen][cones.sizes[chosen] > 2]
    plus, minus = np.abs(slack[heads] + slack[heads + 1]), np.abs(slack[heads] - slack[heads + 1])
    constant = [abs(program.A[heads] + sign * program.A[heads + 1]).sum(1) == 0 for sign in (1, -1)]
    ratio = np.clip(minus / np.maximum(plus, 1e-150), 1e-24, 1e24)
    angle = np.where((constant[0] | constant[1]) & (np.abs(np.log(ratio)) > np.log(_LOPSIDED)), np.log(ratio) / 2, 0)
    middle, beside = np.ones(count), np.zeros(max(count - 1, 0))
    middle[heads] = middle[heads + 1] = np.cosh(angle)
    beside[heads] = np.sinh(angle)
    if not beside.any():
        return sp.eye_array(count, format="csr")
    return sp.diags_array([beside, middle, beside], offsets=[-1, 0, 1], format="csr")
