"""A drone holds its position for eight steps in gusty wind. Its thrust is a linear feedback on the gusts so far.
It trades its largest drift against the size of the feedback, from ten recorded flights.

The gusts are simulated. The adversary may move every flight's gusts by the radius: a Wasserstein ball of order inf.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

STEPS, EFFORT = 8, 0.1
RADII = [0, 0.3, 1, 3]


def simulate(rng, flights):
    steps = np.arange(STEPS)
    return rng.multivariate_normal(np.zeros(STEPS), 0.6 ** abs(steps - steps[:, None]), flights, method="cholesky")


def solve(history, radius):
    gust = dro.RandomVariable(dro.Box(-np.inf, np.full(STEPS, np.inf)))
    ball = dro.WassersteinSet(gust, history, radius, order=np.inf)
    thrust = dro.decision_rule(gust, STEPS, sees=np.tri(STEPS, k=-1))  # each step sees the earlier gusts
    position = cp.cumsum(cp.cumsum(thrust + gust))
    drift = dro.max_expectation(cp.norm_inf(position), ball)
    effort = cp.sum_squares(thrust.offset) + cp.sum_squares(thrust.slopes)
    problem = cp.Problem(cp.Minimize(drift + EFFORT * effort))
    problem.solve(method="dro")
    return problem, thrust


def judge(thrust, gusts):
    thrusts = thrust.decide(gusts)
    positions = (thrusts + gusts).cumsum(1).cumsum(1)
    return abs(positions).max(1).mean(), np.sqrt(np.mean(thrusts**2))


def main(picture):
    rng = np.random.default_rng(0)
    future, histories = simulate(rng, 10_000), [simulate(rng, 10) for _ in range(5)]
    scores = [[judge(solve(history, radius)[1], future) for radius in RADII] for history in histories]
    report.sweep(picture, "Radius", RADII, ["Mean largest drift", "Root mean square thrust"], scores, [2, 2])


if __name__ == "__main__":
    main(report.PICTURES / "control.png")
