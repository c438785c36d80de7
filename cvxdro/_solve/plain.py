"""A plain ``prob.solve()``: CVXPY asks us to expand each worst case, and we give it the smallest exact dual."""

from functools import partial

import cvxpy as cp
import numpy as np

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import register_atom, substitute, with_sign_of
from cvxdro._cvxpy.compiled import problem_being_compiled, solver_memory
from cvxdro._cvxpy.derivatives import ZeroParameter, support_derivatives
from cvxdro._duals.base import ExactDual, StandIns, lifted
from cvxdro._duals.choose import smallest_dual, why_no_exact_dual
from cvxdro._duals.finite import FiniteDual
from cvxdro._errors import SolverError, warn
from cvxdro._expressions.evaluate import evaluate, parameter_value
from cvxdro._expressions.graph import Input, in_order, take
from cvxdro._expressions.random_variable import outside_expectation
from cvxdro._expressions.recourse import Recourse
from cvxdro._expressions.staged_loss import stages_among
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Array
from cvxdro._limits import limits
from cvxdro._solve.checks import require_dcp, require_separate_stages
from cvxdro._solve.plain_constraints import watch_constraints
from cvxdro._worst_case.atom import ConicWorstCaseExpectation, WorstCaseExpectation, case_of, guards_of, worst_cases
from cvxdro._worst_case.inner_problem import InnerProblem
from cvxdro._worst_case.robust import SameEverywhere

_MOST_DRIFT = 1e3  # a compiled dual stays accurate while its parameters change the set's scales by less than this


def reformulate(problem: cp.Problem) -> cp.Problem:
    """The problem with each worst case replaced by its dual: an ordinary ``cp.Problem``.

    It is what a plain ``problem.solve()`` solves. It uses the problem's own variables and parameters, and
    lists the problem's constraints first.

    Examples
    --------
    >>> import cvxdro as dro
    >>> xi, x = dro.RandomVariable([0.0, 1.0, 4.0]), cp.Variable()
    >>> risk = dro.max_expectation(cp.abs(x - xi), dro.MomentSet(xi, []))
    >>> print(f"{reformulate(cp.Problem(cp.Minimize(risk))).solve():.3f}")
    2.000
    """
    require_dcp(problem)
    require_separate_stages(problem)
    replacements = {}
    dual_constraints = []
    for atom in worst_cases(problem):
        value, own_constraints = _expand(atom, atom.args)
        replacements[id(atom)] = with_sign_of(atom, value)
        dual_constraints += own_constraints
    objective, constraints = substitute(problem, replacements)
    return cp.Problem(objective, constraints + dual_constraints)


def register() -> None:
    """Tell CVXPY how to canonicalize our atoms."""
    register_atom(WorstCaseExpectation, _expand, conic=False)
    register_atom(ConicWorstCaseExpectation, _expand, conic=True)
    register_atom(SameEverywhere, SameEverywhere.expanded, conic=False)
    register_atom(Recourse, _expand_stage, conic=True)


