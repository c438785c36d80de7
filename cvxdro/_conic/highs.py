"""Giving a linear program to HiGHS."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import highspy
import numpy as np

from cvxdro._interrupts import deferred_interrupt
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock

_LONG_RUN_ROWS = 2000  # from here a run of the simplex method can be long enough to be worth a callback in each step

if hasattr(os, "register_at_fork"):
    # A forked process would inherit a scheduler without its threads, and wait for them for ever.
    os.register_at_fork(before=partial(highspy.Highs.resetGlobalScheduler, True))


@contextmanager
def own_scheduler() -> Iterator[None]:
    """The first run on a thread fixes HiGHS's number of threads there, and a later run that asks for another fails."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def run(highs: highspy.Highs, seconds: float) -> highspy.HighsModelStatus:
    """Solve a model within so many seconds, and stop at Ctrl-C."""
    highs.setOptionValue("time_limit", seconds)
    events = [highs.cbMipInterrupt]
    if highs.getNumRow() > _LONG_RUN_ROWS:
        events.append(highs.cbSimplexInterrupt)
    with deferred_interrupt() as pressed, own_scheduler():
        stop = partial(_stop_if, pressed)
        for event in events:
            event.subscribe(stop)
        highs.run()
        for event in events:
            event.unsubscribe(stop)
    return highs.getModelStatus()


def simplex(program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
    """A linear program's vertex. Its zeros are exact, where an interior-point method leaves noise."""
    highs = new_model(program)
    highs.setOptionValue("dual_feasibility_tolerance", max(accuracy, 1e-10))  # the least that HiGHS takes
    if run(highs, max(clock.remaining, 1e-3)) != highspy.HighsModelStatus.kOptimal:
        return ConeSolution("solver_error", algorithms=("highs",))
    found = highs.getSolution()
    return ConeSolution("optimal", np.array(found.col_value), -np.array(found.row_dual), algorithms=("highs",))


def _stop_if(pressed: threading.Event, event: Any) -> None:
    """Python sees Ctrl-C only while it runs, and HiGHS swallows an exception from a callback. So ask it to stop."""
    if pressed.is_set():
        event.interrupt()


def new_model(program: ConeProgram) -> highspy.Highs:
    """A silent model of a program whose rows are all linear."""
    A = program.A
    size = len(program.c)
    discrete = program.discrete.astype(np.int32)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    is_boolean = np.isin(np.arange(size), program.boolean)
    highs.addVars(size, np.where(is_boolean, 0, -np.inf), np.where(is_boolean, 1, np.inf))
    highs.changeColsCost(size, np.arange(size, dtype=np.int32), program.c)
    highs.changeObjectiveOffset(program.offset)
    highs.changeColsIntegrality(len(discrete), discrete, np.ones(len(discrete), np.uint8))
    lower = np.where(np.arange(len(program.b)) < program.cones.zero, program.b, -np.inf)
    highs.addRows(
        len(lower), lower, program.b, A.nnz, A.indptr[:-1].astype(np.int32), A.indices.astype(np.int32), A.data
    )
    return highs
