"""Three generators and two wind farms serve 300 MW. Each generator holds a reserve, and covers a share of the wind's
forecast error. The reserves must suffice in 95% of hours, and there are 20 past errors to go by.

The errors are simulated. The adversary moves them, within a Wasserstein ball.
"""

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

CAPACITY, ENERGY_PRICE, RESERVE_PRICE = np.array([[120, 110, 100], [20, 30, 45], [4, 6, 12]])
LOAD, WIND = 300, np.array([50, 40])  # the forecast of each farm, which is half of its capacity
RADII = [0, 0.2, 0.5]


def simulate(rng, hours):
    return np.clip(4 * rng.standard_t(5, (hours, 1)) + 3 * rng.normal(size=(hours, 2)), -WIND, WIND)


def solve(history, radius):
    error = dro.RandomVariable(dro.Box(-WIND, WIND))
    ball = dro.WassersteinSet(error, history, radius, norm=1)
    output, reserve, share = (cp.Variable(3, nonneg=True) for _ in range(3))
    excess = cp.max(cp.abs(share * cp.sum(error)) - reserve)
    constraints = [
        cp.sum(output) + WIND.sum() == LOAD,
        cp.sum(share) == 1,
        reserve <= output,
        output + reserve <= CAPACITY,
        dro.max_cvar(excess, ball, beta=0.95) <= 0,  # a safe form of the joint chance constraint
    ]
    problem = cp.Problem(cp.Minimize(ENERGY_PRICE @ output + RESERVE_PRICE @ reserve), constraints)
    problem.solve(method="dro")
    return problem, reserve.value, share.value


def judge(problem, reserve, share, errors):
    short = np.outer(abs(errors.sum(1)), share) > reserve + 1e-3
    return problem.value, 100 * short.any(1).mean()


def main(picture):
    rng = np.random.default_rng(0)
    future, histories = simulate(rng, 10_000), [simulate(rng, 20) for _ in range(8)]
    scores = [[judge(*solve(history, radius), future) for radius in RADII] for history in histories]
    report.sweep(picture, "Radius (MW)", RADII, ["Cost", "Hours short of reserve (%)"], scores, [0, 1])


if __name__ == "__main__":
    main(report.PICTURES / "energy.png")
