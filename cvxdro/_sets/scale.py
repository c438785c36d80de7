"""Finding the part of a support that holds nearly all the mass of a set's members.

Moments and distances are scaled by their size on some probe points, and every tolerance refers to that size. If
the probes spanned a support far wider than the members, a variance or a radius would drown in those tolerances.
"""

from collections.abc import Sequence

import numpy as np

from cvxdro._blas import serial_blas
from cvxdro._inputs import Array, Mask
from cvxdro._problem import Space
from cvxdro._problem.squares import scalar_root
from cvxdro._sets.table import Bounds, MomentTable

PROBES = 256
_RARE = 1e-3  # a point is remote if a bound leaves it less than this share of the mass
_WIDE = 100.0  # probes are replaced only if that changes a scale by this factor
_NARROW = 0.02
_MOST_ZOOMS = 60
_FEW = 16
_ROUNDING = 1e-11  # probes that agree to this share have closed in on a single point


@serial_blas()
def scaled_table(space: Space, probes: Array, blocks: Sequence[Bounds]) -> MomentTable:
    """The table of the bounds on these probes, or on others near where the bounds can be met."""
    wide = MomentTable(blocks, probes)
    table = _zoomed(space, blocks, wide) if _confining(wide).any() else wide
    return table if (wide.unit > _WIDE * table.unit).any() else wide


def probes_for(space: Space, blocks: Sequence[Bounds]) -> Array:
    """Probes for a set without a ball. On an unbounded support, only its bounds say where its members lie."""
    if space.bounded or not blocks:
        return _within_variances(space, blocks)
    around = next((block.samples for block in blocks if block.samples is not None), None)
    for _ in range(2 if around is None else 0):  # from far off, a variance is lost to rounding
        centres, spread = likely_points(MomentTable(blocks, space.probes(PROBES, around)))
        around = np.vstack([centres - spread, centres + spread])
    return space.probes(PROBES, around)


def _within_variances(space: Space, blocks: Sequence[Bounds]) -> Array:
    """Probes of the whole support, but of a box only a few standard deviations where it is far wider than that."""
    probes = space.probes(PROBES)
    if space.listed or not space.is_box or not any(block.feature.degree == 2 for block in blocks):
        return probes
    if (table := MomentTable(blocks, probes)).features.degree != 2:
        return probes
    centres, spread = likely_points(table)
    reach = np.where((spread > 0) & (spread < _NARROW * (space.upper - space.lower)), 3 * spread, np.inf)
    if np.isinf(reach).all():
        return probes
    centre = centres[1].clip(space.lower, space.upper)
    return space.within(np.maximum(centre - reach, space.lower), np.minimum(centre + reach, space.upper), PROBES)


def likely_points(table: MomentTable) -> tuple[Array, Array]:
    """Two guesses at a member's mean, one by the bounds on means and one by those on squares; and its spreads."""
    features, (lower, upper) = table.features, table.limits()
    affine, straight = features.affine_part(), ~features.curved
    target = np.where(np.isinf(lower), upper, np.where(np.isinf(upper), lower, (lower + upper) / 2))
    means = np.c_[affine[:, 0] - target, affine[:, 1:]][straight]
    capped = np.flatnonzero(features.curved & np.isfinite(table.own_limits()[1]))
    roots, precision = [means[:0]], np.zeros(len(features.centre))
    for row, form in zip(capped, features.forms(capped), strict=True):
        if (root := scalar_root(form)) is not None:
            roots.append(root)
            room = upper[row] - form[0, 0] + root[:, 0] @ root[:, 0]
            precision = np.maximum(precision, form.diagonal()[1:] / room if room > 1e-12 else 0)
    squares = np.vstack(roots)
    centres = features.centre + np.array([_in_turn(means, squares), _in_turn(squares, means)])
    return centres, np.where(precision > 0, precision, np.inf) ** -0.5


def _in_turn(first: Array, second: Array) -> Array:
    """The z that best solves ``first @ (1, z) = 0``, and of those that do, the second system."""
    rows = np.vstack([first, 1e-7 * second])
    sizes = np.abs(rows[:, 1:]).max(0, initial=1e-300)
    return np.linalg.lstsq(rows[:, 1:] / sizes, -rows[:, 0])[0] / sizes


def probes_near(space: Space, samples: Array, radius: float) -> Array:
    """Probes of the support, or around the samples if it spans far more. On a coarse one they may reach further."""
    probes, least = space.probes(PROBES, samples), max(np.ptp(samples, axis=0).max(), radius)
    reach = least or np.abs(samples).max() or 1.0
    while 0 < _WIDE * reach < np.ptp(probes, axis=0).max():
        near = space.within(samples.min(0) - reach, samples.max(0) + reach, PROBES)
        if len(near) and np.ptp(near, axis=0).max() > least / 10:
            return _thinned(near)
        reach *= 10
    return probes


def _zoomed(space: Space, blocks: Sequence[Bounds], wide: MomentTable) -> MomentTable:
    """Drop the most remote probes, again and again, until no bound makes any remote.

    That never happens with a variance of zero, say. Then take the first probes that are few, or that lie closer to
    each other than to zero.
    """
    table, fallback = wide, None
    zooms = space.zoom(wide.probes, lambda points: _least_remote(table, points), wide.features.size)
    for count, probes in enumerate(zooms, 1):
        if (spread := np.ptp(probes, axis=0)).any() and (spread <= _ROUNDING * np.abs(probes[0])).all():
            break
        table = MomentTable(blocks, _thinned(probes), table)
        if not _confining(table).any():
            return table
        if len(probes) <= _FEW or np.ptp(probes, axis=0).max() < np.abs(table.features.centre).max():
            fallback = fallback or table
        if count == _MOST_ZOOMS:
            return fallback or wide
    return fallback or table


def _confining(table: MomentTable) -> Mask:
    """For each side and feature, whether the bound makes some of the probes remote."""
    spread = table.extent[1] - table.extent[0]
    return (_room(table) < _RARE * spread) & (spread > 1e-9)


def _room(table: MomentTable) -> Array:
    """How far each bound lies from the probe that meets it best.

    By Markov's inequality, a point that is M times as far from that probe can hold 1 / M of the mass.
    """
    lower, upper = table.own_limits()
    return np.array([table.extent[1] - lower, upper - table.extent[0]])


def _least_remote(table: MomentTable, points: Array) -> Array:
    """The points that are not remote, and at least the best quarter and the best two."""
    side, feature = np.nonzero(confining := _confining(table))
    excess = np.abs(table.features(points)[:, feature] - np.array(table.own_limits())[side, feature])
    worst = excess.max(1)
    best = worst <= np.sort(worst)[: max(len(worst) // 4, 2)][-1]
    return points[best | (_RARE * excess <= _room(table)[confining] / 4).all(1)]


def _thinned(points: Array) -> Array:
    return points[np.arange(PROBES) * len(points) // PROBES]
