"""Judging what a solver claims, on the user's model and in the user's units.

The upper bound is the objective at a feasible point, with each worst case priced on its whole support. The lower bound
is the dual objective of a relaxation, at multipliers that were made exactly feasible. See docs/mathematics.md.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from cvxdro._conic.certificates import LowerBound, farkas_multipliers, improving_ray, lower_bound, primal_residual
from cvxdro._conic.rescaling import solutions
from cvxdro._conic.solvers import Clarabel
from cvxdro._inputs import Array, Indices, Mask, group_maxima
from cvxdro._judge.integers import is_proven_at, least_value_found, seems_infeasible
from cvxdro._judge.terms import Model, objective_terms
from cvxdro._judge.verdict import Terms, Verdict
from cvxdro._problem import ConeProgram, Outcome, SaddleProblem, TermState
from cvxdro._runtime import Clock, OutOfTime
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import measure_units
from cvxdro._sparse import row_numbers
from cvxdro._tolerances import SOLVER_ACCURACY

_TERMS = 1e-2  # a worst case in a constraint counts as at least this share of its loss's terms
_REFUTED = 3e-6  # a point this far below a bound from branch and bound is no rounding
_UNPROVEN = 1e-4  # and with the integers fixed, multipliers must prove it to this share
_FURTHER = 1e9  # a ray is followed until the objective has fallen by so many times the size of its data
_RAY_MISS = 1e-7  # the share of its terms by which a row may be missed there
_BLAMED = 1e-6  # a row is part of a proof of infeasibility if it has this share of the largest multiplier


class Judge:
    """For one outcome of one solve.

    `model_rows` are the model's rows in the `saddle` problem that was solved. That must be a relaxation of the model
    for a lower bound or an infeasibility to carry over.
    """

    def __init__(
        self, model: Model, model_rows: Indices, saddle: SaddleProblem, outcome: Outcome, clock: Clock
    ) -> None:
        self._model = model
        self._model_rows = model_rows
        self._saddle = saddle
        self._outcome = outcome
        self._clock = clock
        self._y = None if outcome.y is None else outcome.y[model_rows]
        self._proof: Array | None = None
        self._priced: Array | None = None  # once `feasibility` has seen it

    def point(self, u: Array, priced: Array) -> Array:
        """The model's unknowns with true epigraphs. One that a row holds may keep a value above its worst case."""
        program = self._model.program
        is_held = (np.bincount(program.A.indices, minlength=len(priced)) > 0) | _is_squared(program)
        return np.where(is_held | (program.c == 0), np.maximum(u[: len(priced)], priced), priced)

    def harm(self, u: Array, priced: Array) -> Array:
        """For each unknown, how much of its rise to the priced bound shows in the objective or violates a row."""
        program = self._model.program
        x = np.minimum(self.point(u, priced), 1e150)  # so that an infinite worst case leaves the rows finite
        violated = program.cones.norms(program.cones.violation(program.b - program.A @ x))[row_numbers(program.A)]
        shown = group_maxima(program.A.indices, violated / np.abs(program.A.data), np.zeros(len(x)))
        shown[(program.c != 0) | _is_squared(program)] = np.inf
        return np.clip(x - u[: len(x)], 0, shown)

    def feasibility(self, priced: Array, tol: float, *, is_final: bool = True) -> Verdict:
        """The upper bound: the objective, and to first order what removing the violations would add to it.

        `priced` has a bound on each worst case in its epigraph's place. Only a final point is worth measuring the
        losses' terms for, which may excuse a violation.
        """
        model = self._model
        program = self._model.program
        u = self._outcome.x
        assert u is not None
        x = self.point(u, priced)
        if not np.isfinite(x).all():
            return Verdict()
        self._priced = priced
        sizes = np.abs(x)
        sizes[model.epigraphs] = np.nextafter(sizes[model.epigraphs], np.inf)  # no worst case is noise
        residual, cleaning = primal_residual(program, x, sizes, tol)
        if residual > tol and is_final:
            violated = program.cones.norms(program.cones.violation(program.b - program.A @ x))
            wanted = (violated > tol * (np.abs(program.b) + abs(program.A) @ sizes)) @ abs(program.A) > 0
            sizes = np.maximum(sizes, _TERMS * np.maximum(model.added_terms(u, wanted), model.inner_terms(u, wanted)))
            residual, cleaning = primal_residual(program, x, sizes, tol)
        value = program.objective(x)
        doubt = 0.0 if self._y is None else np.abs(self._y) @ program.cones.violation(program.b - program.A @ x)
        upper = float(value + max(doubt, cleaning)) if residual <= tol else np.inf
        lower = 0.0 if model.is_nonnegative and value <= 0 else -np.inf  # nothing can do better
        return Verdict(value, upper, lower, residual, terms=lambda: self._terms)

    def bound(self, tol: float) -> Verdict:
        """The lower bound alone."""
        value = self._lower_bound.value
        if self._model.is_nonnegative and -np.inf < value < 0 and value >= -tol * self._terms.inner:
            value = 0.0
        return Verdict(lower_bound=value, dual_residual=self._lower_bound.residual)

    def multipliers(self) -> Array | None:
        """Of the model's rows: those that prove the lower bound, or else the solver's."""
        if (y := self._lower_bound.y) is not None:
            return y[self._program[1][self._model_rows]]
        return self._y

    def infeasibility(self) -> Array | None:
        """Multipliers of the model's rows that prove it."""
        program, places = self._program
        y = None if self._outcome.y is None else farkas_multipliers(program, self._multipliers)
        if y is None:
            continuous = replace(program.without_objective(), boolean=(), integer=())
            y = self._certificate(continuous, "infeasible", partial(farkas_multipliers, program))
        self._proof = None if y is None else y[places]
        return None if y is None else y[places[self._model_rows]]

    def blamed(self) -> list[TermState]:
        """The terms, with the masses of the last proof of infeasibility. Without one, every row has some."""
        terms = self._outcome.terms
        counts = [len(state.rows) for state in terms]
        masses = np.ones(sum(counts)) if self._proof is None else self._proof[len(self._proof) - sum(counts) :]
        parts = np.split(masses * (masses > _BLAMED * masses.max(initial=0)), np.cumsum(counts, dtype=np.intp))
        return [replace(state, mass=mass) for state, mass in zip(terms, parts, strict=False)]

    def has_no_integer_point(self) -> bool:
        program = self._program[0]
        return program.is_mixed_integer and seems_infeasible(program.without_objective(), self._clock)

    def ray(self) -> Array | None:
        """A ray of the rows so far, so long that along it the objective falls by far more than its data's size."""
        program = replace(self._program[0], boolean=(), integer=())
        ray = None if self._outcome.x is None else improving_ray(program, self._outcome.x)
        if ray is None:
            ray = self._certificate(program, "unbounded", partial(improving_ray, program))
        if ray is None:
            return None
        rows = [state.rows for state in self._outcome.terms]
        size = measure_units(
            self._layout, rows, [0 * each.constant for each in rows], 0 * self._layout.base.c
        ).objective
        return ray * (_FURTHER * size / -(program.c @ ray))

    def holds_along(self, ray: Array, priced: Array) -> bool:
        """Whether the whole model follows the ray, given its worst cases at the ray's end."""
        program = self._model.program
        x = self.point(ray, priced)
        if not np.isfinite(x).all() or program.c @ x > program.c @ ray[: len(x)] / 2:
            return False
        sizes = np.maximum(np.abs(x), self._model.inner_terms(ray, np.ones(len(x), bool)))
        excess = abs(program.A) @ (x - ray[: len(x)]).clip(0)
        room = np.abs(program.b) + _RAY_MISS * program.cones.norms(abs(program.A) @ sizes)
        return bool((np.minimum(excess, program.cones.violation(-(program.A @ x))) <= room).all())

    def _certificate(self, program: ConeProgram, status: str, check: Callable[[Array], Array | None]) -> Array | None:
        """Where a solver gives no evidence for its claim, Clarabel is asked for some."""
        for found in solutions(program, Clarabel(), self._clock, 1e-10):
            evidence = found.y if status == "infeasible" else found.x
            if found.status == status and evidence is not None and (proof := check(evidence)) is not None:
                return proof
            self._clock.check()
        return None

    @cached_property
    def _lower_bound(self) -> LowerBound:
        outcome = self._outcome
        with suppress(OutOfTime):
            if self._saddle.program.is_mixed_integer and outcome.y is None:
                return LowerBound(outcome.lower_bound if self._is_credible(outcome.lower_bound) else -np.inf, 0.0)
            if outcome.x is not None and outcome.y is not None and len(outcome.terms) == len(self._saddle.terms):
                return lower_bound(self._program[0], outcome.x, self._multipliers)
        return LowerBound(-np.inf, np.inf)

    def _is_credible(self, bound: float) -> bool:
        """Whether a bound from branch and bound survives a second search, and holds for its own integers.

        At a limit there is no time for either. Its word is then taken, but only for a bound that leaves a gap.
        """
        u = self._outcome.x
        clock = self._clock
        if u is None or bound == -np.inf:
            return self._outcome.status == "user_limit"
        program = self._program[0]
        terms = self._terms
        least = bound - _UNPROVEN * max(abs(bound), _TERMS * terms.inner)
        if clock.remaining <= 0 and 2 * bound - least < program.objective(u):
            return True
        if least_value_found(program, clock) < bound - _REFUTED * abs(bound) - SOLVER_ACCURACY * terms.added:
            return False
        return is_proven_at(program, u, least, clock.with_grace())

    @cached_property
    def _terms(self) -> Terms:
        """A solver that stalls may leave any value in an epigraph variable or a multiplier, so those do not count."""
        if (u := self._outcome.x) is None:
            return Terms()
        model = self._model
        x = u[: len(model.program.c)].copy()
        x[model.epigraphs] = 0 if self._priced is None else self._priced[model.epigraphs]
        y = self._y
        if self._outcome.status != "optimal" and y is not None:
            y = None if self._lower_bound.y is None else self.multipliers()
        return objective_terms(model, x, y)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._saddle)

    @cached_property
    def _program(self) -> tuple[ConeProgram, Indices]:
        """The rows that the solver held, as a cone program. Tangents lie below the loss, so it is a relaxation."""
        if not self._saddle.terms:
            return self._saddle.program, np.arange(len(self._saddle.program.b))
        held = [state.rows for state in self._outcome.terms]
        matrices = [self._layout.sparse_rows(slot, rows) for slot, rows in zip(self._layout.slots, held, strict=True)]
        return self._layout.program(matrices, [-rows.constant for rows in held])

    @cached_property
    def _multipliers(self) -> Array:
        assert self._outcome.y is not None
        y = np.empty(len(self._program[1]))
        y[self._program[1]] = np.concatenate([self._outcome.y, *(state.mass for state in self._outcome.terms)])
        return y


def _is_squared(program: ConeProgram) -> Mask | bool:
    return False if program.P is None else program.P.diagonal() != 0
