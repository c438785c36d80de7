"""The user's problem as a cone program, with an epigraph variable in the place of each worst case."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import substitute, with_sign_of
from cvxdro._cvxpy.compiled import ConeForm
from cvxdro._expressions.domain import implied_constraints
from cvxdro._expressions.recourse import stage_of
from cvxdro._expressions.term_sizes import term_sizes
from cvxdro._inputs import Array, Indices, Mask
from cvxdro._interrupts import on_a_thread
from cvxdro._runtime import Clock
from cvxdro._solve.constants import Constants
from cvxdro._sparse import stacked
from cvxdro._worst_case.atom import WorstCaseExpectation, case_of, guards_of, worst_cases
from cvxdro._worst_case.inner_problem import InnerProblem

_MEASURED_POINTS = 32  # at which the terms of a loss are measured
_REMOTE = 10.0  # a point whose moments are so many times their usual size can hold hardly any mass
_MOST_SPREADS = 100.0  # a larger offset in the data says nothing of the optimal value


@dataclass(frozen=True, eq=False)
class Place:
    """Where one worst case stands in the model.

    `operands` take the place of its loss's variables; they are those variables, unless the atom was copied into a
    ``partial_optimize``. `selection` takes the model's unknowns to their values, and `epigraphs` are its columns.
    """

    atom: WorstCaseExpectation
    case: InnerProblem
    operands: list[cp.Variable]
    selection: sp.csr_array
    epigraphs: Indices
    in_objective: bool

    def decision(self, u: Array) -> Array:
        return self.selection @ u[: self.selection.shape[1]]

    @cached_property
    def typical_points(self) -> Array:
        """Some points of one member of the set, spread evenly over its mass."""
        plans = self.case.plans()
        sample, points = plans.anchors
        mass = plans.weights[sample] / np.bincount(sample)[sample]
        quantiles = (np.arange(_MEASURED_POINTS) + 0.5) / _MEASURED_POINTS * mass.sum()
        points = points[np.unique(np.searchsorted(mass.cumsum(), quantiles))]
        remoteness = np.abs(plans.features(points)).max(1, initial=0)
        return points[remoteness <= max(remoteness.min(), _REMOTE)]

    def added_terms(self, entry: int, x: Array) -> float:
        """The mean size of the terms that add up to an entry's loss."""
        intercepts, slopes = self.case.losses[entry].tangents(x, self.typical_points)
        return float((np.abs(intercepts) + np.abs(slopes) @ np.abs(x)).mean())

    def inner_terms(self, entry: int, x: Array, least: Array | None = None, squared: bool = False) -> float:
        """The mean size of the terms inside it, but not much more than they vary."""
        loss = self.case.losses[entry]
        points = self.typical_points
        sizes = term_sizes(loss, x, points, None if least is None else self.decision(least), squared)
        spread = float(max(np.ptp(loss.at(x)(points)), np.ptp(sizes)))
        return min(float(sizes.mean()), _MOST_SPREADS * spread or np.inf)


