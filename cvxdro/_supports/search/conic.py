"""Searching a convex support exactly with a conic solver, where the best move has no closed form.

For a sample s and a piece with slope a, the best move m solves the cone program

    maximise  a . m - m' C m - price * cost(m)    subject to  s + m in the support,

where C is the curvature that bounds on second moments add. Many such programs are solved as one.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.certificates import optimality_error
from cvxdro._conic.solvers import solved
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConeProgram, ConicSet, Space, Transport
from cvxdro._problem.cones import Cone, Cones
from cvxdro._runtime import Clock
from cvxdro._supports.search.box import BoxSearch
from cvxdro._tolerances import FACTOR_ROUNDING, TINY

# An open side is cut off this many typical lengths away; a solver loses digits in proportion. Only the search for a
# member of a set meets it: a worst case is searched for on an open side only if the radius bounds every move.
FAR = 1e4
_BATCH_NONZEROS = 50_000  # a solver takes some tenths of a second for these, and then the clock is checked
_MOVE_ACCURACY = 1e-6  # to which a solution must be proven if the solver itself is unsure of it
_WIDEST = 1e3  # in magnitudes of the samples. A wider side is a slack bound, and says nothing of the data's scale.


class ConicSearch(BoxSearch):
    def repair(self, x: Array, multipliers: Array) -> Array:
        return multipliers

    def _maximisers(self, slopes: Array, curvature: Array, sample: Indices, price: float) -> Array:
        plans = self._term.plans
        origins = self._transport.samples[sample]
        gradients = slopes - 2 * ((origins - plans.features.centre) @ curvature)[:, None]  # at each sample
        points = best_points(
            self._region,
            self._transport,
            sample.repeat(len(slopes)),
            gradients.reshape(-1, origins.shape[1]),
            price,
            curvature=curvature,
            far=FAR * plans.reach,
            clock=self._effort.clock,
        )
        return points.reshape(len(sample), *slopes.shape)


def best_points(
    space: Space,
    transport: Transport,
    sample: Indices,
    slopes: Array,
    price: float,
    *,
    curvature: Array | None = None,
    far: float = np.inf,
    clock: Clock,
) -> Array:
    """For each row, the end of the move with the most ``slope . move - move' curvature move - price * cost``.

    Open sides are closed `far` from the samples' mean.
    """
    origins = transport.samples[sample]
    dimension = slopes.shape[1]
    is_open = np.isinf([space.lower, space.upper]) & (transport.order < np.inf)
    middle = transport.samples.mean(0)
    cut_off = ConicSet.box(*np.where(is_open, [middle - far, middle + far], [[-np.inf], [np.inf]]))
    walls = ConicSet.intersection([space.walls(), cut_off])

    # Noise in an offset or a slope would set the program's scale, so it is dropped.
    lengths = np.nan_to_num(space.upper - space.lower, posinf=0)
    lengths = np.minimum(lengths, _WIDEST * np.abs(transport.samples).max() or np.inf)
    gains = np.abs(slopes) * lengths
    slopes = np.where((gains > 0) & (gains < FACTOR_ROUNDING * gains.max(1, keepdims=True)), 0, slopes)

    # One row's unknowns are the move, its length and its cost.
    cost_rows = _cost_constraints(transport, dimension)
    padded = replace(walls, A=sp.hstack([walls.A, sp.csr_array((len(walls.b), 2))]))
    feasible = ConicSet.intersection([padded, cost_rows])
    feasible = replace(feasible, b=np.zeros(len(feasible.b)))
    row_order = Cones.joined([walls.cones, cost_rows.cones])[1]
    offsets = np.c_[walls.offsets_from(origins, lengths), np.tile(cost_rows.b, (len(sample), 1))][:, row_order]
    is_priced = transport.budgets and transport.order < np.inf
    costs = np.c_[-slopes, np.zeros(len(sample)), np.full(len(sample), price if is_priced else 0.0)]

    moves = np.empty(slopes.shape)
    step = max(1, _BATCH_NONZEROS // (feasible.A.nnz + feasible.B.nnz))
    for start in range(0, len(sample), step):
        batch = slice(start, start + step)
        count = len(costs[batch])
        program = _with_curvature(feasible.program(costs[batch], offsets[batch]), curvature, count)
        moves[batch] = _solution(program, transport, clock).reshape(count, -1)[:, :dimension]
    moves *= transport.metric.movable(dimension)
    if transport.order == np.inf:  # a solver may overstep the radius a little
        distances = np.linalg.norm(transport.metric.stretched(moves), transport.norm, axis=1)
        moves *= np.minimum((transport.limit - transport.detour) / distances.clip(TINY), 1)[:, None]
    return np.clip(origins + moves, space.lower, space.upper)


def _with_curvature(program: ConeProgram, curvature: Array | None, count: int) -> ConeProgram:
    """The program with ``move' curvature move`` added for each of its `count` moves."""
    if curvature is None or not curvature.any():
        return program
    others = len(program.c) // count - len(curvature)
    block = sp.block_diag([2 * curvature, sp.csr_array((others, others))])
    return replace(program, P=sp.csr_array(sp.kron(sp.eye_array(count), block, "csr")))


