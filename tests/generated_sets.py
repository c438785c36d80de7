"""Small models that cross every support with every set, in odd units, each from an integer seed.

python -m tests.generated_sets 0 999            # on every route
python -m tests.generated_sets 17 17 dro
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.generated import pick
from tests.primal import DIVERGENCES, Truth, least_worst_case
from tests.verdicts import FALSE, SOLVED, UNANSWERED, escaped

ROUTES = ("dro", "spdhg", "cutting_plane", "plain")
# Each says that moment / mass lies in a region that holds the cube of side 2.
REGIONS = {
    "box": lambda m, y: [cp.abs(y) <= 1.5 * m],
    "budget": lambda m, y: [cp.abs(y) <= 2 * m, cp.norm1(y) <= 3.2 * m],
    "ellipsoid": lambda m, y: [cp.norm(np.tri(y.size) @ y) <= 4 * m],
    "cut ball": lambda m, y: [cp.norm(y) <= 2.5 * m, y[0] <= 1.2 * m],
    "half-space": lambda m, y: [cp.sum(y) <= 3.1 * m],
    "everywhere": lambda m, y: [],
}


@dataclass
class Model:
    """The user's features are `column` times the truth's, and the loss is `worth` times as large."""

    truth: Truth
    support: str
    forms: np.ndarray
    column: np.ndarray
    worth: float
    metric: str
    moments: str

    def scaled(self, points):
        """Points in the user's units. A label has none."""
        return points * (np.append(self.column, 1) if self.truth.labels else self.column)

    def random_variable(self):
        truth = self.truth
        width = self.truth.width
        if self.support not in ("finite", "box", "everywhere"):
            z = cp.Variable(width)
            return dro.RandomVariable(dro.Region(z, truth.inside(1, z / self.column)))
        side = self.column * (np.inf if self.support == "everywhere" else 1.5)
        box = dro.Box(-side, side).with_labels(truth.labels) if truth.labels else dro.Box(-side, side)
        return dro.RandomVariable(box if truth.points is None else dro.Support(self.scaled(truth.points), box))

    def ambiguity(self, xi):
        truth = self.truth
        sets = []
        features = xi[: self.truth.width]
        samples = self.scaled(truth.samples)
        options = {"weights": truth.weights}
        if truth.ball in DIVERGENCES:
            sets.append(dro.DivergenceSet(xi, samples, truth.radius, divergence=truth.ball, **options))
        elif truth.ball:
            metric = truth.matrix / self.column
            if self.metric != "matrix":
                metric = np.where(np.isin(np.arange(truth.width), truth.fixed), np.inf, metric.diagonal())
            options |= {"norm": truth.norm, "order": truth.order, "label_cost": truth.label_cost, "metric": metric}
            sets.append(dro.WassersteinSet(xi, samples, truth.radius, **options))
        constraints = []
        if self.moments == "Delage-Ye":
            sets.append(dro.MomentSet.delage_ye(xi, samples, 0.2, 1.4))
        elif truth.mean_within:
            A, centre, radius = truth.mean_within
            constraints.append(cp.norm((A / self.column) @ (dro.E(features) - centre * self.column)) <= radius)
        if truth.second_below and self.moments != "Delage-Ye":
            centred = features - truth.second_below[0] * self.column
            S = truth.second_below[1] * np.outer(self.column, self.column)
            whole = truth.second_below[2]
            constraints.append(dro.E(cp.outer(centred, centred)) << S if whole else dro.E(centred**2) <= S.diagonal())
        sets.append(dro.MomentSet(xi, constraints))
        return sets[0] & sets[1] & sets[-1] if len(sets) > 1 else sets[0]

    def build(self):
        xi = self.random_variable()
        x = cp.Variable(self.forms.shape[2] - 1)
        width = self.truth.width
        pieces = []
        for form in self.worth * self.forms / np.r_[self.column, 1][:, None]:
            coefficients = form[:, :-1] @ x + form[:, -1]
            random = xi[:width] @ coefficients[:-1]
            pieces.append((xi[-1] * random if self.truth.labels else random) + coefficients[-1])
        risk = dro.max_expectation(cp.max(cp.hstack(pieces)), self.ambiguity(xi))
        return cp.Problem(cp.Minimize(risk), [cp.abs(x) <= 2]), risk

    def __str__(self):
        truth = self.truth
        ball = f"{truth.ball} {truth.radius}"
        if truth.ball == "wasserstein":
            ball += f" norm {truth.norm} order {truth.order} {self.metric} label cost {truth.label_cost}"
        labels = " with labels" if truth.labels else ""
        return f"{self.support}{labels}, d {truth.width}, N {len(truth.samples)}, {ball}, {self.moments}, {self.column}"