class CompiledModel:
    """`program` is the cone program, and `places` say where its worst cases stand. `sign` is -1 for a maximum.

    `guards` are the worst cases that we add, so that each second stage is feasible on its whole support.
    """

    def __init__(self, problem: cp.Problem, clock: Clock) -> None:
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self.is_nonnegative = (self.sign * problem.objective.expr).is_nonneg()
        self.guards = guards_of(worst_cases(problem))
        if self.guards:
            problem = cp.Problem(problem.objective, [*problem.constraints, *(guard <= 1 for guard in self.guards)])
        atoms = worst_cases(problem)
        for atom in atoms:
            case_of(atom).definition.space.require_unchanged()
            for stage in case_of(atom).reading.stages:
                stage_of(stage).forget()

        self.constants = Constants(problem, [atom for atom in atoms if not case_of(atom).variables], clock)
        epigraphs = [_Epigraph(atom) for atom in atoms if case_of(atom).variables]
        replacements = self.constants.replacements | {id(each.atom): each.replacement() for each in epigraphs}
        objective, constraints = substitute(problem, replacements)
        constraints += self.constants.constraints + [row for each in epigraphs for row in each.constraints()]
        watched = {id(variable): variable for each in epigraphs for variable in (each.variable, *each.operands)}
        if not watched:  # CVXPY compiles no problem without a variable
            constraints.append(watched.setdefault(0, cp.Variable()) == 0)
        self.form = compiled(partial(ConeForm, objective, constraints, list(watched.values())), clock)
        self.program = self.form.program

        readouts = {key: readout.matrix for key, readout in zip(watched, self.form.readouts, strict=True)}
        in_objective = {id(atom) for atom in worst_cases(problem.objective)}
        self.places = [each.place(readouts, id(each.atom) in in_objective) for each in epigraphs]
        self.epigraphs = np.concatenate([np.zeros(0, np.intp), *(place.epigraphs for place in self.places)])

    def floored(self, x: Array) -> Array:
        """Rounding can leave exact moments just out of reach, and their dual unbounded. No worst case is that low."""
        for place in self.places:
            if place.case.definition.bounds:
                floors = [place.case.floor(k, place.decision(x)) for k in range(len(place.epigraphs))]
                x[place.epigraphs] = np.fmax(x[place.epigraphs], floors)
        return x

    def added_terms(self, u: Array, wanted: Mask) -> Array:
        return self._by_entry(Place.added_terms, u, wanted)

    def inner_terms(self, u: Array, wanted: Mask, least: Array | None = None, squared: bool = False) -> Array:
        return self._by_entry(partial(Place.inner_terms, least=least, squared=squared), u, wanted)

    def without_objective(self) -> "CompiledModel":
        """For finding a feasible point."""
        other = copy.copy(self)
        other.program = self.program.without_objective()
        return other

    def _by_entry(self, size: Callable[[Place, int, Array], float], u: Array, wanted: Mask) -> Array:
        sizes = np.zeros(len(self.program.c))
        for place in self.places:
            for entry in np.flatnonzero(wanted[place.epigraphs]):
                sizes[place.epigraphs[entry]] = size(place, int(entry), place.decision(u))
        return np.nan_to_num(sizes, posinf=0.0)


def compiled(compile_it: Callable[[], ConeForm], clock: Clock) -> ConeForm:
    """CVXPY knows no time limit, so under one it compiles on a thread that can be abandoned."""
    return on_a_thread(compile_it, clock) if np.isfinite(clock.remaining) else compile_it()


class _Epigraph:
    """The variable that replaces one worst case, before the problem is compiled."""

    def __init__(self, atom: WorstCaseExpectation) -> None:
        self.atom = atom
        self.variable = cp.Variable(atom.shape)
        self._case = case_of(atom)
        self._given = atom.args[: len(self._case.variables)]
        self.operands = [arg if isinstance(arg, cp.Variable) else cp.Variable(arg.shape) for arg in self._given]

    def replacement(self) -> cp.Expression:
        return with_sign_of(self.atom, self.variable if self._case.sign > 0 else -self.variable)

    def constraints(self) -> list[cp.Constraint]:
        """Those that define the operands, and those that the loss's atoms imply, such as x >= 0 for sqrt(x)."""
        rows = [operand == arg for operand, arg in zip(self.operands, self._given, strict=True) if operand is not arg]
        if domain := implied_constraints(self._case.reading):
            renamed = {id(own): operand for own, operand in zip(self._case.variables, self.operands, strict=True)}
            rows += substitute(cp.Problem(cp.Minimize(0), domain), renamed)[1]
        return rows

    def place(self, readouts: dict[int, sp.csr_array], in_objective: bool) -> Place:
        selection = stacked([readouts[id(operand)] for operand in self.operands])
        columns = readouts[id(self.variable)].indices.astype(np.intp)
        return Place(self.atom, self._case, self.operands, selection, columns, in_objective)
