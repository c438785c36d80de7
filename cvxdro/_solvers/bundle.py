"""The cutting-plane model of one convex function in the proximal bundle method, with its stability centre.

The function is an average over very many samples, or its worst reweighting. An oracle gives its value and a cut, that
is, an affine minorant, for one pass over the samples. The *bundle* is the cuts so far, and the *model* is their
maximum. Each trial point minimises the model plus a quadratic *proximal term* around the *stability centre*. If the
function has fallen enough there, the centre moves: a *serious step*. Otherwise only the model improves: a *null step*.

See Kiwiel (1990), "Proximity control in bundle methods for convex nondifferentiable minimization", and, for the
variable metric, Lemarechal and Sagastizabal (1997). `proximal.py` writes the masters, and decides when to prove a
bound.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array, Mask, group_maxima
from cvxdro._sparse import from_dense, side_by_side
from cvxdro._tolerances import FACTOR_ROUNDING, ROW_ROUNDING, TINY

# The cuts.
_IDLE_ROUNDS = 6  # after which a group's cut is dropped, or three times as many if each group is one sample
_STEEPEST = 1e6  # a new cut may be this many times steeper than any so far
_MOST_BACKTRACKS = 200  # each to a quarter of the step, which covers the range of a double's useful sizes
_SIMILAR = 0.03  # slopes that differ by less have no kink between them, and the proximal term stands for the rest
_PERTURBATION_TRIES = 3  # at the length of the steps that make cuts all around the centre

# The proximal term.
_MOST_DENSE = 1500  # decisions, beyond which there is none
_STIFFNESS_CHANGE = 4.0  # the most in an ordinary round, up or down
_CURVATURE_CHANGE = 30.0  # the same for the curvature. A model that errs by so many proximal terms says nothing of it.
_METRIC_UPDATES = (1, 2, 4, 8, 16, 32)  # the serious steps after which the second moment is worth a pass over the data
_SECANTS = 20  # the steps that BFGS remembers
_DAMPING = 0.05  # as in Powell's damped BFGS, one step lowers the curvature along it to no less than this share


@dataclass(frozen=True)
class Linearisation:
    """What an oracle says at `z`, where the function is `value`. Each cut is a row of slopes and then an intercept.

    The function is finite only where all the `feasibility_cuts` are at most zero.
    """

    value: float
    z: Array
    rows: Callable[[bool], Array]  # a cut for each group if asked, which costs more, or else their weighted sum
    feasibility_cuts: Array
    feasibility_points: Array  # the point of the support that each of those came from, or NaN
    ratios: Callable[[], Array]  # finds again the reweighting behind the cuts, which is too large to keep

    @cached_property
    def aggregate(self) -> Array:
        return self.rows(False)[0]

    @cached_property
    def by_group(self) -> Array:
        return self.rows(True)


class Oracle(Protocol):
    """A convex function of z, which has `size` entries: some `decisions`, and then unknowns that it sets itself.

    Its `samples` are dealt at random into groups, and it is the sum of the groups' functions times their `shares`.
    """

    size: int
    decisions: int
    shares: Array
    samples: int

    def first(self) -> list[Linearisation]:
        """Cuts that bound a master. The last are at a decision to start from."""

    def __call__(self, decision: Array) -> Linearisation: ...

    def gradient_change(self, before: Linearisation, after: Linearisation) -> Array:
        """The change in the decisions' gradient, leaving out the kinks that the feasibility cuts know."""

    def perturbed(self, at: Linearisation, steps: Array) -> Linearisation:
        """Other cuts near these, each group's taken a step of its own away."""


