"""How out-of-sample cost moves with the radius, on the market of Mohajerin Esfahani and Kuhn (2018, section 7.2).

python examples/gaussian_market.py [picture.png] [repetitions]
"""

import sys

import cvxpy as cp
import numpy as np
from scipy.stats import norm

import cvxdro as dro

asset = np.arange(1, 11)
MEAN, COVARIANCE = 0.03 * asset, 0.02**2 + np.diag((0.025 * asset) ** 2)
RADII = np.r_[0, np.geomspace(1e-3, 1, 10)]


def true_cost(x):
    """The mean loss plus ten times the CVaR of the worst 20%, which for a Gaussian has a closed form."""
    return -11 * MEAN @ x + 10 * norm.pdf(norm.ppf(0.8)) / 0.2 * np.sqrt(x @ COVARIANCE @ x)


def costs(samples):
    """The true cost of the robust portfolio at each radius."""
    xi = dro.RandomVariable(dro.Box(-np.inf, np.full(10, np.inf)))
    x, radius = cp.Variable(10, nonneg=True), cp.Parameter(nonneg=True)
    ball = dro.WassersteinSet(xi, samples, radius, norm=1)
    risk = dro.max_expectation(-(xi @ x) + 10 * dro.cvar_term(-(xi @ x), 0.8), ball)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    for radius.value in RADII:
        problem.solve(solver=cp.CLARABEL)
        yield true_cost(x.value)


def main(picture=None, repetitions=50):
    rng, tables = np.random.default_rng(0), {}
    for count in (30, 300):
        tables[count] = np.array(
            [list(costs(rng.multivariate_normal(MEAN, COVARIANCE, count))) for _ in range(int(repetitions))]
        )
        mean = tables[count].mean(0)
        best = f"{mean.min():.3f} at radius {RADII[mean.argmin()]:.2g}"
        print(f"{count} samples: the mean cost is {mean[0]:.3f} at radius 0, and least, {best}")
    if picture:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
        for count, table in tables.items():
            ax.plot(RADII, table.mean(0), marker="o", label=f"{count} samples")
            ax.fill_between(RADII, *np.quantile(table, [0.2, 0.8], axis=0), alpha=0.2)
        ax.set_xscale("symlog", linthresh=1e-3, linscale=0.5)
        ax.set(xlabel="radius", ylabel="out-of-sample cost", xlim=(-2e-4, 1.2))
        ax.legend(title="mean, and 20% to 80%")
        ax.figure.savefig(picture, dpi=110)
    return tables


if __name__ == "__main__":
    main(*sys.argv[1:])
