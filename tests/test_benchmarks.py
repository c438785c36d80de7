"""The benchmarks reach into private modules, so a change there can break them unseen. Nothing here is timed."""

import sys

import numpy as np
import pytest

from benchmarks import __main__ as runner
from benchmarks import worker
from benchmarks.cases import Case
from benchmarks.field import SMALL, report
from benchmarks.measure import Results

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks run on Linux")


def test_a_worker_solves_a_case_and_its_answer_is_checked():
    result = Results()(Case(points=200), "spdhg")
    assert result["solved"]
    assert result["error"] < 1e-5


def test_a_race_gives_the_answers_of_both(monkeypatch):
    monkeypatch.setattr(worker, "RACE_SECONDS", 0)
    case = Case(points=200)
    result = worker.race(case, case.history(), case.fill(np.empty((200, 10)), case.history()), 10)
    assert result["value"] == pytest.approx(result["peer"]["value"], rel=1e-5)


def test_a_worker_solves_a_field_model_and_its_answer_is_checked():
    result = report.measure("safety-100", "dro", **SMALL["safety-100"])
    assert result["solved"]
    assert result["error"] < 1e-5
    assert result["memory"] > 0


@pytest.mark.parametrize("name", runner.SECTIONS)
def test_only_the_named_section_is_rewritten(name, tmp_path, monkeypatch):
    old, page = runner.PAGE.read_text(encoding="utf-8"), tmp_path / "page.md"
    page.write_text(old, encoding="utf-8")
    monkeypatch.setattr(runner, "PAGE", page)
    monkeypatch.setattr(runner, "SECTIONS", dict.fromkeys(runner.SECTIONS) | {name: lambda: "new figures"})
    runner.main([name])
    before, after = page.read_text(encoding="utf-8").split(f"new figures\n\n{runner.machine()}\n")
    assert before.endswith(f"<!-- {name} -->\n")
    assert old.startswith(before)
    assert old.endswith(after)
    assert after.count("<!-- end -->") == old[len(before) :].count("<!-- end -->")


@pytest.mark.parametrize(
    ("route", "change", "missed"),
    [
        ("dro", {}, []),
        ("dro", {"seconds": 1.5}, [1]),
        ("dro", {"seconds": 4.6}, [0, 1, 4]),
        ("dro", {"solved": False, "error": 1e-3}, [0, 1, 4]),
        ("dro", {"memory": 1100}, [4]),
        ("spdhg", {"solved": False, "status": "time limit", "error": 1e-3}, []),
        ("spdhg", {"solved": False, "status": "time limit", "error": 40}, [2]),
        ("plain", {"seconds": 6.6}, [3]),
    ],
)
def test_a_missed_target_is_reported(route, change, missed):
    good = {"status": "optimal", "solved": True, "value": 1, "error": 0, "seconds": 0.2, "memory": 200}
    runs = dict.fromkeys(report.ROUTES, good) | {"by_hand": good | {"seconds": 2}, route: good | change}
    rows = report.report({"dispatch-200": runs}, {"dispatch-200": good}).splitlines()[2:7]
    assert [k for k, row in enumerate(rows) if row.endswith("**no** |")] == missed
