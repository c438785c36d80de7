"""The sections on the models of `cases.py`. Each function measures one, and returns its Markdown."""

import math
from dataclasses import replace
from pathlib import Path

from benchmarks import figures
from benchmarks.cases import Case
from benchmarks.internals import VARIANTS
from benchmarks.measure import LP_SOLVERS, Results, start_up_times
from benchmarks.tables import cell, met, table

DOCS = Path(__file__).parent.parent / "docs"
KINDS, OURS = ("moments", "ball", "mixed"), ("spdhg", "cutting_plane")
MANY, MOST = Case(kind="mixed", samples=500), Case(samples=5000, dimension=20, radius=0.002)
LP_LIMIT = 15
run = Results()


def checks(cases):
    errors = [run(case, "spdhg").get("error") for case in cases]
    checked = [error for error in errors if error is not None]
    return (
        f"{len(checked)} of {len(errors)} `spdhg` answers could be checked against `cutting_plane`, and the largest "
        f"relative difference is {max(checked, default=math.nan):.0e}."
    )


def speed_up(case, peers, target):
    """A peer that ran out of time would have needed at least its limit."""
    ours = run(case, "spdhg")
    best = min(
        (p for p in peers if p["solved"] or p["status"] == "time limit"),
        key=lambda p: p["seconds"] + 1e-3 * (not p["solved"]),
    )
    ratio = best["seconds"] / ours["seconds"]
    return f"{'' if best['solved'] else 'over '}{ratio:,.{int(ratio < 30)}f} times", ours["solved"] and ratio >= target


def targets():
    rows = []
    for kind, target in zip(KINDS, (100, 500, 500), strict=True):
        enough = math.ceil(1.1 * target * run(Case(kind=kind), "spdhg")["seconds"])  # to show that the target is met
        peers = run.lp_solvers(Case(kind=kind), limit=min(max(enough, LP_LIMIT), 120)).values()
        rows.append(
            [
                Case(kind=kind),
                f"{target} times the best solver of the whole LP",
                *speed_up(Case(kind=kind), peers, target),
            ]
        )
    for case in (MANY, MOST):
        rows.append([case, "3 times plain row generation", *speed_up(case, [run(case, "plain_rows")], 3)])
    rows.append([MOST, "under 1 GiB", f"{run(MOST, 'spdhg')['memory']:.0f} MiB", run(MOST, "spdhg")["memory"] < 1024])
    for kind in KINDS:
        large, small = (run(Case(kind=kind, points=10**6), "spdhg"), run(Case(kind=kind, points=10**5), "spdhg"))
        ratio = large["seconds"] / small["seconds"]
        passed = large["solved"] and large["memory"] < 1024 and ratio <= 12
        rows.append(
            [
                Case(kind=kind, points=10**6),
                "under 1 GiB, and 12 times K = 100,000",
                f"{large['memory']:.0f} MiB, {ratio:.1f} times",
                passed,
            ]
        )
    huge = run(case := Case(points=10**7, mapped=True), "spdhg")
    rows.append(
        [
            case,
            "no copy of a 763 MiB memory map",
            f"{cell(huge)}, {huge['memory']:.0f} MiB besides the map",
            huge["solved"] and huge["memory"] < 763,
        ]
    )
    wide = run(case := Case(samples=250, dimension=200), "spdhg")
    share = wide["setup"] / wide["seconds"]
    rows.append([case, "building takes under 20%", f"{share:.0%} of {cell(wide)}", wide["solved"] and share < 0.2])
    pricing = run(case := Case(points=10**6), "pricing", limit=120)
    ratio, separate = (pricing["one_thread"] / pricing[name] for name in ("seconds", "separate"))
    measured = f"{ratio:.2f} times; two separate passes gain {separate:.2f}; {pricing['stolen']:.0%} steal time"
    rows.append([case, "pricing on two threads, 1.6 times one", measured, ratio >= 1.6])
    box, million = run(Case(points=None), "spdhg"), run(Case(points=10**6), "spdhg")
    passed = box["solved"] and box["points"] < 5000 and box["seconds"] < million["seconds"]
    rows.append(
        [
            Case(points=None),
            "under 5,000 points, and faster than K = 1,000,000",
            f"{box['points']} points, {cell(box)} against {cell(million)}",
            passed,
        ]
    )
    return table(["Case", "Target", "spdhg", "Met"], [[*row[:3], met(row[3])] for row in rows])


