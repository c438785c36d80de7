"""A seeded family of awkward instances, each with an answer from a hand-written LP on HiGHS."""

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.reference import Set

SIZE = 240


@dataclass
class Instance:
    """The seed's remainders pick the model, the set and the defect in the data, so every mix of them occurs."""

    seed: int

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        self.kind = ("ball", "moments", "mixed")[self.seed % 3]
        self.model = ("portfolio", "newsvendor", "regression", "grid")[self.seed // 3 % 4]
        self.defect = ("none", "few samples", "constant column", "duplicate column", "none")[self.seed // 12 % 5]
        self.scale = 10.0 ** rng.integers(-4, 7)
        d = 1 if self.model == "grid" else int(rng.integers(3, 9))
        count = max(d - 1, 2) if self.defect == "few samples" else int(rng.integers(10, 26))
        samples = (
            rng.normal(size=(count, 1)) * rng.uniform(0, 1, d) + rng.normal(size=(count, d)) + rng.uniform(0, 0.5, d)
        )
        samples += 5 * (self.model in ("newsvendor", "grid"))
        low, high = samples.min(0) - rng.uniform(0, 1), samples.max(0) + rng.uniform(0, 1)
        drawn = np.linspace(low, high, rng.choice([501, 2001])) if d == 1 else rng.uniform(low, high, (250, d))
        points = np.vstack([samples, drawn])
        if d > 1 and self.defect.endswith("column"):
            points[:, 1] = 0.25 if self.defect == "constant column" else points[:, 0]
        self.points, self.count = points, count
        self.norm, self.order = rng.choice([1, 2, 2, np.inf]), rng.choice([1, 1, 1, 2])
        self.radius = np.linalg.norm(high - low, self.norm) * rng.choice([0, 1e-4, 1e-3, 0.01, 0.03, 0.1, 0.3, 2])
        self.tolerances = [(0, 0), (0, None), (0.05, 0.1), (0.01, 0.01), (3, 10), (None, 0.2)][rng.integers(6)]
        self.prices, self.tail = rng.uniform(1.5, 6, d), rng.choice([0.05, 0.2, 0.5])

    def __str__(self):
        return f"{self.seed}-{self.model}-{self.kind}"

    def problem(self):
        """The model in cvxdro, on the scaled data."""
        points, (mean_tol, cov_tol) = self.points * self.scale, self.tolerances
        xi, samples = dro.RandomVariable(points), points[: self.count]
        ball = dro.WassersteinSet(xi, samples, self.radius * self.scale, norm=self.norm, order=self.order)
        moments = dro.MomentSet.from_samples(
            xi, samples, mean_tol and mean_tol * self.scale, cov_tol and cov_tol * self.scale**2
        )
        x, t, constraints = cp.Variable(xi.size), cp.Variable(), []
        if self.model == "portfolio":
            loss, constraints = -(xi @ x) + t + cp.pos(-(xi @ x) - t) / self.tail, [cp.sum(x) == 1, x >= 0]
        elif self.model == "regression":
            loss = cp.abs(xi[:-1] @ x[:-1] + t - xi[-1])
        else:
            loss, constraints = cp.sum(x - cp.multiply(self.prices, cp.minimum(x, xi))), [x >= 0]
        ambiguity = {"ball": ball, "moments": moments, "mixed": ball & moments}[self.kind]
        return cp.Problem(cp.Minimize(dro.max_expectation(loss, ambiguity)), constraints)

    @cached_property
    def answer(self):
        """Solved on the unscaled data; every model's value is proportional to the scale."""
        points, samples = self.points, self.points[: self.count]
        ambiguity = Set(points) if self.kind == "moments" else Set(points, samples, self.radius, self.norm, self.order)
        if self.kind != "ball":
            ambiguity.near_moments_of(samples, *self.tolerances)
        x, t, losses = cp.Variable(points.shape[1]), cp.Variable(), cp.Variable(len(points))
        if self.model == "portfolio":
            constraints = [-points @ x + t + cp.pos(-points @ x - t) / self.tail <= losses, cp.sum(x) == 1, x >= 0]
        elif self.model == "regression":
            constraints = [cp.abs(points[:, :-1] @ x[:-1] + t - points[:, -1]) <= losses]
        else:
            sold = cp.minimum(np.ones((len(points), 1)) @ cp.reshape(x, (1, -1), order="C"), points)
            constraints = [cp.sum(x) - sold @ self.prices <= losses, x >= 0]
        problem = cp.Problem(cp.Minimize(ambiguity.dual(losses, constraints)), constraints)
        problem.solve(solver=cp.HIGHS, primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-9)
        assert problem.status == cp.OPTIMAL
        return problem.value * self.scale
