"""Worst cases of any set, by maximising over distributions directly. Nothing here uses cvxdro, or any dual.

Mass that takes the same piece of the loss from the same sample can be merged at its mean: the cost, the support and
the moments are convex. So a worst case has one atom for each, whose mass and whose mass times place are the unknowns.
"""

import itertools
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog
from scipy.special import rel_entr

DIVERGENCES = {
    "kl": lambda p, q, outside: cp.sum(cp.rel_entr(p, q)),
    "chi2": lambda p, q, outside: cp.sum_squares((p - q) / np.sqrt(q)),
    "tv": lambda p, q, outside: (cp.norm1(p - q) + outside) / 2,
    "burg": lambda p, q, outside: cp.sum(cp.rel_entr(q, p)),
}


def divergence_between(name, distribution, samples, weights=None):
    """From the samples to a distribution, in NumPy. Repeated samples count as one."""
    samples, points = np.reshape(samples, (len(samples), -1)), distribution.points.reshape(len(distribution.points), -1)
    index = np.unique(np.vstack([samples, points]), axis=0, return_inverse=True)[1].ravel()
    q = np.bincount(index[: len(samples)], weights, index.max() + 1)
    p, q = np.bincount(index[len(samples) :], distribution.probabilities, len(q)), q / q.sum()
    if name == "chi2":
        return np.inf if p[q == 0].any() else ((p - q)[q > 0] ** 2 / q[q > 0]).sum()
    return {"kl": rel_entr(p, q).sum(), "tv": np.abs(p - q).sum() / 2, "burg": rel_entr(q, p).sum()}[name]


@dataclass
class Truth:
    """A set. `inside(mass, moment)` says that ``moment / mass`` lies in the support, unless that lists `points`.

    With `labels`, the last coordinate is one. `matrix` and `fixed` are the metric on the others.
    """

    samples: np.ndarray
    weights: np.ndarray
    points: np.ndarray | None = None
    inside: object = None
    labels: tuple = ()
    ball: str | None = None  # "wasserstein", or a divergence
    radius: float = 0.0
    norm: float = 2
    order: float = 1
    matrix: np.ndarray | None = None
    fixed: list = field(default_factory=list)
    label_cost: float = np.inf
    mean_within: tuple | None = None  # (A, centre, r): norm(A @ (mean - centre)) <= r
    second_below: tuple | None = None  # (centre, S, whole): the second moment is below S, or only its diagonal is

    @property
    def width(self):
        return self.samples.shape[1] - bool(self.labels)

    def distance(self, sample, point):
        move = (point - sample)[: self.width]
        if move[self.fixed].any():
            return np.inf
        flip = self.label_cost if self.labels and point[-1] != sample[-1] else 0
        return np.linalg.norm(self.matrix @ move, self.norm) + flip

    def assert_contains(self, distribution, tolerance=1e-5):
        mass = distribution.probabilities
        points = distribution.points.reshape(len(mass), -1)
        assert mass.min() > 0
        assert abs(mass.sum() - 1) < 1e-9
        if self.points is not None:
            assert np.abs(points[:, None] - self.points).max(2).min(1).max() < 1e-9
        for share, point in zip(mass, points, strict=True) if self.points is None else ():
            assert not self.labels or point[-1] in self.labels
            misses = [np.max(c.violation()) for c in self.inside(cp.Constant(1), cp.Constant(point[: self.width]))]
            assert max(misses, default=0) <= tolerance * max(1, np.abs(point).max()), (share, point)
        if self.ball == "wasserstein":
            plan = distribution.transport.tocoo()
            np.testing.assert_allclose(plan.sum(1), self.weights, atol=1e-9)
            moves = points[plan.col] - self.samples[plan.row]
            moves[np.abs(moves) < 1e-9] = 0  # a change of units rounds
            lengths = np.array([self.distance(0 * move, move) for move in moves])
            spent = lengths.max() if self.order == np.inf else (plan.data @ lengths**self.order) ** (1 / self.order)
            assert spent <= self.radius * (1 + tolerance) + 1e-8
        elif self.ball:
            nearest = np.abs(points[:, None] - self.samples).max(2)
            snapped = np.where((nearest.min(1) < 1e-12)[:, None], self.samples[nearest.argmin(1)], points)
            found = type(distribution)(snapped, mass)
            assert (
                divergence_between(self.ball, found, self.samples, self.weights)
                <= self.radius * (1 + tolerance) + 1e-12
            )
        if self.mean_within:
            A, centre, radius = self.mean_within
            assert np.linalg.norm(A @ (mass @ points[:, : self.width] - centre)) <= radius + tolerance
        if self.second_below:
            centre, S, whole = self.second_below
            room = S - (centred := points[:, : self.width] - centre).T * mass @ centred
            assert (np.linalg.eigvalsh(room) if whole else room.diagonal()).min() >= -tolerance


