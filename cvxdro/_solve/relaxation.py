"""What a solver gets: the model, a term for each worst case that generates rows, and the others' duals written out."""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cvxdro._duals.base import ExactDual
from cvxdro._inputs import Array, Indices
from cvxdro._problem import SaddleProblem, Term, TermState
from cvxdro._runtime import Clock
from cvxdro._solve.duals import DualRows, WrittenDual
from cvxdro._solve.model import CompiledModel, Place
from cvxdro._solve.refinements import Cuts, LazyConstraints, PricedPoint, Refinement, SampleGroups
from cvxdro._solvers import inner
from cvxdro._solvers.layout import Layout


@dataclass(frozen=True)
class Memory:
    """What a warm start needs: which duals are present, and each bundle's best decision and curvature."""

    present: list[bool] = field(default_factory=list)
    centres: list[tuple[Array, float]] = field(default_factory=list)


class Snapshot(NamedTuple):
    """The relaxation as it stood for one solve."""

    saddle: SaddleProblem
    model_rows: Indices  # where the model's own rows are in it
    own_rows: Indices  # and where all rows are that the terms did not bring
    gives_bound: bool  # whether its optimal value is a lower bound on the model's


class Relaxation:
    """The places without a dual generate rows. In those that are `cut`, cuts stand for the samples."""

    def __init__(
        self,
        model: CompiledModel,
        duals: dict[Place, ExactDual],
        cut: Collection[Place] = (),
        tol: float = 1e-6,
        memory: Memory | None = None,
    ) -> None:
        memory = memory or Memory()
        self.model = model
        self.generated = [place for place in model.places if place not in duals]
        for place in self.generated:
            place.case.require_searchable()
        self.written = {place: WrittenDual(dual) for place, dual in duals.items()}
        self._dual_rows = DualRows(self.written, len(model.program.c))

        self.cuts = Cuts({place: self.written[place] for place in cut}, model.program, tol, memory.centres)
        # Groups come before lazy constraints, which would otherwise have their groups split before a first solve.
        every: list[Refinement] = [SampleGroups(self.written, tol), self.cuts, LazyConstraints(self.written)]
        self.refinements = [refinement for refinement in every if refinement]
        for part, was_present in zip(self.written.values(), memory.present, strict=False):
            part.present |= was_present

    def snapshot(self, clock: Clock) -> Snapshot:
        terms = [
            Term(loss, place.case.plans(clock), place.selection, int(column))
            for place in self.generated
            for loss, column in zip(place.case.losses, place.epigraphs, strict=True)
        ]
        for place in self.written:
            place.case.plans(clock)  # it raises for an empty set, whose constraint would otherwise vanish
        program = self.model.program
        rows = np.arange(len(program.b))
        if any(part.present for part in self.written.values()):
            program, moved = program.extended(self._dual_rows.program(clock))
            rows = moved[rows]
        if self.cuts:
            program, moved = self.cuts.master(program, clock)
            rows = moved[rows]
        saddle, moved = SaddleProblem(program, terms).with_moment_cones()
        return Snapshot(saddle, moved[rows], moved, all(each.gives_bound for each in self.refinements))

    def price(self, saddle: SaddleProblem, u: Array, states: list[TermState] | None, clock: Clock) -> Array:
        """The model's unknowns, with a true upper bound on each worst case as its epigraph variable.

        `states` hold a solver's bounds from a pass over the whole support at this very point, if it has made one.
        """
        x = u[: len(self.model.program.c)].copy()
        if states is None:
            for slot in Layout(saddle).slots:
                term = slot.term
                x[term.epigraph] = inner.price(
                    term.loss, slot.decision(u), term.plans, u[slot.multipliers], clock
                ).bound
        else:
            for place in self.generated:
                x[place.epigraphs] = np.inf
            for (place, entry), state in self.states(states).items():
                x[place.epigraphs[entry]] = state.bound
        for place, part in self.written.items():
            clock.check()
            if part.multipliers is None:
                x[place.epigraphs] = part.dual.bounds(place.case.with_quantiles(place.decision(u)), None, clock)
            else:
                x[place.epigraphs] = part.dual.bounds(place.decision(u), part.multipliers(u), clock)
        return self.model.floored(np.where(np.isnan(x), np.inf, x))

    def refine(self, point: PricedPoint) -> bool:
        """Let every refinement add to the program, and say whether any did."""
        changes = [refinement.refine(point) for refinement in self.refinements]
        return any(changes)

    def complete(self) -> bool:
        changes = [refinement.complete() for refinement in self.refinements]
        return any(changes)

    def states(self, states: list[TermState]) -> dict[tuple[Place, int], TermState]:
        """A solver's terms, by the place and the entry that each stands for."""
        entries = ((place, entry) for place in self.generated for entry in range(len(place.epigraphs)))
        return dict(zip(entries, states, strict=False))

    def memory(self) -> Memory:
        return Memory([part.present for part in self.written.values()], self.cuts.centres())
