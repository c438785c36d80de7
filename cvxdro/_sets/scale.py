"""Guessing where the members of a set have their mass, so that moments and distances can be scaled to unit size there.

The guess is a sample of points, the *probes*. They normally span the support. If that is far wider than the members, a
variance or a radius would be smaller than a solver's tolerances, so the probes are moved in:

- For a ball, they are drawn around its samples.
- For bounds on means and variances, they are drawn around a mean that meets those, within a few standard deviations.
- For any bounds, by Markov's inequality, a point where ``psi - min psi`` is M times ``bound - min psi`` holds at most
  1 / M of the mass. Probes that can hold hardly any are dropped, again and again, until none is left.

The probes only choose units. A poor guess may cost time or accuracy, but must never change what the set is.
"""

from collections.abc import Sequence

import numpy as np

from cvxdro._blas import serial_blas
from cvxdro._inputs import Array, Mask
from cvxdro._problem import Space
from cvxdro._problem.squares import scalar_root
from cvxdro._runtime import current_effort
from cvxdro._sets.table import Bounds, MomentTable
from cvxdro._tolerances import ROUNDING, TINY

PROBES = 256
_REMOTE_MASS = 1e-3  # a point is remote if a bound leaves it less than this share of the mass
_WORTH_RESCALING = 100.0  # probes are replaced only if that changes a scale by this factor
_NARROW = 0.02  # a standard deviation below this share of a box's side makes the probes leave the rest of the side out
_DEVIATIONS = 3.0  # they then reach so many standard deviations from the mean
_OFF_CENTRE = 1e3  # from so many standard deviations away, a variance has lost six digits to cancellation
_TIE_BREAK = 1e-7  # the weight of equations that only choose among the solutions of others; its square is rounding
_MOST_ZOOMS = 60
_FEW_PROBES = 16
_COINCIDENT = 1e-11  # probes that agree to this share have closed in on a single point
_CONSTANT = 1e-9  # a scaled feature that varies by less than this is constant on the probes


@serial_blas()
def scaled_table(space: Space, probes: Array, blocks: Sequence[Bounds]) -> MomentTable:
    """The table of the bounds on these probes, or on others near where the bounds can be met."""
    wide = MomentTable(blocks, probes)
    if not _confining(wide).any():
        return wide
    narrow = _zoomed(space, blocks, wide)
    return narrow if (wide.unit > _WORTH_RESCALING * narrow.unit).any() else wide


@serial_blas()
def probes_for(space: Space, blocks: Sequence[Bounds]) -> Array:
    """Probes for a set without a ball. On an unbounded support, only its bounds say where its members lie."""
    if space.bounded:
        return _within_variances(space, blocks)
    samples = next((block.samples for block in blocks if block.samples is not None), None)
    polynomial = [block for block in blocks if block.feature.degree <= 2]
    if samples is not None or not polynomial:
        return space.probes(PROBES, samples)
    table, means, deviations = _located(space, polynomial)
    # Without a variance, the only lengths in the model are the mean itself and the room that it has.
    lengths = np.where(deviations > 0, deviations, np.maximum(np.abs(means).max(0), _room_of_means(table)))
    return space.probes(PROBES, np.vstack([means - lengths, means + lengths]))


def probes_near(space: Space, samples: Array, radius: float) -> Array:
    """Probes of the support, or around the samples if it spans far more. On a coarse one they may reach further."""
    probes = space.probes(PROBES, samples)
    least_span = max(np.ptp(samples, axis=0).max(), radius)
    reach = least_span or np.abs(samples).max() or 1.0
    while 0 < _WORTH_RESCALING * reach < np.ptp(probes, axis=0).max():
        near = space.within(samples.min(0) - reach, samples.max(0) + reach, PROBES)
        if len(near) and np.ptp(near, axis=0).max() > least_span / 10:
            return _thinned(near)
        reach *= 10
    return probes


def likely_points(table: MomentTable) -> tuple[Array, Array]:
    """Two guesses at a member's mean, and one at its standard deviations, which is zero where no bound gives one.

    The first mean comes closest to the bounds on means, and the second to the least values of the bounded squares.
    """
    features = table.features
    lower, upper = table.limits()
    targets = np.where(np.isinf(lower), upper, lower)
    is_band = np.isfinite(lower) & np.isfinite(upper)
    targets[is_band] = (lower[is_band] + upper[is_band]) / 2
    means = features.affine_part()
    means[:, 0] -= targets
    means = means[~features.curved]

    roots = [means[:0]]
    precisions = np.zeros(len(features.centre))
    for row in np.flatnonzero(_has_squares(table) & np.isfinite(table.own_limits()[1])):
        current_effort().clock.check()
        form = features.forms(np.array([row]))[0]
        if (root := scalar_root(form)) is None:
            continue
        roots.append(root)
        terms = np.array([upper[row], -form[0, 0], root[:, 0] @ root[:, 0]])
        variance = terms.sum()
        if variance > ROUNDING * np.abs(terms).sum():
            precisions = np.maximum(precisions, form.diagonal()[1:] / variance)
    squares = np.vstack(roots)

    offsets = np.array([_least_squares_in_turn(means, squares), _least_squares_in_turn(squares, means)])
    return features.centre + offsets, np.where(precisions > 0, precisions, np.inf) ** -0.5


