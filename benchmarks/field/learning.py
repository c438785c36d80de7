"""Classifiers and regressions. On all of space, an order-1 ball adds a multiple of the coefficients' norm."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks.field.model import Model, average, unbounded


def hinge(margin):
    return cp.pos(1 - margin)


def logistic(margin):
    return cp.logistic(-margin)


def pinball(residual):
    return cp.maximum(0.1 * residual, -0.9 * residual)


@dataclass
class LinearFit(Model):
    """A Lipschitz loss of each row's product with the coefficients. A response is the last column, and has -1."""

    loss: Callable
    table: np.ndarray
    radius: float
    lipschitz: float = 1
    has_response: bool = False

    def as_stated(self):
        columns = self.table.shape[1]
        xi, coefficients = unbounded(columns), cp.Variable(columns - self.has_response)
        fit = xi[:-1] @ coefficients - xi[-1] if self.has_response else xi @ coefficients
        ball = dro.WassersteinSet(xi, self.table, self.radius)
        return cp.Problem(cp.Minimize(dro.max_expectation(self.loss(fit), ball)))

    def by_hand(self):
        """Each coefficient is in the units that its column suggests."""
        sizes = np.abs(self.table).mean(0)
        units = sizes[-1] / sizes[:-1] if self.has_response else 1 / sizes
        coefficients = cp.multiply(units, cp.Variable(len(units)))
        if self.has_response:
            coefficients = cp.hstack([coefficients, -1])
        premium = self.radius * self.lipschitz * cp.norm(coefficients)
        return cp.Problem(cp.Minimize(average(self.loss(self.table @ coefficients)) + premium))


def classifier(loss, samples=2000, features=30, seed=0):
    """Correlated Gaussian features, each row multiplied by its label."""
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(samples, features)) + rng.normal(size=(samples, 1))
    labels = np.sign(table @ rng.normal(size=features) + rng.normal(size=samples))
    return LinearFit(loss, labels[:, None] * table, radius=0.05)


def households(samples, seed):
    """A table whose columns differ in size a millionfold, and heavy-tailed noise."""
    rng = np.random.default_rng(seed)
    income, house = rng.lognormal(11, 0.6, samples), rng.lognormal(12.5, 0.7, samples)
    debt_ratio, age = rng.uniform(0, 0.6, samples), rng.integers(20, 70, samples)
    return np.column_stack([income, house, debt_ratio, age, np.ones(samples)]), rng.standard_t(3, samples)


def credit(samples=1000, seed=0):
    """Which households repay."""
    table, noise = households(samples, seed)
    repays = np.sign(table @ [2e-5, -2e-6, -6, 0.02, 0.3] + 0.5 * noise)
    return LinearFit(hinge, repays[:, None] * table, radius=0.005)


def quantile(samples=1000, seed=0):
    """The ninth decile of their spending."""
    table, noise = households(samples, seed)
    spending = table @ [0.1, 0.02, -9e3, 100, 2e4] + 3e3 * noise
    return LinearFit(pinball, np.c_[table, spending], radius=0.05, lipschitz=0.9, has_response=True)