def _solution(program: ConeProgram, transport: Transport, clock: Clock) -> Array:
    found = solved(program, clock)
    error, terms = optimality_error(program, found)
    if found.x is not None and (found.status == "optimal" or error <= _MOVE_ACCURACY * terms):
        return found.x
    remedy = "Rescale the support's constraints"
    if transport.budgets:
        remedy += ", and check that each sample can reach it with its fixed coordinates as they are"
    raise SolverError(f"The search of the support came out {found.status}. {remedy}.")


def _cost_constraints(transport: Transport, dimension: int) -> ConicSet:
    """The (move, length, cost) in which the length is at least the move's, and the cost at least the length's."""
    unknowns = sp.eye_array(dimension + 2, format="csr")
    length = unknowns[[dimension]]
    cost = unknowns[[dimension + 1]]
    if not transport.budgets:
        return _in_cones(sp.vstack([length, cost]), Cones(zero=2))

    fixed = np.flatnonzero(~transport.metric.movable(dimension))
    parts = [_in_cones(unknowns[fixed], Cones(zero=len(fixed)))]
    moves = sp.csr_array(transport.metric.matrix(dimension)) @ unknowns[:dimension]
    count = moves.shape[0]
    if transport.norm == 2:
        parts.append(_in_cones(sp.vstack([length, moves]), Cones(second_order=[count + 1])))
    elif transport.norm == np.inf:
        lengths = unknowns[np.full(count, dimension)]
        parts.append(_in_cones(sp.vstack([length, lengths - moves, lengths + moves]), Cones(nonneg=2 * count + 1)))
    else:  # hidden unknowns bound each entry's magnitude, and add up to at most the length
        magnitudes = sp.vstack([np.ones((1, count)), -sp.eye_array(count), -sp.eye_array(count)], format="csr")
        parts.append(replace(_in_cones(sp.vstack([length, -moves, moves]), Cones(nonneg=2 * count + 1)), B=magnitudes))

    order = transport.order
    if order == np.inf:
        parts.append(_in_cones(sp.vstack([cost, length]), Cones(zero=2), [0, transport.detour - transport.limit]))
    elif order == 1:
        parts.append(_in_cones(cost - length, Cones(zero=1)))
    else:  # ``cost >= (length + detour) ** order``, written for lengths in their usual unit
        unit = transport.unit ** (1 / order)
        power_cone = Cones(others=[Cone("power", 3, (1 / order, 1 - 1 / order))])
        matrix = sp.vstack([cost / transport.unit, 0 * cost, length / unit])
        parts.append(_in_cones(matrix, power_cone, [0, 1, transport.detour / unit]))
    return ConicSet.intersection(parts)


def _in_cones(matrix: sp.sparray, cones: Cones, offset: list[float] | None = None) -> ConicSet:
    """The unknowns for which ``matrix @ unknowns + offset`` lies in the cones."""
    height = matrix.shape[0]
    b = np.zeros(height) if offset is None else np.array(offset)
    return ConicSet(sp.csr_array(-matrix), sp.csr_array((height, 0)), b, cones)
