"""The worst case over a divergence ball: its cuts, and its value at a fixed decision."""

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
from cvxdro._solvers.bundle import Bundle, Cuts
from cvxdro._solvers.pricer import first_decision
from cvxdro._solvers.proximal import Link, Proximal

_GROUPS_PER_DECISION = 6  # so many random directions surround a point well enough
_GROUPS = (64, 4000)
_NEGLIGIBLE = 1e-12  # a ratio below this is zero, or its cut would be badly scaled
NEEDS_BOUNDS = "mass may leave the samples for an unbounded support, and the set bounds moments too"
_TOL = 1e-9
_MOST_ROUNDS = 300
_CHUNK_ENTRIES = 2**20


class Top(NamedTuple):
    """The largest score on the support, and points that reach it or come near, the best first."""

    value: float
    points: Array


TopFinder = Callable[[Array, Array, float], Top]  # of the decision, the moments' multipliers, and a score to beat


class Reweigher:
    """The `Oracle` of ``max over the ball of E[loss - gamma . psi]``, in z = (x, gamma, eta, lambda).

    With a radius of zero, that is the samples' average, and z has no eta or lambda.
    """

    def __init__(
        self, loss: Loss, ball: Reweighting, plans: PlanSet | None, clock: Clock, top: TopFinder | None = None
    ) -> None:
        """`plans` has the moments and the support, unless neither matters. `top` replaces a search of that."""
        self._loss, self._ball, self._plans, self._clock = loss, ball, plans, clock
        self._moments, self.samples = 0 if plans is None else plans.features.size, len(ball.weights)
        self.decisions = loss.size + self._moments
        self.size, self._top = self.decisions + 2 * (ball.radius > 0), top or self._searched_top
        count = min(self.samples, int(np.clip(_GROUPS_PER_DECISION * self.decisions, *_GROUPS)))
        self._group = np.random.default_rng(0).permutation(self.samples) % count
        self.shares, self._grouped = group_sums(self._group, ball.weights), loss.grouped(ball.points, self._group)
        self._chunks = np.array_split(np.arange(self.samples), 1 + self.samples * self._moments // _CHUNK_ENTRIES)
        self._guess = 0.0
        self._last: tuple[Cuts, Tilt] | None = None
        if ball.escapes and top is None:
            assert plans is not None
            self._search = plans.space.search(
                Term(loss, plans, sp.csr_array((0, 1)), 0), inner.effort_for(plans, clock)
            )

    def first(self) -> list[Cuts]:
        start = first_decision(self._loss, self._ball.points[:: 1 + self.samples // 1000])
        direction = np.random.default_rng(0).uniform(0.5, 1, len(start))
        far = [1e30 * direction, -1e30 * direction] * (
            self._loss.piecewise_linear and len(start) > 0 and self._loss.stages is None
        )
        nominal, decisions = Tilt(np.nan, np.ones(self.samples), np.ones_like), [*far, start]
        decisions = [np.append(x, np.zeros(self._moments)) for x in decisions]
        bounding = [
            self._cuts(z, self._scores(z[None]), nominal, nominal.t, None, np.ones_like)
            for z in decisions[: len(far) or 1]
        ]
        return [*(cuts for cuts in bounding if np.isfinite(cuts.total).all()), self(decisions[-1])]

    def __call__(self, decision: Array) -> Cuts:
        if self._last is None or not np.array_equal(self._last[0].z[: self.decisions], decision):
            scores = self._scores(decision[None])
            tilt, top = self.tilt(decision, scores.values)
            self._last = self._cuts(decision, scores, tilt, tilt.t, top, None), tilt
        return self._last[0]

    def shaken(self, cuts: Cuts, steps: Array) -> Cuts:
        self(decision := cuts.z[: self.decisions])
        assert self._last is not None
        scores, tilt = self._scores(decision + steps), self._last[1]
        return self._cuts(decision + steps, scores, tilt, tilt.ratios(scores.values), None, tilt.ratios)

    def turn(self, before: Cuts, after: Cuts) -> Array:
        change = after.total - before.total
        if min(len(before.limits), len(after.limits)) < 2:  # no mass has left the samples
            return change[: self.decisions]
        top = (before.limits[1] + after.limits[1]) / 2  # eta's slope is the mass that has gone there
        return (change + change[self.decisions] * top)[: self.decisions]

    def tilt(self, decision: Array, values: Array | None = None) -> tuple[Tilt, Top]:
        values = self._scores(decision[None]).values if values is None else values
        top = Top(float(values.max()), self._ball.points[[values.argmax()]])
        if self._ball.escapes and np.isfinite(top.value):
            x, gamma = np.split(decision, [self._loss.size])
            found = self._top(x, gamma, float(self._ball.weights @ values))
            top = found if found.value > top.value else top._replace(points=np.vstack([top.points, found.points]))
        tilt = self._ball.tilt(values, top.value, self._guess)
        self._guess = tilt.steepness
        return tilt, top

    def _scores(self, decisions: Array) -> Evaluated:
        """For one decision, or one for each group."""
        self._clock.check()
        losses, gamma = self._grouped(decisions[:, : self._loss.size]), decisions[:, self._loss.size :]
        if not self._moments:
            return losses
        points, group, features = self._ball.points, self._group, self._features
        charges = [(features(points[c]) * gamma[group[c] % len(gamma)]).sum(1) for c in self._chunks]

        def sums(weights: Array, by_group: bool) -> Array:
            table, own = losses.sums(weights, by_group), group * by_group
            usage = sum(sums_of_rows(own[c], weights[c], features(points[c]), len(table)) for c in self._chunks)
            return np.c_[table[:, :-1], -usage, table[:, -1]]

        return Evaluated(losses.values - np.concatenate(charges), sums)

    def _features(self, points: Array) -> Array:
        """They are of unit size, so a solver would take rounding here for a scale."""
        table = self._plans.features(points) if self._plans else np.zeros((len(points), 0))
        return np.where(np.abs(table) > _NEGLIGIBLE, table, 0)

    def _cuts(
        self, at: Array, scores: Evaluated, tilt: Tilt, t: Array, top: Top | None, rule: Callable[[Array], Array] | None
    ) -> Cuts:
        """`rule` gives the ratios t from the scores again. Without one they are the worst."""
        ball, width = self._ball, self.size + 1
        t = t if ball.escapes else np.where(t > _NEGLIGIBLE, t, 0)
        limits, points = np.zeros((0, width)), ball.points[:0]

        def rows(by_group: bool) -> Array:
            table = scores.sums(ball.weights * t, by_group)
            if ball.radius:
                terms = 1 - t, ball.radius - ball.divergence.phi(t)
                own = [group_sums(self._group, ball.weights * v) if by_group else ball.weights @ v for v in terms]
                table = np.c_[table[:, :-1], *own, table[:, -1]]
            if by_group:
                return table / self.shares[:, None]
            table[0, self.decisions : -1] *= (
                np.abs(table[0, self.decisions : -1]) > 1e-10 * np.array([1, ball.radius])[: width - self.decisions - 1]
            )
            return table

        if ball.radius:
            limits, points = -np.eye(1, width, self.size - 1), np.full_like(ball.points[:1], np.nan)
        if ball.escapes and top is not None:
            intercepts, slopes = self._loss.tangents(at[: self._loss.size], top.points)
            usage = self._features(top.points)
            prices = np.tile([1, ball.divergence.escape_cost], (len(slopes), 1))
            limits, points = (
                np.vstack([limits, np.c_[slopes, -usage, -prices, intercepts]]),
                np.vstack([points, top.points]),
            )
        z = np.append(np.atleast_2d(at)[0], [tilt.level, tilt.price][: self.size - self.decisions])
        value = tilt.value if np.isfinite(tilt.value) else np.inf
        return Cuts(value, z, rows, limits, partial(self._ratios, at, rule), points)

    def _ratios(self, at: Array, rule: Callable[[Array], Array] | None) -> Array:
        return self.tilt(at)[0].t if rule is None else rule(self._scores(np.atleast_2d(at)).values)

    def _searched_top(self, x: Array, gamma: Array, level: float) -> Top:
        found = self._search(x, gamma, np.array([level]), self.decisions + 4)
        return Top(float(found.best[0]), found.points)

    def member(self, bundle: Bundle, y: Array) -> tuple[Array, Array]:
        """The mixture of the bundle's members that a master's multipliers describe: points and masses."""
        outside, weights = bundle.masses(y)
        used = np.flatnonzero(weights.max(1) > 1e-12)
        t = sum(weights[k, self._group] * bundle.sources[k]() for k in used) / weights[used].sum(0)[self._group]
        points = np.reshape(bundle.limit_points, (len(outside), self._ball.points.shape[1]))
        kept = np.isfinite(points).all(1) & (outside > 1e-10)
        return np.vstack([self._ball.points, points[kept]]), np.append(self._ball.weights * t, outside[kept])


def worst_reweighting(loss: Loss, x: Array, plans: PlanSet, clock: Clock, top: TopFinder | None = None) -> TermState:
    """The largest expected loss at x, and a member that attains it."""
    ball = plans.reweighting
    assert ball is not None
    term = inner.fixed_term(loss, x, plans)
    loss.require_defined(ball.points[:: 1 + len(ball.points) // 1000])
    oracle = Reweigher(term.loss, ball, plans, clock, top and (lambda _, gamma, level: top(x, gamma, level)))
    if plans.features.size and ball.radius:
        return _with_moments(term, oracle, np.inf, clock)
    tilt, highest = oracle.tilt(np.zeros(plans.features.size))
    if not np.isfinite(tilt.value):
        loss.require_defined(ball.points)
    points, mass = ball.points, ball.weights * tilt.t
    if ball.escapes and mass.sum() < 1 - 1e-14:
        points, mass = np.vstack([points, highest.points[:1]]), np.append(mass, 1 - mass.sum())
    return _state(points, mass, np.zeros(plans.size), tilt.value)


def least_reweighted_violation(plans: PlanSet, clock: Clock) -> TermState:
    """As `inner.least_violation`, for a divergence ball with moments."""
    assert plans.reweighting is not None
    term = inner.fixed_term(None, np.zeros(0), plans)
    return _with_moments(term, Reweigher(term.loss, plans.reweighting, plans, clock), 1.0, clock)


def _with_moments(term: Term, oracle: Reweigher, limit: float, clock: Clock) -> TermState:
    """Minimise over the moments' multipliers. With a finite `limit` on them, only the sign of the result matters."""
    plans, layout = term.plans, inner.layout_of(term)
    slot, every = layout.slots[0], sp.eye_array(layout.size, format="csr")
    box = ConicSet.box(*np.outer([-limit, limit], np.ones(plans.size)))
    base, link = (
        layout.program([box.A @ every[slot.multipliers]], [box.b])[0],
        Link(every[slot.multipliers], slot.levels.start),
    )
    bundle = Bundle(oracle, is_fine=True)
    spread = float(np.abs(bundle.centre.table[:, -1]).max()) if limit == np.inf else 1.0
    proximal, best, gamma, found = Proximal([bundle], _TOL), np.inf, np.zeros(plans.size), None
    for _ in range(_MOST_ROUNDS):
        program = proximal.master(base, [link], np.ones(1))[0]
        outcome, proves = solved(program, clock, 1e-11), proximal.seeks_bound
        if outcome.x is None or outcome.y is None or not outcome.status.startswith("optimal"):
            if proves:  # the cuts hold no member that meets the bounds yet
                proximal.seeks_bound = False
            bundle.stiffness *= 1 if proves else 4
            continue
        trial = plans.project(outcome.x[slot.multipliers])
        if (value := plans.bound(trial, np.array([oracle(trial).value]))) < best:
            best, gamma = value, trial
        if limit < np.inf and best < -1e-6:
            return _state(plans.anchors[1][:1], np.ones(1), gamma, best)
        size, gap = max(abs(best), 0.1 * spread, 1e-300), abs(best - program.objective(outcome.x))
        if proves:
            found = _state(*oracle.member(bundle, outcome.y[proximal.rows[0]]), gamma, best), gap / size
            if gap <= 10 * _TOL * size or proximal.is_hopeless(gap):
                break
        proximal.learn(outcome.x, outcome.y, size)
    if found is None:
        raise SolverError(
            "No worst case was found in the divergence ball. The set is probably on the edge of being empty: loosen "
            "its bounds a little, or raise the radius."
        )
    if found[1] > 1e-6 and limit == np.inf:
        warn(f"This worst case is only an upper bound, too high by up to {found[1]:.1e} of its size.")
    return found[0]


def _state(points: Array, mass: Array, multipliers: Array, bound: float) -> TermState:
    points, mass = (points, mass) if mass.all() else (points[mass > 0], mass[mass > 0])
    nothing = np.zeros((len(mass), 0))
    rows = Rows(np.zeros(len(mass), np.intp), points, nothing, nothing, np.zeros(len(mass)))
    return TermState(rows, mass / mass.sum(), multipliers, bound, is_member=True)
