"""Searching a convex support exactly with a conic solver, where the best move has no closed form."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.solvers import solved
from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConicSet, Space, Transport
from cvxdro._problem.cones import Cone, Cones
from cvxdro._runtime import Clock
from cvxdro._supports.search.box import BoxSearch

_ROUNDING = 1e-9
FAR = 1e4  # an open side is cut off this many typical lengths away; a solver loses digits in proportion


class ConicSearch(BoxSearch):
    def repair(self, x: Array, multipliers: Array) -> Array:
        return multipliers

    def _maximisers(self, slopes: Array, curvature: Array, sample: Indices, price: float) -> Array:
        plans, origins = self._term.plans, self._transport.samples[sample]
        gains = (slopes - 2 * ((origins - plans.features.centre) @ curvature)[:, None]).reshape(-1, origins.shape[1])
        points = best_points(
            self._region,
            self._transport,
            sample.repeat(len(slopes)),
            gains,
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
    """For each row, the end of the move with the most ``slope . move - move' curvature move - price * cost``."""
    origins, dimension = transport.samples[sample], slopes.shape[1]
    is_open = np.isinf([space.lower, space.upper]) & (transport.order < np.inf)
    middle = transport.samples.mean(0)
    cut = ConicSet.box(*np.where(is_open, [middle - far, middle + far], [[-np.inf], [np.inf]]))
    walls, charge = ConicSet.intersection([space.walls(), cut]), _charge(transport, dimension)
    both = ConicSet.intersection([replace(walls, A=sp.hstack([walls.A, sp.csr_array((len(walls.b), 2))])), charge])
    order = Cones.joined([walls.cones, charge.cones])[1]
    lengths = np.nan_to_num(space.upper - space.lower, posinf=0)
    offsets = np.c_[walls.offsets_from(origins, lengths), np.tile(charge.b, (len(sample), 1))][:, order]
    gains = np.abs(slopes) * lengths
    slopes = np.where((gains > 0) & (gains < _ROUNDING * gains.max(1, keepdims=True)), 0, slopes)
    costs = [0, price] if transport.budgets and transport.order < np.inf else [0, 0]
    program = replace(both, b=0 * both.b).program(np.c_[-slopes, np.tile(costs, (len(sample), 1))], offsets)
    width = len(program.c) // len(sample)
    if curvature is not None and curvature.any():
        block = sp.block_diag([2 * curvature, sp.csr_array((width - dimension, width - dimension))])
        program = replace(program, P=sp.csr_array(sp.kron(sp.eye_array(len(sample)), block, "csr")))
    found = solved(program, clock)
    if found.x is None or not found.status.startswith("optimal"):
        raise SolverError(
            f"The search of the support came out {found.status}. Rescale the support's constraints"
            + ", and check that each sample can reach it with its fixed coordinates as they are" * transport.budgets
            + "."
        )
    moves = found.x.reshape(len(sample), width)[:, :dimension] * transport.metric.movable(dimension)
    if transport.order == np.inf:
        lengths = np.linalg.norm(transport.metric.stretched(moves), transport.norm, axis=1)
        moves *= np.minimum((transport.limit - transport.detour) / lengths.clip(1e-300), 1)[:, None]
    return np.clip(origins + moves, space.lower, space.upper)


def _charge(transport: Transport, dimension: int) -> ConicSet:
    """The (move, length, cost) in which the length is at least the move's, and the cost at least the length's."""
    every = sp.eye_array(dimension + 2, format="csr")
    length, cost = every[[dimension]], every[[dimension + 1]]

    def rows(matrix: sp.sparray, cones: Cones, b: list[float] | None = None) -> ConicSet:
        """``matrix @ unknowns + b`` lies in the cones."""
        height = matrix.shape[0]
        return ConicSet(sp.csr_array(-matrix), sp.csr_array((height, 0)), np.array(b or [0.0] * height), cones)

    if not transport.budgets:
        return rows(sp.vstack([length, cost]), Cones(2))
    frozen = np.flatnonzero(~transport.metric.movable(dimension))
    moves = sp.csr_array(transport.metric.matrix(dimension)) @ every[:dimension]
    count, parts = moves.shape[0], [rows(every[frozen], Cones(len(frozen)))]
    if transport.norm == 2:
        parts.append(rows(sp.vstack([length, moves]), Cones(0, 0, [count + 1])))
    elif transport.norm == np.inf:
        tiled = every[np.full(count, dimension)]
        parts.append(rows(sp.vstack([length, tiled - moves, tiled + moves]), Cones(0, 2 * count + 1)))
    else:
        sizes = sp.vstack([np.ones((1, count)), -sp.eye_array(count), -sp.eye_array(count)], format="csr")
        parts.append(replace(rows(sp.vstack([length, -moves, moves]), Cones(0, 2 * count + 1)), B=sizes))
    order, detour = transport.order, transport.detour
    if order == np.inf:
        parts.append(rows(sp.vstack([cost, length]), Cones(2), [0, detour - transport.limit]))
    elif order == 1:
        parts.append(rows(cost - length, Cones(1)))
    else:  # ``cost >= (length + detour) ** order``, written for lengths in their usual unit
        unit = transport.unit ** (1 / order)
        matrix = sp.vstack([cost / transport.unit, 0 * cost, length / unit])
        parts.append(
            rows(matrix, Cones(0, 0, (), [Cone("power", 3, (1 / order, 1 - 1 / order))]), [0, 1, detour / unit])
        )
    return ConicSet.intersection(parts)
