"""The cuts that stand for an average over very many samples, or for its worst reweighting."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Mask, group_maxima
from cvxdro._sparse import from_dense, side_by_side

_IDLE_ROUNDS = 6  # after which a group's cut is dropped
_STEEPEST = 1e6  # a new cut may be this many times steeper than any so far
_ROUNDING = 1e-13
_MOST_DENSE = 1500  # decisions, beyond which there is no metric
_STIFFEN, _SOFTEN = 4.0, 4.0  # the most that the curvature's estimate changes in a round
_ALIKE = 0.03  # slopes that differ by less have no kink between them, and the quadratic term stands for the rest
_WILD = 30.0  # a step that misses by this many times its quadratic term says nothing of the curvature nearby
_REFRESHES = (1, 2, 4, 8, 16, 32)  # the moves after which the second moment is worth a pass over the samples
_SECANTS = 20
_DAMPING = 0.05  # one step lowers the curvature along it to no less than this share
_SHAKES = 3  # tries at the length of the steps that make cuts all around a point


@dataclass(frozen=True)
class Cuts:
    """Affine functions of z, as rows of slopes and then an intercept.

    The function lies above `total`, the groups' weighted sum of `table`, wherever all `limits` are at most zero. It is
    `value` at `z`. `source` lets the oracle find again the member of the set that they came from.
    """

    value: float
    z: Array
    rows: Callable[[bool], Array]  # by group, or else in one
    limits: Array
    source: Callable[[], Array]
    limit_points: Array

    @cached_property
    def total(self) -> Array:
        return self.rows(False)[0]

    @cached_property
    def table(self) -> Array:
        return self.rows(True)


class Oracle(Protocol):
    """A convex function of z: some `decisions`, and then unknowns that it sets itself. `shares` weigh its groups."""

    size: int
    decisions: int
    shares: Array
    samples: int

    def first(self) -> list[Cuts]:
        """Cuts that bound a master. The last are at a decision to start from."""

    def __call__(self, decision: Array) -> Cuts: ...

    def turn(self, before: Cuts, after: Cuts) -> Array:
        """How the gradient has changed, leaving out the kinks that the limits know."""

    def shaken(self, cuts: Cuts, steps: Array) -> Cuts:
        """Other cuts near these, each group's taken a step of its own away."""


