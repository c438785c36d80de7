"""Problems around a worst case, with known optima, and in the user's units.

With one decision, a search finds the optimum. With more, the optimum is drawn first, and the cost is then chosen to
meet the optimality conditions there.
"""

from dataclasses import dataclass, replace
from zlib import crc32

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq

import cvxdro as dro
from tests.certified import Uncertified
from tests.edges.families import FAMILIES, Risk
from tests.edges.searches import golden_section
from tests.generated import pick

SIDE = 2.0  # of the box that holds the decisions
MARGIN = 0.01  # by which a constraint can be met strictly, or a dropped bound is slack, relative to the values


@dataclass(frozen=True)
class Program:
    """Minimise ``cost @ z + risk``, or with a cap, ``cost @ z`` subject to ``risk <= cap``, between two bounds."""

    risk: Risk
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: bool  # the first decision
    cap: float | None = None
    solution: np.ndarray | None = None  # None if it is infeasible

    def objective(self, z):
        return self.cost @ z + (self.risk.worst(z) if self.cap is None else 0)

    def first_range(self):
        """The interval of the first decision where the worst case is finite."""
        lower = max(self.lower[0], self.risk.domain[0])
        upper = min(self.upper[0], self.risk.domain[1])
        return (np.ceil(lower), np.floor(upper)) if self.integer else (lower, upper)

    def minimiser(self, function):
        """The best first decision for a convex function of it."""
        lower, upper = self.first_range()
        if self.integer:
            return min(np.arange(lower, upper + 1), key=function)
        return golden_section(function, lower, upper)


def searched(rng, program, capped):
    """Solve a program with one decision, and drop some of the bounds that do not bind."""

    def worst(t):
        return program.risk.worst(np.array([t]))

    lower, upper = program.first_range()
    if capped:
        safest = program.minimiser(worst)
        cap = worst(safest) + pick(rng, -0.1, 0.03, 0.1, 0.1, 0.3, 0.3, 1, 3) * (1 + abs(worst(safest)))
        cost = rng.choice([-1, 1]) * rng.uniform(0.3, 2)
        program = replace(program, cost=np.array([cost]), cap=cap)
        if cap < worst(safest):
            return program
        best = lower if cost > 0 else upper
        if worst(best) > cap:
            best = brentq(lambda t: worst(t) - cap, safest, best, xtol=1e-13)
            if program.integer:
                best = np.ceil(best) if cost > 0 else np.floor(best)
    else:
        best = program.minimiser(lambda t: program.objective(np.array([t])))
    solution = np.array([best])
    value = program.objective(solution)

    def loosened(bound):
        """By convexity, nothing is better beyond a bound at which the objective is already worse."""
        is_slack = program.objective(bound) > value + MARGIN * (1 + abs(value))
        return np.inf * bound if is_slack and rng.random() < 0.6 else bound

    return replace(program, lower=loosened(program.lower), upper=loosened(program.upper), solution=solution)


def entropic(program):
    """Solve a program in a decision and a free level. The best level makes the worst case of exp(loss - level) one."""

    def level(t):
        guess = np.log(program.risk.worst(np.array([t, 0])))
        return guess + np.log(program.risk.worst(np.array([t, guess])))  # the reference is most accurate near one

    best = program.minimiser(lambda t: program.cost[0] * t + np.log(program.risk.worst(np.array([t, 0]))))
    return replace(
        program,
        cost=np.array([program.cost[0], 1]),
        lower=np.array([-SIDE, -np.inf]),
        upper=np.array([SIDE, np.inf]),
        solution=np.array([best, level(best)]),
    )


