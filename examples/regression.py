"""Robust Huber regression, for a model that will meet noisier inputs than it was trained on."""

import cvxpy as cp
import numpy as np

import cvxdro as dro

rng = np.random.default_rng(0)
truth = np.array([2.0, -1.0, 0.5, 0.0, 0.0])


def draw(count, input_noise):
    inputs = rng.normal(size=(count, 5))
    return np.c_[inputs + input_noise * rng.normal(size=inputs.shape), inputs @ truth + 0.5 * rng.normal(size=count)]


train, test = draw(40, 0.0), draw(10_000, 0.7)

row = dro.RandomVariable(dro.Box(train.min(0), train.max(0)).sample(5_000, include=train))
radius, weights = cp.Parameter(nonneg=True), cp.Variable(5)
risk = dro.max_expectation(cp.huber(row[:5] @ weights - row[5]), dro.WassersteinSet(row, train, radius))
problem = cp.Problem(cp.Minimize(risk))

errors = {}
for radius.value in (0.0, 0.3, 1.0):
    problem.solve(method="spdhg", warm_start=True)
    errors[float(radius.value)] = error = np.mean((test[:, :5] @ weights.value - test[:, 5]) ** 2)
    print(f"radius {radius.value}: weights {weights.value.round(2)}, squared error on noisy inputs {error:.3f}")
