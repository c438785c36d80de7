"""Two-stage models in odd units, each from an integer seed, against their extensive forms in unit scale.

python -m tests.stages.generated 0 299
"""

import sys
import warnings
from collections import Counter

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.generated import pick
from tests.reference import Set
from tests.verdicts import FALSE, SOLVED, UNANSWERED, escaped
from tests.ways import WAYS


class Model:
    """The second stage is ``min q . y`` with ``T x + W y >= h`` and ``0 <= y <= cap``. Any of those may follow xi."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        d, first, second, rows = rng.integers(1, 4, 4)
        self.points = rng.uniform(-1, 1, (rng.integers(5, 16), d))
        self.samples, self.radius = self.points[: rng.integers(2, 5)], pick(rng, 0.05, 0.3, 2)
        self.has_moments, self.cap, self.price = rng.random() < 0.3, pick(rng, 1.5, 30), rng.uniform(0.2, 1, first)
        shapes = {"q": (second,), "T": (rows, first), "W": (rows, second), "h": (rows,)}
        random = {pick(rng, *shapes), pick(rng, "h", "h", *shapes)}
        self.data = {
            name: (rng.uniform(-0.1, 1.5, shape), 0.3 * rng.normal(size=(d, *shape)) * (name in random))
            for name, shape in shapes.items()
        }
        self.units = 10 ** (rng.uniform(-3, 4, 4) * pick(rng, 0, 1))  # of xi, x, y and the cost

    def stage(self, x, y, xi):
        q, T, W, h = (
            mean + sum(xi[k] * slope for k, slope in enumerate(slopes) if slope.any())
            for mean, slopes in self.data.values()
        )
        return q @ y, [T @ x + W @ y >= h, y >= 0, y <= self.cap]

    def by_hand(self):
        x, costs = cp.Variable(len(self.price)), cp.Variable(len(self.points))
        constraints, ball = [cp.abs(x) <= 2], Set(self.points, self.samples, self.radius)
        for cost, point in zip(costs, self.points, strict=True):
            own, rules = self.stage(x, cp.Variable(len(self.data["q"][0])), point)
            constraints += [own <= cost, *rules]
        risk = (ball.near_moments_of(self.samples, 0.1, 0.3) if self.has_moments else ball).dual(costs, constraints)
        return cp.Problem(cp.Minimize(self.price @ x + risk), constraints).solve(solver=cp.HIGHS)

    def as_stated(self, units):
        (length, first, second, worth), xi = units, dro.RandomVariable(self.points * units[0])
        x, y = cp.Variable(len(self.price)), cp.Variable(len(self.data["q"][0]))
        cost, rules = self.stage(x / first, y / second, xi / length)
        ambiguity = dro.WassersteinSet(xi, self.samples * length, self.radius * length)
        if self.has_moments:
            ambiguity &= dro.MomentSet.from_samples(xi, self.samples * length, 0.1 * length, 0.3 * length**2)
        risk = dro.max_expectation(dro.recourse(cp.Problem(cp.Minimize(worth * cost), rules), [y]), ambiguity)
        return cp.Problem(cp.Minimize(worth * self.price @ x / first + risk), [cp.abs(x) <= 2 * first])


def check(model, expected, route):
    """A plain solve has its solver's word, so it only counts in unit scale."""
    units = model.units ** (route != "plain")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            (problem := model.as_stated(units)).solve(**WAYS[route])
        except cp.SolverError as error:
            return UNANSWERED, repr(error)
    if problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return UNANSWERED, f"{problem.status}: {caught[-1].message}"
    if not np.isclose(problem.value / units[3], expected, rtol=1e-5, atol=3e-6):
        return FALSE, f"{problem.status}: {problem.value / units[3]} for {expected}"
    return (FALSE, escaped(caught)) if escaped(caught) else (SOLVED, "")


def main(first, last, *routes):
    tallies = {route: Counter() for route in routes or WAYS}
    for seed in range(int(first), int(last) + 1):
        expected = (model := Model(seed)).by_hand()
        for route, tally in tallies.items():
            verdict, reason = check(model, expected, route)
            tally[verdict] += 1
            if verdict != SOLVED:
                print(f"{seed} {route} {verdict}: {reason[:160]}", flush=True)
    print(*(f"{route}: {dict(tally)}" for route, tally in tallies.items()), sep="\n")
    return int(any(tally[FALSE] for tally in tallies.values()))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
