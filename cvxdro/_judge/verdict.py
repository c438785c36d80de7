"""Judging what a solver claims, on the user's model and in the user's units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from cvxdro._conic.rescaling import rescalings
from cvxdro._conic.solvers import Clarabel
from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._judge.bounds import LowerBound, farkas_multipliers, improving_ray, lower_bound, primal_residual
from cvxdro._judge.integers import is_proven_at, least_value_found
from cvxdro._problem import ConeProgram, ConeSolution, Outcome, SaddleProblem, TermState
from cvxdro._runtime import Clock
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import CANCELLATION, NOTHING, measure_units
from cvxdro._sparse import row_numbers

_INFLATED = 1e3  # a point far out along a flat direction makes a loss's terms count as no more usual sizes than this
_STRICT = 1e-2
_TERMS = 1e-2  # a worst case in a constraint counts as at least this share of its loss's terms
_REFUTED = 3e-6  # a point this far below a bound from branch and bound is no rounding
_UNPROVEN = 1e-4  # and with the integers fixed, multipliers must prove it to this share
_FURTHER = 1e9  # a ray is followed until the objective has fallen by so many times its usual size


@dataclass(frozen=True)
class Verdict:
    """The bounds are true, and infinite where nothing is proven. `value` is the objective at the point."""

    value: float = np.inf
    upper_bound: float = np.inf
    lower_bound: float = -np.inf
    primal_residual: float = np.inf
    dual_residual: float = np.inf
    least_size: float = 0.0  # of the value, as the gap sees it
    zero: float = 0.0  # a value below this is zero

    @property
    def error(self) -> float:
        return max(self.upper_bound, self.lower_bound) - min(self.value, self.lower_bound)

    def gap(self, tol: float) -> float:
        """Relative to the value, with the two exceptions that an optimal value of zero needs."""
        if not np.isfinite(self.error):
            return np.inf
        ordinary = self.error / max(min(abs(self.upper_bound), abs(self.lower_bound)), self.least_size, 1e-300)
        nothing = (abs(self.value) + self.error) / max(self.zero, 1e-300)
        may_be_zero = max(self.lower_bound, -self.upper_bound) <= self.error / 100
        return float(nothing if may_be_zero and nothing <= tol < ordinary else ordinary)

    def failure(self, tol: float) -> str | None:
        if self.value == np.inf:
            return "no point was found at which every worst case is known to be finite"
        if self.upper_bound == np.inf:
            return f"the point violates a constraint by {self.primal_residual:.1e} of its terms"
        if self.lower_bound == -np.inf:
            return "the multipliers prove no lower bound, so a better point may exist"
        return None if self.gap(tol) <= tol else f"its relative gap is {self.gap(tol):.1e}"

    def strict(self) -> "Verdict":
        """With less allowed for a value near zero. Whoever can still try for that should."""
        return replace(self, least_size=_STRICT * self.least_size, zero=_STRICT * self.zero)

    def with_bound_of(self, other: "Verdict") -> "Verdict":
        """A lower bound holds whatever point it came with. What counts as zero is only measured beside one."""
        if other.lower_bound <= self.lower_bound:
            return self
        return replace(
            self, lower_bound=other.lower_bound, dual_residual=other.dual_residual, zero=self.zero or other.zero
        )


class Model(Protocol):
    """The user's problem, as a cone program with an epigraph variable for each worst case."""

    program: ConeProgram
    epigraphs: Indices
    has_objective_risk: bool  # whether the objective holds a worst case
    is_nonnegative: bool  # whether CVXPY's rules of signs keep the program's objective from falling below zero

    def terms(self, u: Array) -> Array:
        """In each epigraph's place, the size of the terms that add up to its loss at u."""

    def sizes(self, u: Array) -> Array:
        """The same for the terms that a maximum compares, which a loss of zero has too."""

    def usual_sizes(self, u: Array) -> Array:
        """In each epigraph's place, the size of its loss at ordinary decisions, which u is a hint of."""


