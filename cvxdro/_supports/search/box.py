"""Searching a box exactly, for a loss that is a maximum of functions affine in xi.

For each sample s and piece ``a . xi + b`` it maximises ``a . xi + b - gamma . psi(xi) - price * cost(s, xi)`` over the
box. That has a closed form, or takes one bisection (`moves.py`), when psi is affine or xi is a scalar.
"""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, PlanSet, Search, Term
from cvxdro._problem.transport import charged
from cvxdro._runtime import Effort
from cvxdro._supports.search.moves import best_move
from cvxdro._tolerances import ROUNDING

# An open side is cut off at least this many radii away, so at most the inverse of this share of the mass gets there.
# Rounding errors grow in proportion to it.
FAR = 1e8
# It is also this many times as far as any finite side. Mass that escapes while it moves to that side then loses only
# the inverse square of this share of its gain to the cut-off.
_BEYOND_SIDES = 1e4
_BATCH_ENTRIES = 2**18


class BoxSearch(Search):
    """For each piece and sample, the point of the box with the largest ``piece - gamma . psi - charge``."""

    zigzags = True

    def __init__(self, term: Term, effort: Effort) -> None:
        self._term = term
        self._effort = effort
        self._region = term.plans.space
        self._transport = term.plans.transport
        self._lower, self._upper = _closed_box(term.plans)

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        slopes, heights, curvature = self._pieces(x, multipliers)
        count = len(self._transport.samples)
        price = self._term.plans.transport_price(multipliers)
        pieces_kept = min(len(slopes), max(2, wanted // count))  # for each sample
        step = max(1, _BATCH_ENTRIES // slopes.size)
        parts = []
        for start in range(0, count, step):
            self._effort.clock.check()
            sample = np.arange(start, min(start + step, count))
            points = self._maximisers(slopes, curvature, sample, price)
            z = points - self._term.plans.features.centre
            mean_slopes = slopes - z @ curvature if curvature.any() else slopes
            values = (z * mean_slopes).sum(-1) + heights
            values -= charged(price * self._transport.unit, self._transport.cost(sample[:, None], points))
            top = np.argsort(-values, axis=1)[:, :pieces_kept]
            row, rank = np.nonzero(np.take_along_axis(values, top, 1) > level[sample, None])
            parts.append((values.max(1), sample[row], points[row, top[row, rank]]))
        best, sample, points = (np.concatenate(part) for part in zip(*parts, strict=True))
        return Found(np.maximum(best, level), sample, points)  # at a very distant side, rounding can lower a value

    def repair(self, x: Array, multipliers: Array) -> Array:
        """The multipliers, with the transport price raised until no piece outgrows it on an unbounded side."""
        if self._region.bounded or self._transport.order == np.inf or not self._transport.budgets:
            return multipliers
        slopes = self._pieces(x, multipliers)[0]
        uphill_sides = np.where(slopes > 0, self._region.upper, self._region.lower)
        outward = np.where(np.isinf(uphill_sides), slopes, 0)
        least_price = self._transport.steepness(outward).max() * (1 + ROUNDING)
        return np.r_[multipliers[:-1], max(multipliers[-1], least_price * self._transport.unit)]

    def _pieces(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """The pieces less the moments' charge, as ``slopes @ z + heights - z @ curvature @ z`` in z = xi - centre."""
        features = self._term.plans.features
        slopes, intercepts = self._planes(x)
        constant, linear, quadratic = features.polynomial(multipliers[: features.size])
        return slopes - linear, intercepts + slopes @ features.centre - constant, (quadratic + quadratic.T) / 2

    def _planes(self, x: Array) -> tuple[Array, Array]:
        """The slopes and intercepts of the loss's pieces."""
        pieces = self._term.loss.pieces(x)
        assert pieces is not None
        return pieces

    def _maximisers(self, slopes: Array, curvature: Array, sample: Indices, price: float) -> Array:
        """The best point for each sample and piece, in an array of shape (samples, pieces, d)."""
        transport = self._transport
        samples = transport.samples[sample, None]
        if slopes.shape[1] == 1 and transport.order in (1, 2) and transport.metric.is_plain:
            return self._on_interval(slopes, curvature[0, 0], samples, price)
        down, up = self._lower - samples, self._upper - samples
        weights = transport.metric.stretch
        if weights is None:
            move = best_move(slopes, down, up, price, transport)
        else:
            lengths = 1 / np.where(weights > 0, weights, np.inf)
            move = lengths * best_move(slopes * lengths, down * weights, up * weights, price, transport)
            is_free = transport.metric.movable(len(weights)) & (weights == 0)
            move += is_free * np.where(slopes > 0, up, np.where(slopes < 0, down, 0))
        points = samples + move
        # Rounding must not lengthen a move: one large coordinate could set its whole cost.
        points = np.where(np.abs(points - samples) > np.abs(move), np.nextafter(points, samples), points)
        return np.clip(points, self._lower, self._upper)

    def _on_interval(self, slopes: Array, curvature: float, samples: Array, price: float) -> Array:
        """The best points for a scalar xi. The objective is quadratic on each side of the sample, so five suffice."""
        centre = self._term.plans.features.centre
        order = self._transport.order
        with np.errstate(all="ignore"):
            if order == 1:
                stationary = [(slopes + side * price) / (2 * curvature) + centre for side in (-1, 1)]
            else:
                stationary = [(slopes / 2 + price * (samples - centre)) / (curvature + price) + centre]
        candidates = np.concatenate(np.broadcast_arrays(samples, self._lower, self._upper, *stationary), axis=-1)
        candidates = np.clip(np.nan_to_num(candidates), self._lower, self._upper)
        z = candidates - centre
        values = (slopes - curvature * z) * z - price * np.abs(candidates - samples) ** order
        return np.take_along_axis(candidates, values.argmax(-1)[..., None], -1)


def _closed_box(plans: PlanSet) -> tuple[Array, Array]:
    """The corners of the support, with its open sides cut off. A typical length can only move them farther out."""
    space, transport = plans.space, plans.transport
    if space.bounded:
        return space.lower, space.upper
    lowest, highest = transport.samples.min(0), transport.samples.max(0)
    far = np.full(len(lowest), FAR * plans.reach)
    if transport.budgets and transport.metric.is_diagonal:
        weights = transport.metric.stretched(np.ones(len(far)))
        is_finite_order = transport.order < np.inf
        radius = (plans.budget * transport.unit) ** (1 / transport.order) if is_finite_order else transport.limit
        distance = FAR * radius
        if is_finite_order and transport.norm != 1 and len(far) > 1:  # otherwise each axis moves on its own
            to_sides = np.nan_to_num(np.abs([highest - space.lower, space.upper - lowest]), posinf=0)
            distance = max(distance, _BEYOND_SIDES * (weights * to_sides).max())
        far = np.maximum(far, distance / np.where(weights > 0, weights, np.inf))
    lower = np.where(np.isinf(space.lower), np.minimum(lowest, space.upper) - far, space.lower)
    upper = np.where(np.isinf(space.upper), np.maximum(highest, space.lower) + far, space.upper)
    return lower, upper