def row_generation():
    rows = []
    for case in (Case(kind=kind, points=size) for kind in KINDS for size in (20_000, 10**5, 10**6)):
        ours = run(case, "race")
        peer = ours["peer"] | {"solved": abs(ours["peer"]["value"] / ours["value"] - 1) <= 1e-5}
        ratio = peer["seconds"] / ours["seconds"]
        rows.append([case, cell(ours), cell(peer), f"{ratio:.2f} times", met(ours["solved"] and ratio >= 1)])
    return table(["Case", "spdhg", "Plain row generation", "Speed-up", "spdhg is ahead"], rows)


def everyone(case):
    """The results of each solver that can take the case in a reasonable time."""
    found = {solver: run(case, solver) for solver in OURS}
    if case.model == "portfolio" and case.points and case.points * case.samples <= 10**8 and case.points <= 10**6:
        found["plain_rows"] = run(case, "plain_rows")
    if case.points and case.samples == 50 and case.points <= (20_000 if case.model == "portfolio" else 2_000):
        found |= run.lp_solvers(case, limit=LP_LIMIT)
    return found


def times():
    cases = [Case(kind=kind, points=size) for kind in KINDS for size in (2_000, 20_000, 10**6)] + [
        MANY,
        MOST,
        Case(points=None),
    ]
    for size in (2_000, 10**5):
        cases += [Case("newsvendor", points=size, dimension=30, radius=40), Case("regression", points=size, radius=0.3)]
    solvers = (*OURS, "plain_rows", *LP_SOLVERS)
    rows = [[case, *(cell(everyone(case).get(solver)) for solver in solvers)] for case in cases]
    return table(["Case", *(figures.NAMES.get(solver, solver) for solver in solvers)], rows) + "\n\n" + checks(cases)


def many_moments():
    cases = [
        Case(model, kind, points=5_000, samples=count, dimension=16, radius=radius)
        for model, radius in (("portfolio", 0.01), ("newsvendor", 20), ("regression", 1))
        for kind in ("moments", "mixed")
        for count in (60, 400)
    ]
    rows = []
    for case in cases:
        automatic, *named = (run(case, method, limit=20) for method in ("dro", *OURS))
        rows.append([case, cell(automatic), met(automatic["solved"] and automatic["seconds"] < 10), *map(cell, named)])
    return table(["Case", "dro", "Under 10 s", *OURS], rows) + "\n\n" + checks(cases)


def crossover():
    rows = []
    for case in (Case(kind=kind, points=size, samples=10) for kind in KINDS for size in (25, 100, 400)):
        history = case.history()
        risk = case.problem(history, history.repeat(40, axis=0)[: case.points]).objective.expr
        rows.append(
            [case, f"{risk._case.dual.nonzeros():,.0f}", *(cell(run(case, solver)) for solver in ("CLARABEL", *OURS))]
        )
    return table(["Case", "Nonzeros of the dual", "Clarabel", *OURS], rows)


def ablation():
    def outcome(result):
        return cell(result) + (f" (gap {result['gap']:.0e})" if not result["solved"] and "gap" in result else "")

    cases = [Case(kind=kind, points=2_000) for kind in KINDS]
    return table(
        ["Case", "spdhg", *VARIANTS],
        [[case, *(outcome(run(case, name, 10)) for name in ("spdhg", *VARIANTS))] for case in cases],
    )


def plots():
    sweeps = {
        (kind, "support points, K"): {size: Case(kind=kind, points=size) for size in (2_000, 20_000, 10**5, 10**6)}
        for kind in KINDS
    }
    sweeps["ball, d = 20, K = 20,000", "samples, N"] = {
        count: replace(MOST, samples=count) for count in (100, 700, 5000)
    }
    panels = {key: {} for key in sweeps}
    for key, cases in sweeps.items():
        for size, case in cases.items():
            for solver, result in everyone(case).items():
                panels[key].setdefault(solver, {})[size] = result
    figures.scaling(panels, DOCS / "img/scaling.png")
    figures.convergence(
        {f"{kind}, K = 20,000": everyone(Case(kind=kind)) for kind in KINDS}, DOCS / "img/convergence.png"
    )
    figures.supports(DOCS / "img/supports.png")
    return "![Time and peak memory against K and N](img/scaling.png)\n\n![Error against time](img/convergence.png)"


def start_up():
    cvxpy_import, our_import, cold, warm = start_up_times()
    rows = [
        ["`import cvxpy`", f"{cvxpy_import:.2f} s"],
        ["`import cvxdro` after it", f"{our_import:.2f} s"],
        ["The first solve after installing, which compiles the kernels", f"{cold:.1f} s"],
        ["The first solve in a later process, which loads Numba and its cache", f"{warm:.1f} s"],
    ]
    return table(["Step", "Time"], rows)
