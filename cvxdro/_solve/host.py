"""The user's problem as a cone program, with an epigraph variable in the place of each worst case."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import hidden_constraints, substitute, with_sign_of
from cvxdro._cvxpy.compiled import ConeForm
from cvxdro._expressions.domain import implied_constraints
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.random_variable import outside_expectation, random_variables
from cvxdro._expressions.recourse import require_own_variables, stage_of
from cvxdro._inputs import Array, Indices, group_maxima
from cvxdro._sparse import stacked
from cvxdro._worst_case.atom import WorstCaseExpectation, case_of, guards_of, worst_cases
from cvxdro._worst_case.inner_problem import InnerProblem

_LOUD = 1e-7
_TRACE = 1e-5
_ASIDE = 0.1


@dataclass(frozen=True, eq=False)
class Place:
    """Where one worst case stands in the host.

    `operands` take the place of its loss's variables; they are those variables, unless the atom was copied into a
    ``partial_optimize``. `selection` takes the host's unknowns to their values, and `epigraphs` are its columns.
    """

    atom: WorstCaseExpectation
    case: InnerProblem
    operands: list[cp.Variable]
    selection: sp.csr_array
    epigraphs: Indices
    in_objective: bool

    def decision(self, u: Array) -> Array:
        return self.selection @ u[: self.selection.shape[1]]


class Host:
    def __init__(self, problem: cp.Problem) -> None:
        require_solvable(problem)
        self.problem, self.sign = problem, -1 if isinstance(problem.objective, cp.Maximize) else 1
        replacements, watched, implied, found = {}, dict[int, cp.Variable](), [], []
        self.guards = guards_of(worst_cases(problem))
        if self.guards:
            problem = cp.Problem(problem.objective, [*problem.constraints, *(guard <= 1 for guard in self.guards)])
        for atom in worst_cases(problem):
            case = case_of(atom)
            for stage in case.reading.stages:
                stage_of(stage).forget()
            case.definition.space.require_unchanged()
            if not case.variables:
                replacements[id(atom)] = cp.Constant(atom.value)
                continue
            epigraph, given = cp.Variable(atom.shape), atom.args[: len(case.variables)]
            operands = [arg if isinstance(arg, cp.Variable) else cp.Variable(arg.shape) for arg in given]
            replacements[id(atom)] = with_sign_of(atom, epigraph if case.sign > 0 else -epigraph)
            implied += [operand == arg for operand, arg in zip(operands, given, strict=True) if operand is not arg]
            implied += _domain(case, operands)
            watched |= {id(variable): variable for variable in (epigraph, *operands)}
            found.append((atom, case, operands, epigraph))
        objective, constraints = substitute(problem, replacements)
        if not found:  # CVXPY compiles no problem without a variable
            implied.append(watched.setdefault(0, cp.Variable()) == 0)
        self.form = ConeForm(objective, constraints + implied, list(watched.values()))
        self.program, rows = (
            self.form.program,
            {key: r.matrix for key, r in zip(watched, self.form.readouts, strict=True)},
        )
        in_objective = {id(atom) for atom in worst_cases(problem.objective)}
        self.places = [
            Place(
                atom,
                case,
                operands,
                stacked([rows[id(operand)] for operand in operands]),
                rows[id(epigraph)].indices.astype(np.intp),
                id(atom) in in_objective,
            )
            for atom, case, operands, epigraph in found
        ]
        self.epigraphs = np.concatenate([np.zeros(0, np.intp), *(place.epigraphs for place in self.places)])
        self.has_objective_risk = any(place.in_objective for place in self.places)
        self.is_nonnegative = (self.sign * problem.objective.expr).is_nonneg()

    @cached_property
    def is_homogeneous(self) -> bool:
        """Whether the decisions may all be zero, and the losses, of which the objective has one, then have no terms."""
        if not self.has_objective_risk or self.program.cones.violation(self.program.b).any():
            return False
        return not any(
            place.case.usual_size(k, np.zeros(place.selection.shape[0]))
            for place in self.places
            for k in range(len(place.epigraphs))
        )

    def floored(self, x: Array) -> Array:
        """Rounding can leave exact moments just out of reach, and their dual unbounded. No worst case is that low."""
        for place in (place for place in self.places if place.case.definition.bounds):
            floors = [place.case.floor(k, place.decision(x)) for k in range(len(place.epigraphs))]
            x[place.epigraphs] = np.fmax(x[place.epigraphs], floors)
        return x

    def terms(self, u: Array) -> Array:
        return self._by_entry(InnerProblem.terms, u)

    def sizes(self, u: Array) -> Array:
        return self._by_entry(InnerProblem.usual_size, u)

    def idle(self, u: Array, priced: Array) -> list[int]:
        """The unknowns of each constraint's worst case that has no constant, and is positive beside its own terms."""
        columns: list[int] = []
        for place in (place for place in self.places if not place.in_objective):
            x, points = place.decision(u), place.case.definition.table().probes[:8]
            for entry in np.flatnonzero(priced[place.epigraphs] > 0):
                intercepts, slopes = place.case.losses[entry].tangents(x, points)
                if not intercepts.any() and priced[place.epigraphs[entry]] > _LOUD * (abs(slopes) @ abs(x)).max():
                    columns += [place.epigraphs[entry], *place.selection[slopes.any(0)].indices]
        return columns

    def usual_sizes(self, u: Array) -> Array:
        at_zero = self._by_entry(InnerProblem.usual_size, 0 * u)
        if not self.program.cones.violation(self.program.b).any():
            # Nothing keeps the decisions from zero, so u may be noise. With no constant, take them to be of unit size.
            return np.where(at_zero > 0, at_zero, self._by_entry(InnerProblem.usual_size, np.ones(len(u))))
        filling = self._filling(len(u))
        sizes = np.maximum(at_zero, self._by_entry(InnerProblem.usual_size, np.maximum(np.abs(u), _TRACE * filling)))
        if at_zero[self.epigraphs].all():
            return sizes
        # After a perfect hedge, a square has no size at u. So it is measured a small and uneven step from zero too.
        step = _ASIDE * np.random.default_rng(0).uniform(0, 1, len(u)) * np.minimum(np.abs(u), filling)
        return np.maximum(sizes, self._by_entry(InnerProblem.usual_size, step))

    def _filling(self, count: int) -> Array:
        """For each of `count` unknowns, what would let it alone meet a row that zero violates, or else zero."""
        program = self.program
        rows = np.flatnonzero(program.cones.violation(program.b) * program.b)
        entries = program.A[rows].tocoo()
        effect = group_maxima(entries.col, np.abs(entries.data / program.b[rows][entries.row]), np.zeros(count))
        return 1 / np.where(effect > 0, effect, np.inf)

    def _by_entry(self, size: Callable[[InnerProblem, int, Array], float], u: Array) -> Array:
        sizes = np.zeros(len(self.program.c))
        for place in self.places:
            sizes[place.epigraphs] = [size(place.case, k, place.decision(u)) for k in range(len(place.epigraphs))]
        return np.nan_to_num(sizes, posinf=0.0)

    def without_objective(self) -> "Host":
        """For finding a feasible point."""
        other = copy.copy(self)
        other.program = replace(self.program, c=0 * self.program.c, P=None, offset=0.0)
        return other


