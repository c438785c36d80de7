"""Giving a linear program to HiGHS."""

from collections.abc import Iterator
from contextlib import contextmanager

import highspy
import numpy as np

from cvxdro._problem import ConeProgram


@contextmanager
def own_scheduler() -> Iterator[None]:
    """The first run on a thread fixes HiGHS's number of threads there, and a later run that asks for another fails."""
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def new_model(program: ConeProgram) -> highspy.Highs:
    """A silent model of a program whose rows are all linear."""
    highs, A, size, whole = highspy.Highs(), program.A, len(program.c), program.discrete.astype(np.int32)
    highs.setOptionValue("output_flag", False)
    is_boolean = np.isin(np.arange(size), program.boolean)
    highs.addVars(size, np.where(is_boolean, 0, -np.inf), np.where(is_boolean, 1, np.inf))
    highs.changeColsCost(size, np.arange(size, dtype=np.int32), program.c)
    highs.changeObjectiveOffset(program.offset)
    highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
    lower = np.where(np.arange(len(program.b)) < program.cones.zero, program.b, -np.inf)
    highs.addRows(
        len(lower), lower, program.b, A.nnz, A.indptr[:-1].astype(np.int32), A.indices.astype(np.int32), A.data
    )
    return highs
