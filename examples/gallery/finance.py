"""A portfolio of ten stocks with the least CVaR, when only the mean and the covariance are trusted, and only roughly.

The prices are real; see ../data/README.md. Every 10 days, the weights are fitted to the last 50.
"""

from pathlib import Path

import cvxpy as cp
import numpy as np
import report

import cvxdro as dro

PRICES = np.loadtxt(Path(__file__).parents[1] / "data/prices.csv", delimiter=",", skiprows=1, usecols=range(1, 11))
RETURNS = 100 * (PRICES[1:] / PRICES[:-1] - 1)  # in percent


def solve(history, robust):
    returns = dro.RandomVariable(dro.Box(-np.inf, np.full(10, np.inf)))
    if robust:
        ambiguity = dro.MomentSet.delage_ye(returns, history, gamma1=0.1, gamma2=1.5)
    else:
        ambiguity = dro.WassersteinSet(returns, history, radius=0)
    weights = cp.Variable(10, nonneg=True)
    risk = dro.max_cvar(-(returns @ weights), ambiguity, beta=0.9)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])
    problem.solve(method="dro")
    return problem, weights.value


def main(picture):
    names, rows = ["sample average", "Delage-Ye"], []
    growth, tail = report.panels()
    for robust, color in [(False, report.PLAIN), (True, report.ROBUST)]:
        fits = {day: solve(RETURNS[day - 50 : day], robust) for day in range(50, 150, 10)}
        gains = np.concatenate([RETURNS[day : day + 10] @ weights for day, (_, weights) in fits.items()])
        promised = np.mean([problem.value for problem, _ in fits.values()])
        rows.append([promised, report.worst_tenth(-gains), gains.mean()])
        growth.plot(np.cumprod(1 + gains / 100), color=color, label=names[robust])
        tail.plot(range(1, 16), np.sort(-gains)[:-16:-1], "o-", color=color)
    report.table(["Set", "Promised CVaR (%)", "Realised CVaR (%)", "Mean return (%)"], names, rows, [2, 2, 3])
    growth.set(title="Wealth", xlabel="Trading day")
    growth.legend()
    tail.set(title="The largest daily losses (%)", xlabel="Rank")
    report.save(picture)


if __name__ == "__main__":
    main(report.PICTURES / "finance.png")
