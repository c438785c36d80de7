"""Small versions of our side of the comparison with RSOME and skfolio, against programs in CVXPY alone."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.peers import report, with_cvxdro
from benchmarks.peers.cases import CASES


def least(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)


def best_portfolio(returns, risk):
    weights = cp.Variable(returns.shape[1], nonneg=True)
    return least(risk(weights), [cp.sum(weights) == 1])


def worst_in_ball(cost_at, demands, most, radius):
    """In the 1-norm, a convex cost is worst where each coordinate of a sample stays or goes to a bound."""
    price, levels = cp.Variable(nonneg=True), []
    for sample in demands:
        points = np.array(list(product(*np.c_[0 * sample, sample, most])))
        levels.append(cp.max(cost_at(points) - price * cdist([sample], points, "cityblock")[0]))
    return radius * price + sum(levels) / len(levels)


def wasserstein(returns, radius, beta):
    """The radius is too small for the bound of -1 to matter, so the ball adds a Lipschitz constant."""
    slope = 1 + 1 / (1 - beta)
    return best_portfolio(
        returns, lambda x: cvar(-returns @ x, beta) - returns.mean(0) @ x + radius * slope * cp.max(x)
    )


def cvar(losses, beta):
    threshold = cp.Variable()
    return threshold + cp.mean(cp.pos(losses - threshold)) / (1 - beta)


def newsvendor(demands, most, cost, price, budget, radius):
    order = cp.Variable(len(cost), nonneg=True)
    loss = worst_in_ball(
        lambda points: -cp.minimum(cp.vstack([order] * len(points)), points) @ price, demands, most, radius
    )
    return least(cost @ order + loss, [cost @ order <= budget])


def moments(mean, variance, most, cost, price, budget):
    """Scarf's bound on each item's sales. It is exact if its two points lie in the support."""
    order = cp.Variable(len(cost), nonneg=True)
    reach = cp.norm(cp.vstack([np.sqrt(variance), order - mean]), axis=0)
    value = least(cost @ order - price @ (order + mean - reach) / 2, [cost @ order <= budget])
    assert np.all((reach.value <= order.value) & (order.value + reach.value <= most))
    return value


def kl(returns, radius):
    """By the minimax theorem, the best asset under the worst probabilities."""
    chances = cp.Variable(len(returns))
    near = cp.sum(cp.rel_entr(chances, 1 / len(returns))) <= radius
    return -least(cp.max(chances @ returns), [near, cp.sum(chances) == 1])


def delage_ye(returns, gamma1, gamma2, beta):
    """Shift the loss's mean by m deviations, which leaves gamma2 - m^2 for its variance, and apply Cantelli's bound."""
    shift = np.sqrt(min(gamma1, gamma2 * (1 - beta)))
    deviations = shift + np.sqrt(beta / (1 - beta) * (gamma2 - shift**2))
    root = np.linalg.cholesky(np.cov(returns.T, bias=True))
    return best_portfolio(returns, lambda x: deviations * cp.norm(root.T @ x) - returns.mean(0) @ x)


def order_inf(returns, radius, beta):
    return best_portfolio(returns, lambda x: cvar(-returns @ x, beta) + radius * cp.norm(x))


def production(low, high, costs, capacity, start, floor, ceiling):
    """Everything is affine in the demand, so the box's corners are enough."""
    corners = np.array(list(product(*np.c_[low, high])))
    periods, inputs = len(low), np.c_[np.ones(len(corners)), corners / 1000]
    made = [inputs @ cp.multiply(np.tri(periods, periods + 1).T, cp.Variable((periods + 1, periods))) for _ in costs]
    stock = start + cp.cumsum(sum(made) - corners, axis=1)
    constraints = [stock >= floor, stock <= ceiling, cp.vstack(made) >= 0, cp.vstack(made) <= capacity]
    return least(cp.max(sum(output @ cost for output, cost in zip(made, costs, strict=True))), constraints)


def two_stage(demands, most, distances, stock_cost, rush_cost, radius):
    """The extensive form for two sites. A positive shipment goes from the second to the first."""
    stock = cp.Variable(2, bounds=[0, most])

    def cost_at(points):
        shipped = cp.Variable(len(points))
        rush = cp.pos(points[:, 0] - stock[0] - shipped) + cp.pos(points[:, 1] - stock[1] + shipped)
        return distances[0, 1] * cp.abs(shipped) + rush_cost * rush

    return least(stock_cost * cp.sum(stock) + worst_in_ball(cost_at, demands, np.full(2, most), radius), [])


def knapsack(worth, cost, overrun, budget, gamma):
    """Try every choice. Its largest overruns occur."""
    choices = np.array(list(product((0, 1), repeat=len(cost))))
    extra = -np.sort(-choices * overrun) @ np.clip(gamma - np.arange(len(cost)), 0, 1)
    return -(choices @ worth)[choices @ cost + extra <= budget].max()


@pytest.mark.parametrize("name", CASES)
def test_our_model_has_the_right_value(name):
    data = CASES[name].data(**CASES[name].small)
    status, value, *_ = with_cvxdro.solve(getattr(with_cvxdro, name)(**data), "dro")
    assert status == cp.OPTIMAL
    assert value == pytest.approx(globals()[name](**data), rel=1e-5)


def test_every_model_of_a_peer_has_a_solver_and_a_length():
    assert set(report.model_lines("cvxdro")) == set(CASES)
    assert report.model_lines("skfolio") == {"wasserstein": 1, "kl": 1}
    for peer, solvers in report.SOLVERS.items():
        assert all(CASES[name].cone in solvers for name in report.model_lines(peer))


@pytest.mark.parametrize(
    ("theirs", "expected"),
    [
        ({"solved": True, "value": -100.00001}, ""),
        ({"solved": True, "value": -99}, "worse by 1e-02"),
        ({"solved": True, "value": -101}, "better by 1e-02"),
        ({"solved": False}, ""),
    ],
)
def test_the_table_says_whose_value_is_better(theirs, expected):
    assert report.peers_value({"solved": True, "value": -100}, theirs) == expected
