"""The portfolio model, which many tests use."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.reference import RETURNS, Set

TOLERANCES = {"loose": (0.05, 0.0025), "tight": (0.001, 0.00005)}
BOX = dro.Box(RETURNS.min(0), RETURNS.max(0))


def uniform_support(size):
    return np.vstack([RETURNS, np.random.default_rng(0).uniform(RETURNS.min(0), RETURNS.max(0), (size - 50, 10))])


def portfolio(support=200, kind="ball", radius=0.01, samples=RETURNS, **ball):
    """`kind` joins "ball", "loose" and "tight" with "&". `support` is a size, or the support itself."""
    xi = dro.RandomVariable(uniform_support(support) if isinstance(support, int) else support)
    sets = [
        dro.WassersteinSet(xi, samples, radius, **ball)
        if name == "ball"
        else dro.MomentSet.from_samples(xi, samples, *TOLERANCES[name])
        for name in kind.split("&")
    ]
    ambiguity = sets[0] if len(sets) == 1 else sets[0] & sets[1]
    x, tau = cp.Variable(xi.size, nonneg=True), cp.Variable()
    risk = dro.max_expectation(cp.maximum(-(xi @ x) + tau, -6 * (xi @ x) - 4 * tau), ambiguity)
    problem = cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])
    return SimpleNamespace(problem=problem, risk=risk, x=x, tau=tau, xi=xi, ambiguity=ambiguity)


def portfolio_losses(model, points):
    gain = points @ model.x.value
    return np.maximum(-gain + model.tau.value, -6 * gain - 4 * model.tau.value)


def reference_set(size, kind):
    result = Set(uniform_support(size), RETURNS if "ball" in kind else None, 0.01)
    tolerances = TOLERANCES.get(kind.split("&")[-1])
    return result.near_moments_of(RETURNS, *tolerances) if tolerances else result


def rsome_samples():
    state, i = np.random.RandomState(1), np.arange(1, 11)
    common = 0.02 * state.normal(size=(30, 10))
    return np.maximum(common + 0.03 * i + 0.025 * i * state.normal(size=(30, 10)), -1)


def rsome_portfolio(support, radius=0.01):
    xi, x, t = dro.RandomVariable(support), cp.Variable(10, nonneg=True), cp.Variable()
    ball = dro.WassersteinSet(xi, rsome_samples(), radius, norm=1)
    risk = dro.max_expectation(cp.maximum(-(xi @ x) + 10 * t, -51 * (xi @ x) - 40 * t), ball)
    return cp.Problem(cp.Minimize(risk), [cp.sum(x) == 1])


def newsvendor(support, constraints, price=5):
    xi, order = dro.RandomVariable(support), cp.Variable()
    risk = dro.max_expectation(cp.maximum((1 - price) * order, order - price * xi), dro.MomentSet(xi, constraints(xi)))
    return SimpleNamespace(problem=cp.Problem(cp.Minimize(risk)), risk=risk, order=order)


def scarf(xi):
    return [dro.E(xi) == 100, dro.E(cp.square(xi - 100)) == 400]
