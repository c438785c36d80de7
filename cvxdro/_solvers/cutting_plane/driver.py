"""Row generation: solve a master problem, price its solution on the whole support, add the violated rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._problem import Outcome, Rows
from cvxdro._runtime import Effort, OutOfTime
from cvxdro._solvers.cutting_plane.enclosure import Enclosure
from cvxdro._solvers.cutting_plane.master import Master
from cvxdro._solvers.cutting_plane.state import State
from cvxdro._solvers.layout import Layout


def solve(
    layout: Layout,
    master: Master,
    effort: Effort,
    tol: float,
    max_iters: float = np.inf,
    report: Callable[[dict[str, float]], None] = lambda entry: None,
    known: list[Rows] | None = None,
    margins: bool = True,
) -> Outcome:
    """`known` holds rows to start from, one batch for each term. `margins` tighten the rows of remote points."""
    state, clock = State(layout, master, effort, tol, known, margins), effort.clock
    enclosure, history, outcome = Enclosure(state.scaled), list[dict[str, float]](), None
    try:
        while outcome is None:
            step = enclosure.solve(clock)  # the master; within a box while the rows do not bound it
            if step.u is None:
                outcome = state.ended(step)
                break
            quotes, measures = state.price(step)
            history.append(
                {"iterations": len(history) + 1, "time": clock.elapsed, "rows": state.scaled.count} | measures
            )
            report(history[-1])
            converged = (error := max(measures["gap"], measures["primal_residual"])) <= tol
            if not converged and any(len(quote.fresh) for quote in quotes):
                state.add(quotes)
                enclosure.follow(step)
                master.expect(error)
            elif step.rough:
                master.expect(0.0)
            elif step.boxed:  # nothing cuts the point off, so the optimum is further out, or nowhere
                if enclosure.widen() and not state.cuts_off_ray(step):
                    outcome = state.ended(replace(step, status="unbounded"))
            elif not (state.rescale(step) or master.enforce_integers()):
                settled = step.status == "user_limit" or (converged and state.scaled.resolves(step))
                status = step.status if settled else "optimal_inaccurate"
                outcome = replace(state.best if settled else state.lowest(), status=status)
            if outcome is None and (len(history) >= max_iters or clock.remaining <= 0):
                outcome = replace(state.best, status="user_limit")
    except OutOfTime:
        outcome = replace(state.best, status="user_limit")
    except SolverError:
        if not state.finished or state.lowest().x is None:
            raise
        outcome = replace(state.lowest(), status="optimal_inaccurate")
    stopped = outcome.status == "user_limit" and clock.remaining > 0 and len(history) < max_iters
    return replace(outcome, iterations=len(history), history=history, master_stopped=stopped)
