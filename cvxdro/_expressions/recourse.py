"""The optimal value of a second stage, as a CVXPY expression."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import Atom, subexpressions
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import GraphAtom, Input, Node, Nonlinear, in_order, scale
from cvxdro._expressions.random_variable import random_variables
from cvxdro._expressions.second_stage import SecondStage
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array, as_floats, as_points

# A second stage that misses feasibility by this share of its rows' sizes counts as feasible. It is ten times the
# methods' default tolerance, since their decisions usually lie on the edge of feasibility.
FEASIBILITY_TOLERANCE = 1e-5


class ByVariable(tuple[Array, ...]):
    """An array for each variable. Index it by position, or by the variable."""

    variables: Sequence[cp.Variable]

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, cp.Variable):
            return super().__getitem__(key)
        for variable, values in zip(self.variables, self, strict=True):
            if variable is key:
                return values
        raise KeyError(f"{key} is not one of this second stage's variables.")


class Decisions(NamedTuple):
    """What `Recourse.decide` returns.

    Attributes
    ----------
    values
        For each second-stage variable, its values with the outcomes along the first axis. Index it by position or by
        the variable. They are NaN where the second stage is infeasible.
    costs
        The second stage's optimal value at each outcome: infinite where it is infeasible.
    """

    values: ByVariable
    costs: Array


class Recourse(Atom, GraphAtom):
    """What `recourse` returns: a random expression.

    As a *guard*, it is instead the amount by which the same stage misses feasibility.
    """

    def __init__(self, stage: SecondStage, args: Sequence[cp.Expression] | None = None, is_guard: bool = False) -> None:
        self._stage = stage
        self._is_guard = is_guard
        super().__init__(*(args or stage.operands))

    @serial_blas()
    def decide(self, points: ArrayLike) -> Decisions:
        """Solve the second stage at new outcomes, for the values that the other variables have now.

        Parameters
        ----------
        points
            Shape (n, d), or (n,) for a scalar xi. They need not lie in the support.
        """
        stage = self._stage
        xi = next(iter(random_variables(self)), None)
        if xi is None:
            outcomes = np.zeros((len(np.atleast_1d(points)), 0))
        else:
            outcomes = as_points(points, xi.shape, xi.columns, "points")
        stage.forget()
        argument = stage.argument([Translator()(arg) for arg in self.args])
        data = np.broadcast_to(at_current_values(argument, outcomes), (argument.size, len(outcomes)))
        costs, unknowns = stage.solutions(*stage.rule.tables(data), FEASIBILITY_TOLERANCE)
        values = ByVariable(stage.values_of_variables(unknowns))
        values.variables = stage.variables
        return Decisions(values, stage.sign * costs)

    def as_node(self, args: list[Node]) -> Node:
        argument = self._stage.argument(args)
        rule = self._stage.guard_rule if self._is_guard else self._stage.rule
        return scale(Nonlinear(rule, argument, argument.size), self._sign)

    def numeric(self, values: list[Any]) -> float:
        node = self.as_node([Translator()(cp.Constant(value)) for value in values])
        return float(evaluate(node, np.zeros((1, 0)), {})[0, 0])

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)

    @property
    def _sign(self) -> int:
        """One if it is a minimum, and so convex; minus one if it is a maximum."""
        return 1 if self._is_guard else self._stage.sign

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return (True, False) if self._is_guard else self._stage.signs

    def is_atom_convex(self) -> bool:
        return self._sign > 0

    def is_atom_concave(self) -> bool:
        return self._sign < 0

    def is_incr(self, idx: int) -> bool:
        return self._stage.curvatures[idx] == self._sign

    def is_decr(self, idx: int) -> bool:
        return self._stage.curvatures[idx] == -self._sign

    def get_data(self) -> list[Any]:
        return [self._stage, self._is_guard]

    def copy(self, args: list[cp.Expression] | None = None, id_objects: dict[int, Any] | None = None) -> Any:
        return (id_objects or {}).get(id(self)) or type(self)(self._stage, args or self.args, self._is_guard)

    def name(self) -> str:
        return f"{'infeasibility' if self._is_guard else 'recourse'}({', '.join(map(str, self._stage.variables))})"


def recourse(problem: cp.Problem, variables: Iterable[cp.Variable]) -> Recourse:
    """The optimal value of a problem whose `variables` are chosen after xi is seen, for use in a loss.

    It is convex in the problem's other variables, or concave for ``cp.Maximize``. They must leave the problem
    feasible for every outcome in the support. CVXPY's ``partial_optimize`` inside a loss means the same.

    Parameters
    ----------
    problem
        A DCP problem, with xi anywhere that a constant may stand. Linear and piecewise-linear ones are the quickest.
    variables
        Its own variables. They must be continuous, and must not be used outside it.

    Examples
    --------
    >>> import cvxdro as dro
    >>> demand, stock, sold = dro.RandomVariable([1.0, 2.0, 6.0]), cp.Variable(), cp.Variable(nonneg=True)
    >>> sales = recourse(cp.Problem(cp.Maximize(4 * sold), [sold <= stock, sold <= demand]), [sold])
    >>> known = dro.MomentSet(demand, [dro.E(demand) == 3])
    >>> print(f"{cp.Problem(cp.Maximize(dro.min_expectation(sales - stock, known))).solve():.2f} {stock.value:.2f}")
    6.00 6.00
    >>> sales.decide([3.0, 9.0]).values[sold].round(2)
    array([3., 6.])
    """
    listed = [variables] if isinstance(variables, cp.Variable) else list(variables)
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"The first argument of recourse must be a cp.Problem, but is a {type(problem).__name__}.")
    own = {id(variable) for variable in listed}
    if any(isinstance(node, Recourse) and own & set(map(id, node.variables())) for node in subexpressions(problem)):
        raise ValueError(
            "A second stage cannot hold a later one that depends on it. For more stages, use decision_rule."
        )
    with serial_blas(), np.errstate(all="ignore"):
        return Recourse(SecondStage(problem, listed))


def stage_of(atom: Recourse) -> SecondStage:
    return atom._stage  # noqa: SLF001


def require_own_variables(stages: Iterable[Recourse], outside: Iterable[cp.Variable]) -> None:
    """Refuse a second-stage variable that is also among those `outside`."""
    own = {id(variable) for atom in stages for variable in stage_of(atom).variables}
    for variable in outside:
        if id(variable) in own:
            raise ValueError(
                f"The second-stage variable {variable} is also used outside its second stage. It takes another value "
                "for each outcome, so its costs and constraints belong in the problem that recourse() gets."
            )


def guard_of(atom: Recourse) -> cp.Expression | None:
    """One plus the stage's violation, or None if it is always feasible. The one gives tolerances a size."""
    stage, is_guard = atom.get_data()
    if is_guard or stage.is_complete():
        return None
    return Recourse(stage, atom.args[: stage.guard_operands], is_guard=True) + 1


def at_current_values(root: Node, points: Array) -> Array:
    """The graph at these points, for the values that its variables have now."""
    values: dict[Node, Array] = {}
    for node in in_order(root):
        if isinstance(node, Input) and node.has_variables:
            if node.leaf.value is None:
                raise ValueError(f"The variable {node.leaf} has no value yet. Solve the problem, or assign one, first.")
            values[node] = as_floats(node.leaf.value, "A variable's value").reshape(-1, 1)
    return evaluate(root, points, values)
