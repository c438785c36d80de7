"""Independent answers: programs written by hand from the paper, which use nothing of cvxdro."""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

ROOT = Path(__file__).parent.parent
PRICES = np.loadtxt(ROOT / "examples/data/prices.csv", delimiter=",", skiprows=1, usecols=range(1, 11))
RETURNS = (PRICES[1:] / PRICES[:-1] - 1)[-50:]


def rows(array):
    return np.reshape(array, (len(array), -1)).astype(float)


def distances(samples, points, norm=2, order=1):
    return cdist(rows(samples), rows(points), {1: "cityblock", 2: "euclidean", np.inf: "chebyshev"}[norm]) ** order


@dataclass
class Set:
    """``lower <= E[psi] <= upper`` and, if there are samples, a transport budget."""

    points: np.ndarray
    samples: np.ndarray | None = None
    radius: float = 0.0
    norm: float = 2
    order: float = 1
    weights: np.ndarray | None = None
    psi: object = None
    lower: np.ndarray = ()
    upper: np.ndarray = ()

    def __post_init__(self):
        count = 1 if self.samples is None else len(self.samples)
        self.weights = np.ones(count) if self.weights is None else np.asarray(self.weights, float)
        self.weights = self.weights / self.weights.sum()
        self.lower, self.upper = np.asarray(self.lower, float), np.asarray(self.upper, float)

    def near_moments_of(self, samples, mean_tol, cov_tol):
        mean, (i, j) = rows(samples).mean(0), np.triu_indices(rows(samples).shape[1])
        tolerances = np.r_[np.full(len(mean), mean_tol, float), np.full(len(i), cov_tol, float)]

        def psi(points):
            centred = rows(points) - mean
            return np.c_[centred, centred[:, i] * centred[:, j]][:, ~np.isnan(tolerances)]

        middle, width = psi(samples).mean(0), tolerances[~np.isnan(tolerances)]
        self.psi, self.lower, self.upper = psi, middle - width, middle + width
        return self

    def usage(self):
        """One column for each bound ``E[column] <= limit``, one row for each (sample, point), scaled to size 1."""
        psi = np.zeros((len(self.points), 0)) if self.psi is None else rows(self.psi(self.points))
        table, limits = np.tile(np.c_[psi, -psi], (len(self.weights), 1)), np.r_[self.upper, -self.lower]
        if self.samples is not None:
            table = np.c_[table, distances(self.samples, self.points, self.norm, self.order).ravel()]
            limits = np.r_[limits, self.radius**self.order]
        size = np.abs(table).max(0)
        kept = np.isfinite(limits) & (size > 1e-12 * np.ptp(self.points) ** 2)
        return table[:, kept] / size[kept], limits[kept] / size[kept]

    def largest_mean(self, values):
        """The inner maximisation, solved directly over transport plans."""
        table, limits = self.usage()
        totals, size = (sp.kron(sp.eye(len(self.weights)), np.ones((1, len(values)))), np.abs(values).max() or 1)
        options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
        result = linprog(
            -np.tile(values, len(self.weights)) / size, table.T, limits, totals, self.weights, options=options
        )
        assert result.status == 0, result.message
        return -result.fun * size

    def dual(self, losses, constraints):
        """The objective of (5.5), (5.10) or (5.15) for the given loss at each point. Appends to `constraints`."""
        table, limits = self.usage()
        levels, count = cp.Variable(len(self.weights)), len(self.points)
        objective, cover = (self.weights @ levels, sp.kron(sp.eye(len(self.weights)), np.ones((count, 1))) @ levels)
        if len(limits):
            prices = cp.Variable(len(limits), nonneg=True)
            objective, cover = objective + limits @ prices, cover + table @ prices
        constraints.append(cp.hstack([losses] * len(self.weights)) <= cover)
        return objective

    def assert_contains(self, distribution, tolerance=1e-8):
        points, mass = rows(distribution.points), distribution.probabilities
        assert mass.min() > 0
        assert abs(mass.sum() - 1) < 1e-12
        assert distances(points, self.points).min(1).max() == 0
        if self.psi is not None:
            means, size = (mass @ rows(self.psi(distribution.points)), np.abs(rows(self.psi(self.points))).max(0))
            slack = tolerance * np.maximum(size, 1e-12 * np.ptp(self.points) ** 2)
            assert np.all(means >= self.lower - slack)
            assert np.all(means <= self.upper + slack)
        if self.samples is None:
            assert distribution.transport is None
            return
        plan, cost = distribution.transport.toarray(), distances(self.samples, points, self.norm, self.order)
        assert plan.min() >= 0
        np.testing.assert_allclose(plan.sum(1), self.weights, atol=1e-12)
        np.testing.assert_allclose(plan.sum(0), mass, atol=1e-12)
        assert (plan * cost).sum() <= self.radius**self.order + tolerance * cost.max()
