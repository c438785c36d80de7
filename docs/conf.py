"""The Sphinx site. Its pages are plain Markdown that reads well in the repository; the hooks here adapt them."""

import inspect
import pkgutil
import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.ext.napoleon import Config, NumpyDocstring

import cvxdro

project, release = "cvxdro", cvxdro.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
myst_dmath_allow_digits = myst_dmath_allow_space = False  # as on GitHub, so that prices are not formulas

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_attr_annotations = napoleon_use_rtype = False
napoleon_use_param = False  # it would repeat the text that two parameters share
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", f"cvxdro {release}"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = html_copy_source = False
html_math_renderer = "mathml"
copybutton_exclude = ".linenos, .gp, .go"

# Of these classes, the reference shows only the listed members. The others are there for CVXPY.
MEMBERS = {"RandomVariable": "apply", "WorstCaseExpectation": "distribution, discretization_error"}
# The types that users get from a public name and never import.
RESULTS = {
    "Box": {"_supports.box.LabelledBox": ""},
    "recourse": {"_expressions.recourse.Recourse": "decide", "_expressions.recourse.Decisions": ""},
    "decision_rule": {"_expressions.decision_rule.DecisionRule": "offset, slopes, decide"},
}


def docstring_of(entry):
    """The autodoc directives that take the place of a line of api.md."""
    module, _, name = f"cvxdro.{entry[1]}".rpartition(".")
    thing = pkgutil.resolve_name(f"{module}.{name}")
    lines = [f".. currentmodule:: {module}"]
    if inspect.isfunction(thing):
        lines += [f".. autofunction:: {name}"]
    elif not inspect.isclass(thing):
        text = NumpyDocstring(inspect.getdoc(thing), Config(napoleon_custom_sections=napoleon_custom_sections))
        lines += [f".. data:: {name}", "", *(f"   {line}" for line in text.lines())]
    else:
        is_result = name in ("AmbiguitySet", "DiscretizationError", "WorstCaseExpectation") or hasattr(
            thing, "__dataclass_fields__"
        )
        lines += [f".. autoclass:: {name}{'()' * is_result}", f"   :members: {MEMBERS.get(name, '')}"]
    for path, members in RESULTS.get(name, {}).items():
        lines += [
            "",
            f".. autoclass:: cvxdro.{path}()",
            f"   :members: {members}",
            "   :exclude-members: values, costs",
        ]
    return "\n".join(["", "```{eval-rst}", *lines, "```", ""])


def adapt(app, name, source):
    if name == "index":
        readme = Path(app.srcdir, "../README.md").read_text(encoding="utf-8")
        source[0] = re.sub(r"\]\((?![\w+]+:|#)", "](../", readme).replace("](../docs/", "](") + source[0]
    if name == "api":
        source[0] = re.sub(r"^- `dro\.([\w.]+)`: .*$", docstring_of, source[0], flags=re.MULTILINE)
    if name == "gallery":  # each script is shown below the link to it
        source[0] = re.sub(
            r"^Script: .*\((.+)\)$", r"\g<0>\n\n```{literalinclude} \1\n```", source[0], flags=re.MULTILINE
        )
    source[0] = re.sub(r"\]\((\.\./[^)]+\.md)\)", r"](path:\1)", source[0])  # what lies outside docs/ is a download


def write_mathml(translator, node):
    """Browsers draw MathML themselves, so the site needs no script from the network."""
    if isinstance(node, nodes.math_block):
        translator.body.append(f'<div class="math">{convert(node.astext(), display="block")}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def setup(app):
    app.connect("source-read", adapt)
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
