"""A bakery fills an oven of 400 pieces with six products, from 15 days of demand. What is not sold is thrown away.

Demand is simulated. The adversary reweights the days, within a chi-squared ball.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

PRICES = np.array([1.6, 1.8, 2.0, 2.4, 2.8, 3.2])  # each piece costs 1
RADII = [0, 0.1, 0.3, 1]


def simulate(rng, days):
    return 70 * np.exp(0.3 * rng.normal(size=(days, 1)) + 0.3 * rng.normal(size=(days, 6)))


def solve(history, radius):
    demand = dro.RandomVariable(history)
    ball = dro.DivergenceSet(demand, history, radius, divergence="chi2")
    baked = cp.Variable(6, nonneg=True)
    profit = PRICES @ cp.minimum(baked, demand) - cp.sum(baked)
    problem = cp.Problem(cp.Maximize(dro.min_expectation(profit, ball)), [cp.sum(baked) <= 400])
    problem.solve(method="dro")
    return problem, baked.value


def judge(baked, demand):
    profits = np.minimum(baked, demand) @ PRICES - baked.sum()
    return profits.mean(), -report.worst_tenth(-profits)


def main(picture):
    rng = np.random.default_rng(0)
    future, histories = simulate(rng, 10_000), [simulate(rng, 15) for _ in range(5)]
    scores = [[judge(solve(history, radius)[1], future) for radius in RADII] for history in histories]
    report.sweep(picture, "Radius", RADII, ["Mean profit", "Profit on the worst 10% of days"], scores, [1, 1])


if __name__ == "__main__":
    main(report.PICTURES / "inventory.png")
