"""Every atom that CVXPY exports, inside a loss: it agrees with CVXPY, or is refused by name."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom

import cvxdro as dro
from cvxdro._cvxpy import atom_name, subexpressions
from cvxdro._expressions.atoms import _RULES
from tests.atom_cases import CASES

pytestmark = [
    pytest.mark.filterwarnings("ignore:The atom .* has no batch rule"),
    pytest.mark.filterwarnings("ignore::UserWarning:cvxpy", "ignore:.*(approximated|backend|deprecated)"),
]

POSITIVE = np.array([[0.6, 1.3, 0.8], [1.7, 0.4, 1.1]])
SUPPORTS = [POSITIVE, -POSITIVE, POSITIVE * [[1, -1, 1], [-1, 1, 1]]]
WEIGHTS = np.array([0.25, 0.75])
REFUSED = {"suppfunc": "SuppFuncAtom"}

every_case = pytest.mark.parametrize(
    ("name", "use"),
    [pytest.param(name, use, id=f"{name}-{k}") for name, uses in CASES.items() for k, use in enumerate(uses)],
)


def built(use, v):
    try:
        return use(v)
    except Exception as error:
        pytest.skip(f"This release of CVXPY does not build it: {error!r}")


def values_at(use, points):
    """CVXPY's own values, one row for each point. NaN where it has none."""
    rows = []
    for point in points:
        expression = built(use, cp.Constant(point))
        try:
            with np.errstate(all="ignore"):
                rows.append(np.full(expression.size, np.ravel(expression.value), float))
        except ValueError:
            rows.append(np.full(expression.size, np.nan))
    return np.array(rows)


def total(expression):
    """A scalar in which each entry has a weight of its own."""
    return np.linspace(1, 2, expression.size) @ cp.vec(expression, order="C")


def mean_total(values):
    return WEIGHTS @ values @ np.linspace(1, 2, values.shape[1])


def fixed(points):
    """xi, and the set that holds one distribution."""
    xi = dro.RandomVariable(points)
    return xi, dro.WassersteinSet(xi, points, 0, weights=WEIGHTS)


@pytest.fixture(scope="module")
def sets():
    return [fixed(points) for points in SUPPORTS]


@pytest.fixture(scope="module")
def noise():
    return fixed(POSITIVE / 10)


@every_case
def test_value_and_sign_in_xi(name, use, sets):
    for points, (xi, ball) in zip(SUPPORTS, sets, strict=True):
        term = built(use, xi)
        if name in REFUSED:
            with pytest.raises(ValueError, match=REFUSED[name]):
                dro.max_expectation(term, ball)
            continue
        expected = values_at(use, points)
        if not np.isfinite(expected).all():
            with pytest.raises(ValueError, match=r"NaN|infinite|must be"):
                _ = dro.max_expectation(total(term), ball).value
            continue
        entries = dro.max_expectation(term, ball)
        assert entries.shape == term.shape
        assert not entries.is_nonneg() or expected.min() >= -1e-12
        assert not entries.is_nonpos() or expected.max() <= 1e-12
        risk = dro.max_expectation(total(term + 3 * cp.abs(term)), ball)
        assert risk.value == pytest.approx(mean_total(expected + 3 * np.abs(expected)), abs=1e-9)


def convex_form(use, noise):
    """x, the worst case of the atom at x + xi (negated if it is concave), and the same by hand."""
    (xi, ball), x = noise, cp.Variable(3)
    term = built(use, x + xi)
    if not term.is_dcp():
        for worst in (dro.max_expectation, dro.min_expectation):
            with pytest.raises(cp.DCPError, match="DCP rules"):
                worst(term, ball)
        return None
    sign = 1 if term.is_convex() else -1
    by_hand = sum(w * sign * total(use(x + point)) for w, point in zip(WEIGHTS, xi.support.points, strict=True))
    return x, sign, dro.max_expectation(sign * total(term), ball), by_hand


