"""The CVXPY atom for a worst-case expectation."""

from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import Atom, cones_of, dpp_scope_active, subexpressions
from cvxdro._duals.choose import cone_atoms
from cvxdro._errors import warn
from cvxdro._expressions.graph import Nonlinear, Opaque, in_order
from cvxdro._expressions.recourse import stage_of
from cvxdro._expressions.stage import Stage
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import Array, as_number
from cvxdro._supports.box import Continuum
from cvxdro._worst_case.discretization import DiscretizationError
from cvxdro._worst_case.distribution import Distribution, distribution_of
from cvxdro._worst_case.inner_problem import InnerProblem
from cvxdro._worst_case.plain_check import check_plain_answer


class WorstCaseExpectation(Atom):
    """What `max_expectation`, `min_expectation` and `max_cvar` return: a CVXPY atom.

    Its ``value`` is the worst case at the variables' current values, as for any atom.
    """

    def __init__(self, case: InnerProblem, args: list[cp.Expression] | None = None) -> None:
        # The arguments are the loss's variables and all parameters, so CVXPY never sees the random variable.
        self._case = case
        super().__init__(*(args or [*case.variables, *case.parameters] or [cp.Constant(0.0)]))

    @property
    def distribution(self) -> Any:
        """A `Distribution` in the set that attains ``value``, or None while a variable has no value.

        For a vector or matrix loss it is an object array of the same shape, with one for each entry. On an unbounded
        support the worst case may be a limit that no distribution attains. This one then comes close to it, with a
        little mass far away, and a warning says so if it does not.
        """
        x = self._case.decision()
        if x is None:
            return None
        return self._each(lambda entry: self._distribution(entry, x), Distribution)[()]

    def _distribution(self, entry: int, x: Array) -> Distribution:
        plan = self._case.plan(entry, x)
        if reason := self._case.why_not_attained(entry, x, plan):
            warn(f"This distribution does not attain the worst case: {reason}.")
        return distribution_of(self._case.definition, *plan)

    def discretization_error(
        self, box: Continuum | None = None, *, lipschitz: float | None = None
    ) -> DiscretizationError:
        """Bound how much worse the worst case over the whole box is, at the variables' current values.

        Parameters
        ----------
        box
            The `Box` or `Region` that the support approximates. Needed if the support is a plain array.
        lipschitz
            The loss's Lipschitz constant in xi, in the ball's norm or else the Euclidean one. By default it
            is derived from the expression. It is not used where the bound is sharp.
        """
        x = self._case.decision()
        if x is None:
            raise ValueError("The variables have no values yet. Solve the problem, or assign them, first.")
        return DiscretizationError(self._case, x, box, None if lipschitz is None else as_number(lipschitz, "lipschitz"))

    def numeric(self, values: list[Any]) -> Any:
        case = self._case
        x = case.decision(values)
        if x is None:
            return None
        value = case.sign * self._each(lambda k: case.value(k, x), float)[()]
        # CVXPY evaluates the objective after every plain solve, which is our only chance to check that.
        check_plain_answer(lambda objective: [case_of(atom) for atom in worst_cases(objective)])
        return value

    def _value_impl(self) -> Any:
        """Unlike CVXPY's, it does not need a value for a CVaR's threshold."""
        return self.numeric([arg.value for arg in self.args])

    def _each(self, compute: Callable[[int], Any], kind: type) -> Any:
        return np.array([compute(k) for k in range(self.size)], dtype=kind).reshape(self.shape)

    @property
    def grad(self) -> dict[cp.Variable, Any]:
        """A subgradient for each variable, as for any atom. For a CVaR's threshold it is zero."""
        tail = self._case.tail
        if tail is None or tail.threshold.value is not None:
            return super().grad
        # CVXPY asks every argument for a value, although ours does not depend on the threshold's.
        stand_in = cp.Variable(tail.threshold.shape, value=np.zeros(tail.threshold.shape))
        twin = self.copy([stand_in if arg is tail.threshold else arg for arg in self.args])
        gradients = Atom.grad.fget(twin)
        return {tail.threshold if variable is stand_in else variable: part for variable, part in gradients.items()}

    def _grad(self, values: list[Array]) -> list[Any]:
        """For each argument, a matrix with a column for each entry. CVXPY counts both in column-major order."""
        case = self._case
        x = case.decision(values)
        assert x is not None
        gradients = [case.gradient(entry, x) for entry in range(self.size)]
        if any(gradient is None for gradient in gradients):
            return [None] * len(values)
        ends = np.cumsum([variable.size for variable in case.variables])
        parts = np.split(case.sign * np.array(gradients), ends, axis=1)
        return [
            sp.csc_array(part.reshape(self.shape + variable.shape).reshape(self.size, -1, order="F").T)
            for part, variable in zip(parts, case.variables, strict=False)
        ] + [None] * len(case.parameters)

    def shape_from_args(self) -> tuple[int, ...]:
        return self._case.loss.shape

    def sign_from_args(self) -> tuple[bool, bool]:
        return self._case.reading.signs

    def is_atom_convex(self) -> bool:
        return self._case.sign > 0 and self._fits_scope()

    def is_atom_concave(self) -> bool:
        return self._case.sign < 0 and self._fits_scope()

    def _fits_scope(self) -> bool:
        """While CVXPY asks about DPP, the atom has a curvature only if its dual is affine in the parameters."""
        return not dpp_scope_active() or (self._case.reading.is_dpp and self._case.definition.is_dpp())

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def is_pwl(self) -> bool:
        return type(self) is WorstCaseExpectation

    def atoms(self) -> list[type]:
        """The atoms of the dual program, from which CVXPY works out the cones that a solver must take."""
        own = WorstCaseExpectation if self.is_pwl() else ConicWorstCaseExpectation  # a subclass may ask for too much
        return list(dict.fromkeys([*dual_atoms(self._case), own])) if self._case.variables else []

    def get_data(self) -> list[InnerProblem]:
        return [self._case]  # without it, CVXPY would merge worst cases that have the same variables

    def copy(self, args: list[cp.Expression] | None = None, id_objects: dict[int, Any] | None = None) -> Any:
        if id_objects and id(self) in id_objects:
            return id_objects[id(self)]
        return type(self)(self._case, args or self.args)

    def name(self) -> str:
        case = self._case
        return f"{'max' if case.sign > 0 else 'min'}_expectation({abridged(case.loss)}, {case.ambiguity!r})"


