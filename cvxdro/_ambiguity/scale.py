"""Finding the part of a support that holds nearly all the mass of a set's members.

Moments and distances are scaled by their size on some probe points, and every tolerance refers to that size. If
the probes spanned a support far wider than the members, a variance or a radius would drown in those tolerances.
"""

from collections.abc import Sequence

import numpy as np

from cvxdro._ambiguity.parts import Ball, MomentBounds, MomentTable
from cvxdro._inputs import Array
from cvxdro._modeling.random_variable import RandomVariable
from cvxdro._support.box import Support

_PROBES = 256
_MOST_ENTRIES = 2**20  # of the points of a finite support that are searched for better probes, or of their moments
_RARE = 1e-3  # a point is remote if a bound leaves it less than this share of the mass
_WIDE = 100.0  # probes are replaced only if that changes a scale by this factor
_MOST_ZOOMS = 60


def scaled_table(xi: RandomVariable, ball: Ball | None, blocks: Sequence[MomentBounds]) -> MomentTable:
    """The table of the bounds, with probes near the ball's samples and near where the bounds can be met."""
    probes = xi._probes(_PROBES, None if ball is None else ball.samples)
    table = MomentTable(blocks, probes if ball is None else _near_samples(xi, ball, probes))
    return _zoomed(xi, blocks, table) if _confining(table).any() else table


def _near_samples(xi: RandomVariable, ball: Ball, probes: Array) -> Array:
    """Probes around the samples, if these span far more. On a coarse support they may need to reach further."""
    reach = least = max(float(np.ptp(ball.samples, axis=0).max()), ball.radius_value())
    while 0 < _WIDE * reach < np.ptp(probes, axis=0).max():
        near = _within(xi, ball.samples.min(0) - reach, ball.samples.max(0) + reach, 1)
        if len(near) and np.ptp(near, axis=0).max() > least / 10:
            return _thinned(near)
        reach *= 10
    return probes


def _zoomed(xi: RandomVariable, blocks: Sequence[MomentBounds], wide: MomentTable) -> MomentTable:
    """Drop the most remote probes, again and again, until no bound makes any remote."""
    table, probes, lower, upper = wide, wide.probes, xi._lower, xi._upper
    if isinstance(xi.support, Support):
        probes = _within(xi, lower, upper, wide.features.size)
    for _ in range(_MOST_ZOOMS):
        kept = _least_remote(table, probes)
        if isinstance(xi.support, Support):
            shrunk = 1 < len(kept) < len(probes)
            probes = kept
        else:
            margin, before = np.ptp(kept, axis=0) / 4, np.ptp(probes, axis=0)
            lower, upper = np.maximum(lower, kept.min(0) - margin), np.minimum(upper, kept.max(0) + margin)
            probes, shrunk = _within(xi, lower, upper, 1), (upper - lower < 0.9 * before).any()
        if not shrunk:
            break
        table = MomentTable(blocks, _thinned(probes), table)
        if not _confining(table).any():
            return table if (wide.unit > _WIDE * table.unit).any() else wide
    return wide  # the set is empty, or lies on a face of the support


def _confining(table: MomentTable) -> Array:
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
    """The points that are not remote, and at least the best quarter."""
    values, confining = table.features(points), _confining(table)
    excess = np.hstack([table.extent[1] - values, values - table.extent[0]])[:, confining.ravel()]
    worst = excess.max(1)
    return points[(worst <= np.quantile(worst, 0.25)) | (_RARE * excess <= _room(table)[confining] / 4).all(1)]


def _within(xi: RandomVariable, lower: Array, upper: Array, width: int) -> Array:
    """Points of the support between these corners. `width` numbers will be computed for each."""
    if isinstance(xi.support, Support):
        points = xi._probes(min(len(xi.support), max(_PROBES, _MOST_ENTRIES // max(width, xi.size))))
        return points[((lower <= points) & (points <= upper)).all(1)]
    lower, upper = np.clip([lower, upper], xi._lower, xi._upper)
    return np.random.default_rng(0).uniform(lower, upper, (_PROBES, xi.size))


def _thinned(points: Array) -> Array:
    return points[np.arange(_PROBES) * len(points) // _PROBES]
