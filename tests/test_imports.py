"""No module of the package depends on itself, even through imports for type checking or inside functions."""

import ast
from graphlib import CycleError, TopologicalSorter

import pytest

from tests.reference import ROOT


def import_graph(package):
    """For each module in the folder, those of them that it names in an import statement, wherever that stands."""
    paths = {".".join(path.relative_to(package.parent).with_suffix("").parts): path for path in package.rglob("*.py")}
    modules = {name.removesuffix(".__init__") for name in paths}
    graph = {}
    for name, path in paths.items():
        imported = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                parents = name.split(".")[: -node.level] if node.level else []
                source = ".".join(filter(None, [*parents, node.module]))
                targets = (f"{source}.{alias.name}" for alias in node.names)
                imported |= {target if target in modules else source for target in targets}
        graph[name.removesuffix(".__init__")] = imported & modules
    return graph


def circle_in(graph):
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        return error.args[1]
    return None


def test_the_package_has_no_circle_of_imports():
    graph = import_graph(ROOT / "cvxdro")
    assert "cvxdro._problem.plans" in graph["cvxdro._problem"]
    assert circle_in(graph) is None


@pytest.mark.parametrize(
    "source", ["if TYPE_CHECKING:\n    from small.first import Thing", "def late():\n    from . import first"]
)
def test_a_hidden_circle_is_found(source, tmp_path):
    package = tmp_path / "small"
    package.mkdir()
    (package / "first.py").write_text("import small.second")
    (package / "second.py").write_text(source)
    assert set(circle_in(import_graph(package))) == {"small.first", "small.second"}