def generate(seed):
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 4)
    count = rng.integers(2, 6)
    support = pick(rng, "finite", "finite", "box", *REGIONS)
    labels = (-1.0, 1.0) if support in ("finite", "box", "everywhere") and rng.random() < 0.3 else ()
    ball = pick(rng, None, *["wasserstein"] * 5, *DIVERGENCES)
    moments = pick(
        rng, *["none"] * (4 if ball else 1), "mean", "variances", "covariance", "mean" if labels else "Delage-Ye"
    )
    metric = pick(rng, "weights", "weights", "fixed" if d > 1 else "weights", "matrix")
    if support in ("half-space", "everywhere"):  # something must hold the mass in
        ball = {"tv": "kl", "burg": "chi2"}.get(ball, ball)
        if ball is None and moments in ("none", "mean"):
            moments = "covariance"

    def points(number, side):
        return np.c_[rng.uniform(-side, side, (number, d)), *([rng.choice(labels, number)] if labels else [])]

    samples = points(count, 1)
    weights = np.ones(count) if moments == "Delage-Ye" else rng.integers(1, 4, count)
    others = points(rng.integers(4, 25), 1.5)
    if metric == "fixed":  # mass can reach only points that share a sample's first coordinate
        others[:, 0] = rng.choice(samples[:, 0], len(others))
    matrix = np.eye(d) + 0.4 * rng.normal(size=(d, d)) if metric == "matrix" else np.diag(rng.uniform(0.5, 2, d))
    truth = Truth(
        samples,
        weights / weights.sum(),
        np.vstack([samples, others]) if support == "finite" else None,
        REGIONS.get(support),
        labels,
        ball,
        pick(rng, 0.02, 0.1, 0.3, 1.2),
        pick(rng, 1, 2, 2, np.inf),
        pick(rng, 1, 1, 2, np.inf) if ball == "wasserstein" else 1,
        matrix,
        [0] if metric == "fixed" else [],
        pick(rng, np.inf, 0.2, 1.0) if labels else np.inf,
    )
    mean = truth.weights @ samples[:, :d]
    covariance = (samples[:, :d] - mean).T * truth.weights @ (samples[:, :d] - mean)
    if moments == "Delage-Ye":
        values, vectors = np.linalg.eigh(covariance)
        if values[0] < 1e-3:  # the reference's solver needs an interior
            moments = "covariance"
        else:
            truth = replace(
                truth,
                mean_within=((vectors / values**0.5).T, mean, 0.2**0.5),
                second_below=(mean, 1.4 * covariance, True),
            )
    if moments in ("variances", "covariance"):
        truth = replace(truth, second_below=(mean, 1.2 * covariance + 0.02 * np.eye(d), moments == "covariance"))
    if moments == "mean":
        truth = replace(truth, mean_within=(np.eye(d), mean + 0.02, 0.1))
    column = 10 ** (rng.uniform(-3, 4, d) * pick(rng, 0, 1))
    forms = rng.normal(size=(rng.integers(1, 4), d + 1, rng.integers(2, 4)))
    worth = 10 ** rng.uniform(-3, 4) if (column != 1).any() else 1.0
    return Model(truth, support, forms, column, worth, metric, moments)


def check(model, expected, route):
    """A plain solve has its solver's word, so it only counts in unit scale."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem, risk = (replace(model, column=model.column**0, worth=1) if route == "plain" else model).build()
            problem.solve(**{"solver": cp.CLARABEL} if route == "plain" else {"method": route, "time_limit": 10})
            if problem.status in (cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
                return UNANSWERED, f"{problem.status}: {caught[-1].message}"
            scaled, worth = (lambda points: points, 1) if route == "plain" else (model.scaled, model.worth)
            assert problem.status == cp.OPTIMAL, problem.status
            assert abs(problem.value / worth - expected) <= 1e-5 * max(abs(expected), 0.3), (
                problem.value / worth,
                expected,
            )
            found = risk.distribution
            model.truth.assert_contains(replace(found, points=found.points / scaled(np.ones(found.points.shape[1]))))
        except cp.SolverError as error:
            return UNANSWERED, f"SolverError: {error}"
        except Exception as error:  # every model is valid, and every set has a member
            return FALSE, repr(error)
    fault = escaped(caught)
    return (FALSE, fault) if fault else (SOLVED, "")


def main(first, last, *routes):
    tallies = {route: Counter() for route in routes or ROUTES}
    for seed in range(int(first), int(last) + 1):
        try:
            with warnings.catch_warnings(action="ignore"):
                expected = least_worst_case((model := generate(seed)).truth, model.forms)
        except cp.SolverError:
            continue
        for route, tally in tallies.items():
            verdict, reason = check(model, expected, route)
            tally[verdict] += 1
            if verdict != SOLVED:
                print(f"{seed} {route} {verdict}: {reason[:160]} | {model}", flush=True)
    print(*(f"{route}: {dict(tally)}" for route, tally in tallies.items()), sep="\n")
    return int(any(tally[FALSE] for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
