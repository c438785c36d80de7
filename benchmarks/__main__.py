"""Run the named sections of docs/benchmarks.md, or all of them, and rewrite each as it finishes."""

import argparse
import os
import platform
import re
from importlib.metadata import version
from pathlib import Path

from benchmarks import figures, sections
from benchmarks.peers import peers
from benchmarks.process import ROOT

PAGE = ROOT / "docs/benchmarks.md"
SECTIONS = {
    section.__name__: section
    for section in (
        sections.field,
        sections.portfolio,
        sections.large,
        sections.many_moments,
        sections.sets,
        sections.stages,
        peers,
        sections.start_up,
    )
}
FIGURE = "figure"  # the plot in docs/supports.md


def machine():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(f"{name} {version(name)}" for name in ("cvxpy", "highspy", "clarabel", "numba"))
    cores = f"{os.cpu_count()} cores of {processor[1] if processor else platform.machine()}"
    return f"The last run was on {cores}, with Python {platform.python_version()}, {packages}."


def rewritten(page, name, text):
    before, start, rest = page.partition(f"<!-- {name} -->")
    return f"{before}{start}\n{text}\n{rest[rest.index('<!-- end -->') :]}"


def main(arguments=None):
    known = [*SECTIONS, FIGURE]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=", ".join(known))
    names = parser.parse_args(arguments).names or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no section is called {unknown[0]}. Choose from {', '.join(known)}.")
    for name in names:
        if name == FIGURE:
            figures.supports(PAGE.parent / "img/supports.png")
            continue
        text = SECTIONS[name]()
        page = rewritten(PAGE.read_text(encoding="utf-8"), name, text)
        PAGE.write_text(rewritten(page, "machine", machine()), encoding="utf-8")


if __name__ == "__main__":
    main()