def gradient(function, z, step=1e-4):
    """The gradient by differences of fourth order, or None if those from the two sides disagree, as at a kink."""
    here = function(z)
    far_left, left, right, far_right = (
        np.array([function(z + multiple * step * axis) for axis in np.eye(len(z))]) for multiple in (-2, -1, 1, 2)
    )
    forward = (4 * right - far_right - 3 * here) / (2 * step)
    backward = (3 * here + far_left - 4 * left) / (2 * step)
    if abs(forward - backward).max() > 1e-7 * (1 + abs(here) + abs(forward).max()):
        return None
    slope = (8 * (right - left) - (far_right - far_left)) / (12 * step)
    return np.where(abs(slope) < 1e-10 * abs(here), 0, slope)


def planted(rng, program, capped):
    """Draw a solution, and a cost that is minus the gradient there, plus a push against the bounds that it touches."""
    worst = program.risk.worst
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[0], upper[0] = program.first_range()
    for _ in range(10):
        touches = rng.choice([-1, 0, 0, 0, 1], len(lower))
        z = np.select([touches < 0, touches > 0], [lower, upper], rng.uniform(lower, upper))
        if program.integer:
            z[0] = z[0].round()
        if (slope := gradient(worst, z)) is not None:
            break
    else:
        raise Uncertified
    cost = -slope - touches * rng.uniform(0.2, 1, len(z)) * (1 + abs(slope))
    program = replace(program, cost=cost, solution=z)
    if capped and slope.any():
        inner = np.clip(z - 0.2 * slope / abs(slope).max(), lower, upper)
        if worst(inner) < worst(z) - MARGIN * (1 + abs(worst(z))):  # Slater's condition
            return replace(program, cap=worst(z))
    return program


def solved(rng, risk):
    """A program around this worst case, with its solution."""
    n = risk.loss.forms.shape[2] - 1
    cost = rng.normal(size=n) * pick(rng, 0, 0.3, 1)
    program = Program(risk, cost, np.full(n, -SIDE), np.full(n, SIDE), integer=n > 0 and rng.random() < 0.15)
    capped = rng.random() < 0.25
    if n == 0:
        is_finite = risk.domain[0] <= 0 <= risk.domain[1]
        return replace(program, solution=np.zeros(0) if is_finite else None)
    lower, upper = program.first_range()
    if lower > upper:
        return replace(program, cap=1.0 if capped else None)
    if risk.has_level:
        return entropic(program)
    return searched(rng, program, capped) if n == 1 else planted(rng, program, capped)