def require_dcp(problem: cp.Problem) -> None:
    """Replacing an atom by an epigraph is only exact under the DCP rules."""
    for part in (problem.objective, *problem.constraints, *hidden_constraints(problem)):
        if not part.is_dcp():
            raise cp.DCPError(
                f"Problem does not follow DCP rules. Specifically:\n{part}\n"
                "max_expectation is convex, so it can be minimised or bounded above; min_expectation is concave."
            )


def require_separate_stages(problem: cp.Problem) -> None:
    if stages := [stage for atom in worst_cases(problem) for stage in case_of(atom).reading.stages]:
        require_own_variables(stages, problem.variables())


def require_solvable(problem: cp.Problem) -> None:
    for xi in random_variables(problem):
        raise outside_expectation(xi)
    require_dcp(problem)
    require_separate_stages(problem)
    for parameter in problem.parameters():
        if parameter.value is None:
            parameter_value(parameter)


def _domain(case: InnerProblem, operands: list[cp.Variable]) -> list[cp.Constraint]:
    """The constraints on the variables alone that the loss's atoms imply, such as x >= 0 for sqrt(x)."""
    if not (constraints := implied_constraints(case.reading)):
        return []
    renamed = {id(variable): operand for variable, operand in zip(case.variables, operands, strict=True)}
    return substitute(cp.Problem(cp.Minimize(0), constraints), renamed)[1]
