"""Pricing, the separation step of row generation: from a point to an upper bound and violated rows, for every solver.

A worst case's dual has the constraints ``loss(x, xi) - multipliers . usage(i, xi) <= level_i``, for each sample i and
each point xi of the support. At any x and multipliers, setting each level to its largest left-hand side gives an upper
bound. The rows that attain it are the ones to add. Each is the tangent to the loss at x, as in the cutting-plane method
of Kelley (1960), so a loss needs only values and subgradients, and its pieces are never listed.

The support's own `Search` finds the points. A large one keeps a *pool* of candidates, which is priced between full
passes. The rows that a solver has already are its *working* rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array, Indices, Mask, fingerprints, group_maxima
from cvxdro._problem import Loss, Rows, Term
from cvxdro._runtime import Effort
from cvxdro._tolerances import ROW_ROUNDING

FULL_PASS_SHARE = 0.03  # price the whole support once the pool's error is this share of the last full pass's
FAR_STEP = 1e30  # so far out, the tangents to a piecewise-linear loss are its outermost pieces

_MARKUP = 1.4  # on the price at which the first moves break even: a guess at the optimal one
_BACKTRACKS = (1e-3, 1e-2, 0.1, *[0.5] * 60)  # shares of the way back; from a domain's edge, a short step is enough
_STEEPEST = 300.0  # a new tangent may be this many times steeper than any working row
_ESCAPING_ROWS = 4  # added in a round whose multipliers let mass escape to infinity
_WANTED_RANGE = (24, 64)  # distinct points to add in a round besides each sample's best: one a sample, within these


@dataclass(frozen=True)
class Pricing:
    """The result of pricing one term at one point."""

    bound: float  # on the worst case, if `complete` and `exact`
    multipliers: Array  # the feasible multipliers that give it
    levels: Array
    new_rows: Rows  # rows that are not working rows yet; if there are any, some are violated
    complete: bool  # False if only the pool was priced
    exact: bool  # False if the search is a heuristic


class Pricer:
    """Prices one term, round after round.

    A round wants at least `per_moment` new points for each moment. If fewer are violated, it takes up to half as many
    that nearly are, since the next round would ask for most of them. The first tangents are taken at the decision
    `origin`, or else near zero.
    """

    def __init__(self, term: Term, effort: Effort, per_moment: int = 1, origin: Array | None = None) -> None:
        self.term = term
        self._search = term.plans.space.search(term, effort)
        for_bounds = per_moment * term.plans.features.size + term.plans.transport.budgets
        for_samples = int(np.clip(len(term.plans.weights), *_WANTED_RANGE))
        self._wanted = max(for_samples, for_bounds + term.loss.size // 2)
        self._wanted_near = per_moment // 2 * term.plans.features.size
        self._first_x = first_decision(term.loss, term.plans.anchors[1], origin)
        self._safe_x = self._first_x  # the last decision at which no tangent was too steep
        self._average: Array | None = None  # a moving one, of the decisions and multipliers priced so far
        self._is_first_round = True

    def first_rows(self) -> Rows:
        """The rows of one member of the set, with tangents on both sides, so that the program is bounded."""
        term = self.term
        sample, points = term.plans.anchors
        rows = term.rows(sample, points, self._safe_x)
        if term.loss.size == 0 or term.loss.stages is not None:  # a second stage's solver loses its digits far out
            return rows
        step = np.random.default_rng(0).uniform(0.5, 1, term.loss.size)
        for direction in (step, -step):
            length = FAR_STEP if term.loss.piecewise_linear else self._step_length(direction, points[:16])
            more = term.rows(sample, points, self._safe_x + length * direction)
            rows += more[np.isfinite(more.constant)]
        return rows.distinct()

    def shrinkage(self, x: Array) -> float:
        """The steepness of the loss's tangents at x, as a share of that at the first decision."""
        if self.term.loss.piecewise_linear:
            return 1.0
        now = self._steepest_at(x, *self.term.plans.anchors)
        first = self._steepest_at(self._first_x, *self.term.plans.anchors)
        return now / first if first > 0 else 1.0

    def price(self, x: Array, multipliers: Array, working: Rows, active: Mask, complete: bool = True) -> Pricing:
        """Price at a decision and multipliers. `active` marks the working rows that have mass."""
        loss = self.term.loss
        is_first_with_ball = self._is_first_round and self.term.plans.transport.budgets
        given = self.term.plans.project(multipliers)
        if is_first_with_ball and not working.coefficients[:, -1].any():
            given[-1] = 0  # no row moves any mass, so the price is noise; and free transport needs no distances
        repaired = self._search.repair(x, given)
        pricing = self._price(x, repaired, working, active, complete)
        new_rows = pricing.new_rows
        if not np.array_equal(repaired, given):
            # At the price as given, some mass escapes to infinity. The best few such rows say so for all.
            escaping = self._price(x, given, working, active, complete).new_rows
            slack = pricing.levels[escaping.sample] - escaping.values(x, given)
            new_rows += escaping[np.argsort(slack)[:_ESCAPING_ROWS]]
        elif len(new_rows) and self._search.zigzags and loss.piecewise_linear and loss.stages is None:
            new_rows += self._rows_at_average(np.r_[x, repaired], working)
        elif len(new_rows) and is_first_with_ball and pricing.exact:
            new_rows += self._shorter_moves(x, repaired, working, new_rows)
        self._is_first_round = False
        return pricing if new_rows is pricing.new_rows else replace(pricing, new_rows=new_rows.distinct())

    def _price(self, x: Array, multipliers: Array, working: Rows, active: Mask, complete: bool) -> Pricing:
        """One search of the support, or of its pool."""
        modelled = self._modelled_levels(x, multipliers, working)
        # The points in use come first: at a new x they may want another tangent, and they raise the levels.
        revisited = self._rows(working.sample[active], working.points[active], x, working)
        levels = group_maxima(revisited.sample, revisited.values(x, multipliers), modelled.copy())
        search = self._search if complete or self._search.pool is None else self._search.pool
        search.recall(revisited.sample, revisited.points)
        found = search(x, multipliers, levels, self._wanted)
        rows = revisited + self._rows(found.sample, found.points, x, working)
        sizes = np.abs(np.concatenate([x, multipliers]))
        noise = ROW_ROUNDING * (np.abs(rows.coefficients) @ sizes + np.abs(rows.constant))
        new_rows = rows[rows.values(x, multipliers) > modelled[rows.sample] + noise].distinct()
        if len(new_rows) and found.near is not None:
            new_rows += self._nearly_violated_rows(found.near[: self._wanted_near], x, working)
        bound = self.term.plans.bound(multipliers, found.best)
        return Pricing(bound, multipliers, found.best, new_rows, complete=search is self._search, exact=found.exact)

    def _shorter_moves(self, x: Array, multipliers: Array, working: Rows, new_rows: Rows) -> Rows:
        """The best moves at a price at which the new ones would not pay. They save a round or two.

        The first rows move no mass, so transport starts out free, and every sample picks the same distant point.
        """
        free = np.append(multipliers[:-1], 0)
        gain = (new_rows.values(x, free) - self._modelled_levels(x, free, working)[new_rows.sample]).sum()
        cost = -new_rows.coefficients[:, -1].sum()
        price = _MARKUP * gain / cost
        if not 0 < price < np.inf:
            return working[:0]
        dearer = np.append(free[:-1], price)
        search = self._search.pool or self._search
        found = search(x, dearer, self._modelled_levels(x, dearer, working), self._wanted)
        return self._rows(found.sample, found.points, x, working)

    def _rows_at_average(self, point: Array, working: Rows) -> Rows:
        """The rows violated at a moving average of the points priced.

        On a box, the points zigzag around the solution. Their average lies nearer, and its rows save a third of
        the rounds.
        """
        if self._average is None:
            self._average = point
            return working[:0]
        self._average = (self._average + point) / 2
        x, multipliers = np.split(self._average, [self.term.loss.size])
        found = self._search(x, multipliers, self._modelled_levels(x, multipliers, working), self._wanted)
        return self.term.rows(found.sample, found.points, x)

    def _nearly_violated_rows(self, points: Array, x: Array, working: Rows) -> Rows:
        """Rows for those of the points that no working row has. There is no ball here, and so only one level."""
        points = points[~np.isin(fingerprints(points), fingerprints(working.points), kind="sort")]
        if not len(points):
            return working[:0]
        return self._rows(np.zeros(len(points), np.intp), points, x, working)

    def _modelled_levels(self, x: Array, multipliers: Array, working: Rows) -> Array:
        """Each sample's level, as far as the working rows know it."""
        unknown = np.full(len(self.term.plans.weights), -np.inf)
        return group_maxima(working.sample, working.values(x, multipliers), unknown)

    def _rows(self, sample: Indices, points: Array, x: Array, working: Rows) -> Rows:
        """The tangents at x for some moves, or at a nearer decision where those are too steep."""
        rows = self.term.rows(sample, points, x)
        backtracked = self._backtracked(rows, working)
        if backtracked is rows and len(rows):
            self._safe_x = x
        return backtracked

    def _backtracked(self, rows: Rows, working: Rows) -> Rows:
        """The rows, with each tangent that is too steep taken again, nearer to a decision where none was.

        Far from the optimum, an exponential overflows and a logarithm leaves its domain. A tangent taken
        part of the way there still cuts the place off, and keeps the program well scaled.
        """
        if self.term.loss.piecewise_linear or not len(rows):
            return rows
        limit = _STEEPEST * _steepness(working).max() or np.finfo(float).max
        if (_steepness(rows) <= limit).all():
            return rows
        at_safe = self._steepest_at(self._safe_x, rows.sample, rows.points)
        at_first = self._steepest_at(self._first_x, rows.sample, rows.points)
        if at_first < np.inf:
            limit = max(limit, _STEEPEST * at_first)  # a remote point is steep at every decision
            if at_safe > limit:  # it was safe for other points than these
                self._safe_x = self._first_x
        for share in _BACKTRACKS:
            is_steep = _steepness(rows) > limit
            if not is_steep.any():
                break
            steep = rows[is_steep]
            origins = steep.origin + share * (self._safe_x - steep.origin)
            rows = rows[~is_steep] + self.term.rows(steep.sample, steep.points, origins)
        return rows[np.isfinite(rows.constant)]

    def _steepest_at(self, x: Array, sample: Indices, points: Array) -> float:
        return float(_steepness(self.term.rows(sample, points, x)).max())

    def _step_length(self, direction: Array, points: Array) -> float:
        """A step from the first decision that changes the loss by about its own size, and not far more."""
        lengths = 8.0 ** np.arange(-10, 15)
        origins = np.repeat(self._safe_x + np.append(0, lengths)[:, None] * direction, len(points), axis=0)
        intercepts, slopes = self.term.loss.tangents(origins, np.tile(points, (len(lengths) + 1, 1)))
        with np.errstate(all="ignore"):
            values = (intercepts + (slopes * origins).sum(1)).reshape(-1, len(points))
            size = np.abs(values[0]).mean()
            change = np.abs(values[1:] - values[0]).mean(1)
        # The comparisons are negated so that a NaN counts as too far.
        if size:
            too_far = ~(change <= 8 * size)
        else:  # take a unit step, or as far as the growth stays like a polynomial's
            previous = np.append(0, change[:-1])
            explodes = ~(change / 1e4 <= previous)
            too_far = (previous > 0) & (explodes | (lengths > 1))
        if not too_far.any():
            return 1.0
        return float(lengths[max(too_far.argmax() - 1, 0)])


def first_decision(loss: Loss, points: Array, preferred: Array | None = None) -> Array:
    """A decision at which the loss has finite tangents at the points, within its domain if that can be had."""
    loss.require_defined(points)
    guesses = [np.full(loss.size, value) for value in (0.0, 1.0, 1e-3, -1.0)]
    if preferred is not None:
        guesses.insert(0, preferred)
    outside_domain = []
    for x in guesses:
        if not all(np.isfinite(part).all() for part in loss.tangents(x, points)):
            continue
        if loss.in_domain(x, points):
            return x
        outside_domain.append(x)
    if not outside_domain:
        raise SolverError(
            "No point was found at which the loss and its gradient are finite. "
            "A plain prob.solve() needs no such point, and takes this loss."
        )
    return outside_domain[0]


def _steepness(rows: Rows) -> Array:
    """Each row's largest slope in the decision, or infinity if the row is not finite."""
    slopes = np.abs(rows.coefficients[:, : rows.origin.shape[1]]).max(1, initial=0)
    return np.where(np.isfinite(slopes + rows.constant), slopes, np.inf)