class Adversary:
    """For the loss ``max over k of (label * features, 1) @ table[k]``, where the label is 1 without labels."""

    def __init__(self, truth, pieces):
        self.truth, self.constraints, self.atoms, self.costs = truth, [], [], []
        self._sources = [[] for _ in truth.weights]
        if truth.ball in DIVERGENCES:
            self._reweigh(pieces)
        else:
            for i in range(len(truth.weights) if truth.ball else 1):
                masses = self._spread(pieces, truth.samples[i] if truth.ball else None)
                self.constraints.append(sum(masses) == (truth.weights[i] if truth.ball else 1))
            if self.costs:
                self.constraints.append(sum(self.costs) <= truth.radius**truth.order)
        self._bound_moments()
        sums = [
            [cp.hstack([label * moment, mass]) for k, label, mass, moment, _ in self.atoms if k == piece]
            for piece in range(pieces)
        ]
        self.totals, self.table = cp.vstack(list(map(sum, sums))), cp.Parameter((pieces, truth.width + 1))
        self.problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(self.table, self.totals))), self.constraints)

    def worst(self, table):
        """Its value, and for each piece the sum of mass times (label * features, 1)."""
        self.table.value = table
        self.problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
        if self.problem.status != cp.OPTIMAL:
            raise cp.SolverError(self.problem.status)
        return self.problem.value, self.totals.value

    def _listed(self, pieces, points):
        """Atoms at given points, by label. The result is each point's mass."""
        masses, width = cp.Variable((pieces, len(points)), nonneg=True), self.truth.width
        for k, label in itertools.product(range(pieces), self.truth.labels or [None]):
            own = masses[k] if label is None else cp.multiply(points[:, -1] == label, masses[k])
            self.atoms.append((k, label or 1, cp.sum(own), own @ points[:, :width], (own, points[:, :width])))
        return cp.sum(masses, axis=0)

    def _spread(self, pieces, sample):
        """Masses that go anywhere in the support. If they come from a sample, they pay for that."""
        truth, masses = self.truth, []
        if truth.points is not None:
            lengths = np.array([0 if sample is None else truth.distance(sample, point) for point in truth.points])
            near = lengths <= (truth.radius if truth.order == np.inf else 1e300)
            mass = self._listed(pieces, truth.points[near])
            self.costs += [mass @ lengths[near] ** truth.order] if sample is not None and truth.order < np.inf else []
            return [cp.sum(mass)]
        for k, label in itertools.product(range(pieces), truth.labels or [None]):
            flip = 0 if sample is None or label in (None, sample[-1]) else truth.label_cost
            if flip > (truth.radius if truth.order == np.inf else 1e300):
                continue
            masses.append(mass := cp.Variable(nonneg=True))
            self.atoms.append((k, label or 1, mass, moment := cp.Variable(truth.width), None))
            self.constraints += truth.inside(mass, moment)
            if sample is not None:
                move = moment - mass * sample[: truth.width]
                length = cp.norm(truth.matrix @ move, truth.norm) + flip * mass
                self.constraints += [move[truth.fixed] == 0] if truth.fixed else []
                if truth.order == np.inf:
                    self.constraints.append(length <= truth.radius * mass)
                else:
                    self.costs.append(length if truth.order == 1 else cp.quad_over_lin(length, mass))
        return masses

    def _reweigh(self, pieces):
        truth = self.truth
        p = self._listed(pieces, truth.samples)
        outside = sum(self._spread(pieces, None)) if truth.ball in ("tv", "burg") else 0
        self.constraints += [
            cp.sum(p) + outside == 1,
            DIVERGENCES[truth.ball](p, truth.weights, outside) <= truth.radius,
        ]

    def _bound_moments(self):
        if self.truth.mean_within:
            A, centre, radius = self.truth.mean_within
            self.constraints.append(cp.norm(A @ (sum(atom[3] for atom in self.atoms) - centre)) <= radius)
        if not self.truth.second_below:
            return
        (centre, S, whole), total, d = self.truth.second_below, 0, self.truth.width
        for *_, mass, moment, listed in self.atoms:
            if listed:
                total += (listed[1] - centre).T @ cp.diag(listed[0]) @ (listed[1] - centre)
            else:
                lifted = cp.Variable((d + 1, d + 1), PSD=True)
                self.constraints += [lifted[d, d] == mass, lifted[d, :d] == moment - mass * centre]
                total += lifted[:d, :d]
        self.constraints.append(total << S if whole else cp.diag(total) <= S.diagonal())


def least_worst_case(truth, forms, bound=2.0):
    """The least over ``|x| <= bound`` of the worst case of the pieces ``forms[k] @ (x, 1)``, by Kelley's method."""
    adversary, x, cuts, best = Adversary(truth, len(forms)), np.zeros(forms.shape[2] - 1), [], np.inf
    for _ in range(80):
        value, totals = adversary.worst(forms @ np.append(x, 1))
        cuts.append(np.einsum("kj,kjn->n", totals, forms))
        best, table = min(best, value), np.array(cuts)
        sides = [(-bound, bound)] * len(x) + [(None, None)]
        master = linprog(np.eye(len(x) + 1)[-1], np.c_[table[:, :-1], -np.ones(len(cuts))], -table[:, -1], bounds=sides)
        if best - master.fun <= 4e-7 * max(abs(best), 0.3):
            return best
        x = master.x[:-1]
    raise cp.SolverError("Kelley's method did not finish.")