@every_case
def test_value_tangent_and_domain_in_x(name, use, noise):
    if name in REFUSED or (model := convex_form(use, noise)) is None:
        return
    (x, sign, risk, by_hand), points = model, noise[0].support.points

    def exact(at):
        return sign * mean_total(values_at(use, at + points))

    for x.value in (POSITIVE[0], SUPPORTS[2][1]):
        here = x.value
        with np.errstate(all="ignore"):
            inside = all(np.max(constraint.violation()) <= 1e-9 for constraint in use(x + points[0]).domain)
        if not inside:
            assert not np.isfinite(risk.value)
            continue
        assert risk.value == pytest.approx(exact(here), abs=1e-9)
        try:
            gradient = risk.grad[x].toarray().ravel()
        except cp.SolverError as error:
            assert any(f"atom {type(part).__name__}," in str(error) for part in subexpressions(by_hand))
            continue
        for step in 1e-4 * np.array([[1, 2, -3], [-1, -2, 3], [3, -1, 1], [-3, 1, -1]]):
            assert exact(here + step) >= risk.value + gradient @ step - 1e-10


@every_case
def test_a_plain_solve(name, use, noise):
    """The target lies outside most domains, so that they bind."""
    if name in REFUSED or name.startswith("quantum") or (model := convex_form(use, noise)) is None:
        return
    x, _, risk, by_hand = model
    if by_hand.is_affine():
        return
    pull = 20 * cp.sum_squares(x - SUPPORTS[2][1])
    theirs, ours = (cp.Problem(cp.Minimize(objective + pull)) for objective in (by_hand, risk))
    with suppress(Exception), np.errstate(all="ignore"):
        theirs.solve(cp.CLARABEL)
    if theirs.status != cp.OPTIMAL or 1e-3 < abs(theirs.value - theirs.solution.opt_val) < np.inf:
        pytest.skip("This release of CVXPY does not solve it.")
    ours.solve(cp.CLARABEL)
    assert ours.solution.opt_val == pytest.approx(theirs.solution.opt_val, rel=1e-5, abs=1e-6)
    # Where a domain binds, rounding may put the solution outside it.
    assert np.isnan(ours.value) or ours.value == pytest.approx(theirs.solution.opt_val, rel=1e-4, abs=1e-6)


def test_an_atom_without_a_case_has_no_rule():
    """So whatever CVXPY adds is evaluated by CVXPY, until it has both."""
    covered = set()
    for use in (use for uses in CASES.values() for use in uses):
        for v in (cp.Variable(3), cp.Constant(POSITIVE[0]) / 2):
            with suppress(Exception):
                covered |= {atom_name(part) for part in subexpressions(use(v))}
    kinds = [Atom]
    for kind in kinds:
        kinds += kind.__subclasses__()
    names = {atom_name(type(kind.__name__, (), {"__module__": kind.__module__})()) for kind in kinds}
    assert not (names - covered) & set(_RULES)


class Bent(AffAtom):
    """``x**2 - 1``, in a class whose ancestor says that it is linear and keeps signs."""

    def numeric(self, values):
        return values[0] ** 2 - 1

    def shape_from_args(self):
        return self.args[0].shape

    def _grad(self, values):
        return [np.diag(2 * np.ravel(values[0]))]


@pytest.mark.parametrize("module", [__name__, "cvxpy.atoms.affine.bent"])
def test_a_new_atom_is_not_taken_for_linear(module, sets, monkeypatch):
    monkeypatch.setattr(Bent, "__module__", module)
    (xi, ball), x = sets[0], cp.Variable(3)
    with pytest.warns(UserWarning, match="Bent.*point by point"):
        risk = dro.max_expectation(total(cp.abs(Bent(xi))), ball)
    assert risk.value == pytest.approx(mean_total(np.abs(POSITIVE**2 - 1)))
    assert not dro.max_expectation(Bent(xi), ball).is_nonneg()
    known = dro.MomentSet(xi, [dro.E(Bent(xi[0])) == 0])
    assert dro.max_expectation(xi[0] ** 2, known).value == pytest.approx(1)
    with pytest.raises(cp.DCPError, match="Bent"):
        dro.max_expectation(Bent(xi[0]) * cp.abs(x[0]), ball)
    with pytest.raises(cp.SolverError, match="atom Bent"):
        cp.Problem(cp.Minimize(dro.max_expectation(-cp.sum(Bent(x - xi)), ball))).solve(method="cutting_plane")


def test_a_perspective_is_refused_by_name(sets):
    (xi, ball), x, s = sets[0], cp.Variable(3), cp.Variable(nonneg=True)
    with pytest.raises(ValueError, match="perspective"):
        dro.max_expectation(cp.perspective(cp.sum_squares(x - xi), s), ball)
