"""Each peer has an environment of its own. skfolio needs one: it brings cvxpy-base, which overwrites cvxpy."""

import subprocess
import sys

from benchmarks.process import ROOT

REQUIREMENTS = {
    "rsome": ["rsome==1.3.1", "ecos", "ortools", "cylp"],
    "skfolio": ["skfolio==1.12.2", "highspy"],
}


def interpreter(tool):
    """The Python that runs a tool. A peer is installed on first use, and again if its requirements change."""
    if tool not in REQUIREMENTS:
        return sys.executable
    folder, wanted = ROOT / f".venv-{tool}", "\n".join(REQUIREMENTS[tool])
    python, record = folder / "bin/python", folder / ".installed"
    if not (python.exists() and record.exists() and record.read_text() == wanted):
        print(f"Installing {tool} into {folder.name}", file=sys.stderr, flush=True)
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *REQUIREMENTS[tool]], check=True, stdout=sys.stderr)
        record.write_text(wanted)
    return python


def version(tool):
    return REQUIREMENTS[tool][0].partition("==")[2]
