"""The sections of docs/benchmarks.md. Each function measures one, and returns its Markdown."""

import math

from benchmarks.field import DESCRIPTIONS, MODELS
from benchmarks.measure import checked, measure, start_up_times
from benchmarks.tables import algorithms, memory, seconds, speed_up, table

# A solver of the whole LP is stopped a little after it has taken so many times as long as spdhg.
WHOLE_LP_RATIOS = {"moments": 100, "ball": 500, "mixed": 500}
PEER_LIMIT = 30  # seconds, in the sections on sets and stages
PEER_NAMES = {"by_hand": "Clarabel", "by_hand_on_highs": "HiGHS", "benders": "Benders", "lbfgs": "L-BFGS"}


def field():
    rows = []
    for name in MODELS:
        by_hand = measure(name, "by_hand", limit=120)
        if not by_hand["solved"]:
            raise RuntimeError(f"The hand-written {name} is the reference, but its status is {by_hand['status']}.")
        ours, plain = (checked(measure(name, route), by_hand) for route in ("dro", "plain"))
        rows.append([name, DESCRIPTIONS[name], seconds(by_hand), seconds(plain), seconds(ours), algorithms(ours)])
    return table(["Model", "Problem", "By hand", "Plain", "dro", "What dro ran"], rows)


def _on_rows(**sizes):
    """The portfolio by spdhg, by cutting_plane and by the script. The second is the reference for the others."""
    reference = measure("case", "cutting_plane", **sizes)
    spdhg = checked(measure("case", "spdhg", **sizes), reference)
    if sizes.get("mapped"):  # the script would store every distance
        return spdhg, reference, {"solved": False, "status": "not run"}
    return spdhg, reference, checked(measure("case", "plain_rows", **sizes), reference)


def portfolio():
    rows = []
    for kind, ratio in WHOLE_LP_RATIOS.items():
        spdhg, cutting_plane, script = _on_rows(kind=kind)
        limit = math.ceil(1.05 * ratio * spdhg["seconds"]) if spdhg["solved"] else PEER_LIMIT
        peers = [checked(measure("case", solver, limit, kind=kind), cutting_plane) for solver in ("CLARABEL", "HIGHS")]
        rows.append([kind, *map(seconds, (spdhg, cutting_plane, script, *peers)), speed_up(spdhg, *peers)])
    return table(["Set", "spdhg", "cutting_plane", "Script", "Clarabel", "HiGHS", "Whole LP / spdhg"], rows)


def large():
    cases = {
        "moments, K = 1,000,000": {"kind": "moments", "points": 10**6},
        "ball, K = 1,000,000": {"kind": "ball", "points": 10**6},
        "mixed, K = 1,000,000": {"kind": "mixed", "points": 10**6},
        "ball, K = 10,000,000": {"kind": "ball", "points": 10**7, "mapped": True},
        "mixed, N = 500": {"kind": "mixed", "samples": 500},
        "ball, N = 5,000, d = 20": {"kind": "ball", "samples": 5000, "dimension": 20, "radius": 0.002},
    }
    rows = []
    for label, sizes in cases.items():
        spdhg, cutting_plane, script = _on_rows(**sizes)
        rows.append([label, *map(seconds, (spdhg, cutting_plane, script)), memory(spdhg), memory(script)])
    return table(["Case", "spdhg", "cutting_plane", "Script", "MiB, spdhg", "MiB, script"], rows)


def many_moments():
    rows = []
    for model, radius in (("portfolio", 0.01), ("newsvendor", 20), ("regression", 1)):
        for kind in ("moments", "mixed"):
            row = [model, kind]
            for count in (60, 400):
                sizes = {"points": 5000, "samples": count, "dimension": 16, "radius": radius}
                ours = measure("case", "dro", model=model, kind=kind, **sizes)
                row += [seconds(ours), algorithms(ours)]
            rows.append(row)
    return table(["Model", "Set", "N = 60", "What ran", "N = 400", "What ran"], rows)


def _against(label, name, peer=None, **sizes):
    """A row for dro, beside the `peer` if there is one."""
    ours = measure(name, "dro", **sizes)
    beside = ["", ""]
    if peer is not None:
        theirs = measure(name, peer, PEER_LIMIT, **sizes)
        ours = checked(ours, theirs)
        beside = [f"{PEER_NAMES[peer]}: {seconds(theirs)}", speed_up(ours, theirs)]
    return [label, seconds(ours), memory(ours), algorithms(ours), *beside]


_AGAINST_HEADER = ["Case", "dro", "MiB", "What ran", "Peer", "Peer / dro"]


def sets():
    tall = {"samples": 10**5, "variables": 20}
    wide = {"samples": 20_000, "variables": 300, "logistic": True}
    rows = [
        _against("kl, N = 100,000", "reweighted", "by_hand", divergence="kl", **tall),
        _against("chi2, N = 100,000", "reweighted", "by_hand", divergence="chi2", **tall),
        _against("tv, N = 100,000", "reweighted", "by_hand", divergence="tv", **tall),
        _against("kl, N = 1,000,000", "reweighted", divergence="kl", samples=10**6, variables=20),
        _against("kl, logistic", "reweighted", "lbfgs", divergence="kl", **wide),
        _against("Delage-Ye, K = 20,000, d = 10", "delage_ye", "by_hand", points=20_000, dimension=10),
        _against("Delage-Ye, a box, d = 30", "delage_ye", "by_hand", points=None, dimension=30),
    ]
    return table(_AGAINST_HEADER, rows)


def stages():
    larger = {"sites": 30, "samples": 100, "radius": 30, "points": 20_000}
    rows = [
        _against("K = 2,000", "network", "by_hand_on_highs", points=2000),
        _against("K = 20,000", "network", "benders", points=20_000),
        _against("K = 20,000, N = 100, 30 sites", "network", "benders", **larger),
        _against("K = 1,000,000", "network", points=10**6),
        _against("The whole box", "network", points=None),
    ]
    return table(_AGAINST_HEADER, rows)


def start_up():
    cvxpy_import, our_import, cold, warm = start_up_times()
    rows = [
        ["`import cvxpy`", f"{cvxpy_import:.2f}"],
        ["`import cvxdro` after it", f"{our_import:.2f}"],
        ["The first `spdhg` solve after installing, which compiles the kernels", f"{cold:.1f}"],
        ["The first in a later process, which loads them", f"{warm:.1f}"],
    ]
    return table(["Step", "Seconds"], rows)
