"""The package as a whole: its layers, what importing it does, and installing it."""

import ast
import os
import shutil
import subprocess
import sys

import pytest

from tests.reference import ROOT

# Each may import only those before it.
LAYERS = [
    "_errors",
    "_limits",
    "_tolerances",
    "_inputs",
    "_sparse",
    "_stall",
    "_runtime",
    "_interrupts",
    "_blas",
    "_problem",
    "_conic",
    "_cvxpy",
    "_supports",
    "_expressions",
    "_region",
    "_sets",
    "_solvers",
    "_judge",
    "_membership",
    "_duals",
    "_worst_case",
    "_solve",
    "analysis",
    "plot",
    "__init__",
]


def imports():
    for path in (ROOT / "cvxdro").rglob("*.py"):
        layer = path.relative_to(ROOT / "cvxdro").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module != "cvxdro":
                yield layer, node.module
            elif isinstance(node, ast.Import | ast.ImportFrom):
                yield from ((layer, "cvxdro." * isinstance(node, ast.ImportFrom) + alias.name) for alias in node.names)


def run(script, **options):
    return subprocess.run(
        [sys.executable, "-c", script], check=True, stdout=subprocess.PIPE, text=True, **options
    ).stdout


def test_imports_run_one_way():
    ours = [(layer, module.split(".")[1]) for layer, module in imports() if module.startswith("cvxdro.")]
    assert len(ours) > 100
    assert [pair for pair in ours if LAYERS.index(pair[1]) > LAYERS.index(pair[0])] == []


def test_one_module_uses_cvxpys_internals_and_the_solvers_use_no_cvxpy():
    assert {layer for layer, module in imports() if module.startswith("cvxpy.")} == {"_cvxpy"}
    assert "_solvers" not in {layer for layer, module in imports() if "cvxpy" in module}


def test_importing_changes_no_ordinary_result_and_a_plain_solve_loads_nothing_heavy():
    script = """
import sys, cvxpy as cp, numpy as np
def ordinary():
    x, rng = cp.Variable(4), np.random.default_rng(0)
    losses = [cp.norm1(x - 1), cp.sum_squares(rng.normal(size=(6, 4)) @ x - 1), cp.log_sum_exp(x)]
    problems = [cp.Problem(cp.Minimize(loss), [cp.sum(x) == 1]) for loss in losses]
    return [(p.solve(), p.solver_stats.solver_name, x.value.tolist()) for p in problems]
before, members = ordinary(), [dict(vars(kind)) for kind in (cp.Problem, cp.Expression)]
import cvxdro as dro
assert ordinary() == before and members == [dict(vars(kind)) for kind in (cp.Problem, cp.Expression)]
xi, x = dro.RandomVariable([0, 1, 2]), cp.Variable()
cp.Problem(cp.Minimize(dro.max_expectation(cp.abs(x - xi), dro.WassersteinSet(xi, [1], 0.5)))).solve()
print([name for name in ("numba", "matplotlib", "pandas", "tqdm") if name in sys.modules])
"""
    assert run(script, cwd=ROOT).strip() == "[]"


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_solves_the_example(source, tmp_path):
    clone, site, pip = tmp_path / "clone", tmp_path / "site", [sys.executable, "-m", "pip", "-q"]
    shutil.copytree(ROOT / "cvxdro", clone / "cvxdro", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, clone)
    if source == "wheel":
        subprocess.run([*pip, "wheel", "--no-deps", "-w", tmp_path, clone], check=True)
        target = next(tmp_path.glob("*.whl"))
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test"],
        ):
            subprocess.run(["git", *command], cwd=clone, check=True, capture_output=True)
        target = f"git+{clone.as_uri()}"
    subprocess.run([*pip, "install", "--no-deps", "--no-compile", "--target", site, target], check=True)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    environment = os.environ | {"PYTHONPATH": str(site)}
    environment.pop("NUMBA_CACHE_DIR", None)
    if source == "git":
        # A file in the place of each cache folder makes the install read-only, even for root.
        for folder in [path.parent for path in site.rglob("__init__.py")]:
            (folder / "__pycache__").touch()
        environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(site / "cvxdro/__pycache__"))
    script = """
import cvxdro
from market import RETURNS, portfolio, support_for
print(cvxdro.__file__, portfolio(RETURNS[-50:], support_for(RETURNS[-50:], 20_000), "mixed")[0].solve(method="spdhg"))
"""
    location, value = run(script, cwd=tmp_path / "examples", env=environment).split()
    assert location.startswith(str(site))
    assert float(value) == pytest.approx(0.009588452, rel=1e-5)
    assert (site / "cvxdro/py.typed").exists()
    assert any(site.rglob("*.nbi")) is (source == "wheel")
