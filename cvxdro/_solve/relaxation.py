"""What a solver gets: the host, a term for each worst case that generates rows, and the others' duals written out.

At first the duals are cut down: many samples are grouped or replaced by cuts, and of many constraints none is written.
Each solution is priced against the whole model, and shows what must be added.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import Readout
from cvxdro._duals.base import ExactDual
from cvxdro._duals.continuous import AverageDual
from cvxdro._inputs import Array, Indices
from cvxdro._problem import ConeProgram, SaddleProblem, Term, TermState
from cvxdro._runtime import Clock
from cvxdro._solve.blocks import Block, Form, compiled_block, direct_block, joined
from cvxdro._solve.groups import Groups, pays_to_group
from cvxdro._solve.host import Host, Place
from cvxdro._solvers import inner
from cvxdro._solvers.bundle import Bundle
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.proximal import Link, Proximal
from cvxdro._sparse import picked, stacked

_MANY_NONZEROS = 60_000  # from here on, a few small solves are quicker than one with every sample
_MANY_CONSTRAINTS = 12  # from here on they are left out until they are violated, and so many are added at once
_LEAST_BATCH = 1 / 8  # of all constraints: writing so many costs about as much as one more round of pricing them all


@dataclass
class Written:
    """One worst case's dual, and how much of it is in the program."""

    dual: ExactDual
    present: bool
    groups: Groups | None
    average: cp.Variable | None = None  # the values of its cuts, if those stand for its samples
    bundles: Sequence[Bundle] = ()
    multipliers: Readout | None = None  # where they are in the last program
    averages: Sequence[int] = ()  # and where the values of its cuts are
    block: Block | None = None  # its rows, kept until its groups change

    def form(self) -> Form:
        return Form(self.dual, self.groups.samples() if self.groups else None, self.average)


class Memory(NamedTuple):
    """What a warm start needs: which duals are present, and each bundle's best decision and curvature."""

    present: list[bool]
    centres: list[tuple[Array, float]]


