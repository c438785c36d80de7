"""Writing an answer to the user's problem, and to its atoms so that they need not solve again."""

from contextlib import suppress
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import solves_to_evaluate, substitute
from cvxdro._cvxpy.compiled import store
from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._runtime import Clock, OutOfTime, current_effort
from cvxdro._solve.loop import Attempt
from cvxdro._solve.model import Place
from cvxdro._worst_case.inner_problem import Answer

_LOOSER = 1e-6  # a smaller excess may come from clipping the variables to their attributes


def write_back(problem: cp.Problem, attempt: Attempt, status: str, stats: dict[str, object], clock: Clock) -> None:
    model, best = attempt.model, attempt.best
    u = None if best.priced is None else best.outcome.x
    solution = model.form.solution(status, None if u is None else u[: len(model.program.c)], best.y)
    solution.status = status
    if u is None or best.priced is None:
        store(problem, solution, stats, lambda: np.nan)
        return
    decisions = {place: _decision(place, solution.primal_vars, u) for place in model.places}
    _teach_atoms(attempt, decisions, attempt.route.options.tol if best.proven else 0.0)
    if solves_to_evaluate(problem.objective):
        store(problem, solution, stats, lambda: model.sign * best.verdict.value)
        return
    if attempt.at_limit:  # exact values get the grace period of a pass over the support, and no more
        clock = Clock(min(clock.remaining, 0.0))
    values = {
        id(place.atom): cp.Constant(_value(place, decisions[place], best.priced[place.epigraphs], clock))
        for place in model.places
        if place.in_objective
    }
    objective = substitute(cp.Problem(problem.objective), values)[0]
    store(problem, solution, stats, lambda: objective.value)


def _decision(place: Place, stored: dict[int, Array], u: Array) -> Array:
    """The loss's variables as the user will see them: CVXPY clips a value to its variable's attributes."""
    x = place.case.decision([stored.get(operand.id) for operand in place.operands])
    return place.decision(u) if x is None else x


def _teach_atoms(attempt: Attempt, decisions: dict[Place, Array], tol: float) -> None:
    """A term's plan shows whether its bound is its value. For a dual in the objective, the gap may."""
    best = attempt.best
    cost = attempt.model.program.c
    assert best.priced is not None
    for (place, entry), state in best.states.items():
        place.case.learn(entry, decisions[place], state, tol)
    for place in decisions if tol else ():
        for entry, column in enumerate(place.epigraphs):
            weighs = cost[column] > 0 and best.verdict.error <= 2 * tol * cost[column] * abs(best.priced[column])
            if weighs and (place, entry) not in best.states:
                place.case.remember(entry, Answer(best.priced[column], decisions[place], tol, None))


def _value(place: Place, x: Array, bounds: Array, clock: Clock) -> Array:
    """An atom's value. The judged bound stands in for one that takes too long or comes out looser."""
    case = place.case
    values = bounds.copy()
    for entry in range(len(bounds)):
        with suppress(OutOfTime, SolverError), replace(current_effort(), clock=clock).applied():
            values[entry] = case.value(entry, x) if case.knows(entry, x) else case.solve(entry, x, clock).value
        if values[entry] - bounds[entry] > _LOOSER * abs(bounds[entry]) and not case.why_heuristic(entry):
            values[entry] = bounds[entry]
    return case.sign * values.reshape(place.atom.shape)
