"""Divergence balls and the set of Delage and Ye, each beside the program that an expert would give Clarabel."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logsumexp, softmax

import cvxdro as dro
from benchmarks.cases import Case
from benchmarks.field.model import Model

RADII = {"kl": 0.05, "chi2": 0.2, "tv": 0.02}
GAMMAS = 0.1, 1.5


def pieces(returns, threshold):
    """The paper's loss is the larger of these."""
    return -returns + threshold, -6 * returns - 4 * threshold


def portfolio(ambiguity):
    xi = ambiguity.xi
    weights, threshold = cp.Variable(xi.size, nonneg=True), cp.Variable()
    risk = dro.max_expectation(cp.maximum(*pieces(xi @ weights, threshold)), ambiguity)
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])


def worst_mean(losses, divergence, constraints):
    """The conjugate of the divergence around equally likely samples. Its constraints are appended."""
    count, radius = losses.size, RADII[divergence]
    level, price, each = cp.Variable(), cp.Variable(nonneg=True), cp.Variable(count)
    if divergence == "kl":
        constraints += [cp.ExpCone(losses - level, price * np.ones(count), each), cp.sum(each) / count <= price]
        return level + radius * price
    if divergence == "chi2":
        return level + np.sqrt((1 + radius) / count) * cp.norm(cp.pos(losses - level))
    return level + cp.sum(cp.pos(losses - level)) / count + radius * (cp.max(losses) - level)


def smooth_worst_mean(losses, divergence, scalar):
    """The same for kl and chi2, as a smooth function of one `scalar`, with its slopes in the losses and in that."""
    radius = RADII[divergence]
    if divergence == "kl":
        price = np.exp(scalar)
        chances = softmax(losses / price)
        value = price * (radius + logsumexp(losses / price) - np.log(losses.size))
        return value, chances, value - chances @ losses
    excess = np.maximum(losses - scalar, 0)
    spread = np.sqrt((1 + radius) * np.mean(excess**2))
    chances = (1 + radius) * excess / (losses.size * spread)
    return scalar + spread, chances, 1 - chances.sum()


class Reweighted(Model):
    """A portfolio on a factor model with heavy tails, or a logistic regression. No two samples are the same."""

    def __init__(self, divergence, samples, variables, logistic=False, seed=0):
        rng, self.divergence, self.logistic = np.random.default_rng(seed), divergence, logistic
        self.data = rng.standard_t(5, (samples, variables))
        self.data *= rng.uniform(0.005, 0.015, variables)
        for part in np.array_split(self.data, 20):
            part += 4e-4 + rng.standard_t(5, (len(part), 3)) @ np.random.default_rng(1).normal(
                3e-3, 2e-3, (3, variables)
            )
        if logistic:  # each row is a label times its features
            self.data *= 100
            margins = self.data @ rng.normal(size=variables) / np.sqrt(variables)
            self.data *= np.sign(margins + 0.5 * rng.logistic(size=samples))[:, None]

    def as_stated(self):
        xi = dro.RandomVariable(self.data)
        ball = dro.DivergenceSet(xi, self.data, RADII[self.divergence], divergence=self.divergence)
        if not self.logistic:
            return portfolio(ball)
        return cp.Problem(cp.Minimize(dro.max_expectation(cp.logistic(-(xi @ cp.Variable(xi.size))), ball)))

    def by_hand(self):
        count, size = self.data.shape
        weights, margins, losses = cp.Variable(size, nonneg=not self.logistic), cp.Variable(count), cp.Variable(count)
        constraints = [margins == self.data @ weights]
        if self.logistic:
            constraints.append(cp.logistic(-margins) <= losses)
        else:
            constraints += [cp.sum(weights) == 1, *(piece <= losses for piece in pieces(margins, cp.Variable()))]
        return cp.Problem(cp.Minimize(worst_mean(losses, self.divergence, constraints)), constraints)

    def lbfgs(self):
        """The optimal value of the logistic regression, by SciPy alone."""

        def objective(point):
            margins = self.data @ point[1:]
            value, chances, slope = smooth_worst_mean(np.logaddexp(0, -margins), self.divergence, point[0])
            return value, np.r_[slope, -(chances * expit(-margins)) @ self.data]

        start = np.zeros(1 + self.data.shape[1])
        return minimize(objective, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-9}).fun


@dataclass
class DelageYe(Model):
    """The paper's portfolio, on so many `points` of the samples' box or on all of it."""

    points: int | None
    dimension: int

    def __post_init__(self):
        case = Case(points=self.points, dimension=self.dimension, samples=5 * self.dimension)
        self.history = case.history()
        self.support = self.points and case.fill(np.empty((self.points, self.dimension)), self.history)

    def as_stated(self):
        box = dro.Box(self.history.min(0), self.history.max(0))
        xi = dro.RandomVariable(self.support if self.points else box)
        return portfolio(dro.MomentSet.delage_ye(xi, self.history, *GAMMAS))

    def by_hand(self):
        """In whitened coordinates z, each piece lies below ``level + tilt . z + z' form z`` on the support."""
        d, mean = self.dimension, self.history.mean(0)
        root = np.linalg.cholesky(np.cov(self.history.T, bias=True))
        weights, threshold, level, tilt = cp.Variable(d, nonneg=True), cp.Variable(), cp.Variable(), cp.Variable(d)
        form, constraints = (
            cp.Variable((d, d), PSD=bool(self.points), symmetric=not self.points),
            [cp.sum(weights) == 1],
        )
        if self.points:
            z = np.linalg.solve(root, (self.support - mean).T).T
            cover = level + z @ tilt + (z[:, :, None] * z[:, None]).reshape(len(z), -1) @ cp.vec(form, order="C")
            constraints.append(cp.maximum(*pieces(self.support @ weights, threshold)) <= cover)
        for factor, height in zip((-1, -6), pieces(mean @ weights, threshold), strict=True) if not self.points else ():
            above, below = cp.Variable(d, nonneg=True), cp.Variable(d, nonneg=True)
            room = (self.history.max(0) - mean) @ above + (mean - self.history.min(0)) @ below
            slope = cp.reshape(tilt - root.T @ (factor * weights - above + below), (d, 1), order="C") / 2
            corner = cp.reshape(level - height - room, (1, 1), order="C")
            constraints.append(cp.bmat([[form, slope], [slope.T, corner]]) >> 0)
        value = level + np.sqrt(GAMMAS[0]) * cp.norm(tilt) + GAMMAS[1] * cp.trace(form)
        return cp.Problem(cp.Minimize(value), constraints)
