"""Second-order cones as terms, so that their tangents keep a mixed-integer master linear."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.features import moment_features
from cvxdro._expressions.graph import Input, Nonlinear, combine, selector
from cvxdro._expressions.loss import GraphLoss
from cvxdro._expressions.rules import Norm2
from cvxdro._problem import ConeProgram, Cones, NoTransport, PlanSet, SaddleProblem, Term
from cvxdro._sparse import widened
from cvxdro._supports.finite_space import OwnPoints
from cvxdro._supports.table import PointTable


def with_cones_as_terms(saddle: SaddleProblem) -> SaddleProblem:
    """Each ``|v| <= t`` becomes a term for ``|v|``, whose epigraph is a new unknown below t. They follow the others."""
    problem = saddle.program
    cones, width, count = problem.cones, len(problem.c), len(problem.cones.second_order)
    heads, nowhere, nothing = cones.starts[cones.linear :], np.zeros((1, 1)), np.zeros(0)
    space, features = OwnPoints(PointTable(nowhere)), moment_features([], nowhere[0])
    certain = PlanSet(
        space, features, NoTransport(nowhere[0]), np.ones(1), nothing, nothing, (np.zeros(1, np.intp), nowhere)
    )
    terms = []
    for k, (head, size) in enumerate(zip(heads, problem.cones.second_order, strict=True)):
        rows = problem.A[head + 1 : head + size]
        columns = np.unique(rows.indices) if rows.nnz else np.zeros(1, np.intp)
        variable = cp.Variable(len(columns))
        norm = Nonlinear(
            Norm2(), combine([(-rows[:, columns], Input(variable))], problem.b[head + 1 : head + size]), size - 1
        )
        terms.append(Term(GraphLoss(norm, [variable], 1), certain, selector(columns, width + count), width + k))
    below = widened(problem.A[heads], width + count) + sp.eye_array(count, width + count, k=width)
    linear = replace(
        problem, A=problem.A[: cones.linear], b=problem.b[: cones.linear], cones=Cones(cones.zero, cones.nonneg)
    )
    more = ConeProgram(np.zeros(width + count), below, problem.b[heads], Cones(nonneg=count))
    return SaddleProblem(linear.extended(more)[0], [*saddle.terms, *terms])
