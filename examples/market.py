"""The shipped prices, and the paper's portfolio model. The other examples build on these."""

from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxdro as dro

_TABLE = np.loadtxt(Path(__file__).parent / "data/prices.csv", delimiter=",", dtype=str)  # see data/README.md
_PRICES = _TABLE[1:, 1:].astype(float)

STOCKS, DATES, RETURNS = _TABLE[0, 1:], _TABLE[2:, 0], _PRICES[1:] / _PRICES[:-1] - 1
LOOSE, TIGHT = ((0.05, 0.0025), (0.001, 0.00005))  # tolerances on the mean and the covariance; the paper's are loose


def support_for(returns, size):
    """The returns themselves, then uniform points of their bounding box: `size` in all, or the box for None."""
    box = dro.Box(returns.min(0), returns.max(0))
    return box if size is None else box.sample(size - len(returns), "uniform", include=returns)


def portfolio(returns, support, kind, tolerances=TIGHT, radius=0.01):
    """(5.19): minimise the worst mean loss plus the CVaR of the worst 20% of days."""
    xi = dro.RandomVariable(support)
    ball = dro.WassersteinSet(xi, returns, radius)
    moments = dro.MomentSet.from_samples(xi, returns, *tolerances)
    x = cp.Variable(returns.shape[1], nonneg=True)
    loss = -(xi @ x)
    ambiguity = {"moments": moments, "ball": ball, "mixed": ball & moments}[kind]
    risk = dro.max_expectation(loss + dro.cvar_term(loss, 0.8), ambiguity)
    return cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1]), x
