"""From a user's problem to the solvers' saddle problem, and from their outcome back."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import Atom, own_domain, subexpressions, substitute
from cvxdro._cvxpy.compiled import cone_form, store
from cvxdro._errors import SolverError
from cvxdro._modeling.evaluate import parameter_value
from cvxdro._modeling.random_variable import outside_expectation, random_variables
from cvxdro._reductions.dual import require_dcp, worst_cases
from cvxdro._solvers.problem import Outcome, SaddleProblem, Term
from cvxdro._solvers.runtime import Clock, OutOfTime
from cvxdro._worst_case.evaluation import WorstCase


class Reduction:
    """The problem with each worst case replaced by an epigraph variable (the host), and the terms that bound them."""

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem
        require_solvable(problem)
        self.cases: list[WorstCase] = []
        self.epigraphs: list[cp.Variable] = []
        self.watched: list[cp.Variable] = []  # for each case its epigraph variable, then the loss's variables
        replacements, implied = {}, []
        for atom in worst_cases(problem):
            case = atom._case
            if not case.variables:
                replacements[id(atom)] = cp.Constant(atom.value)
                continue
            epigraph = cp.Variable(atom.size)
            replacements[id(atom)] = case.sign * cp.reshape(epigraph, atom.shape, order="C")
            implied += _domain(case.loss)
            self.cases.append(case)
            self.epigraphs.append(epigraph)
            self.watched += [epigraph, *case.variables]
        self.objective, self.constraints = substitute(problem, replacements)
        if not self.cases:
            self.watched = [cp.Variable()]
            implied.append(self.watched[0] == 0)
        self.constraints += implied
        self.form = cone_form(self.objective, self.constraints, self.watched)

    @property
    def entries(self) -> list[tuple[WorstCase, int]]:
        """The case and the entry that each term stands for."""
        return [(case, entry) for case in self.cases for entry in range(case.root.size)]

    @property
    def is_mixed_integer(self) -> bool:
        return bool(len(self.form.boolean) or len(self.form.integer))

    @property
    def is_linear(self) -> bool:
        form = self.form
        return not (form.second_order or form.other_cones or (form.P is not None and form.P.nnz))

    def saddle(self, clock: Clock) -> SaddleProblem:
        """The whole problem, on the unknowns of its cone form."""
        form = self.form
        terms = self._terms(form.selection, clock)
        return SaddleProblem(
            form.c, form.A, form.b, terms, form.P, form.offset, form.zero, form.nonneg, form.second_order
        )

    def terms_alone(self, clock: Clock) -> SaddleProblem:
        """The terms on the watched variables, for a master that keeps the host in CVXPY."""
        size = self.form.selection.shape[0]
        terms = self._terms(sp.eye_array(size, format="csr"), clock)
        return SaddleProblem(self.form.selection @ self.form.c, sp.csr_array((0, size)), np.zeros(0), terms)

    def store(self, terms: Sequence[Term], outcome: Outcome, tol: float, stats: dict[str, Any], clock: Clock) -> None:
        """Write a solution to the problem, and hand each atom the solver's result so that it need not solve again."""
        found = outcome.status in cp.settings.SOLUTION_PRESENT
        x = outcome.x[: len(self.form.c)] if found and outcome.x is not None else None
        y = None if outcome.y is None or outcome.status == cp.UNBOUNDED else outcome.y[: len(self.form.b)]
        solution = outcome.solution or self.form.solution(outcome.status, x, y)
        solution.status = outcome.status
        converged, values = outcome.status != cp.USER_LIMIT, {}
        clock = clock if converged else Clock(0.0)  # after a limit, exact values get the grace period and no more
        atoms = [atom for atom in worst_cases(self.problem.objective) if atom._case.variables]
        for (case, entry), term, state in zip(self.entries, terms, outcome.terms if found else [], strict=False):
            x = case.decision([solution.primal_vars[variable.id] for variable in case.variables])
            assert x is not None
            if converged and term.loss.has_domain:
                _require_domain(case, term, x, state.rows.points)
            settled = case.remember(entry, x, term.ambiguity, state, tol if converged else None)
            # The solver's bound stands in for a value that takes too long. If it converged, the gap covers that.
            values[case, entry] = state.bound
            if not settled and any(atom._case is case for atom in atoms):
                with suppress(OutOfTime, SolverError):
                    values[case, entry] = case.solve(entry, x, clock).state.bound
        replacements = {}
        for atom in atoms:
            entries = [atom._case.sign * values.get((atom._case, k), np.inf) for k in range(atom.size)]
            replacements[id(atom)] = cp.Constant(np.reshape(entries, atom.shape))
        objective = substitute(cp.Problem(self.problem.objective), replacements)[0]
        store(self.problem, solution, stats, lambda: objective.value if solution.primal_vars else np.nan)

    def _terms(self, selection: Any, clock: Clock) -> list[Term]:
        terms, start = [], 0
        for case in self.cases:
            ambiguity, middle = case.ambiguity._resolve(clock), start + case.root.size
            end = middle + sum(variable.size for variable in case.variables)
            columns = selection[start:middle].indices
            terms += [
                Term(loss, ambiguity, selection[middle:end], int(columns[k])) for k, loss in enumerate(case.losses)
            ]
            start = end
        return terms


def require_solvable(problem: cp.Problem) -> None:
    for xi in random_variables(problem):
        raise outside_expectation(xi)
    require_dcp(problem)
    for parameter in problem.parameters():
        if parameter.value is None:
            parameter_value(parameter)


def _domain(loss: cp.Expression) -> list[cp.Constraint]:
    """The constraints on the variables alone that the loss's atoms imply, such as x >= 0 for sqrt(x)."""
    atoms = [node for node in subexpressions(loss) if isinstance(node, Atom) and not node.is_affine()]
    implied = [constraint for atom in atoms for constraint in own_domain(atom)]
    return [c for c in implied if c.variables() and not random_variables(c) and c.is_dcp()]


def _require_domain(case: WorstCase, term: Term, x: Any, used: Any) -> None:
    if not all(term.loss.in_domain(x, points) for points in (used, *term.ambiguity.chunks())):
        raise SolverError(
            f"The best point found lies on or beyond the edge of the domain of {case.loss} for some support point, "
            "and this method does not enforce domains that depend on xi. A plain prob.solve() does."
        )