class Judge:
    """For one outcome of one solve.

    `host_rows` are the model's rows in the `saddle` problem that was solved. That must be a relaxation of the model
    for a lower bound or an infeasibility to carry over.
    """

    def __init__(self, model: Model, host_rows: Indices, saddle: SaddleProblem, outcome: Outcome, clock: Clock) -> None:
        self._model, self._host, self._host_rows = model, model.program, host_rows
        self._saddle, self._outcome, self._clock = saddle, outcome, clock
        self._proof: Array | None = None

    def point(self, u: Array, priced: Array) -> Array:
        """The host's unknowns with true epigraphs. One that a row holds may keep a value above its worst case."""
        used = np.bincount(self._host.A.indices, minlength=len(priced)) > 0
        used |= False if self._host.P is None else self._host.P.diagonal() != 0
        return np.where(used | (self._host.c == 0), np.maximum(u[: len(priced)], priced), priced)

    def harm(self, u: Array, priced: Array) -> Array:
        """For each unknown, how much of its rise to the priced bound shows in the objective or violates a row."""
        host, x = self._host, np.minimum(self.point(u, priced), 1e150)
        violated = host.cones.norms(host.cones.violation(host.b - host.A @ x))[row_numbers(host.A)]
        shown = group_maxima(host.A.indices, violated / np.abs(host.A.data), np.zeros(len(x)))
        shown[(host.c != 0) | (False if host.P is None else host.P.diagonal() != 0)] = np.inf
        return np.clip(x - u[: len(x)], 0, shown)

    def optimality(self, priced: Array, tol: float, is_relaxation: bool) -> Verdict:
        """`priced` has a bound on each worst case in its epigraph's place."""
        assert self._outcome.x is not None
        verdict, lower = self.feasibility(self._outcome.x, priced, tol), self._lower_bound
        verdict = replace(verdict, lower_bound=lower.value if is_relaxation else -np.inf, dual_residual=lower.residual)
        if tol < verdict.gap(tol) < np.inf:
            usual = self._usual_size()
            verdict = replace(verdict, least_size=CANCELLATION * self._terms(), zero=NOTHING * usual)
            if self._model.is_nonnegative and -tol * usual <= verdict.lower_bound < 0:
                verdict = replace(verdict, lower_bound=0.0)
        return verdict

    def feasibility(self, u: Array, priced: Array, tol: float, *, is_final: bool = True) -> Verdict:
        """The upper bound: the objective, and to first order what removing the violations would add to it.

        Only a final point is worth measuring the losses' terms for, which may excuse a violation.
        """
        host, x = self._host, self.point(u, priced)
        if not np.isfinite(x).all():
            return Verdict()
        sizes = np.abs(x)
        sizes[self._model.epigraphs] = np.nextafter(sizes[self._model.epigraphs], np.inf)  # no worst case is noise
        if (residual := primal_residual(host, x, sizes, tol)) > tol and is_final:
            sizes = np.maximum(sizes, _TERMS * np.maximum(self._model.terms(u), self._model.sizes(u)))
            residual = primal_residual(host, x, sizes, tol)
        value, y = host.objective(x), self._outcome.y
        doubt = 0.0 if y is None else np.abs(y[self._host_rows]) @ host.cones.violation(host.b - host.A @ x)
        return Verdict(value, float(value + doubt) if residual <= tol else np.inf, primal_residual=residual)

    def multipliers(self) -> Array | None:
        """Of the host's rows: those that prove the lower bound, or else the solver's."""
        if (y := self._lower_bound.y) is not None:
            return y[self._program[1][self._host_rows]]
        return None if self._outcome.y is None else self._outcome.y[self._host_rows]

    def infeasibility(self) -> Array | None:
        """Multipliers of the host's rows that prove it."""
        program, places = self._program
        y = None if self._outcome.y is None else farkas_multipliers(program, self._multipliers)
        if y is None:
            relaxed = replace(program, c=0 * program.c, P=None, boolean=(), integer=())
            y = self._certificate(relaxed, "infeasible", partial(farkas_multipliers, program))
        self._proof = None if y is None else y[places]
        return None if y is None else y[places[self._host_rows]]

    def blamed(self) -> list[TermState]:
        """The terms, with the masses of the last proof of infeasibility. Without one, every row has some."""
        terms = self._outcome.terms
        counts = [len(state.rows) for state in terms]
        masses = np.ones(sum(counts)) if self._proof is None else self._proof[len(self._proof) - sum(counts) :]
        parts = np.split(masses * (masses > 1e-6 * masses.max(initial=0)), np.cumsum(counts, dtype=np.intp))
        return [replace(state, mass=mass) for state, mass in zip(terms, parts, strict=False)]

    def has_no_integer_point(self) -> bool:
        """Branch and bound has no proof of that, so its word is taken unless a second search finds one."""
        program = replace(self._program[0], c=0 * self._program[0].c)
        return len(program.discrete) > 0 and least_value_found(program, self._clock) == np.inf

    def ray(self) -> Array | None:
        """A ray of the rows so far, so long that along it the objective falls by far more than its usual size."""
        program = replace(self._program[0], boolean=(), integer=())
        ray = None if self._outcome.x is None else improving_ray(program, self._outcome.x)
        if ray is None:
            ray = self._certificate(program, "unbounded", partial(improving_ray, program))
        return None if ray is None else ray * (_FURTHER * self._size_at_zero / -(program.c @ ray))

    def holds_along(self, ray: Array, priced: Array) -> bool:
        """Whether the whole model follows the ray, given its worst cases at the ray's end."""
        host, x = self._host, self.point(ray, priced)
        if not np.isfinite(x).all() or host.c @ x > host.c @ ray[: len(x)] / 2:
            return False
        sizes = np.maximum(np.abs(x), self._model.sizes(ray))
        excess = abs(host.A) @ (x - ray[: len(x)]).clip(0)
        room = np.abs(host.b) + 1e-7 * host.cones.norms(abs(host.A) @ sizes)
        return bool((np.minimum(excess, host.cones.violation(-(host.A @ x))) <= room).all())

    def _certificate(self, program: ConeProgram, status: str, check: Callable[[Array], Array | None]) -> Array | None:
        """Where a solver gives no evidence for its claim, Clarabel is asked for some."""
        found: list[ConeSolution] = []
        for rescaling in rescalings(program, found):
            found.append(rescaling.solve(program, lambda scaled: Clarabel()(scaled, 1e-10, self._clock)))
            evidence = found[-1].y if status == "infeasible" else found[-1].x
            if found[-1].status == status and evidence is not None and (proof := check(evidence)) is not None:
                return proof
        return None

    @cached_property
    def _lower_bound(self) -> LowerBound:
        outcome = self._outcome
        assert outcome.x is not None
        if outcome.y is None:  # branch and bound
            claimed = outcome.lower_bound
            return LowerBound(claimed if claimed > -np.inf and self._is_credible(claimed, outcome.x) else -np.inf, 0.0)
        if len(outcome.terms) < len(self._saddle.terms):
            return LowerBound(-np.inf, np.inf)
        return lower_bound(self._program[0], outcome.x, self._multipliers)

    def _is_credible(self, bound: float, u: Array) -> bool:
        """Whether a bound from branch and bound survives a second search, and holds for its own integers."""
        program, clock = self._program[0], self._clock
        if least_value_found(program, clock) < bound - _REFUTED * abs(bound) - 1e-9 * self._terms():
            return False
        return is_proven_at(program, u, bound - _UNPROVEN * max(abs(bound), 1e-2 * self._usual_size()), clock)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._saddle)

    @cached_property
    def _program(self) -> tuple[ConeProgram, Indices]:
        """The rows that the solver held, as a cone program. Tangents lie below the loss, so it is a relaxation."""
        if not self._saddle.terms:
            return self._saddle.program, np.arange(len(self._saddle.program.b))
        held = list(zip(self._layout.slots, (state.rows for state in self._outcome.terms), strict=True))
        return self._layout.program([self._layout.sparse_rows(*each) for each in held], [-r.constant for _, r in held])

    @cached_property
    def _multipliers(self) -> Array:
        assert self._outcome.y is not None
        y = np.empty(len(self._program[1]))
        y[self._program[1]] = np.concatenate([self._outcome.y, *(state.mass for state in self._outcome.terms)])
        return y

    def _terms(self) -> float:
        """The size of what adds up to the objective. It leaves out the duals, whose cones hold arbitrary constants."""
        host, u = self._host, self._outcome.x
        assert u is not None
        x = u[: len(host.c)]
        curved = 0.0 if host.P is None else host.P.diagonal() @ x**2 / 2
        losses = np.minimum(self._model.terms(u), _INFLATED * self._usual_sizes)
        return float(self._weights @ np.maximum(np.abs(x), losses) + curved + abs(host.offset))

    def _usual_size(self) -> float:
        from_losses = self._model.has_objective_risk and self._weights @ self._usual_sizes
        return float(from_losses or self._size_at_zero)

    @cached_property
    def _usual_sizes(self) -> Array:
        assert self._outcome.x is not None
        return self._model.usual_sizes(self._outcome.x)

    @cached_property
    def _weights(self) -> Array:
        """What a unit of each unknown is worth to the objective: its cost, and for a worst case its multiplier."""
        host, y, epigraphs = self._host, self._outcome.y, self._model.epigraphs
        weights = np.abs(host.c)
        if y is not None:
            weights[epigraphs] = np.abs(host.c + y[self._host_rows] @ host.A)[epigraphs]
        return weights

    @cached_property
    def _size_at_zero(self) -> float:
        """Of the objective's terms, with the unknowns at zero."""
        rows = [state.rows for state in self._outcome.terms]
        return measure_units(self._layout, rows, [0 * r.constant for r in rows], 0 * self._saddle.program.c).objective