@dataclass(frozen=True)
class Model:
    """A program as a user writes it: the outcome is ``column * u``, and the variables are ``variable * z``."""

    family: str
    program: Program
    value: float  # the optimum in unit scale, after the shift
    size: float  # of the terms that add up to it
    shift: float  # is subtracted from the objective, to make an optimum of zero
    column: np.ndarray
    variable: np.ndarray
    unit: float  # of the loss and the objective
    style: str  # "minimize", "maximize" or "epigraph"
    bounds_as: str  # "attributes" or "constraints"

    @property
    def sign(self):
        return -1 if self.style == "maximize" else 1

    def decisions(self):
        """The scalar variables, and the constraints that bound them."""
        program = self.program
        huge = program.risk.huge or np.inf
        variables, constraints = [], []
        for k, scale in enumerate(self.variable):
            lower = max(scale * program.lower[k], -huge)
            upper = min(scale * program.upper[k], huge)
            integer = bool(program.integer and k == 0)
            if self.bounds_as == "attributes":
                x = cp.Variable(integer=integer, bounds=[lower, upper])
            else:
                x = cp.Variable(integer=integer, bounds=[-huge, huge] if huge < np.inf else None)
                if lower > -np.inf:
                    constraints.append(x >= lower)
                if upper < np.inf:
                    constraints.append(x <= upper)
            variables.append(x)
        if variables and huge < np.inf:
            constraints.append(sum(variables) <= huge)
        return variables, constraints

    def term(self, form, xi, x):
        """``(u, 1) @ form @ (z, 1)`` in the user's units, where x is None if there are no variables."""
        form = form / np.outer(np.r_[self.column, 1], np.r_[self.variable, 1])
        slopes, constant = form[:-1, -1], form[-1, -1]
        if form[:-1, :-1].any():
            slopes = form[:-1, :-1] @ x + slopes
        if form[-1, :-1].any():
            constant = form[-1, :-1] @ x + constant
        return (xi @ slopes if xi.ndim else xi * slopes[0]) + constant

    def build(self):
        """A new problem, its worst case, and its variables."""
        program, risk = self.program, self.program.risk
        xi = dro.RandomVariable(risk.support.write(self.column))
        ambiguity = risk.ambiguity.write(xi, self.column)
        variables, constraints = self.decisions()
        x = cp.hstack(variables) if variables else None
        loss = risk.loss.write([self.term(form, xi, x) for form in risk.loss.forms], self.unit)
        if risk.beta:
            atom = worst = dro.max_cvar(loss, ambiguity, risk.beta)
        elif self.style == "maximize":
            atom = dro.min_expectation(-loss, ambiguity)
            worst = -atom
        else:
            atom = worst = dro.max_expectation(loss, ambiguity)

        terms = []
        if program.cost.any():
            terms.append((self.unit * program.cost / self.variable) @ x)
        if self.shift:
            terms.append(-self.unit * self.shift)
        if program.cap is not None:
            constraints.append(worst <= self.unit * program.cap)
        elif self.style == "epigraph":
            terms.append(cp.Variable())
            constraints.append(worst <= terms[-1])
        else:
            terms.append(worst)
        cost = sum(terms[1:], terms[0]) if terms else 0
        objective = cp.Maximize(-cost) if self.style == "maximize" else cp.Minimize(cost)
        return cp.Problem(objective, constraints), atom, variables

    def __str__(self):
        def powers(values):
            return " ".join(f"{value:.0e}".replace("e+00", "") for value in np.atleast_1d(values))

        program = self.program
        parts = [str(program.risk), f"n {len(self.variable)}", self.style]
        flags = {
            "entropic": program.risk.has_level,
            "in a constraint": program.cap is not None,
            "integer": program.integer,
            f"bounds of {program.risk.huge or 0:.0e}": program.risk.huge,
            "shifted to zero": self.shift,
        }
        parts += [name for name, holds in flags.items() if holds]
        parts.append(f"columns [{powers(self.column)}], variables [{powers(self.variable)}], loss {powers(self.unit)}")
        parts.append(f"optimum {self.sign * self.unit * self.value:.8g}")
        return ", ".join(parts)


def family_of(seed):
    return list(FAMILIES)[seed % len(FAMILIES)]


def generate(seed, family=None, unit_scale=False):
    """The model of a seed, by default from the families in turn. It raises `Uncertified` if its reference fails."""
    family = family or family_of(seed)
    rng = np.random.default_rng([seed, crc32(family.encode())])
    risk = FAMILIES[family](rng, pick(rng, 1, 1, 1, 2, 2, 3))
    program = solved(rng, risk)
    value, size, shift = np.inf, 1.0, 0.0
    if (z := program.solution) is not None:
        value = program.objective(z)
        size = 1 + abs(program.cost) @ abs(z) + abs(risk.worst(z))
        if rng.random() < 0.1:
            value, shift = 0.0, value

    def scales(count):
        exponents = rng.uniform(-3, 4, count)
        exponents = pick(rng, exponents, np.repeat(exponents[:1], count), np.zeros(count))
        return np.ones(count) if unit_scale else 10**exponents

    column = scales(risk.loss.forms.shape[1] - 1)
    variable = scales(len(program.cost))
    if program.integer:
        variable[0] = 1
    style = pick(rng, "minimize", "minimize", "minimize", "maximize", "epigraph")
    bounds_as = pick(rng, "attributes", "constraints")
    return Model(family, program, value, size, shift, column, variable, scales(1)[0], style, bounds_as)
