"""Turning a search of the support into a bound and new rows, the same way for every solver."""

from dataclasses import dataclass, replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices, Mask, fingerprints, group_maxima
from cvxdro._problem import Loss, Rows, Term
from cvxdro._runtime import Effort

FULL_PASS_SHARE = 0.03  # price the whole support once the pool's error is this share of the last full pass's

_ROUNDING = 1e-13  # a violation below this share of a row's terms is noise
_MARKUP = 1.4  # on the price at which the first moves break even: a guess at the optimal one
_RETREAT = (1e-3, 1e-2, 0.1, *[0.5] * 60)  # shares of the way back; from the edge of a domain, a short step is enough
_STEEPEST = 300.0  # a new tangent may be this many times steeper than any held so far
_ESCAPES = 4
_WANTED_RANGE = (24, 64)  # distinct points to add in a round besides each sample's best: one a sample, within these


@dataclass(frozen=True)
class Quote:
    bound: float  # on the worst case, if `complete` and `exact`
    multipliers: Array  # the feasible multipliers that give it
    levels: Array
    fresh: Rows  # rows that are not held yet; if there are any, some are violated
    complete: bool  # False if only the candidate pool was priced
    exact: bool


class Pricer:
    """Prices one term, round after round.

    A round wants at least `per_moment` new points for each moment. If fewer are violated, it takes up to half as many
    that nearly are. The first tangents are taken at the decision `origin`, or else near zero.
    """

    def __init__(self, term: Term, effort: Effort, per_moment: int = 1, origin: Array | None = None) -> None:
        self.term = term
        self._search = term.plans.space.search(term, effort)
        for_bounds = per_moment * term.plans.features.size + term.plans.transport.budgets
        for_samples = int(np.clip(len(term.plans.weights), *_WANTED_RANGE))
        self._wanted = max(for_samples, for_bounds + term.loss.size // 2)
        self._wanted_near = per_moment // 2 * term.plans.features.size
        self._first = first_decision(term.loss, term.plans.anchors[1], origin)
        self._calm = self._first  # the last decision with no steep tangent
        self._trail: Array | None = None  # a moving average of the decisions and multipliers priced so far
        self._is_first = True

    def first_rows(self) -> Rows:
        """The rows of one member of the set, with tangents on both sides, so that the program is bounded."""
        term, (sample, points) = self.term, self.term.plans.anchors
        rows = term.rows(sample, points, self._calm)
        if term.loss.size == 0 or term.loss.stages is not None:  # a solver loses its digits far out
            return rows
        step = np.random.default_rng(0).uniform(0.5, 1, term.loss.size)
        for direction in (step, -step):
            # Far enough out, the tangents to a piecewise-linear loss are its outermost pieces.
            length = 1e30 if term.loss.piecewise_linear else self._telling_length(direction, points[:16])
            more = term.rows(sample, points, self._calm + length * direction)
            rows += more[np.isfinite(more.constant)]
        return rows.distinct()

    def shrinkage(self, x: Array) -> float:
        """The size of the loss's tangents at x, as a share of that at the first decision."""
        if self.term.loss.piecewise_linear:
            return 1.0
        now, first = (_steepness(self.term.rows(*self.term.plans.anchors, at)).max() for at in (x, self._first))
        return float(now / first) if first > 0 else 1.0

    def _telling_length(self, direction: Array, points: Array) -> float:
        """A step from the first decision that changes the loss by about its own size, and not far more."""
        loss, lengths = self.term.loss, 8.0 ** np.arange(-10, 15)
        origins = np.repeat(self._calm + np.append(0, lengths)[:, None] * direction, len(points), axis=0)
        intercepts, slopes = loss.tangents(origins, np.tile(points, (len(lengths) + 1, 1)))
        with np.errstate(all="ignore"):
            values = (intercepts + (slopes * origins).sum(1)).reshape(-1, len(points))
            size, change = np.abs(values[0]).mean(), np.abs(values[1:] - values[0]).mean(1)
        # If the loss starts at zero, take a unit step, or as far as its growth stays like a polynomial's.
        exploded = np.append(False, ~(change[1:] / 1e4 <= change[:-1]) & (change[:-1] > 0))
        too_far = ~(change <= 8 * size) if size else exploded | ((lengths > 1) & (np.append(0, change[:-1]) > 0))
        return float(lengths[max(too_far.argmax() - 1, 0)]) if too_far.any() else 1.0

    def quote(self, x: Array, multipliers: Array, held: Rows, active: Mask, complete: bool = True) -> Quote:
        """Price at a decision and multipliers. `active` marks the held rows that have mass."""
        raw = self.term.plans.project(multipliers)
        if self._is_first and self.term.plans.transport.budgets and not held.coefficients[:, -1].any():
            raw[-1] = 0  # no row moves any mass, so the price is noise; and free transport needs no distances
        multipliers = self._search.repair(x, raw)
        quote = self._quote(x, multipliers, held, active, complete)
        fresh = quote.fresh
        if not np.array_equal(multipliers, raw):
            # At the price as given, some mass escapes to infinity. The best few such rows say so for all.
            escapes = self._quote(x, raw, held, active, complete).fresh
            fresh += escapes[np.argsort(quote.levels[escapes.sample] - escapes.values(x, raw))[:_ESCAPES]]
        elif self._search.zigzags and self.term.loss.stages is None and len(fresh) and self.term.loss.piecewise_linear:
            fresh += self._trailing_rows(np.r_[x, multipliers], held)
        elif self._is_first and quote.exact and len(fresh) and self.term.plans.transport.budgets:
            fresh += self._shorter_moves(x, multipliers, held, fresh)
        self._is_first = False
        return quote if fresh is quote.fresh else replace(quote, fresh=fresh.distinct())

    def _shorter_moves(self, x: Array, multipliers: Array, held: Rows, fresh: Rows) -> Rows:
        """The best moves at a price at which the fresh ones would not pay.

        The first rows move no mass, so transport starts out free, and every sample picks the same distant point.
        """
        free = np.append(multipliers[:-1], 0)
        gain = (fresh.values(x, free) - self._modelled(x, free, held)[fresh.sample]).sum()
        if not 0 < (price := _MARKUP * gain / -fresh.coefficients[:, -1].sum()) < np.inf:
            return held[:0]
        dearer, search = np.append(free[:-1], price), self._search.pool or self._search
        found = search(x, dearer, self._modelled(x, dearer, held), self._wanted)
        return self._rows(found.sample, found.points, x, held)

    def _trailing_rows(self, point: Array, held: Rows) -> Rows:
        """The rows violated at a moving average of the points priced.

        On a box, the points zigzag around the solution. Their average lies nearer, and its rows save a third of
        the rounds.
        """
        if self._trail is None:
            self._trail = point
            return held[:0]
        self._trail = (self._trail + point) / 2
        x, multipliers = np.split(self._trail, [self.term.loss.size])
        found = self._search(x, multipliers, self._modelled(x, multipliers, held), self._wanted)
        return self.term.rows(found.sample, found.points, x)

    def _modelled(self, x: Array, multipliers: Array, held: Rows) -> Array:
        """Each sample's level, as far as the held rows know it."""
        unknown = np.full(len(self.term.plans.weights), -np.inf)
        return group_maxima(held.sample, held.values(x, multipliers), unknown)

    def _quote(self, x: Array, multipliers: Array, held: Rows, active: Mask, complete: bool) -> Quote:
        modelled = self._modelled(x, multipliers, held)
        # The points in use come first: at a new x they may want another tangent, and they raise the levels.
        revisited = self._rows(held.sample[active], held.points[active], x, held)
        level = group_maxima(revisited.sample, revisited.values(x, multipliers), modelled.copy())
        search = self._search if complete or self._search.pool is None else self._search.pool
        search.recall(revisited.sample, revisited.points)
        found = search(x, multipliers, level, self._wanted)
        rows = revisited + self._rows(found.sample, found.points, x, held)
        sizes = np.abs(np.concatenate([x, multipliers]))
        noise = _ROUNDING * (np.abs(rows.coefficients) @ sizes + np.abs(rows.constant))
        fresh = rows[rows.values(x, multipliers) > modelled[rows.sample] + noise].distinct()
        if len(fresh) and found.near is not None:
            fresh += self._near_rows(found.near[: self._wanted_near], x, held)
        bound = self.term.plans.bound(multipliers, found.best)
        return Quote(bound, multipliers, found.best, fresh, search is self._search, found.exact)

    def _near_rows(self, points: Array, x: Array, held: Rows) -> Rows:
        """Rows for the new ones among points that are nearly violated. Most of the next round's will be among them."""
        points = points[~np.isin(fingerprints(points), fingerprints(held.points), kind="sort")]
        return self._rows(np.zeros(len(points), np.intp), points, x, held) if len(points) else held[:0]

    def _rows(self, sample: Indices, points: Array, x: Array, held: Rows) -> Rows:
        rows = self.term.rows(sample, points, x)
        tamed = self._tamed(rows, held)
        if tamed is rows and len(rows):
            self._calm = x
        return tamed

    def _tamed(self, rows: Rows, held: Rows) -> Rows:
        """The rows, with each tangent that is too steep taken again, nearer to a decision where none was.

        Far from the optimum, an exponential overflows and a logarithm leaves its domain. A tangent taken
        part of the way there still cuts the place off, and keeps the program well scaled.
        """
        if self.term.loss.piecewise_linear or not len(rows):
            return rows
        limit = _STEEPEST * _steepness(held).max() or np.finfo(float).max
        if (_steepness(rows) <= limit).all():
            return rows
        calm, first = (_steepness(self.term.rows(rows.sample, rows.points, x)).max() for x in (self._calm, self._first))
        if first < np.inf:
            limit = max(limit, _STEEPEST * first)  # a remote point is steep at every decision
            if calm > limit:  # it was calm for other points than these
                self._calm = self._first
        for share in _RETREAT:
            if not (wild := _steepness(rows) > limit).any():
                break
            origins = rows.origin[wild] + share * (self._calm - rows.origin[wild])
            rows = rows[~wild] + self.term.rows(rows.sample[wild], rows.points[wild], origins)
        return rows[np.isfinite(rows.constant)]


def first_decision(loss: Loss, points: Array, preferred: Array | None = None) -> Array:
    """One at which the loss has finite tangents, within its domain if that can be had."""
    loss.require_defined(points)
    guesses = [np.full(loss.size, value) for value in (0.0, 1.0, 1e-3, -1.0)]
    if preferred is not None:
        guesses.insert(0, preferred)
    finite = (x for x in guesses if all(np.isfinite(part).all() for part in loss.tangents(x, points)))
    fallback = None
    for x in finite:
        if loss.in_domain(x, points):
            return x
        fallback = x if fallback is None else fallback
    if fallback is None:
        raise SolverError(
            "No point was found at which the loss and its gradient are finite. "
            "A plain prob.solve() needs no such point, and takes this loss."
        )
    return fallback


def _steepness(rows: Rows) -> Array:
    """Each row's largest slope in the decision, or infinity if the row is not finite."""
    slopes = np.abs(rows.coefficients[:, : rows.origin.shape[1]]).max(1, initial=0)
    return np.where(np.isfinite(slopes + rows.constant), slopes, np.inf)
