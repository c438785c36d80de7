"""The README, the docs and the examples run, and say what the code does."""

import dataclasses
import inspect
import re
import runpy

import numpy as np
import pytest
from matplotlib import pyplot

import cvxdro as dro
from tests.reference import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL) for page in PAGES}
PUBLIC = {name: getattr(module, name) for module in (dro, dro.analysis, dro.plot) for name in module.__all__}


@pytest.fixture
def example(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    yield lambda name: runpy.run_path(ROOT / f"examples/{name}.py")
    pyplot.close("all")


@pytest.mark.parametrize("page", [name for name, blocks in CODE.items() if blocks])
def test_a_pages_code_runs(page, tmp_path, monkeypatch, capsys):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec("\n".join(CODE[page]), namespace)
    pyplot.close("all")
    problems = [value for value in namespace.values() if hasattr(value, "solver_stats")]
    assert all(problem.status == "optimal" for problem in problems)
    assert "nan" not in capsys.readouterr().out


def test_links_lead_somewhere():
    links = [
        (page, link) for page in PAGES for link in re.findall(r"\]\(([^):#]+)[)#]", page.read_text(encoding="utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= {link for _, link in links}


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if not inspect.ismodule(thing)])
def test_a_public_name_is_documented(name):
    reference, thing = (ROOT / "docs/api.md").read_text(encoding="utf-8"), PUBLIC[name]
    rows = " ".join(line for line in reference.splitlines() if re.match(rf"\| `{name}[`(]", line))
    assert rows
    assert thing.__doc__
    if inspect.isfunction(thing):
        assert re.findall(r"[(,] ?(\w+)", rows.split(name + "(")[1].split(")`")[0].join("()")) == list(
            inspect.signature(thing).parameters
        )
    elif dataclasses.is_dataclass(thing):
        assert [field.name for field in dataclasses.fields(thing) if f".{field.name}`" not in rows] == []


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
