"""Searching a continuous support by a global sample and local ascent. It can miss the worst point.

For each sample it maximises ``score - price * cost`` from several starts: the best of many scattered points, and the
moves that are in use. On a box it climbs by projected gradients. Elsewhere it takes steps of the method of Frank and
Wolfe (1956), with the cost of transport kept exact.
"""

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
from cvxdro._tolerances import TINY

_SCATTERED = 8192  # points, among which the climbs' starts are chosen
_SCATTERED_WITH_STAGES = 512  # where each costs a solve
_CLIMBS = 6  # steps in one round; the next round goes on from the points that gained mass
_SOLVED_CLIMBS = 3  # where each step costs a solve
_STEPS = np.append(0, 0.25 ** np.arange(10))  # tried at once, as shares of the longest step
_DIFFERENCE = 1e-6  # the step of a finite difference, as a share of the support's width
_BATCH_ENTRIES = 2**18

# The score less the charge, for each start's sample and points of shape (starts, trials, d).
Objective = Callable[[Indices, Array], Array]


class AscentSearch(Search):
    """For a box, a plain metric and a finite order."""

    def __init__(self, term: Term, effort: Effort, scattered: Callable[[int], Array]) -> None:
        self._term = term
        self._effort = effort
        self._region = term.plans.space
        points = scattered(_SCATTERED if term.loss.stages is None else _SCATTERED_WITH_STAGES)
        self._global = FiniteSearch(term, PointTable(points), effort)
        self._few_points = points[:256]  # enough to show the score's range
        self._starts = term.plans.anchors

    def recall(self, sample: Indices, points: Array) -> None:
        self._starts = sample, points

    def __call__(self, x: Array, multipliers: Array, level: Array, wanted: int) -> Found:
        plans = self._term.plans
        price = multipliers[self._term.plans.features.size :].sum()
        score = Score(self._term, x, multipliers, self._effort.compiled)

        def objective(sample: Indices, points: Array) -> Array:
            values = score(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])
            return values - charged(price, plans.transport.cost(sample[:, None], points))

        # Lowered levels let through points that are not violated yet, but may be after a climb.
        lowered = level - np.ptp(score(self._few_points))
        drawn = self._global(x, multipliers, lowered, wanted)
        sample = np.r_[drawn.sample, self._starts[0]]
        points = np.vstack([drawn.points, self._starts[1]])
        values = np.empty(len(sample))
        step = max(1, _BATCH_ENTRIES // points.shape[1] ** 2)
        for start in range(0, len(sample), step):
            part = slice(start, start + step)
            points[part], values[part] = self._climb(objective, score, price, sample[part], points[part])
        best = level.copy()
        np.maximum.at(best, sample, values)
        is_violated = values > level[sample]
        return Found(best, sample[is_violated], points[is_violated], exact=False)

    def _climb(
        self, objective: Objective, score: Score, price: float, sample: Indices, points: Array
    ) -> tuple[Array, Array]:
        """Projected gradient ascent. Differences stand in for gradients, which ``xi.apply`` does not have."""
        lower, upper = self._region.lower, self._region.upper
        width = upper - lower
        nudges = _DIFFERENCE * np.vstack([np.diag(width), -np.diag(width)])
        for _ in range(_CLIMBS):
            self._effort.clock.check()
            ahead, behind = np.hsplit(objective(sample, np.clip(points[:, None] + nudges, lower, upper)), 2)
            slope = ahead - behind
            is_blocked = ((points >= upper) & (slope > 0)) | ((points <= lower) & (slope < 0))
            slope[is_blocked] = 0
            direction = width * slope / np.abs(slope).max(1, keepdims=True).clip(np.finfo(float).tiny)
            trials = np.clip(points[:, None] + _STEPS[:, None] * direction[:, None], lower, upper)
            values = objective(sample, trials)
            points = trials[np.arange(len(points)), values.argmax(1)]
        return points, values.max(1)


class LinearisedAscent(AscentSearch):
    """For any support and metric: it moves toward the best point for the score's tangent, which a solver finds."""

    def _climb(
        self, objective: Objective, score: Score, price: float, sample: Indices, points: Array
    ) -> tuple[Array, Array]:
        region = self._region
        transport = self._term.plans.transport
        nudges = np.diag(_DIFFERENCE * (region.upper - region.lower))
        for _ in range(_SOLVED_CLIMBS):
            ahead = np.clip(points[:, None] + nudges, region.lower, region.upper)
            behind = np.clip(points[:, None] - nudges, region.lower, region.upper)
            rises = score(ahead.reshape(-1, len(nudges))) - score(behind.reshape(-1, len(nudges)))
            slopes = rises.reshape(points.shape) / (ahead - behind).diagonal(axis1=1, axis2=2).clip(TINY)
            targets = best_points(region, transport, sample, slopes, price / transport.unit, clock=self._effort.clock)
            trials = points[:, None] + _STEPS[:, None] * (targets - points)[:, None]
            values = objective(sample, trials)
            points = trials[np.arange(len(points)), values.argmax(1)]
        return points, values.max(1)
