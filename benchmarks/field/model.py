"""What the models share."""

from abc import ABC, abstractmethod

import cvxpy as cp
import numpy as np

import cvxdro as dro


def solve_by_hand(problem):
    """The solvers' default gaps are too loose for a reference."""
    if problem.is_mixed_integer():
        return problem.solve(solver=cp.HIGHS, mip_rel_gap=1e-7)
    return problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10)


class Model(ABC):
    @abstractmethod
    def as_stated(self):
        """The problem as a user of cvxdro writes it."""

    @abstractmethod
    def by_hand(self):
        """Its exact reformulation, in CVXPY alone."""


def at_least(floor, size):
    """A random vector with no upper bound."""
    return dro.RandomVariable(dro.Box(floor, np.full(size, np.inf)))


def unbounded(size):
    return at_least(-np.inf, size)


def average(expression, axis=None):
    """Over the samples, which are the rows."""
    return cp.sum(expression, axis=axis) / expression.shape[0]
