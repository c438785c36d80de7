"""A factory plans six months. Each month's output may react to the demand of the earlier ones. It must stay within
capacity, and the stock must never run out.

Demand is simulated. The robust plan holds on a region around the forecast, where the monthly surprises share a budget.
The sample-average plan holds for the 20 past seasons.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

FORECAST, SWING = np.array([80, 90, 120, 140, 120, 90]), 30
UNIT_COST, HOLDING_COST, CAPACITY = np.array([1.0, 1.1, 1.35, 1.5, 1.3, 1.05]), 0.2, 140
BUDGETS = [None, 1, 2]


def simulate(rng, seasons):
    """Surprises between -1 and 1. Demand is FORECAST + SWING * surprise."""
    return rng.triangular(-1, 0, 1, (seasons, 6))


def solve(history, budget):
    z = cp.Variable(6)
    support = history if budget is None else dro.Region(z, [cp.abs(z) <= 1, cp.norm1(z) <= budget])
    surprise = dro.RandomVariable(support)
    known = dro.MomentSet(surprise, [dro.E(surprise) == history.mean(0)])
    made = dro.decision_rule(surprise, 6, sees=np.tri(6, k=-1))  # each month sees the earlier ones
    stock = cp.cumsum(made - FORECAST - SWING * surprise)
    cost = dro.max_expectation(UNIT_COST @ made + HOLDING_COST * cp.sum(stock), known)
    limits = [dro.for_all(limit) for limit in (made >= 0, made <= CAPACITY, stock >= 0)]
    nervousness = cp.sum_squares(made.slopes / SWING)  # among plans of much the same cost, take the steadiest
    problem = cp.Problem(cp.Minimize(cost + nervousness), limits)
    problem.solve(method="dro")
    return problem, made


def judge(made, surprises):
    output = np.clip(made.decide(surprises), 0, CAPACITY)  # outside its support, a rule may ask for the impossible
    stock = np.cumsum(output - FORECAST - SWING * surprises, axis=1)
    costs = output @ UNIT_COST + HOLDING_COST * np.maximum(stock, 0).sum(1)
    return costs.mean(), 100 * np.mean(stock.min(1) < -1e-3)


def main(picture):
    rng = np.random.default_rng(0)
    future, histories = simulate(rng, 10_000), [simulate(rng, 20) for _ in range(2)]
    scores = [[judge(solve(history, budget)[1], future) for budget in BUDGETS] for history in histories]
    report.sweep(picture, "Budget", BUDGETS, ["Mean cost", "Seasons with a stock-out (%)"], scores, [0, 1])


if __name__ == "__main__":
    main(report.PICTURES / "production.png")