class Bundle:
    """At first each round gives one cut, the sum over the groups. Once `is_fine`, each group has cuts of its own.

    The function's curvature is first guessed to be a multiple of the second moment of the samples' gradients. That is
    the Hessian for a likelihood, and near it for a CVaR of elliptical data, in any units. BFGS updates then make it
    agree with the latest steps. `stiffness` is the share of that curvature which the cuts seem to lack.
    """

    def __init__(self, oracle: Oracle, is_fine: bool) -> None:
        self.oracle, self.is_fine, width = oracle, is_fine, oracle.size + 1
        self.sources: list[Callable[[], Array]] = []
        self._sums, self._limits, self.limit_points = np.zeros((0, width)), np.zeros((0, width)), list[Array]()
        self._rows, self._group = np.zeros((0, width)), np.zeros(0, np.intp)
        self._origin, self._idle, self._steepness = np.zeros(0, np.intp), np.zeros(0), 0.0
        for self.centre in oracle.first():
            self._add(self.centre, None)
        self._shake = 0.0
        self._form: Array | None = None
        self.missing, self.stiffness, self.curvature, self._moves = np.inf, 1.0, 1.0, 0
        self._start_from(self.centre)
        self._steepness = max(self._steepness, np.abs(self.centre.table[:, : oracle.decisions]).max(initial=0))
        self._secants = deque[tuple[Array, Array]](maxlen=_SECANTS)

    @property
    def levels(self) -> int:
        """How many unknowns its rows need besides z and the function's value."""
        return int(self._has_level.sum())

    def rows(self) -> tuple[sp.csr_array, Array]:
        """``A (z, value, levels) <= b``: the limits, the sums, and then the levels' own rows and the groups' cuts."""
        own, count = self._has_level[self._group], self.levels
        alone = self.oracle.shares[self._group[~own]] @ self._rows[~own]  # a group with one cut needs no level
        table = np.vstack([self._limits, self._sums, *([alone, self._rows[own]] * self.is_fine)])
        value = np.zeros((len(table), 1))
        value[len(self._limits) : len(self._limits) + len(self._sums) + self.is_fine] = -1
        blocks = [from_dense(np.hstack([table[:, :-1], value]))]
        if count:
            level, shares = np.cumsum(self._has_level)[self._group[own]] - 1, self.oracle.shares[self._has_level]
            above = sp.csr_array((len(self._limits) + len(self._sums), count))
            blocks.append(sp.vstack([above, shares[None], -sp.eye_array(count, format="csr")[level]], format="csr"))
        return side_by_side(blocks), -table[:, -1]

    def masses(self, y: Array) -> tuple[Array, Array]:
        """From the rows' multipliers: the limits', and for each of `sources` its weight in each group."""
        limits, sums, fine = np.split(y, np.cumsum([len(self._limits), len(self._sums)]))
        weights, own = np.tile(sums[:, None], len(self.oracle.shares)), self._has_level[self._group]
        if self.is_fine:
            each = np.full(len(own), fine[0])
            each[own] = fine[1:] / self.oracle.shares[self._group[own]]
            np.add.at(weights, (self._origin, self._group), each)
        return limits, weights

    @property
    def _has_level(self) -> Mask:
        return np.bincount(self._group, minlength=len(self.oracle.shares)) > 1

    def proximity(self) -> Array | None:
        """The matrix of the quadratic form that holds the decisions near the centre's."""
        if self._metric is None:
            return None
        form = self.curvature * self._metric
        for step, turn in self._secants:
            if (length := step @ (pull := form @ step)) > 0:
                turn = turn + pull * max(0, _DAMPING - float(step @ turn / length))
                form += np.outer(turn, turn / (step @ turn)) - np.outer(pull, pull / length)
        self._form = self.stiffness * form
        return self._form

    def learn(self, z: Array, was_held: bool) -> bool:
        """Take cuts at a master's solution, and say whether it violates any. `missing` is then about the gain left."""
        self._age(z)
        model, cuts = self._model(z), self._tame(z[: self.oracle.decisions])
        is_there = np.array_equal(cuts.z[: self.oracle.decisions], z[: self.oracle.decisions])
        error, step = max(cuts.value - model, 0.0) if is_there else np.inf, (z - self.centre.z)[: self.oracle.decisions]
        self._add(cuts, z, replaces=was_held and self._is_grouped)
        if was_held and is_there and not self._has_scale:
            self._start_from(cuts)
        elif was_held:
            held = 0.0 if self._form is None else float(step @ self._form @ step)
            self.missing = held + error
            self._adapt(step, cuts, error, held)
            if error <= held or self._form is None:  # then the objective has fallen
                self.move_to(cuts)
        return error > _ROUNDING * float(np.abs(self._sums[-1]) @ np.abs(np.append(z, 1)))

    def _adapt(self, step: Array, cuts: Cuts, error: float, held: float) -> None:
        if self._metric is None or not held > 0:
            return
        if not error < _WILD * held + 1e-4 * abs(self.centre.value):
            self.stiffness *= _STIFFEN**2
            return
        if self.is_fine:  # more stiffness would only hide the kinks that the cuts must learn
            wanted = self.stiffness * np.clip(2 * error / held, 1 / _SOFTEN, _STIFFEN)
            self.stiffness = (
                wanted if self.missing > 1e-3 * abs(cuts.value) else min(wanted, max(self.stiffness / 2, 1))
            )
            return
        turn = self.oracle.turn(self.centre, cuts)
        self._secants.append((step, turn))
        bends = [s @ t / max(float(s @ self._metric @ s), 1e-300) for s, t in list(self._secants)[-4:]]
        present = self.curvature * self.stiffness
        self.curvature = float(np.clip(np.mean(bends), present / _WILD, present * _WILD))
        self.stiffness = 1.0

    def _start_from(self, cuts: Cuts) -> None:
        """The loss's size there is the first guess at the distance over which it bends."""
        self.centre, self._metric, decision = cuts, self._second_moment(cuts), cuts.z[: self.oracle.decisions]
        spread = 0.0 if self._metric is None else float(np.sqrt(abs(decision @ self._metric @ decision)))
        size = max(abs(cuts.value), spread)
        self._has_scale = 0 < size < np.inf
        self.curvature = 1 / size if self._has_scale else 1.0

    def move_to(self, cuts: Cuts) -> None:
        self.centre, self._moves = cuts, self._moves + 1
        if self._metric is not None and (self.is_fine or self._moves in _REFRESHES):
            self._metric = 0.2 * self._metric + 0.8 * self._second_moment(cuts)  # type: ignore[operator]

    def start_at(self, decision: Array, curvature: float) -> None:
        cuts = self._tame(decision)
        self._add(cuts, None)
        self._start_from(cuts)
        self.curvature = curvature

    def surround(self, allowed: float, kinks_only: bool = False) -> None:
        """Add cuts all around the centre, so near that they lie about `allowed` below the function there.

        Each group's are on two sides along a random direction. Together they rise in every direction, so a master
        with no quadratic term proves the centre optimal, if its gradient is small beside their slopes.
        With `kinks_only`, just those stay that lie beyond a kink.
        """
        self.is_fine, centre, shares = True, self.centre, self.oracle.shares
        self._add(centre, None, replaces=self._is_grouped)
        if self._metric is None or not (sizes := np.sqrt(self._metric.diagonal())).any():
            return
        sizes = np.where(sizes > 0, sizes, np.inf)
        values, vectors = np.linalg.eigh(self._metric / np.outer(sizes, sizes))
        random = np.random.default_rng(len(self.sources)).normal(size=(len(shares), len(sizes)))
        steps = random @ (vectors / np.sqrt(values + 1e-8) / np.sqrt(len(sizes))).T / sizes
        self._shake, at = np.sqrt(allowed) * (self._shake or np.sqrt(2 / self.curvature)), np.append(centre.z, 1)
        for attempt in range(_SHAKES):
            ahead = self.oracle.shaken(centre, self._shake * steps)
            drop = np.nan_to_num(shares @ ((centre.table - ahead.table) @ at), nan=np.inf)
            if 0.3 * allowed < drop < 1.5 * allowed or attempt == _SHAKES - 1:
                break
            self._shake *= np.clip(np.sqrt(allowed / max(drop, 1e-300)), 0.03, 5)
        for cuts in (ahead, self.oracle.shaken(centre, -self._shake * steps)):
            if np.isfinite(cuts.table).all():
                self._add(cuts, None, replaces=kinks_only and self._is_grouped)
        if kinks_only:
            self._add(centre, None, replaces=self._is_grouped)
        self._shake /= np.sqrt(allowed)

    def _tame(self, decision: Array) -> Cuts:
        """Far out, an exponential overflows. Cuts from part of the way there keep the master well scaled."""
        centre = self.centre.z[: self.oracle.decisions]
        for _ in range(200):
            cuts = self.oracle(decision)
            steepness = np.abs(cuts.total)[: len(centre)].max(initial=0)
            if np.isfinite(cuts.total).all() and (steepness <= _STEEPEST * self._steepness or not self._steepness):
                break
            decision = centre + (decision - centre) / 4
        return cuts

    def _model(self, z: Array) -> float:
        value = float((self._sums @ np.append(z, 1)).max())
        return max(value, float(self.oracle.shares @ self._levels(z))) if self.is_fine else value

    def _levels(self, z: Array) -> Array:
        return group_maxima(self._group, self._rows @ np.append(z, 1), np.full(len(self.oracle.shares), -np.inf))

    def _age(self, z: Array) -> None:
        values = self._rows @ np.append(z, 1)
        noise = 1e-9 * (np.abs(self._rows) @ np.abs(np.append(z, 1)))
        self._idle = np.where(values >= self._levels(z)[self._group] - noise, 0, self._idle + 1)
        self._keep(self._idle <= _IDLE_ROUNDS * (1 if self._is_grouped else 3))

    def _keep(self, kept: Mask) -> None:
        self._rows, self._group, self._origin = self._rows[kept], self._group[kept], self._origin[kept]
        self._idle = self._idle[kept]

    @property
    def _is_grouped(self) -> bool:
        return len(self.oracle.shares) < self.oracle.samples

    def _add(self, cuts: Cuts, z: Array | None, replaces: bool = False) -> None:
        """With a z, only the limits that it violates are added. If it `replaces`, so do cuts with similar slopes."""
        self._sums = np.vstack([self._sums, cuts.total])
        self._steepness = max(self._steepness, np.abs(cuts.total)[: self.oracle.decisions].max(initial=0))
        is_new = [not (self._limits == limit).all(1).any() for limit in cuts.limits]
        new = np.array(is_new, bool) & (True if z is None else cuts.limits @ np.append(z, 1) > 0)
        self._limits = np.vstack([self._limits, cuts.limits[new]])
        self.limit_points += list(cuts.limit_points[new])
        if self.is_fine:
            sizes = np.abs(cuts.table[:, :-1]).mean(0) + 1e-300
            change = (np.abs(self._rows - cuts.table[self._group])[:, :-1] / sizes).mean(1)
            self._keep(change > (_ALIKE if replaces else 0))
            group = np.arange(len(cuts.table))
            self._rows, self._group = np.vstack([self._rows, cuts.table]), np.append(self._group, group)
            self._origin = np.append(self._origin, np.full(len(group), len(self.sources)))
            self._idle = np.append(self._idle, np.zeros(len(group)))
        self.sources.append(cuts.source)

    def _second_moment(self, cuts: Cuts) -> Array | None:
        """The groups are random, so their gradients vary as the samples' do, but less by their size."""
        shares, slopes = self.oracle.shares, cuts.table[:, : self.oracle.decisions]
        if self.oracle.decisions > _MOST_DENSE:
            return None
        mean = shares @ slopes
        centred = (slopes - mean) * np.sqrt(shares * self.oracle.samples / len(shares))[:, None]
        tops = cuts.limits[:, : self.oracle.decisions] * np.sqrt(1e-3 / max(len(cuts.limits), 1))
        return centred.T @ centred + np.outer(mean, mean) + tops.T @ tops
