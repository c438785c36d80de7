"""The outcomes that make a problem with a second stage infeasible."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.solvers import solved
from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConeProgram, Cones
from cvxdro._solve.loop import Attempt
from cvxdro._sparse import widened
from cvxdro._worst_case.atom import case_of


def outcomes_to_blame(attempt: Attempt) -> Array:
    """Those whose feasibility cuts no decision meets together."""
    model, guards = attempt.model, [case_of(guard) for guard in attempt.model.guards]
    xi, width = guards[0].ambiguity.xi, len(model.program.c)
    hopeless = [g for g in guards if not g.variables and g.value(0, np.zeros(0)) > 1]
    points, cuts, room = [g.plan(0, np.zeros(0)).rows.points for g in hopeless], [], []
    for (place, _), state in attempt.best.states.items() if not hopeless else ():
        if place.case in guards and place.case.ambiguity.xi is xi:
            rows = state.rows
            used = (rows.coefficients.any(1) | (rows.constant > 1)) & (state.mass > 0)
            points.append(rows.points[used])
            cuts.append(widened(sp.csr_array(rows.coefficients[used]) @ place.selection, width))
            room.append(1 - rows.constant[used])
    found = np.vstack([np.zeros((0, xi.size)), *(each for each in points if each.shape[1] == xi.size)])
    if cuts and len(found):
        found = found[_most_violated(model.program, sp.vstack(cuts, "csr"), np.concatenate(room))]
    return np.unique(found, axis=0).reshape(-1, *xi.shape)


def _most_violated(program: ConeProgram, cuts: sp.csr_array, room: Array) -> Mask:
    """Those that bind where the largest violation is least. All, if integers or other worst cases are involved."""
    cost = np.append(0 * program.c, 1)
    relaxed = replace(program, c=cost, A=widened(program.A, len(cost)), P=None, boolean=(), integer=())
    loosened = sp.hstack([cuts, -np.ones((len(room), 1))], "csr")
    joined, places = relaxed.extended(ConeProgram(cost, loosened, room, Cones(nonneg=len(room))))
    outcome = solved(joined)
    if outcome.status != "optimal" or outcome.x is None or outcome.y is None or outcome.x[-1] < 1e-8:
        return np.ones(len(room), bool)
    return outcome.y[places[len(program.b) :]] > 1e-5
