"""A clinic books eight patients into 160 minutes, from the lengths of their kinds of visit on 20 past days.
A minute of overtime costs as much as three minutes of one patient's waiting.

The visits are simulated. The adversary reweights the days, within a Kullback-Leibler ball.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

PATIENTS, MINUTES, OVERTIME = 8, 160, 3
RADII = [0, 0.1, 0.5]


def simulate(rng, days):
    return rng.lognormal(np.log(16), 0.4, (days, PATIENTS))


def solve(history, radius):
    visit = dro.RandomVariable(history)
    ball = dro.DivergenceSet(visit, history, radius, divergence="kl")
    slot = cp.Variable(PATIENTS, nonneg=True)
    delay, cost = 0, 0
    for k in range(PATIENTS):
        cost += delay  # patient k waits
        delay = cp.pos(delay + visit[k] - slot[k])
    problem = cp.Problem(cp.Minimize(dro.max_expectation(cost + OVERTIME * delay, ball)), [cp.sum(slot) == MINUTES])
    problem.solve(method="dro")
    return problem, slot.value


def judge(slot, visits):
    delay, costs = 0, 0
    for k in range(PATIENTS):
        costs += delay
        delay = np.maximum(delay + visits[:, k] - slot[k], 0)
    costs += OVERTIME * delay
    return costs.mean(), report.worst_tenth(costs)


def main(picture):
    rng = np.random.default_rng(0)
    future, histories = simulate(rng, 10_000), [simulate(rng, 20) for _ in range(5)]
    scores = [[judge(solve(history, radius)[1], future) for radius in RADII] for history in histories]
    report.sweep(picture, "Radius", RADII, ["Mean cost", "Cost on the worst 10% of days"], scores, [1, 1])


if __name__ == "__main__":
    main(report.PICTURES / "scheduling.png")