def _expand_stage(atom: Recourse, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Outside a loss, a second stage has no xi, and one copy of its variables."""
    node = Translator()(atom.copy(args))
    if node.degree:
        raise outside_expectation(atom)
    support_derivatives()
    emitted = lifted(node, [], [], {id(leaf): leaf for arg in args for leaf in arg.parameters()})
    return emitted.value[0], emitted.constraints


@serial_blas()
@np.errstate(all="ignore")
def _expand(atom: WorstCaseExpectation, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
    """An expression and constraints that stand for a worst case. `args` are CVXPY's stand-ins for its arguments."""
    case = case_of(atom)
    support_derivatives()
    if not case.variables:
        if case.parameters:
            return cp.CallbackParam(partial(atom.numeric, []), atom.shape), []
        return cp.Constant(atom.numeric([])), []
    dual = _exact_dual(case)
    _check_size(dual.nonzeros())
    if reason := dual.why_ill_conditioned():
        warn(f'Solution may be inaccurate, whatever its status: {reason}. Use prob.solve(method="cutting_plane").')
    case.definition.space.require_unchanged()
    case.plans()  # an empty set would make its constraint vanish
    stand_ins = {id(leaf): arg for leaf, arg in zip([*case.variables, *case.parameters], args, strict=True)}
    if (problem := problem_being_compiled()) is not None:
        # The dual's shape may follow a parameter's value, but CVXPY would warm-start any solver from the old shape.
        for solver in cp.settings.SOLVERS:
            solver_memory(problem).pop(solver, None)
        watch_constraints(problem)
    emitted = dual.emit(stand_ins)
    value = cp.reshape(emitted.value, atom.shape, order="C")
    if any(arg.parameters() for arg in args):
        value = value + ZeroParameter(_ParameterCheck(case))
    if case.sign < 0:
        value = -value
    return value, emitted.constraints + _for_stages(atom, dual, stand_ins)


def _for_stages(atom: WorstCaseExpectation, dual: ExactDual, stand_ins: StandIns) -> list[cp.Constraint]:
    """Check the second stages, and keep them feasible wherever the dual has no copy of them."""
    case = case_of(atom)
    if not case.reading.stages:
        return []
    if (problem := problem_being_compiled()) is not None:
        require_separate_stages(problem)
    for node, stage in stages_among(in_order(case.root)):
        coefficients = take(node.children[0], np.arange(stage.inputs, node.width))
        if coefficients.size:  # without any, it was checked when it was compiled
            for points in case.plans().chunks():
                stage.function.require_bounded(evaluate(coefficients, points, {}).T)
    if isinstance(dual, FiniteDual):  # it has a copy for every point
        return []
    constraints = []
    for guard in guards_of([atom]):
        value, rows = _expand(guard, [stand_ins.get(id(arg), arg) for arg in guard.args])
        constraints += [value <= 1, *rows]
    return constraints


def _exact_dual(case: InnerProblem) -> ExactDual:
    """The smallest exact dual. If there is none, the error says what to do instead."""
    dual = smallest_dual(case)
    if dual is not None and dual.why_only_lower_bound() is None:
        return dual
    if case.reading.stages:
        raise SolverError(
            f"A plain solve has no exact dual for a second stage on a continuous support. {_advice_for_stages(case)}"
        )
    if dual is None:
        remedy = 'For a ball of order 1 there often is one. Otherwise use prob.solve(method="spdhg") or method="dro".'
        case.require_searchable()
    else:
        remedy = 'Use prob.solve(method="dro"), which checks whether its answer is exact.'
    raise SolverError(
        f"A plain solve has no exact dual for this model on a continuous support, because {why_no_exact_dual(case)}. "
        f"{remedy}"
    )


def _advice_for_stages(case: InnerProblem) -> str:
    """Send the user to a method only if its search is exact. Otherwise it is slow, and only gives a bound."""
    space = case.definition.space
    reasons = (space.why_inexact(loss, case.plans()) for loss in case.losses)
    if (reason := next(filter(None, reasons), None)) is None:
        return 'Use prob.solve(method="dro"), or a finite support.'
    return (
        f"No method is exact for it either, because {reason}. A finite support, such as "
        "box.sample(500, include=samples), gives a lower bound on the worst case. A decision_rule in the place of "
        "the second stage gives an upper bound, unless xi multiplies it."
    )


def _check_size(nonzeros: float) -> None:
    """Refuse a dual that is too large, and warn of one that will be slow."""
    size = f"The dual of this worst case has about {nonzeros:.2g} nonzeros"
    remedy = 'Use prob.solve(method="dro") or method="spdhg", which build no more of it than they need'
    if nonzeros > limits.max_dual_nonzeros:
        raise SolverError(
            f"{size}, which is too large: the limit is {limits.max_dual_nonzeros:.2g}. {remedy}, "
            "or raise cvxdro.limits.max_dual_nonzeros."
        )
    if nonzeros > limits.slow_dual_nonzeros:
        warn(f"{size}, more than cvxdro.limits.slow_dual_nonzeros, so a plain solve will be slow. {remedy}.")


class _ParameterCheck:
    """The value, always zero, of a parameter that is there to be read.

    CVXPY caches a compiled problem, and on later solves only reads its parameters. That is our one chance
    to check that their new values have not emptied the set.
    """

    def __init__(self, case: InnerProblem) -> None:
        self._case = case
        self._compiled_numbers = self._numbers_built_in()
        self._compiled_scales = self._scales()

    def __call__(self) -> float:
        self._case.definition.space.require_unchanged()
        if self._numbers_built_in() != self._compiled_numbers:
            raise ValueError(
                "A parameter inside E(...), the radius of a ball of infinite order, or whether a radius is zero, "
                "has changed since reformulate() was called. Call it again."
            )
        for parameter in self._case.parameters:
            parameter_value(parameter)  # it refuses a value that is missing or not finite
        if np.abs(np.log(self._scales() / self._compiled_scales)).max() > np.log(_MOST_DRIFT):
            warn(
                "Solution may be inaccurate: the ambiguity set's parameters have changed by orders of magnitude since "
                "its dual was compiled. Solve with ignore_dpp=True, or build the problem again."
            )
        return 0.0

    def _scales(self) -> Array:
        """The units of distances and of moments. Resolving the set also checks that it has a member."""
        transport = self._case.plans().transport
        table = self._case.definition.table()
        units = table.unit if len(table.unit) else np.ones(1)
        return np.array([transport.unit, units.min(), units.max()])

    def _numbers_built_in(self) -> list[bytes]:
        """What follows from the parameters, but is a constant of the compiled dual."""
        transport = self._case.plans().transport
        features = [block.feature for block in self._case.definition.bounds if block.feature.has_parameters]
        leaves = [node.leaf for feature in features for node in in_order(feature) if isinstance(node, Input)]
        values = [parameter_value(leaf).tobytes() for leaf in leaves]
        return [*values, np.array([transport.order, transport.limit]).tobytes()]
