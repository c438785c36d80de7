"""A Wasserstein ball on a box, described once: as a set of cvxdro, and by programs that use nothing of it."""

from dataclasses import dataclass
from itertools import product

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.reference import Set, rows

DUAL_NORM = {1: np.inf, 2: 2, np.inf: 1}


@dataclass
class BallOnBox:
    samples: np.ndarray
    radius: float
    norm: float = 2
    order: float = 1
    lower: np.ndarray = -np.inf
    upper: np.ndarray = np.inf
    weights: np.ndarray | None = None
    mean_tol: float | None = None

    def __post_init__(self):
        self.samples = rows(self.samples)
        count, self.dimension = self.samples.shape
        self.lower, self.upper = (np.full(self.dimension, side, float) for side in (self.lower, self.upper))
        self.weights = np.ones(count) if self.weights is None else np.asarray(self.weights, float)
        self.weights = self.weights / self.weights.sum()
        self.mean = self.weights @ self.samples

    def build(self, radius=None):
        """The random variable and its set. `radius` is a parameter to use in the place of the number."""
        xi, radius = dro.RandomVariable(dro.Box(self.lower, self.upper)), self.radius if radius is None else radius
        ball = dro.WassersteinSet(xi, self.samples, radius, norm=self.norm, order=self.order, weights=self.weights)
        if self.mean_tol is None:
            return xi, ball
        near = [dro.E(xi) >= self.mean - self.mean_tol, dro.E(xi) <= self.mean + self.mean_tol]
        return xi, ball & dro.MomentSet(xi, near)

    def average(self, loss):
        return self.weights @ cp.hstack([loss(cp.Constant(sample)) for sample in self.samples])

    def steepness(self, slope):
        return cp.norm(slope, DUAL_NORM[self.norm])

    def lattice(self):
        """Points whose coordinates are a sample's or a finite side's.

        Under the 1-norm, a convex loss has a worst case there, unless it gains by moving toward an open side.
        """
        axes = np.vstack([self.lower, self.samples, self.upper]).T
        points = np.array(list(product(*(np.unique(axis[np.isfinite(axis)]) for axis in axes))))
        return Set(points, self.samples, self.radius, self.norm, weights=self.weights)

    def dual_of_pieces(self, pieces, constraints):
        """The worst mean of the largest ``slope . xi + height``, by conic duality. Appends to `constraints`."""
        price, levels, count = cp.Variable(), cp.Variable(len(self.samples)), len(self.samples)
        tilt = np.zeros(self.dimension) if self.mean_tol is None else cp.Variable(self.dimension)
        for slope, height in pieces:
            tops = self.samples @ (slope - tilt) + self.mean @ tilt + height
            left = np.ones((count, 1)) @ cp.reshape(slope - tilt, (1, self.dimension), order="C")
            for sign, side in ((1, self.upper), (-1, self.lower)):
                if (finite := np.isfinite(side)).any():
                    push = cp.Variable((count, finite.sum()), nonneg=True)
                    tops += cp.sum(cp.multiply(push, sign * (side - self.samples)[:, finite]), axis=1)
                    left -= sign * push @ np.eye(self.dimension)[finite]
            constraints += [tops <= levels, cp.norm(left, DUAL_NORM[self.norm], axis=1) <= price]
        return self.radius * price + self.weights @ levels + (self.mean_tol or 0) * cp.norm1(tilt)

    def largest_mean_of_pieces(self, slopes, heights):
        """The same for numbers, from the other side: each sample splits among the pieces, and each part moves."""
        shares = cp.Variable((len(self.samples), len(heights)), nonneg=True)
        moves = [cp.Variable(self.samples.shape) for _ in heights]  # each is a displacement times its mass
        spent = sum(cp.sum(cp.norm(move, self.norm, axis=1)) for move in moves)
        constraints = [cp.sum(shares, axis=1) == self.weights, spent <= self.radius]
        for (k, move), (sign, side) in product(enumerate(moves), ((1, self.upper), (-1, self.lower))):
            for j in np.flatnonzero(np.isfinite(side)):
                constraints.append(sign * (move[:, j] - cp.multiply(shares[:, k], side[j] - self.samples[:, j])) <= 0)
        if self.mean_tol is not None:
            constraints.append(cp.abs(cp.sum(sum(moves), axis=0)) <= self.mean_tol)
        gained = sum(cp.sum(move @ slope) for move, slope in zip(moves, slopes, strict=True))
        mean = cp.sum(cp.multiply(shares, self.samples @ slopes.T + heights)) + gained
        return cp.Problem(cp.Maximize(mean), constraints).solve(solver=cp.CLARABEL)

    def assert_contains(self, distribution):
        points, plan = rows(distribution.points), distribution.transport.tocoo()
        assert (points >= self.lower - 1e-12).all()
        assert (points <= self.upper + 1e-12).all()
        assert plan.data.min() >= 0
        np.testing.assert_allclose(plan.sum(1), self.weights, atol=1e-10)
        np.testing.assert_allclose(plan.sum(0), distribution.probabilities, atol=1e-10)
        lengths = np.linalg.norm(points[plan.col] - self.samples[plan.row], self.norm, axis=1)
        assert (plan.data @ lengths**self.order) ** (1 / self.order) <= self.radius * (1 + 1e-6)
        if self.mean_tol is not None:
            assert np.abs(distribution.probabilities @ points - self.mean).max() <= self.mean_tol + 1e-7


def mean_under(distribution, loss):
    """The expectation of ``loss(point)``, an expression whose variables have values."""
    return distribution.probabilities @ np.array([loss(cp.Constant(point)).value for point in distribution.points])


def cvar_under(distribution, losses, beta):
    """The CVaR of the given loss at each atom."""
    return min(level + distribution.probabilities @ np.maximum(losses - level, 0) / (1 - beta) for level in losses)
