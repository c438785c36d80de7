"""The README, the docs and the examples run, and say what the code does."""

import inspect
import re
import runpy
import textwrap

import numpy as np
import pytest
from matplotlib import pyplot

import cvxdro as dro
from cvxdro._solve.loop import Attempt
from tests.reference import ROOT

PAGES = [ROOT / "README.md", *sorted(page for page in (ROOT / "docs").glob("*.md") if page.name != "index.md")]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES}
PUBLIC = {name: getattr(module, name) for module in (dro, dro.analysis, dro.plot) for name in module.__all__}
REFERENCE = (ROOT / "docs/api.md").read_text(encoding="utf-8")
# Each name's line in the reference, and the example that follows it, if one does.
ENTRIES = dict(
    re.findall(r"^- `dro\.(?:\w+\.)?(\w+)`: [^\n]+\n(?:\n```python\n(.*?)```)?", REFERENCE, re.DOTALL | re.M)
)


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield lambda name: runpy.run_path(ROOT / f"examples/{name}.py")
    pyplot.close("all")


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks and name != "api.md"])
def test_a_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(CODE[page]), namespace)
    pyplot.close("all")
    statuses = {name: value.status for name, value in namespace.items() if hasattr(value, "solver_stats")}
    assert statuses == {name: "infeasible" if name == "too_small" else "optimal" for name in statuses}
    assert "nan" not in capsys.readouterr().out


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= {link for _, link in links}


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing)])
def test_a_public_name_has_a_docstring_and_an_example_that_runs(name):
    thing, code = PUBLIC[name], ENTRIES[name]
    assert thing.__doc__
    if not code:
        assert re.search(rf">>> .*\b{name}\b", thing.__doc__)  # pytest runs it as a doctest
        return
    namespace = {}
    exec(CODE["api.md"][0], namespace)
    given = set(namespace)
    exec(code, namespace)
    pyplot.close("all")
    made = [namespace[key] for key in namespace.keys() - given]
    assert f".{name}" in code or (inspect.isclass(thing) and any(isinstance(value, thing) for value in made))


def test_portfolio(example, capsys):
    example("portfolio")
    values = re.findall(r"20,000 points: optimal, value ([\d.]+)", capsys.readouterr().out)
    assert list(map(float, values)) == pytest.approx([0.010159674, 0.011290638, 0.009588452], rel=1e-5)


def test_scarf(example):
    result = example("scarf")
    assert result["problem"].value == pytest.approx(result["closed_form"], rel=1e-6)


def test_newsvendor(example):
    result = example("newsvendor")
    unmet = np.maximum(result["history"] - result["order"].value, 0).sum(1)
    assert (unmet <= 200).mean() >= 0.9
    assert result["service"].dual_value > 0
    assert result["problem"].value == pytest.approx(result["problem"].solve(method="cutting_plane"), rel=1e-5)


def test_regression(example):
    errors = example("regression")["errors"]
    assert min(errors, key=errors.get) > 0


def test_dominance(example):
    result = example("dominance")
    shortfall = [
        np.maximum(result["targets"][:, None] - result["returns"] @ x, 0).mean(1)
        for x in (result["x"].value, np.full(10, 0.1))
    ]
    assert np.all(shortfall[0] <= shortfall[1] + result["allowance"] + 1e-8)
    assert result["problem"].value == pytest.approx(result["problem"].solve(method="cutting_plane"), rel=1e-5)


def test_gaussian_market(example, tmp_path):
    result = example("gaussian_market")
    costs = result["main"](tmp_path / "picture.png", 1)[30][0]
    assert costs[-1] == pytest.approx(
        result["true_cost"](np.full(10, 0.1)), abs=0.02
    )  # a huge ball gives equal weights


def test_paper_study(example, tmp_path):
    study = example("paper_study")
    study["main"](tmp_path, sizes=(200, 2000), size=70, windows=1, days=2)
    page = (tmp_path / "study.md").read_text(encoding="utf-8")
    assert "| ball | 0.00887 | 0.01001 |" in page
    assert (tmp_path / "img/wealth.png").exists()

    returns, changed = study["RETURNS"][:52], study["RETURNS"][:52].copy()
    changed[50:] *= -3
    before, after = study["backtests"](returns, 100), study["backtests"](changed, 100)
    for rule in before:  # the first day's weights, from its support and radius, ignore that day and the next
        np.testing.assert_array_equal(after[rule].weights[0], before[rule].weights[0])


def test_the_architecture_shows_the_loop_as_it_is():
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    assert textwrap.dedent(inspect.getsource(Attempt._iterate)) in page
