"""The exact dual of Mohajerin Esfahani and Kuhn (2018), for an order-1 ball on a box.

For each sample s_i and each piece ``a . xi + b`` of the loss, with p, q >= 0 on the finite sides of the box:

    a . s_i + b + (upper - s_i) . p + (s_i - lower) . q <= lambda_i,      |a - p + q|_* <= lambda_0

Bounds on the mean are affine in xi too, so their multipliers just shift a and b.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._errors import SolverError
from cvxdro._inputs import DUAL_NORM
from cvxdro._modeling.graph import selector
from cvxdro._modeling.lift import Lift
from cvxdro._reductions.multipliers import Multipliers
from cvxdro._solvers.problem import Ambiguity, Region
from cvxdro._worst_case.evaluation import WorstCase


def why_no_conic_dual(case: WorstCase) -> str | None:
    ball = case.ambiguity._ball
    if ball is None or ball.order != 1:
        return "the set is not a Wasserstein ball of order 1"
    if case.ambiguity._table().features.degree > 1:
        return "the set bounds moments beyond the mean"
    if any(loss.piece_vector is None for loss in case.losses):
        return "the loss is not a maximum of few pieces that are affine in xi"
    return None


def box_nonzeros(case: WorstCase) -> float:
    if (reason := why_no_conic_dual(case)) is not None:
        raise SolverError(
            f"A plain solve has no exact dual for this model on a continuous Box, because {reason}. Use "
            'prob.solve(method="spdhg") or method="cutting_plane", or take a finite support with box.sample(size).'
        )
    assert case.ambiguity._ball is not None
    pieces = sum(loss.piece_vector.size for loss in case.losses if loss.piece_vector is not None)
    return 9.0 * pieces * case.ambiguity._ball.samples.size


def box_rows(case: WorstCase, ambiguity: Ambiguity, duals: list[Multipliers], stand_ins: dict[int, Any]) -> list[Any]:
    region, transport = ambiguity.support, ambiguity.transport
    assert isinstance(region, Region) and transport is not None
    samples, centre, reach = transport.samples, ambiguity.features.centre, region.reach
    count, d = samples.shape
    # An affine function is known from its values at the centre and one step along each axis.
    stencil = centre + reach * np.eye(d + 1, d, k=-1)
    differences = sp.csr_array(np.eye(d + 1) - np.eye(d + 1, 1) @ np.r_[0.0, np.ones(d)][None]).T
    lift, constraints = Lift(stencil, stand_ins), []
    for loss, dual in zip(case.losses, duals, strict=True):
        assert loss.piece_vector is not None
        pieces = loss.piece_vector.size
        values = lift(loss.piece_vector)
        if dual.moments is not None:
            values = values - np.tile(ambiguity.features(stencil), (pieces, 1)) @ dual.moments
        # One row for each piece: its value at the centre, then its change over `reach` along each axis.
        table = cp.Variable((pieces, d + 1))
        constraints.append(cp.vec(table, order="C") == sp.kron(sp.eye_array(pieces), differences) @ values)
        heights = cp.vec(table @ np.c_[np.ones(count), (samples - centre) / reach].T, order="C")
        piece, sample = np.divmod(np.arange(pieces * count), count)
        slopes = table[:, 1:]
        if np.isfinite(region.lower).any() or np.isfinite(region.upper).any():
            slopes = selector(piece, pieces) @ slopes
        for sign, side in ((1, region.upper), (-1, region.lower)):
            if len(finite := np.flatnonzero(np.isfinite(side))):
                price = cp.Variable((pieces * count, len(finite)))
                room = sign * (side[finite] - samples[sample][:, finite]) / reach
                heights = heights + cp.sum(cp.multiply(room, price), axis=1)
                slopes = slopes - sign * price @ selector(finite, d)
                constraints.append(price >= 0)
        steepness = cp.norm(slopes, DUAL_NORM[transport.norm] if d > 1 else np.inf, axis=1)
        constraints.append(heights <= selector(sample, count) @ dual.levels)
        constraints.append(steepness <= dual.transport_price * (reach / transport.unit))
    return lift.constraints + constraints
