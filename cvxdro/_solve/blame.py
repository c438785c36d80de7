"""The outcomes that make a problem with a second stage infeasible.

A *guard* is the constraint that a second stage's violation plus one is at most one on the whole support.
Its rows are the feasibility cuts of Benders' decomposition, and each comes from one outcome.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.solvers import solved
from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConeProgram, Cones
from cvxdro._solve.loop import Attempt
from cvxdro._sparse import widened
from cvxdro._tolerances import SOLVER_ACCURACY
from cvxdro._worst_case.atom import case_of

_LEAST_MULTIPLIER = 1e-5  # of a cut that binds; together they sum to one


def outcomes_to_blame(attempt: Attempt) -> Array:
    """The outcomes whose feasibility cuts no decision meets together."""
    model = attempt.model
    guards = [case_of(guard) for guard in model.guards]
    xi = guards[0].ambiguity.xi
    no_decision = np.zeros(0)
    # A guard with no variables fails by itself, and its worst case shows where.
    failed = [guard for guard in guards if not guard.variables and guard.value(0, no_decision) > 1]
    points = [guard.plan(0, no_decision).rows.points for guard in failed]
    cuts, sides = [], []
    if not failed:
        for (place, _), state in attempt.best.states.items():
            if place.case not in guards or place.case.ambiguity.xi is not xi:
                continue
            rows = state.rows
            can_fail = rows.coefficients.any(1) | (rows.constant > 1)
            used = can_fail & (state.mass > 0)
            points.append(rows.points[used])
            cuts.append(widened(sp.csr_array(rows.coefficients[used]) @ place.selection, len(model.program.c)))
            sides.append(1 - rows.constant[used])
    found = np.vstack([np.zeros((0, xi.size)), *(each for each in points if each.shape[1] == xi.size)])
    if cuts and len(found):
        found = found[_most_violated(model.program, sp.vstack(cuts, "csr"), np.concatenate(sides))]
    return np.unique(found, axis=0).reshape(-1, *xi.shape)


def _most_violated(program: ConeProgram, cuts: sp.csr_array, sides: Array) -> Mask:
    """Of ``cuts @ x <= sides``, those that bind where the largest violation is least.

    If all can be met here, integers or other worst cases are involved, and all are returned.
    """
    cost = np.append(np.zeros_like(program.c), 1)  # the last unknown is that violation
    relaxed = replace(program, c=cost, A=widened(program.A, len(cost)), P=None, boolean=(), integer=())
    loosened = sp.hstack([cuts, -np.ones((len(sides), 1))], "csr")
    joined, places = relaxed.extended(ConeProgram(cost, loosened, sides, Cones(nonneg=len(sides))))
    solution = solved(joined)
    if solution.status != "optimal" or solution.x is None or solution.y is None or solution.x[-1] < SOLVER_ACCURACY:
        return np.ones(len(sides), bool)
    return solution.y[places[len(program.b) :]] > _LEAST_MULTIPLIER
