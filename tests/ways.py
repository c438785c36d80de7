"""The ways to solve a problem, which of them differ on which models, and what to expect of any of them.

| Model                         | plain           | dro                 | cutting_plane  | spdhg                |
|-------------------------------|-----------------|---------------------|----------------|----------------------|
| With rows to generate         | CVXPY, Clarabel | the dual, if small  | row generation | stochastic iteration |
| A compact dual that is linear | CVXPY, Clarabel | a judged cone solve | HiGHS          | as dro               |
| A compact dual with cones     | CVXPY, Clarabel | a judged cone solve | as dro         | as dro               |

A test is crossed only with the ways that differ. For a model with rows it takes a fixture of conftest.py. For a compact
dual it has the mark `linear_dual` or `conic_dual`. If its cases are of several kinds, `crossed` sorts them.
"""

import cvxpy as cp
import pytest

_NEVER_HANG = {"time_limit": 20}

METHODS = {name: {"method": name} | _NEVER_HANG for name in ("dro", "spdhg", "cutting_plane")}
WAYS = {"plain": {"solver": cp.CLARABEL}} | METHODS

FOR_ROWS = tuple(WAYS)
FOR_LINEAR_DUALS = ("plain", "dro", "cutting_plane")
FOR_CONIC_DUALS = ("plain", "dro")

_REFINEMENTS = ("sample_groups", "lazy_constraints", "proximal_bundle")  # these wrap any solver
_ON_ROWS = ("spdhg", "cutting_plane")


def ways(*names):
    """A mark that gives a test each of the named ways as its `way`."""
    return pytest.mark.parametrize("way", [WAYS[name] for name in names], ids=names)


linear_dual = ways(*FOR_LINEAR_DUALS)
conic_dual = ways(*FOR_CONIC_DUALS)


def crossed(names, rows=(), linear=(), conic=()):
    """As ``pytest.mark.parametrize(names, cases)``, and each case also gets each `way` that its kind calls for."""
    names = [name.strip() for name in names.split(",")]
    parameters = []
    for cases, way_names in ((rows, FOR_ROWS), (linear, FOR_LINEAR_DUALS), (conic, FOR_CONIC_DUALS)):
        for case in cases:
            values = case if len(names) > 1 else (case,)
            parameters += [(*values, WAYS[name]) for name in way_names]
    return pytest.mark.parametrize([*names, "way"], parameters, ids=_name_if_a_way)


def _name_if_a_way(value):
    return next((name for name, way in WAYS.items() if way is value), None)


def optimum(objective, constraints=(), solver=cp.CLARABEL):
    """The least value of a program written by hand."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver=solver)
    assert problem.status == cp.OPTIMAL
    return problem.value


def assert_solves(problem, way, expected, may_hand_over=False):
    """Unless it `may_hand_over`, the first algorithm that a method tries must be the one that answers."""
    problem.solve(**way)
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=1e-5)
    if "method" in way:
        assert_bounds_enclose(problem, expected)
        if not may_hand_over:
            assert_no_hand_over(problem, way)


def assert_bounds_enclose(problem, truth, rel=3e-6):
    extra, slack = problem.solver_stats.extra_stats, rel * abs(truth)
    assert extra["lower_bound"] - slack <= truth <= extra["upper_bound"] + slack


def algorithms(problem):
    return problem.solver_stats.extra_stats["algorithms"]


def assert_no_hand_over(problem, way):
    """No algorithm took over from one that had failed, so none can be broken unseen."""
    ran = algorithms(problem)
    solvers = [name for name in ran if name not in _REFINEMENTS]
    assert len(problem.solver_stats.extra_stats.get("attempts", ())) <= 1, f"dro tried a second route: {ran}"
    if "spdhg" in solvers:
        assert solvers == ["spdhg"], f"the stochastic iteration did not answer alone: {ran}"
    if way["method"] in _ON_ROWS:
        assert set(solvers) & set(_ON_ROWS) <= {way["method"]}, f"another method's algorithm ran: {ran}"
    if "highs" in solvers and not problem.is_mixed_integer() and "proximal_bundle" not in ran:
        assert set(solvers) <= {"cutting_plane", "highs"}, f"HiGHS did not answer alone: {ran}"


def assert_own_algorithm(problem, way):
    """For a model with rows: spdhg or cutting_plane ran the algorithm of that name, and it answered."""
    if "method" in way:
        assert_no_hand_over(problem, way)
    if way.get("method") in _ON_ROWS:
        assert way["method"] in algorithms(problem)


def spdhg_refuses(problem, way, cause):
    """Whether the way is spdhg. If so, and there is a `cause`, it must refuse the problem and name that."""
    if cause is None or way.get("method") != "spdhg":
        return False
    with pytest.raises(cp.SolverError, match=cause):
        problem.solve(**way)
    return True
