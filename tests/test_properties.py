"""Whole models from Hypothesis: a loss tree, a set and constraints. `make fuzz` runs 5,200 of them."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

import cvxdro as dro
from tests.conftest import THOROUGH
from tests.reference import Set

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # the statuses are checked instead

# Affine in x, and of degree one in (xi, scale) together, so that rescaling the data rescales the loss.
LEAVES = {
    "bilinear": lambda xi, x, a, scale: xi @ np.outer(a, a[::-1]) @ x + a[0] * scale,
    "entrywise": lambda xi, x, a, scale: a @ cp.multiply(xi, x),
    "residual": lambda xi, x, a, scale: x @ xi - xi[-1] * a[0],
    "additive": lambda xi, x, a, scale: scale * (a @ x) - cp.sum(xi),
    "xi alone": lambda xi, x, a, scale: a[0] * cp.norm(xi - scale * a),
    "x alone": lambda xi, x, a, scale: scale * (a @ x - 1),
}
OF_AFFINE = {"identity": lambda e, s: e, "abs": lambda e, s: cp.abs(e), "neg": lambda e, s: cp.neg(e)}
SMOOTH = {
    "square": lambda e, s: cp.square(e / s) * s,
    "huber": lambda e, s: cp.huber(e / s) * s,
    "logistic": lambda e, s: cp.logistic(e / s) * s,
    "exp": lambda e, s: cp.exp(e / s / 4) * s,
    "norm2": lambda e, s: cp.norm2(cp.hstack([e, s])),
}
JOINS = {
    "sum": lambda a, b: a + b / 2,
    "maximum": cp.maximum,
    "pos": lambda a, b: cp.pos(a) + b,
    "max": lambda a, b: cp.max(cp.hstack([a, 2 * b])),
}


@dataclass(frozen=True)
class Model:
    seed: int
    dimension: int
    count: int
    tree: tuple
    radius: float | None
    norm: float
    order: int
    tolerances: tuple | None
    region: str
    in_constraint: bool
    scale: float = 1.0
    extra: int = 14
    shuffled: bool = False

    def data(self):
        rng = np.random.default_rng(self.seed)
        samples, weights = rng.normal(size=(self.count, self.dimension)), rng.integers(1, 4, self.count)
        points = np.vstack([samples, rng.uniform(-2, 2, (self.extra, self.dimension))])
        if self.seed % 3 == 0:  # ties and duplicates
            samples, points = samples.round(), points.round()
        points = rng.permutation(points) if self.shuffled else points
        return points * self.scale, samples * self.scale, weights if self.tolerances is None else None

    def loss(self, xi, x, tree=None):
        head, *rest = tree or self.tree
        if head in JOINS:
            return JOINS[head](*(self.loss(xi, x, branch) for branch in rest))
        leaf = LEAVES[rest[0]](xi, x, np.random.default_rng(rest[1]).normal(size=self.dimension), self.scale)
        return (OF_AFFINE | SMOOTH)[head](leaf, self.scale)

    def sets(self):
        """The set in cvxdro, and by hand."""
        points, samples, weights = self.data()
        xi, reference = dro.RandomVariable(points), Set(points)
        ambiguity = dro.MomentSet(xi, [])
        if self.radius is not None:
            ambiguity = dro.WassersteinSet(
                xi, samples, self.radius * self.scale, norm=self.norm, order=self.order, weights=weights
            )
            reference = Set(points, samples, self.radius * self.scale, self.norm, self.order, weights)
        if self.tolerances is not None:
            scaled = [tol and tol * self.scale**power for power, tol in enumerate(self.tolerances, 1)]
            ambiguity, reference = (
                ambiguity & dro.MomentSet.from_samples(xi, samples, *scaled),
                reference.near_moments_of(samples, *scaled),
            )
        return ambiguity, reference

    def solve(self, **route):
        (ambiguity, reference), x = self.sets(), cp.Variable(self.dimension)
        risk = dro.max_expectation(self.loss(ambiguity.xi, x), ambiguity)
        constraints = {"simplex": [x >= 0, cp.sum(x) == 1], "box": [cp.abs(x) <= 2], "sphere": [cp.norm(x) <= 1.5]}[
            self.region
        ]
        objective = risk
        if self.in_constraint:  # a cap that a known point meets, with a little to spare
            x.value = np.full(self.dimension, 1 / self.dimension)
            objective, constraints = (
                self.scale * (np.arange(1.0, x.size + 1) @ x),
                [*constraints, risk <= risk.value + 0.1 * self.scale],
            )
        problem = cp.Problem(cp.Minimize(objective), constraints)
        if "method" not in route:
            try:
                problem.solve(**route)
            except cp.SolverError:  # Clarabel stalls on a few programs with exponential cones
                problem.solve(solver=cp.SCS, eps=1e-9)
        else:
            problem.solve(**route, time_limit=30)
            # On a degenerate master, Clarabel itself may report reduced accuracy, which must be passed on.
            by_clarabel = route["method"] == "cutting_plane" and self.region == "sphere"
            assert problem.status == cp.OPTIMAL or (by_clarabel and problem.status == cp.OPTIMAL_INACCURATE)
        return problem, risk, x, reference

    def value(self):
        return self.solve(method="spdhg")[0].value


leaves = st.tuples(
    st.sampled_from([*OF_AFFINE, *OF_AFFINE, *SMOOTH]), st.sampled_from(list(LEAVES)), st.integers(0, 99)
)
models = st.builds(
    Model,
    seed=st.integers(0, 10**6),
    dimension=st.integers(1, 4),
    count=st.integers(1, 6),
    tree=st.recursive(leaves, lambda trees: st.tuples(st.sampled_from(list(JOINS)), trees, trees), max_leaves=4),
    radius=st.sampled_from([0.3, 0.02, 0.0, 1.0, 20.0, None]),
    norm=st.sampled_from([2, 1, np.inf]),
    order=st.sampled_from([1, 2]),
    tolerances=st.sampled_from([None, (0.1, 0.3), (0, None), (None, 0.1), (0, 0), (9, 99)]),
    region=st.sampled_from(["simplex", "box", "sphere"]),
    in_constraint=st.booleans(),
)


def close(value, scale=1.0):
    return pytest.approx(value, rel=1e-5, abs=2e-6 * scale)


def examples(quick, thorough):
    """Without shrinking: the models are small already, and one that does not converge is slow to retry."""
    return settings(max_examples=thorough if THOROUGH else quick, phases=[Phase.explicit, Phase.generate])


@pytest.mark.parametrize("half", [0, 1])
@examples(10, 1800)
# These three end with a loss near zero wherever mass can go, and large elsewhere.
@example(model=Model(70, 3, 2, ("max", *[("huber", "residual", 70)] * 2), None, 2, 1, (0, 0), "box", False))
@example(model=Model(1, 3, 1, ("sum", *[("abs", "residual", 3)] * 2), 0.02, np.inf, 1, (0, None), "sphere", False))
@example(
    model=Model(
        687, 1, 5, ("maximum", ("neg", "additive", 42), ("identity", "entrywise", 52)), 1, 2, 2, (0, 0), "box", False
    )
)
# These two have the value zero: at a point with no bound of its own, and through a weight that ends as noise.
@example(model=Model(3, 3, 2, ("max", *[("huber", "residual", 70)] * 2), 0.02, 2, 1, (0, 0), "box", False))
@example(model=Model(180, 4, 2, ("sum", *[("neg", "entrywise", 1)] * 2), 0.0, 1, 1, (9, 99), "simplex", False))
@given(model=models)
def test_routes_agree_and_their_distributions_attain_the_value(half, model):
    model, values = replace(model, seed=2 * model.seed + half), []
    for route in ({"method": "spdhg"}, {"method": "cutting_plane"}, {"solver": cp.CLARABEL}):
        problem, risk, x, reference = model.solve(**route)
        losses = np.array([model.loss(cp.Constant(point), x).value for point in reference.points])
        assert risk.value == close(reference.largest_mean(losses))
        worst = risk.distribution
        reference.assert_contains(worst, 1e-7)
        assert worst.probabilities @ [model.loss(cp.Constant(point), x).value for point in worst.points] == close(
            risk.value
        )
        values += [problem.value] * ("method" in route or problem.status == cp.OPTIMAL)
    assert values == close([values[0]] * len(values))


@examples(15, 400)
@example(Model(104995, 4, 2, ("abs", "entrywise", 20), 0, 2, 1, (0, None), "box", False))  # a perfect fit
@example(Model(210263, 2, 1, ("huber", "entrywise", 1), 0, 2, 1, (None, 0.1), "simplex", False))  # a perfect hedge
@given(models)
def test_radius_zero_is_the_sample_average(model):
    model = replace(model, radius=0.0, in_constraint=False)
    (problem, _, x, _), (_, samples, weights) = model.solve(method="spdhg"), model.data()
    value, average = (
        problem.value,
        sum(
            w * model.loss(cp.Constant(s), x)
            for w, s in zip(Set(samples, samples, weights=weights).weights, samples, strict=True)
        ),
    )
    assert average.value == close(value)
    assert cp.Problem(cp.Minimize(average), problem.constraints).solve(solver=cp.CLARABEL) == close(value)


@examples(15, 600)
@given(models)
def test_a_larger_set_has_a_larger_value(model):
    model = replace(model, radius=model.radius or 0.1, tolerances=model.tolerances or (0.2, None), in_constraint=False)
    value = model.value()
    for larger in ({"radius": 2 * model.radius}, {"extra": 28}, {"radius": None}, {"tolerances": (None, None)}):
        assert replace(model, **larger).value() >= value - 1e-5 * abs(value) - 2e-6


@examples(15, 600)
# These four once stopped early or stalled: through a first tangent taken far too far out, a master scaled
# without the problem's constraints, and a slope that vanishes at the optimum.
@example(
    Model(
        25,
        4,
        1,
        ("pos", ("identity", "residual", 4), ("max", ("abs", "xi alone", 15), ("exp", "x alone", 93))),
        0.02,
        np.inf,
        2,
        (0.1, 0.3),
        "sphere",
        True,
    ),
    1e3,
)
@example(
    Model(147, 2, 4, ("pos", ("square", "additive", 91), ("abs", "additive", 45)), 0.02, 2, 1, (9, 99), "box", False),
    1e6,
)
@example(
    Model(
        163,
        4,
        5,
        ("pos", ("neg", "entrywise", 18), ("neg", "entrywise", 7)),
        None,
        np.inf,
        1,
        (None, 0.1),
        "sphere",
        True,
    ),
    1e6,
)
@example(Model(195, 4, 1, ("norm2", "entrywise", 50), 0.3, np.inf, 2, (9, 99), "sphere", False), 1e-4)
@given(models, st.sampled_from([1e-4, 1e-2, 1e3, 1e6]))
def test_order_and_units_do_not_matter(model, scale):
    value = model.value()
    assert replace(model, shuffled=True).value() == close(value)
    for method in ("spdhg", "cutting_plane"):
        assert replace(model, scale=scale).solve(method=method)[0].value == close(scale * value, scale)


@pytest.mark.skipif(not THOROUGH, reason="spdhg takes seconds to give up on a better bound")
def test_a_nonnegative_loss_reaches_zero_where_the_only_sample_gives_it_no_size():
    assert Model(3, 3, 1, ("neg", "entrywise", 48), 2.0, 1, 1, (0, None), "simplex", False).value() == close(0)
