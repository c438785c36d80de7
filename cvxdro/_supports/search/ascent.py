"""Searching a continuous support by a global sample and local ascent. It can miss the worst point."""

from collections.abc import Callable

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._problem import Found, Search, Term
from cvxdro._problem.transport import charged
from cvxdro._runtime import Effort
from cvxdro._supports.search.conic import best_points
from cvxdro._supports.search.finite import FiniteSearch
from cvxdro._supports.search.score import Score
from cvxdro._supports.table import PointTable

_SAMPLE = 8192
_CLIMBS = 6  # steps in one round; the next round goes on from the points that gained mass
_STEPS = 0.25 ** np.arange(10)  # tried at once, as fractions of the box's width
_DIFFERENCE = 1e-6
_SOLVED_CLIMBS = 3

Net = Callable[[Indices, Array], Array]


class AscentSearch(Search):
    def __init__(self, term: Term, effort: Effort, scattered: Callable[[int], Array]) -> None:
        self._term, self._region, self._effort, points = (
            term,
            term.plans.space,
            effort,
            scattered(_SAMPLE if term.loss.stages is None else _SAMPLE // 16),
        )
        self._global, self._first = FiniteSearch(term, PointTable(points), effort), points[:256]
        self._starts = term.plans.anchors

    def recall(self, sample: Indices, points: Array) -> None:
        self._starts = sample, points

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        plans, price = self._term.plans, multipliers[self._term.plans.features.size :].sum()
        score = Score(self._term, x, multipliers, self._effort.compiled)

        def net(sample: Indices, points: Array) -> Array:
            """For points of shape (starts, trials, d)."""
            values = score(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
            return values - charged(price, plans.transport.cost(sample[:, None], points))

        # Lowered levels let through points that are not violated yet, but may be after a climb.
        lowered = level - np.ptp(score(self._first))
        drawn = self._global(x, multipliers, lowered, wanted)
        sample, points = np.r_[drawn.sample, self._starts[0]], np.vstack([drawn.points, self._starts[1]])
        values, step = np.empty(len(sample)), max(1, 2**18 // points.shape[1] ** 2)
        for start in range(0, len(sample), step):
            part = slice(start, start + step)
            points[part], values[part] = self._climb(net, score, price, sample[part], points[part])
        best = level.copy()
        np.maximum.at(best, sample, values)
        return Found(best, sample[values > level[sample]], points[values > level[sample]], exact=False)

    def _climb(self, net: Net, score: Score, price: float, sample: Indices, points: Array) -> tuple[Array, Array]:
        """Projected gradient ascent. Differences stand in for gradients, which ``xi.apply`` does not have."""
        lower, upper = self._region.lower, self._region.upper
        width, dimension, each = upper - lower, len(lower), np.arange(len(points))
        nudges = _DIFFERENCE * np.vstack([np.diag(width), -np.diag(width)])
        for _ in range(_CLIMBS):
            self._effort.clock.check()
            nearby = net(sample, np.clip(points[:, None] + nudges, lower, upper))
            slope = nearby[:, :dimension] - nearby[:, dimension:]
            slope[((points >= upper) & (slope > 0)) | ((points <= lower) & (slope < 0))] = 0
            direction = width * slope / np.abs(slope).max(1, keepdims=True).clip(np.finfo(float).tiny)
            trials = np.clip(points[:, None] + np.r_[0, _STEPS][:, None] * direction[:, None], lower, upper)
            values = net(sample, trials)
            points = trials[each, values.argmax(1)]
        return points, values.max(1)


class LinearisedAscent(AscentSearch):
    """For any support and metric: it moves toward the best point for the score's tangent, which a solver finds."""

    def _climb(self, net: Net, score: Score, price: float, sample: Indices, points: Array) -> tuple[Array, Array]:
        region, transport, each = self._region, self._term.plans.transport, np.arange(len(points))
        steps = np.diag(_DIFFERENCE * (region.upper - region.lower))
        for _ in range(_SOLVED_CLIMBS):
            ahead, behind = (np.clip(points[:, None] + sign * steps, region.lower, region.upper) for sign in (1, -1))
            rises = score(ahead.reshape(-1, len(steps))) - score(behind.reshape(-1, len(steps)))
            slopes = rises.reshape(points.shape) / (ahead - behind).diagonal(axis1=1, axis2=2).clip(1e-300)
            targets = best_points(region, transport, sample, slopes, price / transport.unit, clock=self._effort.clock)
            trials = points[:, None] + np.r_[0, _STEPS][:, None] * (targets - points)[:, None]
            values = net(sample, trials)
            points = trials[each, values.argmax(1)]
        return points, values.max(1)
