"""Row generation: solve a master problem, price its solution on the whole support, add the violated rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.cutting_plane.state import State
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricing.finite import Effort
from cvxdro._solvers.problem import Outcome, Rows
from cvxdro._solvers.runtime import OutOfTime

_FIRST_REACH = 10.0  # an unbounded master is solved in a box this many typical sizes wide
_LAST_REACH = 1e7  # from this width on, a solution that violates no row is tested as a ray


def solve(
    layout: Layout,
    master: Master,
    effort: Effort,
    tol: float,
    max_iters: float = np.inf,
    report: Callable[[dict[str, float]], None] | None = None,
    known: list[Rows] | None = None,
) -> Outcome:
    """`known` holds rows to start from, one batch for each term."""
    state = State(layout, master, effort, tol, known)
    history: list[dict[str, float]] = []
    reach, status = _FIRST_REACH, None
    try:
        while status is None:
            step, failure = _attempt(state, effort)
            boxed = step.status == "unbounded"
            if boxed:
                step = state.scaled.solve(effort.clock, reach)
                if step.status == "infeasible":
                    if failure is not None:
                        raise failure
                    reach *= 30
                    status = "infeasible_or_unbounded" if reach > 1e6 * _LAST_REACH else None
                    continue
            if step.u is None:
                status = step.status
                break
            quotes, measures = state.price(step, boxed)
            history.append(
                {"iterations": len(history) + 1, "time": effort.clock.elapsed, "rows": state.scaled.count} | measures
            )
            if report is not None:
                report(history[-1])
            met = max(measures["gap"], measures["primal_residual"]) <= tol
            if not met and any(len(quote.fresh) for quote in quotes):
                reach *= 2 if boxed and reach < _LAST_REACH else 1
                state.add(quotes)
            elif failure is not None:
                raise failure
            elif boxed:
                reach *= 30
                if reach > _LAST_REACH and not state.cuts_off_ray(step):
                    status = "unbounded"
            elif state.rescaled(step):
                pass  # solve it again
            elif master.relaxed:
                master.enforce_integers()
            else:
                settled = met and state.scaled.resolves(step)
                status = step.status if settled or step.status == "user_limit" else "optimal_inaccurate"
            if status is None and (len(history) >= max_iters or effort.clock.remaining <= 0):
                status = "user_limit"
    except OutOfTime:
        status = "user_limit"
    outcome = Outcome(status) if status.startswith(("infeasible", "unbounded")) else state.best
    stopped = status == "user_limit" and effort.clock.remaining > 0 and len(history) < max_iters
    return replace(outcome, status=status, iterations=len(history), history=history, master_stopped=stopped)


def _attempt(state: State, effort: Effort) -> tuple[Step, SolverError | None]:
    """Solve the master. One that is barely bounded can defeat its solver, so a failure counts as unbounded.

    That is only a way to find more rows. Where it finds none, the failure stands.
    """
    try:
        return state.scaled.solve(effort.clock), None
    except SolverError as failure:
        return Step("unbounded"), failure