class Relaxation:
    def __init__(
        self, host: Host, duals: dict[Place, ExactDual], cut: Collection[Place] = (), tol: float = 1e-6
    ) -> None:
        """The places without a dual generate rows. In those that are `cut`, cuts stand for the samples."""
        self.host, self.generated, self._tol = host, [place for place in host.places if place not in duals], tol
        self.proximal: Proximal | None = None
        self._compiled: tuple[list[Place], list[Block]] = [], []
        self._was_cut_down = False
        self._centres: list[tuple[Array, float]] = []
        sizes = [dual.nonzeros() for place, dual in duals.items() if not place.in_objective]
        lazy = len(sizes) > _MANY_CONSTRAINTS and sum(sizes) > _MANY_NONZEROS / 2
        self.written = {
            place: _written(dual, place.in_objective or not lazy, place in cut) for place, dual in duals.items()
        }
        for place in self.generated:
            place.case.require_searchable()

    @property
    def gives_bound(self) -> bool:
        is_pilot = any(part.present and part.groups and part.groups.is_pilot for part in self.written.values())
        return not is_pilot and (self.proximal is None or self.proximal.proves)

    def saddle(self, clock: Clock) -> tuple[SaddleProblem, Indices]:
        """The problem as it now stands, and where the host's rows are in it."""
        terms = [
            Term(loss, place.case.plans(clock), place.selection, int(column))
            for place in self.generated
            for loss, column in zip(place.case.losses, place.epigraphs, strict=True)
        ]
        for place in self.written:
            place.case.plans(clock)  # an empty set would make its constraint vanish
        problem, rows = self.host.program, np.arange(len(self.host.program.b))
        if any(part.present for part in self.written.values()):
            problem, places = problem.extended(self._duals())
            problem, rows = self._with_cuts(problem, places[rows], clock)
        saddle, places = SaddleProblem(problem, terms).with_moment_cones()
        self._moved = places
        return saddle, places[rows]

    def _with_cuts(self, problem: ConeProgram, rows: Indices, clock: Clock) -> tuple[ConeProgram, Indices]:
        parts, links, worth = {p: part for p, part in self.written.items() if part.average is not None}, [], []
        if not parts:
            return problem, rows
        if self.proximal is None:
            for part in parts.values():
                oracles = part.dual.oracles(clock)
                part.bundles = [Bundle(oracle, is_fine=len(oracle.shares) == oracle.samples) for oracle in oracles]
            self.proximal = Proximal([bundle for part in parts.values() for bundle in part.bundles], self._tol)
            for bundle, centre in zip(self.proximal.bundles, self._centres, strict=False):
                if len(centre[0]) == bundle.oracle.decisions:
                    bundle.start_at(*centre)
        for place, part in parts.items():
            assert part.multipliers is not None
            own, averages = part.multipliers.matrix, part.averages
            for k, column in enumerate(averages):
                used = np.arange(own.shape[0])[part.dual.oracle_multipliers(k)]
                links.append(Link(stacked([place.selection, picked(own, used)]), int(column)))
                worth.append(self.host.program.c[place.epigraphs[k]])
        problem, places = self.proximal.master(problem, links, np.array(worth))
        return problem, places[rows]

    def states(self, states: list[TermState]) -> dict[tuple[Place, int], TermState]:
        """A solver's terms, by the place and the entry that each stands for."""
        entries = ((place, entry) for place in self.generated for entry in range(len(place.epigraphs)))
        return dict(zip(entries, states, strict=False))

    def price(self, saddle: SaddleProblem, u: Array, states: list[TermState] | None, clock: Clock) -> Array:
        """The host's unknowns, with a true upper bound on each worst case as its epigraph variable.

        `states` hold a solver's bounds from a pass over the whole support at this very point, if it has made one.
        """
        x = u[: len(self.host.program.c)].copy()
        if states is None:
            for slot in Layout(saddle).slots[: sum(len(place.epigraphs) for place in self.generated)]:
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
            if part.multipliers is None:
                x[place.epigraphs] = part.dual.bounds(place.case.with_quantiles(place.decision(u)), None, clock)
            else:
                x[place.epigraphs] = part.dual.bounds(place.decision(u), part.multipliers(u), clock)
        return np.where(np.isnan(x), np.inf, x)

    def refine(self, u: Array, y: Array | None, priced: Array, harm: Array) -> bool:
        """Add what the point shows to be missing. `harm` is how far each unknown's bound spoils the host."""
        wanting = {place: part for place, part in self.written.items() if harm[place.epigraphs].max() > 0}
        absent = sorted((p for p, part in wanting.items() if not part.present), key=lambda p: -harm[p.epigraphs].max())
        changed = bool(absent)
        for place, part in self.written.items():
            if part.groups and part.multipliers and (place in wanting or part.groups.is_pilot):
                allowed = self._tol / 10 * np.abs(priced[place.epigraphs])
                if part.groups.refine(place.decision(u), part.multipliers(u), allowed):
                    changed, part.block = True, None
        if self.proximal is not None:
            value = self.host.program.objective(np.where(np.isfinite(priced), priced, u[: len(priced)]))
            changed |= self.proximal.learn(u, None if y is None else y[self._moved], abs(value))
        present = sum(part.present for part in self.written.values())
        for place in absent[: max(_MANY_CONSTRAINTS, present, int(_LEAST_BATCH * len(self.written)))]:
            self.written[place].present = True
        return changed

    def memory(self) -> Memory:
        bundles = self.proximal.bundles if self.proximal else ()
        centres = [(bundle.centre.z[: bundle.oracle.decisions], bundle.curvature) for bundle in bundles]
        return Memory([part.present for part in self.written.values()], centres)

    def resume(self, memory: Memory) -> None:
        self._centres = memory.centres
        for part, present in zip(self.written.values(), memory.present, strict=False):
            part.present |= present

    def complete(self) -> bool:
        """Leave nothing out from now on, and say whether anything was."""
        was_partial = any(part.groups or not part.present for part in self.written.values())
        for part in self.written.values():
            part.present, part.groups, part.block = True, None, None
        if self.proximal is not None:
            was_partial, self.proximal.proves = was_partial or not self.proximal.proves, True
        return was_partial

    def _duals(self) -> ConeProgram:
        """The rows of the duals that are present, over the host's unknowns and then their own."""
        present = {place: part for place, part in self.written.items() if part.present}
        for place, part in present.items():
            if part.block is None and (part.groups or self._was_cut_down or place not in self._compiled[0]):
                part.block = direct_block(place, part.form())
        others = {place: part.form() for place, part in present.items() if part.block is None}
        if self._compiled[0] != list(others) or any(form.samples for form in others.values()) or self._was_cut_down:
            self._was_cut_down = any(form.samples for form in others.values())
            self._compiled = list(others), [compiled_block(others)] if others else []
        blocks = self._compiled[1]
        whole = joined(blocks + [part.block for part in present.values() if part.block], len(self.host.program.c))
        for place, matrix in whole.multipliers.items():
            part = present[place]
            count = matrix.shape[0] - (0 if part.average is None else part.average.size)
            part.multipliers = Readout(picked(matrix, np.arange(count)), np.zeros(count))
            part.averages = matrix.indices[matrix.indptr[count] :].tolist()
        return whole.rows


def saddle_of(problem: cp.Problem, clock: Clock) -> SaddleProblem:
    """A problem as the solvers see it when every worst case generates rows."""
    return Relaxation(Host(problem), {}).saddle(clock)[0]


def _written(dual: ExactDual, present: bool, is_cut: bool) -> Written:
    if is_cut:
        return Written(dual, True, None, cp.Variable(dual.entries))
    if isinstance(dual, AverageDual) and dual.groups_well() and dual.nonzeros() > _MANY_NONZEROS:
        return Written(dual, present, Groups(dual) if pays_to_group(dual) else None)
    return Written(dual, present, None)
