"""The table of docs/choosing.md says truly what is exact, a bound or refused.

Each cell is tried with one of its row's models, by a plain solve and by method="dro". With CVXDRO_THOROUGH, it is tried
with all of them, and by every method.
"""

import itertools
import re
import warnings

import cvxpy as cp
import numpy as np
import pytest

import cvxdro as dro
from tests.conftest import THOROUGH
from tests.reference import ROOT

SAMPLES = np.array([[0.05, 0.5], [0.6, 0.3], [0.4, 0.8]])  # the first is within the radius of a side
RADIUS, TOL = 0.1, 1e-3


def disc():
    z = cp.Variable(2)
    return dro.Region(z, [cp.norm(z - 0.5) <= 0.5])


def ball(**options):
    return lambda xi: dro.WassersteinSet(xi, SAMPLES, RADIUS, **options)


def divergence(name):
    return lambda xi: dro.DivergenceSet(xi, SAMPLES, RADIUS, divergence=name)


def second_stage(xi, x):
    y = cp.Variable(2, nonneg=True)
    later = cp.Problem(cp.Minimize(3 * y[0] + 2 * y[1]), [y >= xi - x, cp.sum(y) >= cp.sum(xi) - 0.5])
    return cp.sum(x) + dro.recourse(later, [y])


SUPPORTS = {
    "finite": lambda: SAMPLES,
    "bounded box": lambda: dro.Box(0, [1, 1]),
    "bounded region": disc,
    "all of r^d": lambda: dro.Box(-np.inf, [np.inf, np.inf]),
}
SETS = {
    "kl": [divergence("kl")],
    "chi-squared": [divergence("chi2")],
    "tv": [divergence("tv")],
    "burg": [divergence("burg")],
    "wasserstein": [ball(), ball(order=2, norm=1), ball(order=np.inf), ball(metric=[[2, 1], [0, 1]])],
    "order 1": [ball(), ball(norm=np.inf)],
    "order 1 in the 1-norm": [ball(norm=1)],
    "order 2": [ball(order=2)],
    "order inf": [ball(order=np.inf)],
    "order inf in the inf-norm": [ball(order=np.inf, norm=np.inf)],
    "no set": [lambda xi: dro.MomentSet(xi, [])],
    "mean": [lambda xi: dro.MomentSet.from_samples(xi, SAMPLES, mean_tol=0.1)],
    "covariance": [lambda xi: dro.MomentSet.delage_ye(xi, SAMPLES, 0.1, 1.5)],
    "other moments": [lambda xi: dro.MomentSet.from_samples(xi, SAMPLES, mean_tol=0.1, cov_tol=0.02)],
}
SETS["any other"] = [*SETS["order 1"], *SETS["order 2"], *SETS["tv"], *SETS["mean"], *SETS["order inf"]]
LOSSES = {
    "pieces": lambda xi, x: cp.maximum(xi @ x - 1, 0.5 - xi @ x),
    "sum over coordinates": lambda xi, x: cp.sum(cp.huber(xi - x, 0.3)),
    "lipschitz": lambda xi, x: cp.huber(xi @ x - 1, 0.3),
    "square": lambda xi, x: cp.square(xi @ x - 1),
    "one affine term": lambda xi, x: cp.square(xi @ x - 1),
    "second stage": second_stage,
    "any": lambda xi, x: cp.abs(cp.square(xi) @ x - 1),
}
LOSSES["any other"] = LOSSES["any"]
# What a plain solve gives, and what a method does.
ANSWERS = {
    "exact": ("exact", "exact"),
    "methods": ("refused", "exact"),
    "bound": ("refused", "bound"),
    "refused": ("refused", "refused"),
}


def cells():
    page = (ROOT / "docs/choosing.md").read_text(encoding="utf-8")
    table = re.search(r"^\| Loss \| Set \|.*?\n\n", page, re.DOTALL | re.MULTILINE)[0].lower()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines())
    assert header[2:] == list(SUPPORTS)
    for loss, names, *answers in rows:
        sets = [(name, make) for name in names.split(", ") for make in SETS[name]]
        for k, (support, answer) in enumerate(zip(SUPPORTS, answers, strict=True)):
            for name, make in sets if THOROUGH else [sets[k * max(len(sets) - 1, 3) // 3 % len(sets)]]:
                yield pytest.param(loss, make, support, answer, id=f"{loss}, {name}, {support}")


def outcome(loss, make_set, support, **options):
    """The table's word for what a solve gives, and its value."""
    xi, x = dro.RandomVariable(SUPPORTS[support]()), cp.Variable(2)
    problem = cp.Problem(cp.Minimize(dro.max_expectation(LOSSES[loss](xi, x), make_set(xi))), [x >= 0, x <= 2])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem.solve(**options)
        except cp.SolverError:
            return "refused", None
    if problem.status == "optimal_inaccurate" and any("lower bound" in str(each.message) for each in caught):
        return "bound", None
    return {"optimal": "exact"}.get(problem.status, problem.status), problem.solution.opt_val


@pytest.mark.parametrize(("loss", "make_set", "support", "answer"), list(cells()))
def test_a_cell(loss, make_set, support, answer):
    methods = ["dro", "cutting_plane", "spdhg"] if THOROUGH else ["dro"]
    found = [outcome(loss, make_set, support, solver="CLARABEL")]
    found += [
        outcome(loss, make_set, support, method=method, tol=0.1 if answer == "bound" else TOL) for method in methods
    ]
    plain, by_method = ANSWERS[answer]
    expected = [plain, *[by_method] * len(methods)]
    if THOROUGH and make_set in SETS["burg"] and support == "all of r^d":  # the exception below the table
        expected[-1] = "refused"
    assert [word for word, _ in found] == expected
    for first, second in itertools.pairwise(value for word, value in found if word == "exact"):
        assert first == pytest.approx(second, rel=3 * TOL)
