"""The models of `with_cvxdro.py` in RSOME."""

from importlib import import_module

import numpy as np
import rsome as rso
from rsome import E, dro, ro

INTERFACES = {"HiGHS": None, "ECOS": "eco_solver", "OR-Tools": "ort_solver", "CyLP": "clp_solver"}


def wasserstein(returns, radius, beta):
    days, assets = returns.shape
    model = dro.Model(days)
    xi, moved = model.rvar(assets), model.rvar(assets)
    ball = model.ambiguity()
    for day in range(days):
        ball[day].suppset(xi >= -1, abs(xi - returns[day]) <= moved)
    ball.exptset(E(moved).sum() <= radius)
    ball.probset(model.p == 1 / days)
    weights, threshold = model.dvar(assets), model.dvar()
    loss = -(xi @ weights)
    model.minsup(E(rso.maxof(loss + threshold, loss + threshold + (loss - threshold) * (1 / (1 - beta)))), ball)
    model.st(weights >= 0, weights.sum() == 1)
    return model


def newsvendor(demands, most, cost, price, budget, radius):
    """RSOME has no sum of maxima, so each sample's sales are affine in the demands and in how far each has moved.

    That loses nothing here. With one distance for all the items, the value would be much worse.
    """
    samples, items = demands.shape
    model = dro.Model(samples)
    xi, moved = model.rvar(items), model.rvar(items)
    ball = model.ambiguity()
    order, sold = model.dvar(items), model.dvar(items)
    for sample in range(samples):
        ball[sample].suppset(xi >= 0, xi <= most, abs(xi - demands[sample]) <= moved)
        sold.adapt(sample)
    ball.exptset(E(moved).sum() <= radius)
    ball.probset(model.p == 1 / samples)
    sold.adapt(xi)
    sold.adapt(moved)
    model.minsup(cost @ order - E(price @ sold), ball)
    model.st(sold <= order, sold <= xi, order >= 0, cost @ order <= budget)
    return model


def moments(mean, variance, most, cost, price, budget):
    """The sales are affine in the demands and their squared deviations, which loses nothing here."""
    model = dro.Model()
    xi, squares = model.rvar(len(mean)), model.rvar(len(mean))
    known = model.ambiguity()
    known.suppset(xi >= 0, xi <= most, rso.square(xi - mean) <= squares)
    known.exptset(E(xi) == mean, E(squares) <= variance)
    order, sold = model.dvar(len(mean)), model.dvar(len(mean))
    sold.adapt(xi)
    sold.adapt(squares)
    model.minsup(cost @ order - E(price @ sold), known)
    model.st(sold <= order, sold <= xi, order >= 0, cost @ order <= budget)
    return model


def kl(returns, radius):
    """The probabilities are the uncertain vector of a robust model, so no day needs a scenario."""
    days, assets = returns.shape
    model = ro.Model()
    chances, weights = model.rvar(days), model.dvar(assets)
    model.minmax(-(chances @ (returns @ weights)), chances >= 0, chances.sum() == 1, chances.kldiv(1 / days, radius))
    model.st(weights >= 0, weights.sum() == 1)
    return model


def order_inf(returns, radius, beta):
    """A robust constraint for each day, which is much quicker than a scenario for each day."""
    days, assets = returns.shape
    model = ro.Model()
    move, weights, threshold, excess = model.rvar(assets), model.dvar(assets), model.dvar(), model.dvar(days)
    model.minmax(threshold + excess.sum() * (1 / (days * (1 - beta))), rso.norm(move) <= radius)
    model.st(excess >= -(returns @ weights) - move @ weights - threshold, excess >= 0)
    model.st(weights >= 0, weights.sum() == 1)
    return model


def production(low, high, costs, capacity, start, floor, ceiling):
    model = ro.Model()
    xi, made = model.rvar(len(low)), model.ldr(costs.shape)
    for period in range(1, len(low)):
        made[:, period].adapt(xi[:period])
    stock = start + np.tri(len(low)) @ (made.sum(axis=0) - xi)
    model.minmax((costs * made).sum(), xi >= low, xi <= high)
    model.st(made >= 0, made <= capacity, stock >= floor, stock <= ceiling)
    return model


def two_stage(demands, most, distances, stock_cost, rush_cost, radius):
    """Each sample's second stage is affine in the demands and in how far each has moved, which gives a bound."""
    samples, sites = demands.shape
    model = dro.Model(samples)
    xi, moved = model.rvar(sites), model.rvar(sites)
    ball = model.ambiguity()
    for sample in range(samples):
        ball[sample].suppset(xi >= 0, xi <= most, abs(xi - demands[sample]) <= moved)
    ball.exptset(E(moved).sum() <= radius)
    ball.probset(model.p == 1 / samples)
    stock, shipped, rush = model.dvar(sites), model.dvar((sites, sites)), model.dvar(sites)
    for seen in (xi, moved, *range(samples)):
        shipped.adapt(seen)
        rush.adapt(seen)
    model.minsup(stock_cost * stock.sum() + E((distances * shipped).sum() + rush_cost * rush.sum()), ball)
    model.st(stock + shipped.sum(axis=0) - shipped.sum(axis=1) + rush >= xi)
    model.st(stock >= 0, stock <= most, shipped >= 0, rush >= 0)
    return model


def knapsack(worth, cost, overrun, budget, gamma):
    model = ro.Model()
    xi, chosen = model.rvar(len(cost)), model.dvar(len(cost), vtype="B")
    model.min(-worth @ chosen)
    model.st(((cost + overrun * xi) @ chosen <= budget).forall(xi >= 0, xi <= 1, xi.sum() <= gamma))
    return model


def solve(model, solver):
    interface = INTERFACES[solver] and import_module(f"rsome.{INTERFACES[solver]}")
    model.solve(interface, display=False)  # the display sleeps for 0.2 s
    return ("optimal", model.get()) if model.optimal() else ("failed", None)
