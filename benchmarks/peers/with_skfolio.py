"""The models of `with_cvxdro.py` that skfolio has an estimator for. Each returns it with the data to fit."""

import numpy as np
from skfolio import RiskMeasure
from skfolio.optimization import DistributionallyRobustCVaR, MeanRisk


def wasserstein(returns, radius, beta):
    return DistributionallyRobustCVaR(cvar_beta=beta, wasserstein_ball_radius=radius), returns


def kl(returns, radius):
    """The entropic value at risk is the worst mean loss in a KL ball of radius ``-log(1 - beta)``."""
    return MeanRisk(risk_measure=RiskMeasure.EVAR, evar_beta=1 - np.exp(-radius)), returns


def solve(model, solver):
    estimator, returns = model
    estimator.set_params(solver=solver.upper()).fit(returns)  # it raises an error if it finds no solution
    return "optimal", estimator.problem_values_["objective"]
