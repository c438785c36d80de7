"""The worst case over a divergence ball: its cuts for the bundle method, and its value at a fixed decision.

A sample's *score* s is its loss, less its moments times their multipliers gamma. With the samples' weights q, the dual
of Ben-Tal, den Hertog, De Waegenaere, Melenberg and Rennen (2013) is

    min over eta, lambda >= 0, of max over ratios t >= 0:   E_q[t s] + eta (1 - E_q t) + lambda (radius - E_q phi(t))

Any t gives a cut in (x, gamma, eta, lambda), and the worst t, the `Tilt`, is found by a search in one dimension. If phi
grows only linearly, mass may *escape* from the samples to the *top*, the point of the support with the largest score.
Then ``s <= eta + escape_cost * lambda`` must hold on the whole support, which gives the feasibility cuts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.solvers import solved
from cvxdro._errors import SolverError, warn
from cvxdro._inputs import Array, group_sums, sums_of_rows
from cvxdro._problem import ConicSet, Evaluated, Loss, PlanSet, Rows, Term, TermState
from cvxdro._problem.divergences import Reweighting, Tilt
from cvxdro._runtime import Clock
from cvxdro._solvers import inner
from cvxdro._solvers.bundle import Bundle, Linearisation
from cvxdro._solvers.pricer import FAR_STEP, first_decision
from cvxdro._solvers.proximal import Link, Proximal
from cvxdro._tolerances import ROUNDING, TINY

NEEDS_BOUNDS = "mass may leave the samples for an unbounded support, and the set bounds moments too"

_GROUPS_PER_DECISION = 6  # so many random directions cover all sides of a point well enough
_GROUPS_RANGE = (64, 4000)
_CHUNK_ENTRIES = 2**20  # of the samples' features, which are never all in memory
_CHECKED_SAMPLES = 1000  # about so many show whether a loss is defined
_ZERO_SLOPE = 1e-10  # in eta and lambda, where the worst ratios make it zero but for the accuracy of their search
_MOST_ROUNDS = 300
_NOTABLE_ERROR = 1e-6  # a larger gap gets a warning, and a larger violation shows that a set is empty


class Top(NamedTuple):
    """The largest score on the support, and points that reach it or come near, the best first."""

    value: float
    points: Array


TopFinder = Callable[[Array, Array, float], Top]  # of the decision, the moments' multipliers, and a score to beat
_RatioRule = Callable[[Array], Array]  # gives the ratios t from the scores


class Reweigher:
    """The `Oracle` of ``max over the ball of E[score]``, in z = (x, gamma, eta, lambda). It sets the last two itself.

    With a radius of zero, that is the samples' average, and z has no eta or lambda.
    """

    def __init__(
        self, loss: Loss, ball: Reweighting, plans: PlanSet | None, clock: Clock, top: TopFinder | None = None
    ) -> None:
        """`plans` has the moments and the support, unless neither matters. `top` replaces a search of that."""
        self._loss = loss
        self._ball = ball
        self._plans = plans
        self._clock = clock
        self._find_top = top or self._searched_top
        self._moments = 0 if plans is None else plans.features.size
        self.samples = len(ball.weights)
        self.decisions = loss.size + self._moments
        self.size = self.decisions + 2 if ball.radius > 0 else self.decisions

        groups = min(self.samples, int(np.clip(_GROUPS_PER_DECISION * self.decisions, *_GROUPS_RANGE)))
        self._group = np.random.default_rng(0).permutation(self.samples) % groups
        self.shares = group_sums(self._group, ball.weights)
        self._losses_at = loss.grouped(ball.points, self._group)
        self._chunks = np.array_split(np.arange(self.samples), 1 + self.samples * self._moments // _CHUNK_ENTRIES)
        self._steepness = 0.0  # of the last tilt, where the search for the next one starts
        self._last: tuple[Linearisation, Tilt] | None = None
        if ball.escapes and top is None:
            assert plans is not None
            term = Term(loss, plans, sp.csr_array((0, 1)), 0)
            self._search = plans.space.search(term, inner.effort_for(plans, clock))

    def first(self) -> list[Linearisation]:
        """Cuts of the samples' own average that bound a master, and then the worst case's at a first decision."""
        start = first_decision(self._loss, _some_samples(self._ball))
        origins = [start]
        if self._loss.piecewise_linear and len(start) > 0 and self._loss.stages is None:
            direction = np.random.default_rng(0).uniform(0.5, 1, len(start))
            origins = [FAR_STEP * direction, -FAR_STEP * direction]
        gamma = np.zeros(self._moments)
        nominal = Tilt(np.nan, np.ones(self.samples), np.ones_like)
        bounding = []
        for x in origins:
            decision = np.append(x, gamma)
            cuts = self._linearisation(decision, self._scores(decision[None]), nominal, rule=nominal.ratios)
            if np.isfinite(cuts.aggregate).all():
                bounding.append(cuts)
        return [*bounding, self(np.append(start, gamma))]

    def __call__(self, decision: Array) -> Linearisation:
        return self._evaluated(decision)[0]

    def perturbed(self, at: Linearisation, steps: Array) -> Linearisation:
        """The cuts of each group a step of its own away, with the eta and lambda of `at`."""
        decision = at.z[: self.decisions]
        tilt = self._evaluated(decision)[1]
        return self._linearisation(decision + steps, self._scores(decision + steps), tilt, rule=tilt.ratios)

    def gradient_change(self, before: Linearisation, after: Linearisation) -> Array:
        change = after.aggregate - before.aggregate
        has_top = min(len(before.feasibility_cuts), len(after.feasibility_cuts)) > 1
        if has_top:
            escaped = change[self.decisions]  # eta's slope is the mass that has gone to the top
            top_cut = (before.feasibility_cuts[1] + after.feasibility_cuts[1]) / 2
            change = change + escaped * top_cut
        return change[: self.decisions]

    def tilt(self, decision: Array, scores: Array | None = None) -> tuple[Tilt, Top]:
        """The worst reweighting at a decision, and the top. The samples' `scores` are computed unless given."""
        if scores is None:
            scores = self._scores(decision[None]).values
        top = Top(float(scores.max()), self._ball.points[[scores.argmax()]])
        if self._ball.escapes and np.isfinite(top.value):
            x, gamma = np.split(decision, [self._loss.size])
            found = self._find_top(x, gamma, float(self._ball.weights @ scores))
            top = found if found.value > top.value else Top(top.value, np.vstack([top.points, found.points]))
        tilt = self._ball.tilt(scores, top.value, self._steepness)
        self._steepness = tilt.steepness
        return tilt, top

    def member(self, bundle: Bundle, y: Array) -> tuple[Array, Array]:
        """The points and masses of the mixture of the bundle's reweightings that a master's multipliers describe."""
        escaped, weights = bundle.masses(y)
        used = np.flatnonzero(weights.max(1) > ROUNDING)
        ratios = sum(weights[k, self._group] * bundle.ratios[k]() for k in used) / weights[used].sum(0)[self._group]
        tops = np.reshape(bundle.feasibility_points, (len(escaped), self._ball.points.shape[1]))
        kept = np.isfinite(tops).all(1) & (escaped > 1e-10)
        return np.vstack([self._ball.points, tops[kept]]), np.append(self._ball.weights * ratios, escaped[kept])

    def _evaluated(self, decision: Array) -> tuple[Linearisation, Tilt]:
        if self._last is None or not np.array_equal(self._last[0].z[: self.decisions], decision):
            scores = self._scores(decision[None])
            tilt, top = self.tilt(decision, scores.values)
            self._last = self._linearisation(decision, scores, tilt, top=top), tilt
        return self._last

    def _scores(self, decisions: Array) -> Evaluated:
        """The samples' scores and their tangents, for one decision or for one in each group."""
        self._clock.check()
        losses = self._losses_at(decisions[:, : self._loss.size])
        if not self._moments:
            return losses
        gamma = decisions[:, self._loss.size :]
        points = self._ball.points
        group = self._group
        charges = [(self._features(points[chunk]) * gamma[group[chunk] % len(gamma)]).sum(1) for chunk in self._chunks]

        def sums(weights: Array, by_group: bool) -> Array:
            table = losses.sums(weights, by_group)
            line = group if by_group else np.zeros_like(group)
            usage = sum(
                sums_of_rows(line[chunk], weights[chunk], self._features(points[chunk]), len(table))
                for chunk in self._chunks
            )
            return np.c_[table[:, :-1], -usage, table[:, -1]]

        return Evaluated(losses.values - np.concatenate(charges), sums)

    def _features(self, points: Array) -> Array:
        """The points' moments, with rounding set to zero, since a solver would take it for a scale."""
        table = self._plans.features(points) if self._plans else np.zeros((len(points), 0))
        return np.where(np.abs(table) > ROUNDING, table, 0)

    def _linearisation(
        self, at: Array, scores: Evaluated, tilt: Tilt, top: Top | None = None, rule: _RatioRule | None = None
    ) -> Linearisation:
        """The cuts for the ratios that `rule` gives from the scores, or else for the tilt's own."""
        ratios = tilt.t if rule is None else rule(scores.values)
        if not self._ball.escapes:  # a tiny ratio would make a badly scaled cut
            ratios = np.where(ratios > ROUNDING, ratios, 0)
        z = np.atleast_2d(at)[0].copy()
        if self._ball.radius:
            z = np.append(z, [tilt.level, tilt.price])
        value = tilt.value if np.isfinite(tilt.value) else np.inf
        cuts, points = self._feasibility_cuts(z[: self._loss.size], top)
        return Linearisation(
            value, z, partial(self._cuts, scores, ratios), cuts, points, partial(self._ratios, at, rule)
        )

    def _cuts(self, scores: Evaluated, ratios: Array, by_group: bool) -> Array:
        ball = self._ball
        table = scores.sums(ball.weights * ratios, by_group)
        if ball.radius:
            per_sample = 1 - ratios, ball.radius - ball.divergence.phi(ratios)  # the slopes in eta and lambda
            if by_group:
                slopes = np.column_stack([group_sums(self._group, ball.weights * each) for each in per_sample])
            else:
                slopes = np.array([[ball.weights @ each for each in per_sample]])
                slopes *= np.abs(slopes) > _ZERO_SLOPE * np.array([1, ball.radius])
            table = np.c_[table[:, :-1], slopes, table[:, -1]]
        return table / self.shares[:, None] if by_group else table

    def _feasibility_cuts(self, x: Array, top: Top | None) -> tuple[Array, Array]:
        """``lambda >= 0`` and then a cut for each of the top's points, with the point of each."""
        ball = self._ball
        if not ball.radius:
            return np.zeros((0, self.size + 1)), ball.points[:0]
        cuts = -np.eye(1, self.size + 1, self.size - 1)
        points = np.full_like(ball.points[:1], np.nan)
        if ball.escapes and top is not None:
            intercepts, slopes = self._loss.tangents(x, top.points)
            prices = np.tile([1, ball.divergence.escape_cost], (len(slopes), 1))
            cuts = np.vstack([cuts, np.c_[slopes, -self._features(top.points), -prices, intercepts]])
            points = np.vstack([points, top.points])
        return cuts, points

    def _ratios(self, at: Array, rule: _RatioRule | None) -> Array:
        if rule is None:
            return self.tilt(at)[0].t
        return rule(self._scores(np.atleast_2d(at)).values)

    def _searched_top(self, x: Array, gamma: Array, level: float) -> Top:
        found = self._search(x, gamma, np.array([level]), self.decisions + 4)
        return Top(float(found.best[0]), found.points)


