"""The problem that both solvers take.

    minimise    c.x + x'Px / 2
    subject to  b - Ax in a product of cones
                max over P in the set of E_P[f(x, xi)] <= x[epigraph]      for each term

With multipliers m = (gamma, lambda_0) and a level lambda_i for each sample, a term's constraint is

    support(m) + sum_i w_i lambda_i <= x[epigraph]
    f(x, xi) - m . (psi(xi), d(xi, sample_i)) <= lambda_i                  for every i and xi

Here psi holds the moment functions, d is the cost of transport, w the samples' weights, and support(m) the largest
value of m . v over the means v that the set's bounds allow. This is the Lagrangian dual of the worst case, a
semi-infinite linear program.
"""

from cvxdro._problem.cone_program import ConeProgram, ConeSolution
from cvxdro._problem.cones import Cones
from cvxdro._problem.conic_set import ConicSet
from cvxdro._problem.plans import PlanSet, Space, Term
from cvxdro._problem.protocols import Evaluated, Features, Found, Loss, Maxima, Search
from cvxdro._problem.rows import Rows, TermState
from cvxdro._problem.saddle import Outcome, SaddleProblem
from cvxdro._problem.transport import Metric, NoTransport, Transport

__all__ = [
    "ConeProgram",
    "ConeSolution",
    "Cones",
    "ConicSet",
    "Evaluated",
    "Features",
    "Found",
    "Loss",
    "Maxima",
    "Metric",
    "NoTransport",
    "Outcome",
    "PlanSet",
    "Rows",
    "SaddleProblem",
    "Search",
    "Space",
    "Term",
    "TermState",
    "Transport",
]
