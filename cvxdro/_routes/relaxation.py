"""What a solver gets: the host, a term for each worst case that generates rows, and the others' duals written out.

At first the duals are cut down: many samples are grouped, and of many constraints none is written. Each solution is
priced against the whole model, and shows what must be added.
"""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.compiled import Readout
from cvxdro._duals.base import ExactDual
from cvxdro._duals.on_box import AverageDual
from cvxdro._inputs import Array, Indices
from cvxdro._problem import SaddleProblem, Term, TermState
from cvxdro._routes.blocks import Block, Form, compiled_block, direct_block, joined
from cvxdro._routes.groups import Groups, pays_to_group
from cvxdro._routes.host import Host, Place
from cvxdro._runtime import Clock
from cvxdro._solvers import inner
from cvxdro._solvers.layout import Layout

_MANY_NONZEROS = 60_000  # from here on, a few small solves are quicker than one with every sample
_MANY_CONSTRAINTS = 12  # from here on they are left out until they are violated, and so many are added at once
_LEAST_BATCH = 1 / 8  # of all constraints: writing so many costs about as much as one more round of pricing them all


@dataclass
class Written:
    """One worst case's dual, and how much of it is in the program."""

    dual: ExactDual
    present: bool
    groups: Groups | None
    averaged_by_rows: bool  # its samples' average is a term, whose tangents spare the solver its cones
    multipliers: Readout | None = None  # where they are in the last program
    block: Block | None = None  # its rows, kept until its groups change

    def form(self) -> Form:
        return Form(self.dual, self.groups.samples() if self.groups else None, self.averaged_by_rows)


class Relaxation:
    def __init__(self, host: Host, duals: dict[Place, ExactDual], *, takes_curves: bool) -> None:
        """The places without a dual generate rows. Without `takes_curves`, so do averages of smooth losses."""
        self.host, self.generated = host, [place for place in host.places if place not in duals]
        sizes = [dual.nonzeros() for place, dual in duals.items() if not place.in_objective]
        lazy = len(sizes) > _MANY_CONSTRAINTS and sum(sizes) > _MANY_NONZEROS / 2
        self.written = {
            place: _written(dual, place.in_objective or not lazy, takes_curves) for place, dual in duals.items()
        }
        for place in self.generated:
            place.case.require_searchable()

    @property
    def gives_bound(self) -> bool:
        return not any(part.present and part.groups and part.groups.is_pilot for part in self.written.values())

    def saddle(self, clock: Clock) -> tuple[SaddleProblem, Indices]:
        """The problem as it now stands, and where the host's rows are in it."""
        terms = [
            Term(loss, place.case.plans(clock), place.selection, int(column))
            for place in self.generated
            for loss, column in zip(place.case.losses, place.epigraphs, strict=True)
        ]
        for place in self.written:
            place.case.plans(clock)  # an empty set would make its constraint vanish
        problem, rows = replace(self.host.program, terms=terms), np.arange(len(self.host.program.b))
        if not any(part.present for part in self.written.values()):
            return problem, rows
        problem, places = problem.extended(self._duals())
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

    def refine(self, u: Array, priced: Array, harm: Array, tol: float) -> bool:
        """Add what the point shows to be missing. `harm` is how far each unknown's bound spoils the host."""
        wanting = {place: part for place, part in self.written.items() if harm[place.epigraphs].max() > 0}
        absent = sorted((p for p, part in wanting.items() if not part.present), key=lambda p: -harm[p.epigraphs].max())
        changed = bool(absent)
        for place, part in self.written.items():
            if part.groups and part.multipliers and (place in wanting or part.groups.is_pilot):
                allowed = tol / 10 * np.abs(priced[place.epigraphs])
                if part.groups.refine(place.decision(u), part.multipliers(u), allowed):
                    changed, part.block = True, None
        present = sum(part.present for part in self.written.values())
        for place in absent[: max(_MANY_CONSTRAINTS, present, int(_LEAST_BATCH * len(self.written)))]:
            self.written[place].present = True
        return changed

    def memory(self) -> list[bool]:
        """What a warm start needs: which duals are present."""
        return [part.present for part in self.written.values()]

    def resume(self, memory: list[bool]) -> None:
        for part, present in zip(self.written.values(), memory, strict=False):
            part.present |= present

    def complete(self) -> bool:
        """Leave nothing out from now on, and say whether anything was."""
        was_partial = any(part.groups or not part.present for part in self.written.values())
        for part in self.written.values():
            part.present, part.groups, part.block = True, None, None
        return was_partial

    def _duals(self) -> SaddleProblem:
        """The rows of the duals that are present, over the host's unknowns and then their own."""
        present = {place: part for place, part in self.written.items() if part.present}
        for place, part in present.items():
            part.block = part.block or direct_block(place, part.form())
        others = {place: part.form() for place, part in present.items() if part.block is None}
        blocks = [compiled_block(others)] if others else []
        whole = joined(blocks + [part.block for part in present.values() if part.block], len(self.host.program.c))
        for place, matrix in whole.multipliers.items():
            present[place].multipliers = Readout(matrix, np.zeros(matrix.shape[0]))
        return whole.rows


def saddle_of(problem: cp.Problem, clock: Clock) -> SaddleProblem:
    """A problem as the solvers see it when every worst case generates rows."""
    return Relaxation(Host(problem), {}, takes_curves=True).saddle(clock)[0]


def _written(dual: ExactDual, present: bool, takes_curves: bool) -> Written:
    if not isinstance(dual, AverageDual):
        return Written(dual, present, None, False)
    if dual.groups_well():
        is_grouped = dual.nonzeros() > _MANY_NONZEROS and pays_to_group(dual)
        return Written(dual, present, Groups(dual) if is_grouped else None, False)
    is_smooth = not all(loss.piecewise_linear for loss in dual.case.losses)
    return Written(dual, present, None, is_smooth and not takes_curves)
