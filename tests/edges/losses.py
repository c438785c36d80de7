"""Losses in unit scale, each written twice: in NumPy for the reference, and in CVXPY as a user would.

A loss is a function of K terms ``(u, 1) @ forms[k] @ (z, 1)``, where u is the outcome and z the decision.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.generated import pick


@dataclass(frozen=True)
class Loss:
    name: str
    forms: np.ndarray
    outer: Callable  # from terms of shape (..., K) to values
    write: Callable  # from a list of K expressions, and the loss's unit, to an expression

    def coefficients(self, z):
        """Each term's slope in u, and its constant."""
        table = self.forms[..., :-1] @ z + self.forms[..., -1]
        return table[:, :-1], table[:, -1]

    def terms(self, points, z):
        slopes, constants = self.coefficients(z)
        return points @ slopes.T + constants

    def values(self, points, z):
        return self.outer(self.terms(points, z))


def draw_forms(rng, count, d, n):
    forms = rng.normal(size=(count, d + 1, n + 1))
    forms *= rng.random(forms.shape) >= pick(rng, 0, 0, 0.3)
    if rng.random() < 0.4:  # the decision only shifts each term, as in a newsvendor
        forms[:, :-1, :-1] = 0
    # The loss has a random part, and holds every variable.
    forms[0, 0, -1] = rng.choice([-1, 1]) * rng.uniform(0.3, 1.5)
    forms[0, -1, :-1] = rng.choice([-1, 1], n) * rng.uniform(0.3, 1.5, n)
    return forms


def largest(expressions):
    return cp.maximum(*expressions) if len(expressions) > 1 else expressions[0]


def positive(terms):
    return np.maximum(terms, 0)


def pieces(forms):
    return Loss(
        f"{len(forms)} pieces",
        forms,
        lambda terms: terms.max(-1),
        lambda terms, unit: largest([unit * term for term in terms]),
    )


def square(forms):
    return Loss("square", forms, lambda terms: terms[..., 0] ** 2, lambda terms, unit: unit * cp.square(terms[0]))


def exponential(forms):
    return Loss(
        f"exp of {len(forms)} pieces",
        forms,
        lambda terms: np.exp(terms.max(-1)),
        lambda terms, unit: unit * cp.exp(largest(terms)),
    )


def power(rng, forms):
    exponent = pick(rng, 3, 4, 4, 5, 6, 8, 12)
    name, numeric, symbolic = pick(rng, ("abs", abs, cp.abs), ("pos", positive, cp.pos))
    return Loss(
        f"{name} to the power {exponent}",
        forms,
        lambda terms: numeric(terms[..., 0]) ** exponent,
        lambda terms, unit: unit * cp.power(symbolic(terms[0]), exponent),
    )


def huber(terms, price):
    """The cost of covering a term by one source at a quadratic cost, and another at this price."""
    first = np.clip(terms, 0, price / 2)
    return first**2 + price * (positive(terms) - first)


# The second stages choose y >= 0 to cover the terms. Each has its least cost, its cost in y, and whether it has a spare
# source: a last entry of y, which covers any term.
STAGES = {
    "linear": (lambda m: positive(m).sum(-1), cp.sum, False),
    "two sources": (lambda m: 0.7 * positive(m[..., 0]), lambda y: y[0] + 0.7 * y[1], True),
    "squares": (lambda m: np.square(positive(m)).sum(-1), cp.sum_squares, False),
    "norm": (lambda m: np.linalg.norm(positive(m), axis=-1), cp.norm, False),
    "hyperbola": (
        lambda m: np.sqrt(1 + np.square(positive(m)).sum(-1)),
        lambda y: cp.norm(cp.hstack([y, np.ones(1)])),
        False,
    ),
    "huber": (lambda m: huber(m[..., 0], 1.5), lambda y: cp.square(y[0]) + 1.5 * y[1], True),
    "cubes": (lambda m: (positive(m) ** 3).sum(-1), lambda y: cp.sum(cp.power(y, 3)), False),
    "exponential": (lambda m: np.exp(positive(m)).sum(-1), lambda y: cp.sum(cp.exp(y)), False),
}


def second_stage(rng, kind, forms, capacity=None, huge=None):
    """A `recourse`. `capacity` limits y in unit scale, and `huge` is a bound in the user's units that never binds."""
    least_cost, cost, has_spare = STAGES[kind]
    size = 10 ** pick(rng, 0, rng.uniform(-3, 4))
    huge_as = pick(rng, "attribute", "constraints", "budget") if huge else None
    if has_spare:
        forms = forms[:1]

    def write(terms, unit):
        y = cp.Variable(len(terms) + has_spare, bounds=[0, huge if huge_as == "attribute" else None])
        if has_spare:
            constraints = [cp.sum(y) >= size * terms[0]]
        else:
            constraints = [y[k] >= size * term for k, term in enumerate(terms)]
        if capacity is not None:
            constraints.append(y[0] <= size * capacity)
        if huge_as == "constraints":
            constraints.append(y <= huge)
        if huge_as == "budget":
            constraints.append(cp.sum(y) <= huge)
        return dro.recourse(cp.Problem(cp.Minimize(unit * cost(y / size)), constraints), [y])

    name = f"{kind} stage in units of {size:.0e}"
    if capacity is not None:
        name += " with a capacity"
    if huge:
        name += f" below {huge:.0e} by {huge_as}"
    return Loss(name, forms, least_cost, write)
