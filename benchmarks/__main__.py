"""Run the named sections of docs/benchmarks.md, or all of them, and rewrite each as it finishes."""

import argparse
import os
import platform
import re
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from benchmarks import large, sections
from benchmarks.field.report import field, further
from benchmarks.peers import peers

PAGE = sections.DOCS / "benchmarks.md"
SECTIONS = {
    section.__name__: section
    for section in (
        field,
        further,
        large.sets,
        large.stages,
        peers,
        sections.targets,
        sections.row_generation,
        sections.times,
        sections.plots,
        sections.many_moments,
        sections.crossover,
        sections.ablation,
        sections.start_up,
    )
}


def installed(*names):
    for name in names:
        try:
            yield f"{name} {version(name)}"
        except PackageNotFoundError:  # only the sections that run PDLP need ortools
            continue


def machine():
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    packages = ", ".join(installed("cvxpy", "highspy", "clarabel", "scs", "ortools", "numba"))
    cores = f"{os.cpu_count()} cores of {processor[1] if processor else platform.machine()}"
    return f"<sub>{cores}, with Python {platform.python_version()}, {packages}.</sub>"


def rewritten(page, name, text):
    before, start, rest = page.partition(f"<!-- {name} -->")
    return f"{before}{start}\n{text}\n{rest[rest.index('<!-- end -->') :]}"


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    names = parser.parse_args(arguments).names or SECTIONS
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"no section is called {unknown[0]}. Choose from {', '.join(SECTIONS)}.")
    for name in names:
        text = f"{SECTIONS[name]()}\n\n{machine()}"
        PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8"), name, text), encoding="utf-8")


if __name__ == "__main__":
    main()
