"""The benchmarks' code runs, and counts only the answers that it should. Nothing here is timed."""

import sys

import pytest

from benchmarks import __main__ as runner
from benchmarks import measure, sections, tables, worker
from benchmarks.field import DESCRIPTIONS, MODELS, SMALL

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks run on Linux")


def solved(seconds=1.0, value=1.0, algorithms=("spdhg",)):
    result = {"status": "optimal", "solved": True, "memory": 200}
    return result | {"seconds": seconds, "value": value, "algorithms": list(algorithms)}


def stopped(seconds):
    return {"status": "time limit", "solved": False, "seconds": seconds}


def test_a_worker_solves_a_model_in_a_process_of_its_own():
    result = measure.measure("kelly", "by_hand", **SMALL["kelly"])
    assert result["solved"]
    assert result["value"] == pytest.approx(MODELS["kelly"](**SMALL["kelly"]).as_stated().solve(method="dro"), rel=1e-5)
    assert result["memory"] > 0


@pytest.mark.parametrize(
    ("name", "sizes", "routes"),
    [
        ("case", {"kind": "mixed", "points": 60}, ["spdhg", "plain_rows", "CLARABEL", "HIGHS"]),
        ("case", {"points": 60, "mapped": True}, ["cutting_plane"]),
        ("reweighted", {"divergence": "kl", "samples": 60, "variables": 3, "logistic": True}, ["by_hand", "lbfgs"]),
        ("network", {"sites": 3, "samples": 5, "points": 20}, ["by_hand_on_highs", "benders", "plain"]),
    ],
)
def test_every_peer_solves_the_same_model(name, sizes, routes):
    model = worker.EVERY_MODEL[name](**sizes)
    expected = worker.answer(model, "dro")["value"]
    for route in routes:
        result = worker.answer(model, route)
        assert (result["status"], result["value"]) == ("optimal", pytest.approx(expected, rel=1e-5))


@pytest.mark.parametrize(("ran", "cell"), [(["spdhg"], "1.00"), (["spdhg", "clarabel"], "ran spdhg, clarabel")])
def test_a_time_is_spdhgs_only_if_nothing_else_ran(ran, cell, monkeypatch):
    monkeypatch.setattr(measure, "launch", lambda *_, limit: solved(algorithms=ran))
    assert tables.seconds(measure.measure("case", "spdhg")) == cell


def test_an_answer_that_differs_from_its_peers_has_no_time_and_no_ratio():
    ours = measure.checked(solved(value=1.001), solved())
    assert (tables.seconds(ours), tables.speed_up(ours, solved())) == ("off by 1e-03", "")


def test_a_peer_that_was_stopped_gives_a_least_ratio():
    assert tables.speed_up(solved(0.1), stopped(50), solved(20)) == "200"
    assert tables.speed_up(solved(0.1), stopped(50), stopped(50)) == "over 500"


def test_every_model_is_described():
    assert list(DESCRIPTIONS) == list(MODELS)


@pytest.mark.parametrize("name", ["field", "portfolio", "large", "many_moments", "sets", "stages"])
def test_a_section_is_a_table(name, monkeypatch):
    monkeypatch.setattr(measure, "launch", lambda *_, limit: solved())
    lines = getattr(sections, name)().splitlines()
    assert len(lines) > 2
    assert len({line.count("|") for line in lines}) == 1


@pytest.mark.parametrize("name", runner.SECTIONS)
def test_only_the_named_section_is_rewritten(name, tmp_path, monkeypatch):
    old = runner.rewritten(runner.PAGE.read_text(encoding="utf-8"), "machine", runner.machine())
    page = tmp_path / "page.md"
    page.write_text(old, encoding="utf-8")
    monkeypatch.setattr(runner, "PAGE", page)
    monkeypatch.setattr(runner, "SECTIONS", dict.fromkeys(runner.SECTIONS) | {name: lambda: "new figures"})
    runner.main([name])
    before, after = page.read_text(encoding="utf-8").split("new figures\n")
    assert before.endswith(f"<!-- {name} -->\n")
    assert old.startswith(before)
    assert old.endswith(after)
    assert after.count("<!-- end -->") == old[len(before) :].count("<!-- end -->")
