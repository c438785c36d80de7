"""What an exact dual is: a convex program whose least value is the worst case."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy.cones import in_cones
from cvxdro._expressions.cone_rows import cone_rows, has_cone_rows
from cvxdro._expressions.evaluate import Folded, Values, evaluate
from cvxdro._expressions.graph import Input, Node, in_order, scale
from cvxdro._expressions.lift import Lift
from cvxdro._expressions.loss import GraphLoss, entry_losses
from cvxdro._expressions.reading import Reading
from cvxdro._inputs import Array, Indices
from cvxdro._membership import plans_of
from cvxdro._problem import ConeProgram, PlanSet, TermState
from cvxdro._problem.cones import Cones
from cvxdro._runtime import Clock
from cvxdro._sets.base import AmbiguitySet, definition_of
from cvxdro._sets.definition import Restriction
from cvxdro._sets.moments import Moments
from cvxdro._sets.wasserstein import Ball
from cvxdro._solvers.bundle import Oracle
from cvxdro._sparse import picked, transposed

StandIns = dict[int, cp.Expression]  # from the id() of a variable or a parameter to what takes its place


class LossAndSet:
    """``max over the set of E[sign * loss]``, entry by entry. `root` is the graph of ``sign * loss``."""

    def __init__(self, loss: cp.Expression, ambiguity: AmbiguitySet, sign: int) -> None:
        self.reading = Reading(loss, ambiguity.xi, sign)  # first, so that a deep loss can be pickled
        self.loss = loss
        self.ambiguity = ambiguity
        self.definition = definition_of(ambiguity)
        self.sign = sign
        self.root = self.reading.root if sign > 0 else scale(self.reading.root, -1)
        self.variables = self.reading.variables
        parameters = self.reading.parameters + self.definition.parameters()
        self.parameters = list({id(parameter): parameter for parameter in parameters}.values())

    @cached_property
    def losses(self) -> list[GraphLoss]:
        """A scalar loss for each entry."""
        return entry_losses(self.root, self.variables, self.ambiguity.xi.size)

    def plans(self, clock: Clock | None = None) -> PlanSet:
        """The set in numbers. It raises if the set is empty."""
        return plans_of(self.definition, clock)

    def has_exact_rows(self) -> bool:
        """Whether generating rows solves it exactly."""
        space = self.definition.space
        plans = self.plans()
        searchable = (space.can_search(loss, plans) and not space.why_inexact(loss, plans) for loss in self.losses)
        return self.definition.is_linear and all(searchable)


@dataclass(frozen=True)
class Emitted:
    """A dual in CVXPY. `value` has one entry for each of the loss's."""

    value: cp.Expression
    constraints: list[cp.Constraint]


@dataclass(frozen=True)
class DualGraphs:
    """A dual as graphs without xi."""

    value: Node
    nonpositive: Sequence[Node] = ()
    zero: Sequence[Node] = ()
    conic: Sequence[tuple[Node, Cones]] = ()  # slacks, and the cones that they must lie in

    @property
    def roots(self) -> list[Node]:
        return [self.value, *self.nonpositive, *self.zero, *(node for node, _ in self.conic)]

    def lifted(self, stand_ins: StandIns) -> Emitted:
        """The dual in CVXPY. Parameters need `Lift`; without any, a few matrices are far quicker to compile."""
        roots = self.roots
        if any(root.has_parameters for root in roots) or not (self.value.has_variables and has_cone_rows(roots)):
            return lifted(self.value, self.nonpositive, self.zero, stand_ins, self.conic)
        variables = list({id(node.leaf): node.leaf for node in _variables(roots)}.values())
        program = cone_rows([self.value, *self.nonpositive], self.zero, variables, self.conic)
        parts = [stand_ins.get(id(variable), variable) for variable in variables]
        parts = [part if part.ndim == 1 else cp.vec(part, order="C") for part in parts]
        if epigraphs := len(program.c) - sum(variable.size for variable in variables):
            parts.append(cp.Variable(epigraphs))
        return _from_rows(program, cp.hstack(parts), self.value.size)


