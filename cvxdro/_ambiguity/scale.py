"""Finding the part of a support that holds nearly all the mass of a set's members.

Moments and distances are scaled by their size on some probe points, and every tolerance refers to that size. If
the probes spanned a support far wider than the members, a variance or a radius would drown in those tolerances.
"""

from collections.abc import Sequence

import numpy as np

from cvxdro._ambiguity.parts import Ball, MomentBounds, MomentTable
from cvxdro._inputs import Array, Mask
from cvxdro._modeling.random_variable import RandomVariable
from cvxdro._solvers.blas import serial_blas
from cvxdro._support.box import Support

_PROBES = 256
_MOST_ENTRIES = 2**20  # of the points of a finite support that are searched for better probes, or of their moments
_RARE = 1e-3  # a point is remote if a bound leaves it less than this share of the mass
_WIDE = 100.0  # probes are replaced only if that changes a scale by this factor
_MOST_ZOOMS = 60
_FEW = 16


@serial_blas()
def scaled_table(xi: RandomVariable, ball: Ball | None, blocks: Sequence[MomentBounds]) -> MomentTable:
    """The table of the bounds, with probes near the ball's samples and near where the bounds can be met."""
    probes = xi._probes(_PROBES, None if ball is None else ball.samples)
    wide = MomentTable(blocks, probes if ball is None else _near_samples(xi, ball, probes))
    table = _zoomed(xi, blocks, wide) if _confining(wide).any() else wide
    return table if (wide.unit > _WIDE * table.unit).any() else wide


def _near_samples(xi: RandomVariable, ball: Ball, probes: Array) -> Array:
    """Probes around the samples, if these span far more. On a coarse support they may need to reach further."""
    least = max(np.ptp(ball.samples, axis=0).max(), ball.radius_value())
    reach = least or np.abs(ball.samples).max() or 1.0
    while 0 < _WIDE * reach < np.ptp(probes, axis=0).max():
        near = _within(xi, ball.samples.min(0) - reach, ball.samples.max(0) + reach, 1)
        if len(near) and np.ptp(near, axis=0).max() > least / 10:
            return _thinned(near)
        reach *= 10
    return probes


def _zoomed(xi: RandomVariable, blocks: Sequence[MomentBounds], wide: MomentTable) -> MomentTable:
    """Drop the most remote probes, again and again, until no bound makes any remote.

    That never happens with a variance of zero, say. Then take the first probes that are few, or that lie closer to
    each other than to zero.
    """
    table, fallback, probes, lower, upper = wide, None, wide.probes, xi._lower, xi._upper
    if isinstance(xi.support, Support):
        probes = np.unique(_within(xi, lower, upper, wide.features.size), axis=0)
    for _ in range(_MOST_ZOOMS):
        kept = _least_remote(table, probes)
        if isinstance(xi.support, Support):
            probes, shrunk = kept, len(kept) < len(probes)
        else:
            margin, before = np.ptp(kept, axis=0) / 4, np.ptp(probes, axis=0)
            lower, upper = np.maximum(lower, kept.min(0) - margin), np.minimum(upper, kept.max(0) + margin)
            probes, shrunk = _within(xi, lower, upper, 1), (upper - lower < 0.9 * before).any()
        if not shrunk:
            return fallback or table
        table = MomentTable(blocks, _thinned(probes), table)
        if not _confining(table).any():
            return table
        if fallback is None and (
            len(probes) <= _FEW or np.ptp(probes, axis=0).max() < np.abs(table.features.centre).max()
        ):
            fallback = table
    return fallback or wide


def _confining(table: MomentTable) -> Mask:
    """For each side and feature, whether the bound makes some of the probes remote."""
    spread = table.extent[1] - table.extent[0]
    return (_room(table) < _RARE * spread) & (spread > 1e-9)


def _room(table: MomentTable) -> Array:
    """How far each bound lies from the probe that meets it best.

    By Markov's inequality, a point that is M times as far from that probe can hold 1 / M of the mass.
    """
    lower, upper = table.limits()
    return np.array([table.extent[1] - lower, upper - table.extent[0]])


def _least_remote(table: MomentTable, points: Array) -> Array:
    """The points that are not remote, and at least the best quarter and the best two."""
    side, feature = np.nonzero(confining := _confining(table))
    excess = np.abs(table.features(points)[:, feature] - np.array(table.limits())[side, feature])
    worst = excess.max(1)
    best = worst <= np.sort(worst)[: max(len(worst) // 4, 2)][-1]
    return points[best | (_RARE * excess <= _room(table)[confining] / 4).all(1)]


def _within(xi: RandomVariable, lower: Array, upper: Array, width: int) -> Array:
    """Points of the support between these corners. `width` numbers will be computed for each."""
    if isinstance(xi.support, Support):
        points = xi._probes(min(len(xi.support), max(_PROBES, _MOST_ENTRIES // max(width, xi.size))))
        return points[((lower <= points) & (points <= upper)).all(1)]
    lower, upper = np.clip([lower, upper], xi._lower, xi._upper)
    return np.random.default_rng(0).uniform(lower, upper, (_PROBES, xi.size))


def _thinned(points: Array) -> Array:
    return points[np.arange(_PROBES) * len(points) // _PROBES]
