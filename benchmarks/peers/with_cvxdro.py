"""The models in cvxdro. Each stands alone, because its lines are counted, and returns its problem."""

import cvxpy as cp
import numpy as np

import cvxdro as dro


def wasserstein(returns, radius, beta):
    """The mean loss plus its CVaR, for returns above -1."""
    xi = dro.RandomVariable(dro.Box(-1, np.full(returns.shape[1], np.inf)))
    ball = dro.WassersteinSet(xi, returns, radius, norm=1)
    weights = cp.Variable(xi.size, nonneg=True)
    risk = dro.max_expectation(-(xi @ weights) + dro.cvar_term(-(xi @ weights), beta), ball)
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])


def newsvendor(demands, most, cost, price, budget, radius):
    """The cost of an order less its sales."""
    xi = dro.RandomVariable(dro.Box(0, most))
    ball = dro.WassersteinSet(xi, demands, radius, norm=1)
    order = cp.Variable(xi.size, nonneg=True)
    sales = dro.min_expectation(price @ cp.minimum(order, xi), ball)
    return cp.Problem(cp.Minimize(cost @ order - sales), [cost @ order <= budget])


def moments(mean, variance, most, cost, price, budget):
    """The same, knowing each demand's mean and a bound on its variance."""
    xi = dro.RandomVariable(dro.Box(0, most))
    known = dro.MomentSet(xi, [dro.E(xi) == mean, dro.E(cp.square(xi - mean)) <= variance])
    order = cp.Variable(xi.size, nonneg=True)
    sales = dro.min_expectation(price @ cp.minimum(order, xi), known)
    return cp.Problem(cp.Minimize(cost @ order - sales), [cost @ order <= budget])


def kl(returns, radius):
    """The mean loss, with the days reweighted."""
    xi = dro.RandomVariable(returns)
    weights = cp.Variable(xi.size, nonneg=True)
    risk = dro.max_expectation(-(xi @ weights), dro.DivergenceSet(xi, returns, radius))
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])


def delage_ye(returns, gamma1, gamma2, beta):
    """The CVaR of the loss, for unbounded returns."""
    xi = dro.RandomVariable(dro.Box(-np.inf, np.full(returns.shape[1], np.inf)))
    weights = cp.Variable(xi.size, nonneg=True)
    risk = dro.max_cvar(-(xi @ weights), dro.MomentSet.delage_ye(xi, returns, gamma1, gamma2), beta)
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])


def order_inf(returns, radius, beta):
    """The CVaR of the loss, when every day's returns may move by the radius in the 2-norm."""
    xi = dro.RandomVariable(dro.Box(-np.inf, np.full(returns.shape[1], np.inf)))
    weights = cp.Variable(xi.size, nonneg=True)
    risk = dro.max_cvar(-(xi @ weights), dro.WassersteinSet(xi, returns, radius, order=np.inf), beta)
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1])


def production(low, high, costs, capacity, start, floor, ceiling):
    """The largest cost of output that is affine in past demand."""
    xi = dro.RandomVariable(dro.Box(low, high))
    made = dro.decision_rule(xi, costs.shape, sees=np.tri(xi.size, k=-1)[None])
    stock = start + cp.cumsum(cp.sum(made, axis=0) - xi)
    worst = dro.max_expectation(cp.sum(cp.multiply(costs, made)), dro.MomentSet(xi, []))
    rules = [made >= 0, made <= capacity, stock >= floor, stock <= ceiling]
    return cp.Problem(cp.Minimize(worst), [dro.for_all(rule) for rule in rules])


def two_stage(demands, most, distances, stock_cost, rush_cost, radius):
    """Stock now. Once the demand is known, meet it by shipments between the sites and by rush orders."""
    xi = dro.RandomVariable(dro.Box(0, np.full(len(distances), most)))
    stock = cp.Variable(xi.size, bounds=[0, most])
    shipped, rush = cp.Variable(distances.shape, nonneg=True), cp.Variable(xi.size, nonneg=True)
    spent = cp.sum(cp.multiply(distances, shipped)) + rush_cost * cp.sum(rush)
    served = stock + cp.sum(shipped, axis=0) - cp.sum(shipped, axis=1) + rush >= xi
    later = dro.recourse(cp.Problem(cp.Minimize(spent), [served]), [shipped, rush])
    risk = dro.max_expectation(later, dro.WassersteinSet(xi, demands, radius, norm=1))
    return cp.Problem(cp.Minimize(stock_cost * cp.sum(stock) + risk))


def knapsack(worth, cost, overrun, budget, gamma):
    """Minus the worth of projects that keep to the budget whatever overruns."""
    share, chosen = cp.Variable(len(cost)), cp.Variable(len(cost), boolean=True)
    xi = dro.RandomVariable(dro.Region(share, [share >= 0, share <= 1, cp.sum(share) <= gamma]))
    return cp.Problem(cp.Minimize(-worth @ chosen), [dro.for_all((cost + cp.multiply(overrun, xi)) @ chosen <= budget)])


def solve(problem, method):
    problem.solve(method=method)
    return problem.status, problem.value, *problem.solver_stats.extra_stats["algorithms"]