class Bundle:
    """At first each round gives one cut, the aggregate. Once `is_disaggregated`, each group has its own too.

    The proximal term's matrix starts as `curvature` times a *metric*, the second moment of the samples' gradients. That
    is the Hessian for a likelihood, and near it for a CVaR of elliptical data, in any units. BFGS updates make it agree
    with the latest steps. The result is multiplied by `stiffness`, the share of it which the cuts seem to lack.
    """

    def __init__(self, oracle: Oracle, is_disaggregated: bool) -> None:
        self.oracle = oracle
        self.is_disaggregated = is_disaggregated
        self.stiffness = 1.0
        self.remaining_gain = np.inf  # an estimate, from the last stabilised round
        self.ratios: list[Callable[[], Array]] = []  # of each linearisation so far
        self.feasibility_points: list[Array] = []

        no_cuts = np.zeros((0, oracle.size + 1))
        self._aggregate_cuts = no_cuts  # one for each linearisation; they are few, and never dropped
        self._feasibility_cuts = no_cuts
        self._group_cuts = no_cuts
        self._group = np.zeros(0, np.intp)  # of each group cut,
        self._source = np.zeros(0, np.intp)  # the number of its linearisation,
        self._idle = np.zeros(0)  # and the rounds since it was last active
        self._steepness = 0.0  # the largest slope so far

        self._secants: deque[tuple[Array, Array]] = deque(maxlen=_SECANTS)  # steps, and changes of the gradient
        self._last_matrix: Array | None = None  # of the proximal term in the last master that had one
        self._serious_steps = 0
        self._perturbation = 0.0  # the last length of the steps around the centre, over the root of their error

        self.centre: Linearisation
        self._metric: Array | None  # None if there are too many decisions
        first = oracle.first()
        for linearisation in first:
            self._add(linearisation)
        self._restart_at(first[-1])
        self._steepness = max(self._steepness, self._largest_slope(self.centre.by_group))

    def start_at(self, decision: Array, curvature: float) -> None:
        """Take over the centre and the curvature of an earlier solve."""
        linearisation = self._linearised_toward(decision)
        self._add(linearisation)
        self._restart_at(linearisation)
        self.curvature = curvature

    @property
    def levels(self) -> int:
        """How many unknowns its rows need besides z and the function's value: one for each group with several cuts."""
        return int(self._has_level.sum())

    def rows(self) -> tuple[sp.csr_array, Array]:
        """The model, as ``A (z, value, levels) <= b``.

        The feasibility cuts come first, and then the aggregate cuts. If it `is_disaggregated`, one row
        then sums the groups, and
        the cuts of those that have a level follow.
        """
        on_level = self._has_level[self._group]
        shares = self.oracle.shares
        parts = [self._feasibility_cuts, self._aggregate_cuts]
        below_value = len(self._aggregate_cuts)
        if self.is_disaggregated:
            lone_cuts = shares[self._group[~on_level]] @ self._group_cuts[~on_level]
            parts += [lone_cuts, self._group_cuts[on_level]]
            below_value += 1
        table = np.vstack(parts)
        value = np.zeros((len(table), 1))
        value[len(self._feasibility_cuts) :][:below_value] = -1
        blocks = [from_dense(np.hstack([table[:, :-1], value]))]
        if count := self.levels:
            level = np.cumsum(self._has_level)[self._group[on_level]] - 1
            zeros = sp.csr_array((len(self._feasibility_cuts) + len(self._aggregate_cuts), count))
            own_level = -sp.eye_array(count, format="csr")[level]
            blocks.append(sp.vstack([zeros, shares[self._has_level][None], own_level], format="csr"))
        return side_by_side(blocks), -table[:, -1]

    def masses(self, y: Array) -> tuple[Array, Array]:
        """From the multipliers of `rows`: the feasibility cuts', and each linearisation's weight in each group."""
        counts = [len(self._feasibility_cuts), len(self._aggregate_cuts)]
        on_feasibility, on_aggregates, on_groups = np.split(y, np.cumsum(counts))
        weights = np.tile(on_aggregates[:, None], len(self.oracle.shares))
        if self.is_disaggregated:
            on_level = self._has_level[self._group]
            each = np.full(len(on_level), on_groups[0])
            each[on_level] = on_groups[1:] / self.oracle.shares[self._group[on_level]]
            np.add.at(weights, (self._source, self._group), each)
        return on_feasibility, weights

    def proximal_matrix(self) -> Array | None:
        """M for the next master's term ``d.Md / 2``, where d is the decisions less the centre's."""
        if self._metric is None:
            return None
        matrix = self.curvature * self._metric
        for step, change in self._secants:
            predicted = matrix @ step
            along = step @ predicted
            if along > 0:
                damped = change + predicted * max(0, _DAMPING - float(step @ change / along))
                matrix += np.outer(damped, damped / (step @ damped)) - np.outer(predicted, predicted / along)
        self._last_matrix = self.stiffness * matrix
        return self._last_matrix

    def learn(self, z: Array, was_stabilised: bool) -> bool:
        """Add the cuts at a master's solution, and say whether it violates them.

        If the master had a proximal term, this is a serious step or a null step.
        """
        decision = z[: self.oracle.decisions]
        self._drop_idle_cuts(z)
        modelled = self._model_value(z)
        trial = self._linearised_toward(decision)
        is_reached = np.array_equal(trial.z[: len(decision)], decision)
        model_error = max(trial.value - modelled, 0.0) if is_reached else np.inf
        self._add(trial, violated_at=z, drops_similar=was_stabilised)
        if was_stabilised and is_reached and not self._has_scale:
            self._restart_at(trial)
        elif was_stabilised:
            self._step(decision - self.centre.z[: len(decision)], trial, model_error)
        terms = float(np.abs(trial.aggregate) @ np.abs(np.append(z, 1)))
        return model_error > ROW_ROUNDING * terms

    def add_cuts_around_centre(self, allowed: float, kinks_only: bool) -> None:
        """Add cuts on all sides of the centre, so near that they lie about `allowed` below the function there.

        Each group's are on two sides along a random direction. Together they rise in every direction, so a master
        with no proximal term proves the centre optimal, if its gradient is small beside their slopes.
        With `kinks_only`, just those stay that lie beyond a kink.
        """
        self.is_disaggregated = True
        centre = self.centre
        self._add(centre, drops_similar=True)
        if (directions := self._random_directions()) is None:
            return
        # A quadratic's linearisation error grows as the square of the step. That gives the first length, and the next.
        length = np.sqrt(allowed) * (self._perturbation or np.sqrt(2 / self.curvature))
        for attempt in range(_PERTURBATION_TRIES):
            ahead = self.oracle.perturbed(centre, length * directions)
            errors = (centre.by_group - ahead.by_group) @ np.append(centre.z, 1)
            error = np.nan_to_num(self.oracle.shares @ errors, nan=np.inf)
            if 0.3 * allowed < error < 1.5 * allowed or attempt == _PERTURBATION_TRIES - 1:
                break
            length *= np.clip(np.sqrt(allowed / max(error, TINY)), 0.03, 5)
        behind = self.oracle.perturbed(centre, -length * directions)
        for linearisation in (ahead, behind):
            if np.isfinite(linearisation.by_group).all():
                self._add(linearisation, drops_similar=kinks_only)
        if kinks_only:
            self._add(centre, drops_similar=True)
        self._perturbation = length / np.sqrt(allowed)

    def _step(self, step: Array, trial: Linearisation, model_error: float) -> None:
        """The descent test. The master's optimality makes the model fall by at least ``step.M step``."""
        predicted_fall = 0.0 if self._last_matrix is None else float(step @ self._last_matrix @ step)
        self.remaining_gain = predicted_fall + model_error
        if self._metric is not None and predicted_fall > 0:
            self._adapt_proximal_term(step, trial, model_error, predicted_fall)
        is_serious = model_error <= predicted_fall or self._last_matrix is None
        if not is_serious:
            return
        self.centre = trial
        self._serious_steps += 1
        if self._metric is not None and (self.is_disaggregated or self._serious_steps in _METRIC_UPDATES):
            self._metric = 0.2 * self._metric + 0.8 * self._second_moment(trial)

    def _adapt_proximal_term(
        self, step: Array, trial: Linearisation, model_error: float, predicted_fall: float
    ) -> None:
        assert self._metric is not None
        is_informative = model_error < _CURVATURE_CHANGE * predicted_fall + 1e-4 * abs(self.centre.value)
        if not is_informative:
            self.stiffness *= _STIFFNESS_CHANGE**2
        elif self.is_disaggregated:
            # The right proximal term would have equalled the model's error.
            factor = np.clip(2 * model_error / predicted_fall, 1 / _STIFFNESS_CHANGE, _STIFFNESS_CHANGE)
            most = max(self.stiffness / 2, 1)
            self.stiffness *= factor
            if self.remaining_gain <= 1e-3 * abs(trial.value):  # more would only hide the kinks that cuts must learn
                self.stiffness = min(self.stiffness, most)
        else:
            self._secants.append((step, self.oracle.gradient_change(self.centre, trial)))
            latest = list(self._secants)[-4:]
            observed = np.mean([s @ change / max(float(s @ self._metric @ s), TINY) for s, change in latest])
            present = self.curvature * self.stiffness
            self.curvature = float(np.clip(observed, present / _CURVATURE_CHANGE, present * _CURVATURE_CHANGE))
            self.stiffness = 1.0

    def _restart_at(self, centre: Linearisation) -> None:
        """Make it the centre. The loss's size there is the first guess at the distance over which it bends."""
        self.centre = centre
        self._metric = self._second_moment(centre) if self.oracle.decisions <= _MOST_DENSE else None
        decision = centre.z[: self.oracle.decisions]
        spread = 0.0 if self._metric is None else float(np.sqrt(abs(decision @ self._metric @ decision)))
        size = max(abs(centre.value), spread)
        self._has_scale = 0 < size < np.inf
        self.curvature = 1 / size if self._has_scale else 1.0

    def _second_moment(self, at: Linearisation) -> Array:
        """That of the samples' gradients. The groups are random, so theirs vary alike, but less by their size."""
        shares = self.oracle.shares
        slopes = at.by_group[:, : self.oracle.decisions]
        mean = shares @ slopes
        centred = (slopes - mean) * np.sqrt(shares * self.oracle.samples / len(shares))[:, None]
        # Points outside the samples count a little, for the directions in which no sample has a slope.
        outside = at.feasibility_cuts[:, : self.oracle.decisions] * np.sqrt(1e-3 / max(len(at.feasibility_cuts), 1))
        return centred.T @ centred + np.outer(mean, mean) + outside.T @ outside

    def _random_directions(self) -> Array | None:
        """One for each group, of about unit length in the metric."""
        if self._metric is None:
            return None
        sizes = np.sqrt(self._metric.diagonal())
        if not sizes.any():
            return None
        sizes = np.where(sizes > 0, sizes, np.inf)
        values, vectors = np.linalg.eigh(self._metric / np.outer(sizes, sizes))
        inverse_root = vectors / np.sqrt(values + 1e-8) / np.sqrt(len(sizes))
        normal = np.random.default_rng(len(self.ratios)).normal(size=(len(self.oracle.shares), len(sizes)))
        return normal @ inverse_root.T / sizes

    def _linearised_toward(self, decision: Array) -> Linearisation:
        """At the decision, or part of the way there from the centre if its cut is too steep.

        Far out, an exponential overflows. Nearer cuts keep the master well scaled.
        """
        centre = self.centre.z[: self.oracle.decisions]
        limit = _STEEPEST * self._steepness or np.inf
        for _ in range(_MOST_BACKTRACKS):
            trial = self.oracle(decision)
            if np.isfinite(trial.aggregate).all() and self._largest_slope(trial.aggregate) <= limit:
                break
            decision = centre + (decision - centre) / 4
        return trial

    def _largest_slope(self, cuts: Array) -> float:
        return float(np.abs(cuts[..., : self.oracle.decisions]).max(initial=0))

    def _model_value(self, z: Array) -> float:
        value = float((self._aggregate_cuts @ np.append(z, 1)).max())
        if self.is_disaggregated:
            value = max(value, float(self.oracle.shares @ self._group_values(z)))
        return value

    def _group_values(self, z: Array) -> Array:
        return group_maxima(self._group, self._group_cuts @ np.append(z, 1), np.full(len(self.oracle.shares), -np.inf))

    @property
    def _has_level(self) -> Mask:
        return np.bincount(self._group, minlength=len(self.oracle.shares)) > 1

    @property
    def _is_grouped(self) -> bool:
        """Whether some group has several samples."""
        return len(self.oracle.shares) < self.oracle.samples

    def _add(self, new: Linearisation, violated_at: Array | None = None, drops_similar: bool = False) -> None:
        """Add its cuts. With `violated_at`, only the feasibility cuts that this z violates are added.

        A group's older cuts with the same slopes go. With `drops_similar`, so do those with nearly the same.
        """
        self._aggregate_cuts = np.vstack([self._aggregate_cuts, new.aggregate])
        self._steepness = max(self._steepness, self._largest_slope(new.aggregate))
        is_wanted = np.array([not (self._feasibility_cuts == cut).all(1).any() for cut in new.feasibility_cuts], bool)
        if violated_at is not None:
            is_wanted &= new.feasibility_cuts @ np.append(violated_at, 1) > 0
        self._feasibility_cuts = np.vstack([self._feasibility_cuts, new.feasibility_cuts[is_wanted]])
        self.feasibility_points += list(new.feasibility_points[is_wanted])
        if self.is_disaggregated:
            sizes = np.abs(new.by_group[:, :-1]).mean(0) + TINY
            differences = (np.abs(self._group_cuts - new.by_group[self._group])[:, :-1] / sizes).mean(1)
            self._keep(differences > (_SIMILAR if drops_similar and self._is_grouped else 0))
            count = len(new.by_group)
            self._group_cuts = np.vstack([self._group_cuts, new.by_group])
            self._group = np.append(self._group, np.arange(count))
            self._source = np.append(self._source, np.full(count, len(self.ratios)))
            self._idle = np.append(self._idle, np.zeros(count))
        self.ratios.append(new.ratios)

    def _drop_idle_cuts(self, z: Array) -> None:
        """Count a round whose solution was z, and drop the group cuts that have long been inactive."""
        point = np.append(z, 1)
        noise = FACTOR_ROUNDING * (np.abs(self._group_cuts) @ np.abs(point))
        is_active = self._group_cuts @ point >= self._group_values(z)[self._group] - noise
        self._idle = np.where(is_active, 0, self._idle + 1)
        self._keep(self._idle <= (_IDLE_ROUNDS if self._is_grouped else 3 * _IDLE_ROUNDS))

    def _keep(self, kept: Mask) -> None:
        self._group_cuts = self._group_cuts[kept]
        self._group = self._group[kept]
        self._source = self._source[kept]
        self._idle = self._idle[kept]
