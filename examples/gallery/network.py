"""Four shops along a road are stocked before demand is known. Afterwards they may ship to each other, and pay for any
demand that is still unmet. There are ten past weeks to go by.

Demand is simulated. The adversary moves it to 100 other scenarios, within a Wasserstein ball of order 2.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

SHOPS = np.array([0.0, 1.0, 2.5, 4.5])  # where they are
FREIGHT = 0.3 * np.sqrt(abs(SHOPS - SHOPS[:, None]))
STOCK_COST, SHORTAGE_COST = np.array([1.0, 1.1, 1.05, 1.15]), 6
RADII = [0, 10, 20]


def simulate(rng, weeks):
    return np.minimum(30 * np.exp(0.3 * rng.normal(size=(weeks, 1)) + 0.4 * rng.normal(size=(weeks, 4))), 100)


def solve(history, radius):
    demand = dro.RandomVariable(dro.Box(0, np.full(4, 100)).sample(100, include=history))
    ball = dro.WassersteinSet(demand, history, radius, order=2)
    stock = cp.Variable(4, nonneg=True)
    shipped, unmet = cp.Variable((4, 4), nonneg=True), cp.Variable(4, nonneg=True)
    bill = cp.sum(cp.multiply(FREIGHT, shipped)) + SHORTAGE_COST * cp.sum(unmet)
    balance = stock + cp.sum(shipped, axis=0) - cp.sum(shipped, axis=1) + unmet >= demand
    later = dro.recourse(cp.Problem(cp.Minimize(bill), [balance]), [shipped, unmet])
    problem = cp.Problem(cp.Minimize(STOCK_COST @ stock + dro.max_expectation(later, ball)))
    problem.solve(method="dro")
    return problem, stock.value, later


def judge(stock, later, demand):
    costs = STOCK_COST @ stock + later.decide(demand).costs
    return costs.mean(), report.worst_tenth(costs)


def main(picture):
    rng = np.random.default_rng(0)
    future, histories = simulate(rng, 500), [simulate(rng, 10) for _ in range(3)]
    scores = [[judge(*solve(history, radius)[1:], future) for radius in RADII] for history in histories]
    report.sweep(picture, "Radius", RADII, ["Mean cost", "Cost in the worst 10% of weeks"], scores, [1, 1])


if __name__ == "__main__":
    main(report.PICTURES / "network.png")