def worst_reweighting(loss: Loss, x: Array, plans: PlanSet, clock: Clock, top: TopFinder | None = None) -> TermState:
    """The largest expected loss at x, and a member that attains it."""
    ball = plans.reweighting
    assert ball is not None
    term = inner.fixed_term(loss, x, plans)
    loss.require_defined(_some_samples(ball))
    top_at_x = None if top is None else lambda _, gamma, level: top(x, gamma, level)
    oracle = Reweigher(term.loss, ball, plans, clock, top_at_x)
    if plans.features.size and ball.radius:
        return _with_moments(term, oracle, clock, tests_membership=False)
    tilt, highest = oracle.tilt(np.zeros(plans.features.size))
    if not np.isfinite(tilt.value):
        loss.require_defined(ball.points)
    points = ball.points
    mass = ball.weights * tilt.t
    if ball.escapes and mass.sum() < 1 - 1e-14:
        points = np.vstack([points, highest.points[:1]])
        mass = np.append(mass, 1 - mass.sum())
    return _state(points, mass, np.zeros(plans.size), tilt.value)


def least_reweighted_violation(plans: PlanSet, clock: Clock) -> TermState:
    """As `inner.least_violation`, for a divergence ball with moments."""
    assert plans.reweighting is not None
    term = inner.fixed_term(None, np.zeros(0), plans)
    return _with_moments(term, Reweigher(term.loss, plans.reweighting, plans, clock), clock, tests_membership=True)


