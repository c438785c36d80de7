"""The benchmarks reach into private modules, so a change there can break them unseen. Nothing here is timed."""

import sys

import pytest

from benchmarks.cases import Case
from benchmarks.measure import Results


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks run on Linux")
def test_a_worker_solves_a_case_and_its_answer_is_checked():
    result = Results()(Case(points=200), "spdhg")
    assert result["solved"]
    assert result["error"] < 1e-5
