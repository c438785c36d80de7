"""What the two kinds of ball share: weighted samples, and a radius."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.random_variable import random_variables
from cvxdro._inputs import Array, Indices, Names, as_number, column_labels, make_frame
from cvxdro._sets.definition import Restriction


def as_radius(radius: float | cp.Expression, name: str = "radius") -> cp.Expression:
    if not isinstance(radius, cp.Expression):
        return cp.Constant(as_number(radius, name))
    if radius.variables() or random_variables(radius) or radius.size != 1:
        raise ValueError(f"{name} must be a number or a scalar cp.Parameter, but is {radius!r}.")
    return radius


@dataclass(eq=False)
class AroundSamples(Restriction):
    """A restriction to the distributions within a radius of some weighted samples."""

    samples: Array
    weights: Array
    radius: cp.Expression

    @property
    def weighted(self) -> Indices:
        """The numbers of the samples that have weight."""
        return np.flatnonzero(self.weights)

    def weighted_samples(self) -> tuple[Array, Array]:
        """The samples that have weight, and their weights."""
        if self.weights.all():
            return self.samples, self.weights
        return self.samples[self.weighted], self.weights[self.weighted]

    def radius_value(self) -> float:
        for parameter in self.parameters():
            parameter_value(parameter)  # raises, with its name, if it has none
        return as_number(self.radius.value, "radius")

    def parameters(self) -> list[cp.Parameter]:
        return self.radius.parameters()

    def clash(self, other: Restriction) -> str | None:
        if not isinstance(other, AroundSamples):
            return None
        return (
            "Two balls cannot be intersected: a set takes any number of moment sets but at most one ball, "
            "Wasserstein or divergence. Keep one of them."
        )

    def describe(self, sample: Indices, atom: Indices, mass: Array, shape: tuple[int, ...]) -> dict[str, object]:
        return {"samples": self.samples.reshape(-1, *shape).copy(), "weights": self.weights.copy()}

    def to_frame(self, columns: Names) -> Any:
        frame = make_frame(self.samples.copy(), columns=column_labels(columns, self.samples.shape[1]))
        frame.insert(self.samples.shape[1], "weight", self.weights, allow_duplicates=True)
        return frame
