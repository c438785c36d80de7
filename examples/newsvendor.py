"""Thirty products and a service level: in 90% of weeks, at most 200 units of demand may go unmet."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
history = 100 * np.exp(0.1 * rng.normal(size=(40, 1)) + 0.15 * rng.normal(size=(40, 30)))
prices = rng.uniform(1.5, 3.0, 30)  # each unit costs 1

demand = dro.RandomVariable(dro.Box(history.min(0), history.max(0)).sample(2_000, include=history))
ball = dro.WassersteinSet(demand, history, radius=10)
order = cp.Variable(30, nonneg=True)
profit = dro.min_expectation(prices @ cp.minimum(order, demand) - cp.sum(order), ball)  # 2**30 pieces
unmet = cp.sum(cp.pos(demand - order))
service = dro.max_cvar(unmet - 200, ball, 0.9) <= 0  # a safe form of the chance constraint
problem = cp.Problem(cp.Maximize(profit), [service])
problem.solve(method="spdhg")

print(f"{problem.status}: order {order.value.sum():.0f} units for a profit of at least {problem.value:.1f}")
print(f"allowing one more unmet unit would add {service.dual_value:.2f}")
