"""Scarf's newsvendor: order against every demand with a known mean and standard deviation."""

import cvxpy as cp

import cvxdro as dro

cost, price, mean, deviation = 1.0, 4.0, 100.0, 20.0

demand = dro.RandomVariable(dro.Box(0, 500))
known = dro.MomentSet(demand, [dro.E(demand) == mean, dro.E(cp.square(demand - mean)) == deviation**2])
order = cp.Variable(nonneg=True)
profit = dro.min_expectation(price * cp.minimum(order, demand) - cost * order, known)
problem = cp.Problem(cp.Maximize(profit))
problem.solve(method="spdhg")

closed_form = (price - cost) * mean - deviation * (cost * (price - cost)) ** 0.5
print(f"order {order.value:.1f} for a profit of at least {problem.value:.4f}; Scarf's formula gives {closed_form:.4f}")
print(profit.distribution)
