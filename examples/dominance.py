"""(4.6): the best worst-case return among portfolios that robustly dominate equal weights.

Second-order dominance asks that at each target, the expected shortfall is no more than the benchmark's, under
every distribution in the set. A small allowance leaves room for portfolios besides the benchmark itself.
"""

import cvxpy as cp
import numpy as np
from market import RETURNS, STOCKS, support_for

import cvxdro as dro

returns, targets, allowance = RETURNS[-50:], np.linspace(-0.01, 0.01, 5), 1e-4

xi = dro.RandomVariable(support_for(returns, 2_000))
ball = dro.WassersteinSet(xi, returns, radius=0.001)
x = cp.Variable(10, nonneg=True)
excess_shortfall = dro.max_expectation(cp.pos(targets - xi @ x) - cp.pos(targets - cp.mean(xi)), ball)
problem = cp.Problem(cp.Maximize(dro.min_expectation(xi @ x, ball)), [excess_shortfall <= allowance, cp.sum(x) == 1])
problem.solve(method="spdhg")

print(f"{problem.status}: a mean daily return of at least {problem.value:.3%}")
print("weights:", ", ".join(f"{s} {w:.1%}" for s, w in zip(STOCKS, x.value, strict=True)))
