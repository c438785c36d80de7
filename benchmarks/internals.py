"""Measurements that reach inside the solver: the ablation, and the pricing pass on its own."""

import time
from functools import partial

import numpy as np

from cvxdro._reductions.saddle import Reduction
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricing.finite import Effort
from cvxdro._solvers.pricing.pricer import Pricer
from cvxdro._solvers.problem import Outcome, TermState
from cvxdro._solvers.runtime import Clock, serial_blas
from cvxdro._solvers.spdhg import driver
from cvxdro._solvers.spdhg.settings import Settings


def every_row(term):
    """A start that holds both pieces of the portfolio's loss for every sample and point."""
    points, count = term.ambiguity.support.read(slice(None)), len(term.ambiguity.weights)
    sample, points = np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1))
    rows = term.rows(sample, points, np.full(term.loss.size, 1e9)) + term.rows(
        sample, points, np.full(term.loss.size, -1e9)
    )
    return Outcome("", terms=[TermState(rows, np.zeros(len(rows)), np.zeros(0))])


@serial_blas()
def ablated(problem, limit, working_set=True, **changes):
    clock = Clock(limit)
    saddle = Reduction(problem).saddle(clock)
    start = None if working_set else every_row(saddle.terms[0])
    outcome = driver.solve(saddle, Settings(**changes), Effort(clock), lambda entry: None, start)
    return {"status": outcome.status, "value": outcome.measures["upper_bound"], "gap": outcome.measures["gap"]}


VARIANTS = {
    "no working set": partial(ablated, working_set=False, idle_rounds=np.inf),
    "diagonal scaling": partial(ablated, whiten=False),
    "one block": partial(ablated, block_rows=10**9),
}


@serial_blas()
def pricing_on_threads(problem):
    """Seconds for a first full pass at the solution, which has no bounds to carry, on one thread and on two."""
    saddle = Reduction(problem).saddle(Clock())
    outcome = driver.solve(saddle, Settings(), Effort(Clock(), 2), lambda entry: None)
    (state,), (slot,), times = outcome.terms, Layout(saddle).slots, {1: [], 2: []}
    for threads in (1, 2) * 50:  # single passes vary by a third on a shared machine
        pricer, start = Pricer(slot.term, Effort(Clock(), threads)), time.perf_counter()
        pricer.quote(slot.decision(outcome.memory[0]), state.multipliers, state.rows, state.mass > 0)
        times[threads].append(time.perf_counter() - start)
    return {
        "status": outcome.status,
        "value": state.bound,
        "seconds": np.median(times[2]),
        "one_thread": np.median(times[1]),
    }