def _located(space: Space, blocks: Sequence[Bounds]) -> tuple[MomentTable, Array, Array]:
    """`likely_points` of bounds of degree up to two, and the table that they were read from.

    That table is expanded about one point. Random probes would leave their rounding in a mean of zero, and the
    rounding would then pass for the scale of xi.
    """
    origin = np.clip(0.0, space.lower, space.upper)
    table = MomentTable(blocks, origin[None], whiten=False)
    means, deviations = likely_points(table)
    if table.features.degree == 2 and (np.abs(means[1] - origin) > _OFF_CENTRE * deviations).any():
        table = MomentTable(blocks, means[1:], whiten=False)
        means, deviations = likely_points(table)
    return table, means, deviations


def _room_of_means(table: MomentTable) -> Array:
    """How far each coordinate of the mean can move within a band or a cone. It is zero where none confines it."""
    lower, upper = table.limits()
    room = (upper - lower) / 2
    room[table.linear :] = 1.0  # a cone's slacks have been scaled to this
    is_confined = ~table.features.curved & (room > 0)
    rates = (np.abs(table.features.affine_part()[is_confined, 1:]) / room[is_confined, None]).max(0, initial=0)
    return 1 / np.where(rates > 0, rates, np.inf)


def _within_variances(space: Space, blocks: Sequence[Bounds]) -> Array:
    """Probes of the whole support, but of a box only a few standard deviations where it is far wider than that."""
    degree = max((block.feature.degree for block in blocks), default=0)
    if space.listed or not space.is_box or degree != 2:
        return space.probes(PROBES)
    _, means, deviations = _located(space, blocks)
    is_narrow = (deviations > 0) & (deviations < _NARROW * (space.upper - space.lower))
    if not is_narrow.any():
        return space.probes(PROBES)
    reach = np.where(is_narrow, _DEVIATIONS * deviations, np.inf)
    centre = means[1].clip(space.lower, space.upper)
    return space.within(np.maximum(centre - reach, space.lower), np.minimum(centre + reach, space.upper), PROBES)


def _has_squares(table: MomentTable) -> Mask:
    """The features in which some coordinate's square has a positive factor. No other of second degree is convex."""
    side = len(table.features.centre) + 1
    squares = table.features.matrix[:, np.arange(1, side) * (side + 1)]
    return np.asarray((squares > 0).sum(1) > 0)


def _least_squares_in_turn(first: Array, second: Array) -> Array:
    """The z that best solves ``first @ (1, z) = 0``, and of those that do, the second system."""
    rows = np.vstack([first, second])
    weights = np.repeat([1.0, _TIE_BREAK], [len(first), len(second)])
    row_sizes = np.abs(rows[:, 1:]).max(1, initial=0)
    rows = rows * (weights / np.where(row_sizes > 0, row_sizes, np.inf))[:, None]
    constants = rows[:, 0]
    matrix = rows[:, 1:]
    column_sizes = np.abs(matrix).max(0, initial=TINY)
    z = np.linalg.lstsq(matrix / column_sizes, -constants)[0] / column_sizes

    # An entry is rounding if every equation holds as well without it.
    residuals = constants + matrix @ z
    allowed = np.abs(residuals) + ROUNDING * (np.abs(constants) + np.abs(matrix) @ np.abs(z))
    is_needed = (np.abs(residuals[:, None] - matrix * z) > allowed[:, None]).any(0)
    is_small = np.abs(z) * column_sizes <= ROUNDING * (np.abs(z) * column_sizes).max() / _TIE_BREAK
    return np.where(is_small & ~is_needed, 0.0, z)


def _zoomed(space: Space, blocks: Sequence[Bounds], wide: MomentTable) -> MomentTable:
    """The table after dropping the most remote probes, again and again, until no bound makes any remote.

    That never happens with a variance of zero, say. Then take the first probes that are few, or that lie closer to
    each other than to zero.
    """
    table = wide
    fallback = None
    # The zoom calls back into the latest table, not the first.
    zooms = space.zoom(wide.probes, lambda points: _least_remote(table, points), wide.features.size)
    for count, probes in enumerate(zooms, 1):
        spread = np.ptp(probes, axis=0)
        if spread.any() and (spread <= _COINCIDENT * np.abs(probes[0])).all():
            break
        table = MomentTable(blocks, _thinned(probes), table)
        if not _confining(table).any():
            return table
        if fallback is None and (len(probes) <= _FEW_PROBES or spread.max() < np.abs(table.features.centre).max()):
            fallback = table
        if count == _MOST_ZOOMS:
            return fallback or wide
    return fallback or table


def _confining(table: MomentTable) -> Mask:
    """For each side and feature, whether the bound makes some of the probes remote."""
    spread = table.extent[1] - table.extent[0]
    return (_room(table) < _REMOTE_MASS * spread) & (spread > _CONSTANT)


def _room(table: MomentTable) -> Array:
    """For each side and feature, how far the bound lies from the probe that meets it best."""
    lower, upper = table.own_limits()
    return np.array([table.extent[1] - lower, upper - table.extent[0]])


def _least_remote(table: MomentTable, points: Array) -> Array:
    """The points that are not remote, and at least the best quarter and the best two."""
    confining = _confining(table)
    side, feature = np.nonzero(confining)
    excess = np.abs(table.features(points)[:, feature] - np.array(table.own_limits())[side, feature])
    worst = excess.max(1)
    is_among_best = worst <= np.sort(worst)[: max(len(worst) // 4, 2)][-1]
    is_near = (_REMOTE_MASS * excess <= _room(table)[confining] / 4).all(1)
    return points[is_among_best | is_near]


def _thinned(points: Array) -> Array:
    return points[np.arange(PROBES) * len(points) // PROBES]
