"""Measurements that reach inside the solver: the ablation, and the pricing pass on its own."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from benchmarks.saddle import saddle_of
from cvxdro._blas import serial_blas
from cvxdro._problem import Outcome, TermState
from cvxdro._runtime import Clock, Effort
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.pricer import Pricer
from cvxdro._solvers.spdhg import driver
from cvxdro._solvers.spdhg.settings import Settings


def every_row(term):
    """A start that holds both pieces of the portfolio's loss for every sample and point."""
    points, count = term.plans.space.table.read(slice(None)), len(term.plans.weights)
    sample, points = np.repeat(np.arange(count), len(points)), np.tile(points, (count, 1))
    rows = term.rows(sample, points, np.full(term.loss.size, 1e9)) + term.rows(
        sample, points, np.full(term.loss.size, -1e9)
    )
    return Outcome("", terms=[TermState(rows, np.zeros(len(rows)), np.zeros(0))])


@serial_blas()
def ablated(problem, limit, working_set=True, **changes):
    clock = Clock(limit)
    saddle = saddle_of(problem)
    start = None if working_set else every_row(saddle.terms[0])
    outcome = driver.Spdhg(
        saddle, Settings(may_stall=False, **changes), Effort(clock), lambda entry: None, start
    ).solve()
    return {"status": outcome.status, "value": outcome.measures["upper_bound"], "gap": outcome.measures["gap"]}


VARIANTS = {
    "no working set": partial(ablated, working_set=False, idle_rounds=np.inf),
    "diagonal scaling": partial(ablated, whiten=False),
    "one block": partial(ablated, block_rows=10**9),
}


def cpu_ticks():
    """All the cores' clock ticks since boot, by use. The last is the time that a virtual machine's host took away."""
    return np.loadtxt("/proc/stat", usecols=range(1, 9), max_rows=1)


@serial_blas()
def pricing_on_threads(problem):
    """Seconds for a first full pass at the solution, which has no bounds to carry, on one thread and on two.

    Two separate passes side by side show what the machine's second core can give at that moment.
    """
    saddle = saddle_of(problem)
    outcome = driver.Spdhg(saddle, Settings(), Effort(Clock(), 2), lambda entry: None).solve()
    (state,), (slot,) = outcome.terms, Layout(saddle).slots

    def timed(threads):
        pricer, start = Pricer(slot.term, Effort(Clock(), threads)), time.perf_counter()
        pricer.quote(slot.decision(outcome.memory.u), state.multipliers, state.rows, state.mass > 0)
        return time.perf_counter() - start

    def side_by_side():
        with ThreadPoolExecutor(1) as executor:
            other = executor.submit(timed, 1)
            return 1 / (1 / timed(1) + 1 / other.result())

    before = cpu_ticks()
    # Single passes vary by a third on a shared machine.
    one, two, separate = np.median([(timed(1), timed(2), side_by_side()) for _ in range(100)], axis=0)
    spent = cpu_ticks() - before
    measures = {"seconds": two, "one_thread": one, "separate": separate, "stolen": spent[-1] / spent.sum()}
    return {"status": outcome.status, "value": state.bound} | measures
