"""Searching a box exactly, for a loss that is a maximum of functions affine in xi."""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, Search, Term
from cvxdro._problem.transport import charged
from cvxdro._runtime import Effort
from cvxdro._supports.search.moves import best_move

# An unbounded side is cut off this many typical lengths away. A worst case that escapes to infinity is then
# missed by about the inverse of this, and rounding errors grow in proportion to it.
FAR = 1e8
_BATCH_ENTRIES = 2**18


class BoxSearch(Search):
    """For each piece and sample, the point of the box with the largest ``piece - gamma . psi - charge``."""

    zigzags = True

    def __init__(self, term: Term, effort: Effort) -> None:
        self._term, self._region, self._effort, self._transport = term, term.plans.space, effort, term.plans.transport
        centre, region, far = term.plans.features.centre, term.plans.space, FAR * term.plans.reach
        self._lower = np.where(np.isinf(region.lower), centre - far, region.lower)
        self._upper = np.where(np.isinf(region.upper), centre + far, region.upper)

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        slopes, heights, curvature = self._pieces(x, multipliers)
        samples, price = self._transport.samples, self._term.plans.transport_price(multipliers)
        kept = min(len(slopes), max(2, wanted // len(samples)))
        step, parts = max(1, _BATCH_ENTRIES // slopes.size), []
        for start in range(0, len(samples), step):
            self._effort.clock.check()
            sample = np.arange(start, min(start + step, len(samples)))
            points = self._maximisers(slopes, curvature, sample, price)
            z = points - self._term.plans.features.centre
            values = (z * (slopes - z @ curvature if curvature.any() else slopes)).sum(-1) + heights
            values -= charged(price * self._transport.unit, self._transport.cost(sample[:, None], points))
            top = np.argsort(-values, axis=1)[:, :kept]
            i, k = np.nonzero(np.take_along_axis(values, top, 1) > level[sample, None])
            parts.append((values.max(1), sample[i], points[i, top[i, k]]))
        best, sample, points = (np.concatenate(part) for part in zip(*parts, strict=True))
        return Found(best, sample, points)

    def repair(self, x: Array, multipliers: Array) -> Array:
        """The multipliers, with the transport price raised until no piece outgrows it on an unbounded side."""
        if self._region.bounded or self._transport.order == np.inf or not self._transport.budgets:
            return multipliers
        slopes = self._pieces(x, multipliers)[0]
        outward = np.where(np.isinf(np.where(slopes > 0, self._region.upper, self._region.lower)), slopes, 0)
        least = self._transport.steepness(outward).max() * (1 + 1e-12)
        return np.r_[multipliers[:-1], max(multipliers[-1], least * self._transport.unit)]

    def _pieces(self, x: Array, multipliers: Array) -> tuple[Array, Array, Array]:
        """``slopes @ z + heights - z @ curvature @ z``, where z is xi less the features' centre."""
        features, pieces = self._term.plans.features, self._planes(x)
        constant, linear, quadratic = features.polynomial(multipliers[: features.size])
        return pieces[0] - linear, pieces[1] + pieces[0] @ features.centre - constant, (quadratic + quadratic.T) / 2

    def _planes(self, x: Array) -> tuple[Array, Array]:
        pieces = self._term.loss.pieces(x)
        assert pieces is not None
        return pieces

    def _maximisers(self, slopes: Array, curvature: Array, sample: Indices, price: float) -> Array:
        """Shape (samples, pieces, d)."""
        samples, transport = self._transport.samples[sample, None], self._transport
        if slopes.shape[1] == 1 and transport.order in (1, 2) and transport.metric.is_plain:
            return self._on_interval(slopes, curvature[0, 0], samples, price)
        down, up, weights = self._lower - samples, self._upper - samples, transport.metric.stretch
        if weights is None:
            move = best_move(slopes, down, up, price, transport)
        else:
            lengths = 1 / np.where(weights > 0, weights, np.inf)
            move = lengths * best_move(slopes * lengths, down * weights, up * weights, price, transport)
            is_free = transport.metric.movable(len(weights)) & (weights == 0)
            move += is_free * np.where(slopes > 0, up, np.where(slopes < 0, down, 0))
        points = samples + move  # rounding must not lengthen a move: one large coordinate could set its whole cost
        points = np.where(np.abs(points - samples) > np.abs(move), np.nextafter(points, samples), points)
        return np.clip(points, self._lower, self._upper)

    def _on_interval(self, slopes: Array, curvature: float, samples: Array, price: float) -> Array:
        """The objective is quadratic on each side of the sample, so five candidates suffice."""
        centre, order = self._term.plans.features.centre, self._transport.order
        with np.errstate(all="ignore"):
            if order == 1:
                turns = [(slopes + side * price) / (2 * curvature) + centre for side in (-1, 1)]
            else:
                turns = [(slopes / 2 + price * (samples - centre)) / (curvature + price) + centre]
        candidates = np.concatenate(np.broadcast_arrays(samples, self._lower, self._upper, *turns), axis=-1)
        candidates = np.clip(np.nan_to_num(candidates), self._lower, self._upper)
        z = candidates - centre
        values = (slopes - curvature * z) * z - price * np.abs(candidates - samples) ** order
        return np.take_along_axis(candidates, values.argmax(-1)[..., None], -1)
