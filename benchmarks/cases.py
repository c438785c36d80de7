"""The models that are timed."""

from dataclasses import dataclass
from pathlib import Path

import cvxpy as cp
import numpy as np

import cvxdro as dro

TIGHT = (0.001, 0.00005)


@dataclass(frozen=True)
class Case:
    model: str = "portfolio"
    kind: str = "ball"  # or "moments", or "mixed"
    points: int | None = 20_000  # None for the whole box
    samples: int = 50
    dimension: int = 10
    radius: float = 0.01
    mapped: bool = False

    def history(self):
        """The shipped returns where they suffice, and otherwise a seeded three-factor model."""
        if self.model == "portfolio" and (self.samples, self.dimension) == (50, 10):
            path = Path(__file__).parent.parent / "examples/data/prices.csv"
            prices = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 11))
            return (prices[1:] / prices[:-1] - 1)[-50:]
        rng = np.random.default_rng(1)
        loadings = 0.5 * rng.normal(size=(3, self.dimension)) + [[0.7], [0], [0]]
        noise = rng.normal(size=(self.samples, 3)) @ loadings + rng.normal(size=(self.samples, self.dimension))
        if self.model == "regression":
            noise[:, -1] += noise[:, :-1] @ rng.normal(size=self.dimension - 1) / 3
        return {"portfolio": 0.001 + 0.01 * noise, "newsvendor": 100 * np.exp(0.2 * noise), "regression": noise}[
            self.model
        ]

    def fill(self, support, history):
        """Write the samples and then uniform points of their box, a piece at a time to spare memory."""
        rng, support[: len(history)] = np.random.default_rng(0), history
        for start in range(len(history), len(support), 100_000):
            piece = support[start : start + 100_000]
            piece[:] = rng.uniform(history.min(0), history.max(0), piece.shape)
        return support

    def problem(self, history, support):
        xi = dro.RandomVariable(dro.Box(history.min(0), history.max(0)) if support is None else support)
        sets = [] if self.kind == "moments" else [dro.WassersteinSet(xi, history, self.radius)]
        sets += [] if self.kind == "ball" else [dro.MomentSet.from_samples(xi, history, *TIGHT)]
        x, t = cp.Variable(self.dimension, nonneg=self.model != "regression"), cp.Variable()
        if self.model == "portfolio":
            loss, constraints = cp.maximum(-(xi @ x) + t, -6 * (xi @ x) - 4 * t), [cp.sum(x) == 1]
        elif self.model == "newsvendor":
            loss = cp.sum(x) - np.linspace(2, 5, self.dimension) @ cp.minimum(x, xi)
            constraints = [cp.sum(x) <= 100 * self.dimension]
        else:
            loss, constraints = cp.huber(xi[:-1] @ x[:-1] + x[-1] - xi[-1]), []
        risk = dro.max_expectation(loss, sets[0] & sets[1] if len(sets) == 2 else sets[0])
        return cp.Problem(cp.Minimize(risk), constraints)
