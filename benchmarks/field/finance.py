"""Portfolios and bets."""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxdro as dro
from benchmarks.field.model import Model, at_least, average, unbounded

PRICES = Path(__file__).parent / "data/sp500_prices.csv.gz"


def stock_returns(days):
    prices = np.loadtxt(PRICES, delimiter=",", skiprows=1, usecols=range(1, 21))
    return (prices[1:] / prices[:-1] - 1)[-days:]


@dataclass
class MeanCvar(Model):
    """A long-only portfolio. By hand the floor on returns is left out, as these radii are too small to reach it."""

    returns: np.ndarray
    radius: float
    beta: float
    norm: int
    floor: float
    largest_weight: float

    def as_stated(self):
        assets = self.returns.shape[1]
        xi, weights = at_least(self.floor, assets), cp.Variable(assets, nonneg=True)
        ball = dro.WassersteinSet(xi, self.returns, self.radius, norm=self.norm)
        loss = -(xi @ weights) + dro.cvar_term(-(xi @ weights), self.beta)
        return self._invest(weights, dro.max_expectation(loss, ball))

    def by_hand(self):
        weights, threshold = cp.Variable(self.returns.shape[1], nonneg=True), cp.Variable()
        tail = 1 / (1 - self.beta)
        excess = average(cp.pos(-self.returns @ weights - threshold))
        premium = (1 + tail) * self.radius * cp.norm(weights, {1: "inf", 2: 2}[self.norm])
        return self._invest(weights, -self.returns.mean(0) @ weights + threshold + tail * excess + premium)

    def _invest(self, weights, risk):
        return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1, weights <= self.largest_weight])


def history(days=8312, radius=0.002):
    """Every trading day of 33 years."""
    return MeanCvar(stock_returns(days), radius, beta=0.95, norm=1, floor=-1, largest_weight=1.0)


def factor_market(assets, samples, beta, norm, floor, seed=0):
    """Three factors, with heavy tails."""
    rng = np.random.default_rng(seed)
    factors, loadings = rng.standard_t(3, (samples, 3)), rng.normal(0.003, 0.002, (3, assets))
    noise = rng.standard_t(3, (samples, assets)) * rng.uniform(0.005, 0.015, assets)
    return MeanCvar(4e-4 + factors @ loadings + noise, 1e-3, beta, norm, floor, largest_weight=2.5 / assets + 0.04)


class Variance(Model):
    """The least worst-case variance, in squared percent. An order-2 ball adds to the standard deviation."""

    def __init__(self, assets=20, days=120, radius=2e-3):
        self.returns, self.radius = stock_returns(days)[:, :assets], radius

    def as_stated(self):
        assets = self.returns.shape[1]
        xi, weights, centre = unbounded(assets), cp.Variable(assets, nonneg=True), cp.Variable()
        ball = dro.WassersteinSet(xi, self.returns, self.radius, order=2)
        variance = dro.max_expectation(cp.square(xi @ weights - centre), ball)
        return cp.Problem(cp.Minimize(1e4 * variance), [cp.sum(weights) == 1])

    def by_hand(self):
        days, assets = self.returns.shape
        weights, centred = cp.Variable(assets, nonneg=True), self.returns - self.returns.mean(0)
        deviation = cp.norm(centred @ weights) / np.sqrt(days) + self.radius * cp.norm(weights)
        return cp.Problem(cp.Minimize(cp.square(100 * deviation)), [cp.sum(weights) == 1])


class Kelly(Model):
    """Bets on a race for the best worst-case growth. Any two outcomes are at distance 2."""

    RADIUS, RACES = 0.02, 2000

    def __init__(self, runners=40, seed=0):
        rng = np.random.default_rng(seed)
        chances = rng.dirichlet(np.full(runners, 3))
        self.odds = rng.uniform(0.8, 1.25, runners) / chances
        self.wins = rng.multinomial(self.RACES, chances)

    def as_stated(self):
        winners = np.eye(len(self.odds))
        xi, bets, cash = dro.RandomVariable(winners), cp.Variable(len(winners), nonneg=True), cp.Variable(nonneg=True)
        ball = dro.WassersteinSet(xi, winners, self.RADIUS, norm=1, weights=self.wins)
        growth = dro.min_expectation(cp.log(cash + xi @ cp.multiply(self.odds, bets)), ball)
        return cp.Problem(cp.Maximize(growth), [cash + cp.sum(bets) == 1])

    def by_hand(self):
        bets, cash = cp.Variable(len(self.odds), nonneg=True), cp.Variable(nonneg=True)
        price, levels = cp.Variable(nonneg=True), cp.Variable(len(self.odds))
        losses = -cp.log(cash + cp.multiply(self.odds, bets))
        constraints = [cash + cp.sum(bets) == 1, losses <= levels, cp.max(losses) - 2 * price <= levels]
        return cp.Problem(cp.Maximize(-self.RADIUS * price - self.wins / self.RACES @ levels), constraints)
