"""Models that say where xi lives and how far it may move."""

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks.field.model import Model, at_least, average, unbounded


class Budget(Model):
    """The best return when at most `budget` stocks fall to the ends of their ranges."""

    def __init__(self, stocks=150, budget=5):
        rank, self.budget = np.arange(1, stocks + 1), budget
        self.expected = 1.15 + 0.05 * rank / stocks
        self.ranges = 0.05 / (3 * stocks) * np.sqrt(2 * rank * stocks * (stocks + 1))

    def as_stated(self):
        z, weights, least = cp.Variable(len(self.ranges)), cp.Variable(len(self.ranges), nonneg=True), cp.Variable()
        xi = dro.RandomVariable(dro.Region(z, [cp.abs(z) <= 1, cp.norm1(z) <= self.budget]))
        returns = self.expected + cp.multiply(self.ranges, xi)
        return cp.Problem(cp.Maximize(least), [dro.for_all(returns @ weights >= least), cp.sum(weights) == 1])

    def by_hand(self):
        weights, price = cp.Variable(len(self.ranges), nonneg=True), cp.Variable(nonneg=True)
        fall = self.budget * price + cp.sum(cp.pos(cp.multiply(self.ranges, weights) - price))
        return cp.Problem(cp.Maximize(self.expected @ weights - fall), [cp.sum(weights) == 1])


class Ellipsoid(Model):
    """The least CVaR, where returns stay in an ellipsoid just around the samples. The radius is enough to reach it."""

    def __init__(self, assets=10, samples=500, radius=0.004, beta=0.9, seed=0):
        rng, self.radius, self.beta = np.random.default_rng(seed), radius, beta
        self.returns = 5e-4 + rng.normal(0, 0.006, (samples, 1)) + rng.normal(0, 0.01, (samples, assets))
        self.returns *= rng.uniform(0.7, 1.3, assets)
        self.centre, self.root = self.returns.mean(0), np.linalg.cholesky(np.cov(self.returns.T))
        self.root *= 1.02 * np.linalg.norm(np.linalg.solve(self.root, (self.returns - self.centre).T), axis=0).max()

    def as_stated(self):
        z, weights = cp.Variable(len(self.centre)), cp.Variable(len(self.centre), nonneg=True)
        xi = dro.RandomVariable(dro.Region(z, [cp.norm(np.linalg.inv(self.root) @ (z - self.centre)) <= 1]))
        risk = dro.max_cvar(-(xi @ weights), dro.WassersteinSet(xi, self.returns, self.radius), self.beta)
        return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])

    def by_hand(self):
        count, assets = self.returns.shape
        weights, threshold, price = cp.Variable(assets, nonneg=True), cp.Variable(), cp.Variable()
        tilts = cp.Variable((count, assets))
        walls = cp.norm(tilts @ self.root, axis=1) + cp.sum(cp.multiply(tilts, self.centre - self.returns), axis=1)
        excess = average(cp.pos(walls - self.returns @ weights - threshold))
        constraints = [cp.norm(tilts + cp.outer(np.ones(count), weights), axis=1) <= price, cp.sum(weights) == 1]
        return cp.Problem(cp.Minimize(threshold + (self.radius * price + excess) / (1 - self.beta)), constraints)


class Regression(Model):
    def __init__(self, samples, features, seed=0):
        rng = np.random.default_rng(seed)
        self.features = rng.normal(size=(samples, features))
        self.targets = self.features @ rng.normal(size=features) * 3 / np.sqrt(features) + rng.logistic(size=samples)


class LabelFlips(Regression):
    """Logistic regression, where changing a label costs as much as a move of length one."""

    radius = 0.02

    def as_stated(self):
        w, data = cp.Variable(self.features.shape[1]), np.c_[self.features, np.sign(self.targets)]
        xi = dro.RandomVariable(dro.Box(-np.inf, np.full(w.size, np.inf)).with_labels([-1, 1]))
        ball = dro.WassersteinSet(xi, data, self.radius, label_cost=1.0)
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.logistic(-xi[-1] * (xi[:-1] @ w)), ball)))

    def by_hand(self):
        """A flip adds the margin to the loss."""
        w, price = cp.Variable(self.features.shape[1]), cp.Variable()
        margins = (np.sign(self.targets)[:, None] * self.features) @ w
        losses = cp.logistic(-margins) + cp.pos(margins - price)
        return cp.Problem(cp.Minimize(self.radius * price + average(losses)), [cp.norm(w) <= price])


class FixedTarget(Regression):
    """Least squares, where only the features may move."""

    radius = 0.1

    def as_stated(self):
        w, data = cp.Variable(self.features.shape[1]), np.c_[self.features, self.targets]
        xi = unbounded(w.size + 1)
        ball = dro.WassersteinSet(xi, data, self.radius, order=2, metric=[*np.ones(w.size), np.inf])
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.square(xi[:-1] @ w - xi[-1]), ball)))

    def by_hand(self):
        w = cp.Variable(self.features.shape[1])
        error = cp.norm(self.features @ w - self.targets) / np.sqrt(len(self.targets))
        return cp.Problem(cp.Minimize(cp.square(error + self.radius * cp.norm(w))))


class SampleRobust(Model):
    """A newsvendor whose every past demand may be off by the radius in each item."""

    def __init__(self, items=10, samples=500, radius=8.0, seed=0):
        rng, self.radius = np.random.default_rng(seed), radius
        self.demands = rng.gamma(3, rng.uniform(5, 20, items), (samples, items))
        self.short, self.spare = rng.uniform(2, 6, items), rng.uniform(0.5, 1.5, items)

    def as_stated(self):
        xi, order = at_least(0, len(self.short)), cp.Variable(len(self.short), nonneg=True)
        ball = dro.WassersteinSet(xi, self.demands, self.radius, norm=np.inf, order=np.inf)
        cost = cp.sum(cp.maximum(cp.multiply(self.short, xi - order), cp.multiply(self.spare, order - xi)))
        return self._ordering(order, dro.max_expectation(cost, ball))

    def by_hand(self):
        order = cp.Variable(len(self.short), nonneg=True)
        orders = cp.outer(np.ones(len(self.demands)), order)
        high, low = self.demands + self.radius, np.maximum(self.demands - self.radius, 0)
        costs = cp.maximum((high - orders) @ np.diag(self.short), (orders - low) @ np.diag(self.spare))
        return self._ordering(order, average(costs))

    def _ordering(self, order, cost):
        return cp.Problem(cp.Minimize(cost), [cp.sum(order) <= self.demands.mean(0).sum()])