class ConicWorstCaseExpectation(WorstCaseExpectation):
    """A worst case whose dual is not a linear program. `cones` are those it needs beyond the second-order one.

    At times CVXPY goes by an atom's type alone to choose and prepare a solver, so each set of cones has a type.
    """

    cones: tuple[str, ...] = ()


class ExponentialWorstCaseExpectation(ConicWorstCaseExpectation):
    cones = ("exponential",)


class SemidefiniteWorstCaseExpectation(ConicWorstCaseExpectation):
    cones = ("semidefinite",)


class PowerWorstCaseExpectation(ConicWorstCaseExpectation):
    cones = ("power",)


class GeneralWorstCaseExpectation(ConicWorstCaseExpectation):
    cones = ("exponential", "semidefinite", "power")


def case_of(atom: WorstCaseExpectation) -> InnerProblem:
    """The atom's loss and set, with what is known of its value."""
    return atom._case  # noqa: SLF001


def worst_cases(root: cp.Problem | cp.Minimize | cp.Maximize | cp.Constraint) -> list[WorstCaseExpectation]:
    return [node for node in subexpressions(root) if isinstance(node, WorstCaseExpectation)]


def guards_of(atoms: Iterable[WorstCaseExpectation]) -> list[WorstCaseExpectation]:
    """The worst cases that must be at most one for these atoms' second stages to be feasible, each stage's once."""
    cases = {id(stage_of(guard.reading.stages[-1])): guard for atom in atoms for guard in case_of(atom).guards}
    return [atom_for(case) for case in cases.values()]


def atom_for(case: InnerProblem) -> WorstCaseExpectation:
    """The case as an atom of the first type that covers the cones of its dual."""
    if not (atoms := dual_atoms(case)):
        return WorstCaseExpectation(case)
    kinds = [ConicWorstCaseExpectation, *ConicWorstCaseExpectation.__subclasses__()]
    cones = cones_of(atoms)
    return next(kind for kind in kinds if cones <= set(kind.cones))(case)


def dual_atoms(case: InnerProblem) -> list[type]:
    """The atoms of the dual that are not piecewise linear."""
    found = cone_atoms(case)
    nodes = [node for node in in_order(case.root) if node.has_variables or node.has_parameters]
    rules = [node.rule for node in nodes if isinstance(node, Nonlinear)]
    # Rules of one type need the same cones, but each second stage has its own.
    distinct = {id(rule) if isinstance(rule, Stage) else type(rule): rule for rule in rules}
    for rule in distinct.values():
        found += rule.cone_atoms()
    for node in nodes:
        if isinstance(node, Opaque) and node.has_variables:
            found += node.atom.atoms() if isinstance(node.atom, WorstCaseExpectation) else [type(node.atom)]
    return found