def _with_moments(term: Term, oracle: Reweigher, clock: Clock, tests_membership: bool) -> TermState:
    """Minimise over the moments' multipliers, by the proximal bundle method.

    If it `tests_membership`, they lie within [-1, 1], and only the sign of the result matters.
    """
    plans = term.plans
    layout = inner.layout_of(term)
    slot = layout.slots[0]
    selection = sp.eye_array(layout.size, format="csr")[slot.multipliers]
    limits = np.full(plans.size, 1.0 if tests_membership else np.inf)
    box = ConicSet.box(-limits, limits)
    base, _ = layout.program([box.A @ selection], [box.b])
    link = Link(selection, slot.levels.start)
    bundle = Bundle(oracle, is_disaggregated=True)
    proximal = Proximal([bundle], inner.EXACT_TOL)
    loss_size = 1.0 if tests_membership else float(np.abs(bundle.centre.by_group[:, -1]).max())

    upper_bound = np.inf
    gamma = np.zeros(plans.size)  # the multipliers that give it
    state: TermState | None = None  # from the last master that gave a lower bound
    relative_gap = np.inf
    for _ in range(_MOST_ROUNDS):
        program, _ = proximal.master(base, [link], np.ones(1))
        solution = solved(program, clock, 1e-11)
        if solution.x is None or solution.y is None or not solution.status.startswith("optimal"):
            if proximal.seeks_bound:  # the cuts hold no member that meets the bounds yet
                proximal.seeks_bound = False
            else:
                bundle.stiffness *= 4
            continue
        trial = plans.project(solution.x[slot.multipliers])
        value = plans.bound(trial, np.array([oracle(trial).value]))
        if value < upper_bound:
            upper_bound = value
            gamma = trial
        if tests_membership and upper_bound < -_NOTABLE_ERROR:
            return _state(plans.anchors[1][:1], np.ones(1), gamma, upper_bound)
        size = max(abs(upper_bound), 0.1 * loss_size, TINY)
        if proximal.seeks_bound:
            state = _state(*oracle.member(bundle, solution.y[proximal.rows[0]]), gamma, upper_bound)
            gap = abs(upper_bound - program.objective(solution.x))
            relative_gap = gap / size
            if gap <= 10 * inner.EXACT_TOL * size or proximal.is_hopeless(gap):
                break
        proximal.learn(solution.x, solution.y, size)
    if state is None:
        raise SolverError(
            "No worst case was found in the divergence ball. The set is probably on the edge of being empty: loosen "
            "its bounds a little, or raise the radius."
        )
    if relative_gap > _NOTABLE_ERROR and not tests_membership:
        warn(f"This worst case is only an upper bound, too high by up to {relative_gap:.1e} of its size.")
    return state


def _some_samples(ball: Reweighting) -> Array:
    return ball.points[:: 1 + len(ball.points) // _CHECKED_SAMPLES]


def _state(points: Array, mass: Array, multipliers: Array, bound: float) -> TermState:
    """A member of the set, as rows with no coefficients."""
    if not mass.all():
        points = points[mass > 0]
        mass = mass[mass > 0]
    nothing = np.zeros((len(mass), 0))
    rows = Rows(np.zeros(len(mass), np.intp), points, nothing, nothing, np.zeros(len(mass)))
    return TermState(rows, mass / mass.sum(), multipliers, bound, is_member=True)