class ExactDual(ABC):
    """One form of dual, for one worst case. Neither making it nor asking whether it applies touches the support."""

    understands: tuple[type[Restriction], ...] = (Ball, Moments)  # it is never asked about a set with any other
    is_last_resort = False  # whether any other exact form is better, whatever the estimates of their sizes say

    def __init__(self, case: LossAndSet) -> None:
        self.case = case
        self.entries = case.root.size
        self.dimension = case.ambiguity.xi.size

    @abstractmethod
    def suits(self) -> bool:
        """Whether the form is meant for this kind of support and set."""

    @abstractmethod
    def refusal(self) -> str | None:
        """Why the form does not apply to a set that it suits, or None. The other members rely on None."""

    @abstractmethod
    def nonzeros(self) -> float:
        """An estimate of its size."""

    @abstractmethod
    def emit(self, stand_ins: StandIns) -> Emitted:
        """The dual in CVXPY, with the stand-ins in the place of the loss's variables and parameters."""

    @abstractmethod
    def bounds(self, x: Array, multipliers: Array | None, clock: Clock) -> Array:
        """A true upper bound on each entry's worst case at x, over the whole support.

        It is tight if the values of the `multipliers` are optimal. Without them, the form guesses.
        """

    @property
    def multipliers(self) -> list[cp.Variable]:
        """The variables of the dual that `bounds` needs."""
        return []

    def graphs(self) -> DualGraphs | None:
        """What `emit` gives, for a form that can say all of it in graphs."""
        return None

    def cone_atoms(self) -> list[type]:
        """Atoms that need the cones which the form adds to the loss's own. It is asked before `refusal`."""
        return []

    def beats_rows(self) -> bool:
        """Whether the iterative methods should take this form, and not generate rows."""
        return True

    def wants_cuts(self) -> bool:
        """Whether cuts should stand for its samples."""
        return False

    def can_cut(self) -> bool:
        """Whether cuts may stand for its samples. Then it has `oracles`, `oracle_multipliers` and `around_cuts`."""
        return False

    def oracles(self, clock: Clock) -> Sequence[Oracle]:
        """One for each entry. Its decisions are the loss's, and then some of the `multipliers`."""
        raise NotImplementedError

    def oracle_multipliers(self, entry: int) -> slice:
        """Which of the `multipliers` an entry's oracle takes."""
        return slice(None)

    def around_cuts(self, average: Node) -> DualGraphs:
        """The rest of the dual, given the oracles' values."""
        raise NotImplementedError

    def why_heuristic(self, entry: int) -> str | None:
        """Why `bounds` and `worst` rest on a search that may miss the worst point, if they do."""
        return None

    def why_only_lower_bound(self) -> str | None:
        """Why the form may lie below the worst case at some decisions, if it may. `bounds` tells whether it does."""
        return None

    def why_ill_conditioned(self) -> str | None:
        """Why a solver may miss the form's optimum whatever its status, if there is a known reason."""
        return None

    def worst(self, entry: int, x: Array, clock: Clock) -> TermState | None:
        """One entry's worst case and a plan that attains it, where the form knows better than a search."""
        return None

    def least_over(self, entry: int, x: Array, place: int, clock: Clock) -> tuple[Array, TermState] | None:
        """x with the best threshold of a CVaR in that place, and the worst case there, if one step finds both."""
        return None

    def numbers(self, node: Node, x: Array, multipliers: Array | None = None) -> Array:
        """The value of a graph without xi."""
        return evaluate(node, np.zeros((1, 0)), self._inputs(node, x, multipliers))[:, 0]

    def function(self, node: Node, x: Array, multipliers: Array | None = None) -> Folded:
        """A graph as a function of points."""
        return Folded(node, self._inputs(node, x, multipliers), self.dimension)

    def _inputs(self, root: Node, x: Array, multipliers: Array | None) -> Values:
        """The value of each variable in a graph."""
        variables = self.case.variables
        if multipliers is not None:
            variables = [*variables, *self.multipliers]
            x = np.concatenate([x, multipliers])
        parts = np.split(x[:, None], np.cumsum([variable.size for variable in variables], dtype=np.intp))
        known = {id(variable): part for variable, part in zip(variables, parts, strict=False)}
        return {node: known[id(node.leaf)] for node in _variables([root])}


def lifted(
    value: Node,
    nonpositive: Sequence[Node],
    zero: Sequence[Node],
    stand_ins: StandIns,
    conic: Sequence[tuple[Node, Cones]] = (),
) -> Emitted:
    """Graphs without xi as CVXPY expressions. A leaf with no stand-in is the dual's own."""
    nodes = in_order(Node(0, DualGraphs(value, nonpositive, zero, conic).roots))
    leaves = {id(node.leaf): node.leaf for node in nodes if isinstance(node, Input)}
    lift = Lift(np.zeros((1, 0)), leaves | stand_ins)

    def expression(node: Node) -> cp.Expression:
        return cp.Expression.cast_to_const(lift(node))

    constraints = [expression(node) <= 0 for node in nonpositive] + [expression(node) == 0 for node in zero]
    constraints += [each for node, cones in conic for each in in_cones(expression(node).__getitem__, cones)]
    return Emitted(expression(value), constraints + lift.constraints)


def _from_rows(program: ConeProgram, unknowns: cp.Expression, entries: int) -> Emitted:
    """A cone program in CVXPY. Its first inequalities are no constraints, but the entries of the value."""

    def left(index: Indices) -> cp.Expression:
        return transposed(picked(program.A, index)).T @ unknowns  # by columns, as CVXPY keeps it

    def rows(index: Indices) -> cp.Expression:
        return left(index) - program.b[index] if program.b[index].any() else left(index)

    cones = program.cones
    equalities, value, inequalities = np.split(np.arange(cones.linear), [cones.zero, cones.zero + entries])
    constraints = []
    if len(inequalities):
        constraints.append(left(inequalities) <= program.b[inequalities])
    if len(equalities):
        constraints.append(left(equalities) == program.b[equalities])
    # All second-order cones of one size are one constraint, with a column for each.
    sizes = np.array(cones.second_order, np.intp)
    for size in np.unique(sizes).tolist():
        heads = cones.heads[sizes == size]
        tails = cp.reshape(rows((heads + np.arange(1, size)[:, None]).ravel()), (size - 1, len(heads)), order="C")
        constraints.append(cp.norm(tails, 2, axis=0) + rows(heads) <= 0)
    start = cones.linear + sizes.sum()
    constraints += in_cones(lambda index: -rows(start + index), Cones(others=cones.others))
    return Emitted(rows(value), constraints)


def _variables(roots: Sequence[Node]) -> list[Input]:
    return [node for node in in_order(Node(0, roots)) if isinstance(node, Input) and node.has_variables]
