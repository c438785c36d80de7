"""Compiling a second stage to one cone program, whose data is a graph in xi and in the first stage's variables.

Each largest part of the problem that is free of its own variables becomes an *input*: an unknown whose value is
given. Where such a part multiplies its own variables, it is a *coefficient*, and the product is one more unknown.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._conic.parametric import ParametricProgram
from cvxdro._conic.value_function import ValueFunction, Violation
from cvxdro._cvxpy import Atom, atom_name, hidden_operands, subexpressions, substitute, with_args, with_sign_of
from cvxdro._cvxpy.compiled import ConeForm, Readout
from cvxdro._expressions.atoms import by_rule
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import Input, Node, Product, as_affine, in_order, stack
from cvxdro._expressions.random_variable import Expectation, random_variables
from cvxdro._expressions.ranges import Ranges
from cvxdro._expressions.rewrite import with_leaves
from cvxdro._expressions.stage import Stage
from cvxdro._expressions.translate import Evidence, Translator, require_finite_constants
from cvxdro._expressions.walk import abridged, children_first
from cvxdro._inputs import Array
from cvxdro._problem import ConeProgram, Cones
from cvxdro._supports.box import space_of

_PRODUCTS = ("multiply", "MulExpression", "DivExpression", "kron", "convolve")
_OUTCOMES = 64  # at which the sizes of the data are observed


class _Link(NamedTuple):
    """``result = outer @ (factor * (inner @ operand))``, where `factor` is a graph in the leaf `data`."""

    result: cp.Variable
    operand: cp.Expression
    outer: sp.csr_array
    inner: sp.csr_array
    factor: Node
    data: Input


class SecondStage:
    """`operands` are the expressions behind the inputs and then the coefficients. `bends` holds their curvatures."""

    def __init__(self, problem: cp.Problem, variables: Sequence[cp.Variable]) -> None:
        _require_second_stage(problem, variables)
        self.variables, self.sign = list(variables), -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._xi = next(iter(random_variables(problem)), None)
        self._inputs: list[tuple[cp.Expression, cp.Variable]] = [(cp.Constant(1.0), cp.Variable())]
        self._links, self._data, self._extra = list[_Link](), list[cp.Expression](), list[cp.Constraint]()
        objective, constraints = substitute(problem, self._stand_ins(problem))
        self.signs = objective.expr.is_nonneg(), objective.expr.is_nonpos()
        self.operands = [*(expression for expression, _ in self._inputs), *self._data]
        self.bends = [operand.is_convex() - operand.is_concave() for operand in self.operands]
        self._program = self._compiled(self.sign * objective.expr, [*constraints, *self._extra])
        self._observed = self._observe()
        function, self._violation = self._functions()
        if not self._data:
            function.require_bounded(np.zeros((1, 0)))
        is_random = any(random_variables(data) for data in self._data)
        self.rule = Stage(function, is_random)
        # Coefficients that only stand in the cost cannot make the stage infeasible, so its guard leaves them out.
        has_coefficients = len(self._violation.scaled.rows) > 0
        self.guard_operands = len(self.operands) if has_coefficients else len(self._inputs)
        self.guard_rule = Stage(self._violation, is_random and has_coefficients)

    def argument(self, operands: list[Node]) -> Node:
        """The inputs and then the coefficients, from the graphs of the operands, or of the guard's."""
        count = len(self._inputs)
        factors = [
            with_leaves(link.factor, {link.data: node})
            for link, node in zip(self._links, operands[count:], strict=False)
        ]
        return stack([*operands[:count], *factors])

    def forget(self) -> None:
        """Prepare for a solve that does not depend on earlier ones, nor on what the parameters' values once were."""
        if any(operand.parameters() for operand in self.operands):
            observed = self._observe()
            if not np.array_equal(observed, self._observed):
                self._observed = observed
                self.rule.function, self._violation = self._functions()
                self.guard_rule.function = self._violation
        self.rule.function.forget()
        self._violation.forget()

    def is_complete(self) -> bool:
        """Whether it is feasible whatever its inputs and coefficients are."""
        return self._violation.is_always_zero()

    def _stand_ins(self, problem: cp.Problem) -> dict[int, Any]:
        own, done, is_later = set(map(id, self.variables)), dict[int, Any](), dict[int, bool]()
        roots = [arg for part in (problem.objective, *problem.constraints) for arg in part.args]
        order = [
            node for root in roots for node in children_first(root, lambda n: n.args if isinstance(n, Atom) else ())
        ]
        for node in order:
            if id(node) in is_later:
                continue
            is_later[id(node)] = (
                any(is_later[id(a)] for a in node.args) if isinstance(node, Atom) else _holds(node, own)
            )
            if is_later[id(node)] and isinstance(node, Atom):
                done[id(node)] = self._rewritten(node, [done.get(id(arg), arg) for arg in node.args], is_later)
            elif is_later[id(node)]:
                done[id(node)] = node
        return {id(root): done[id(root)] if is_later[id(root)] else self._given(root) for root in roots}

    def _rewritten(self, atom: Any, args: list[cp.Expression], is_later: dict[int, bool]) -> cp.Expression:
        if any(operand.parameters() or random_variables(operand) for operand in hidden_operands(atom)):
            raise ValueError(
                f"In a second stage, the options of {type(atom).__name__} must be numbers: see {abridged(atom)}."
            )
        data = [k for k, arg in enumerate(atom.args) if not is_later[id(arg)] and _varies(arg)]
        if atom_name(atom) in _PRODUCTS and data:
            if args[data[0]].variables():
                raise cp.DCPError(
                    f"A second stage must be jointly convex in its variables, but {abridged(atom)} is a product of two."
                )
            return self._linked(atom, data[0], args[1 - data[0]])
        rewritten = with_args(
            atom, [arg if is_later[id(old)] else self._given(arg) for arg, old in zip(args, atom.args, strict=True)]
        )
        if not rewritten.is_dcp():
            raise cp.DCPError(
                f"A second stage must follow the DCP rules, also if its data are taken for variables except in "
                f"products, but {abridged(atom)} does not."
            )
        return rewritten

    def _given(self, expression: cp.Expression) -> cp.Expression:
        """What stands for a part without the stage's variables. It keeps that part's curvature, for the DCP rules."""
        if not _varies(expression):
            return (
                cp.Constant(np.array(expression.value))
                if not sp.issparse(expression.value)
                else cp.Constant(expression.value.copy())
            )
        variable = next((variable for known, variable in self._inputs if known is expression), None)
        if variable is None:
            self._inputs.append((expression, variable := cp.Variable(expression.shape)))
        return with_sign_of(self._read(expression), variable)

    def _linked(self, atom: Any, place: int, operand: cp.Expression) -> cp.Expression:
        data, leaves = self._read(atom.args[place]), [Input(cp.Variable(arg.shape)) for arg in atom.args]
        signed = with_args(atom, [data, operand][:: 1 - 2 * place])
        if not signed.is_dcp():
            raise cp.DCPError(
                f"In the second stage, {abridged(atom)} is not convex or concave. A random factor on a convex term "
                "needs a nonnegative support."
            )
        if not operand.is_affine():
            bound = cp.Variable(operand.shape)
            self._extra.append(operand <= bound if operand.is_convex() else operand >= bound)
            operand = bound
        leaves[place] = Input(cp.Parameter(atom.args[place].shape))
        node = by_rule(with_args(atom, [leaf.leaf for leaf in leaves]), list(leaves))
        assert node is not None
        (outer,), (product,) = as_affine(node).matrices, as_affine(node).children
        assert isinstance(product, Product)
        factor, other = product.children[:: 1 if product.children[1].has_variables else -1]
        result = cp.Variable(atom.shape)
        self._links.append(_Link(result, operand, outer, as_affine(other).matrices[0], factor, leaves[place]))
        self._data.append(atom.args[place])
        return with_sign_of(signed, result)

    def _read(self, expression: cp.Expression) -> cp.Expression:
        """The expression with signs that are true on the support."""
        return Translator(Evidence.RANGES, Ranges(self._xi)).terms(expression)[-1]

    def _compiled(self, cost: cp.Expression, constraints: list[cp.Constraint]) -> ParametricProgram:
        if not cost.is_pwl():
            constraints, cost = [*constraints, cost <= (bound := cp.Variable())], bound
        inputs, links = [variable for _, variable in self._inputs], self._links
        watched = [*inputs, *self.variables, *(part for link in links for part in (link.result, link.operand))]
        form = ConeForm(cp.Minimize(cost), constraints, watched)
        program, (given, rest) = form.program, (form.readouts[: len(inputs)], form.readouts[len(inputs) :])
        first = np.concatenate([readout.matrix.indices for readout in given])
        order = np.append(first, np.setdiff1d(np.arange(len(program.c)), first))
        rest = [Readout(readout.matrix[:, order], readout.offset) for readout in rest]
        self.readers: list[Callable[[Array], Array]] = [
            partial(_read_out, each) for each in rest[: len(self.variables)]
        ]
        program, rest = replace(program, c=program.c[order], A=program.A[:, order]), rest[len(self.variables) :]
        results = sp.vstack([sp.csr_array((0, len(order))), *(readout.matrix for readout in rest[::2])], format="csr")
        if not links:
            return ParametricProgram.fixed(program, len(first))
        # The first input is one, so an operand's offset goes in that column.
        operands = [
            each.matrix + sp.csr_array(each.offset[:, None]) @ sp.eye_array(1, len(order)) for each in rest[1::2]
        ]
        inner = sp.vstack([link.inner @ operand for link, operand in zip(links, operands, strict=True)], format="coo")
        terms = sp.csc_array(sp.block_diag([link.outer for link in links]))[:, inner.row].tocoo()
        pairs, entry = np.unique(np.c_[terms.row, inner.col[terms.col]], axis=0, return_inverse=True)
        varying = sp.csr_array(
            (-terms.data * inner.data[terms.col], (entry.ravel(), inner.row[terms.col])), (len(pairs), inner.shape[0])
        )
        joined, places = program.extended(
            ConeProgram(program.c, results, np.zeros(results.shape[0]), Cones(zero=results.shape[0]))
        )
        return ParametricProgram(joined, len(first), places[len(program.b) + pairs[:, 0]], pairs[:, 1], varying)

    def _observe(self) -> Array:
        """The magnitudes of the inputs and the coefficients, with a column for each of some outcomes.

        The variables are taken to be zero, and so are the parameters that have no value yet.
        """
        argument = self.argument([Translator()(operand) for operand in self.operands])
        leaves = [node for node in in_order(argument) if isinstance(node, Input)]
        unset = [node for node in leaves if node.has_variables or node.leaf.value is None]
        values: dict[Node, Array] = {node: np.zeros((node.size, 1)) for node in unset}
        outcomes = np.zeros((1, 0)) if self._xi is None else space_of(self._xi.support).probes(_OUTCOMES)
        with np.errstate(all="ignore"):
            sizes = np.nan_to_num(np.abs(evaluate(argument, outcomes, values)), posinf=0)
        if not self._links:
            sizes[0] = 0  # only a product's offset uses the first input
        return sizes

    def _functions(self) -> tuple[ValueFunction, Violation]:
        """The stage's value and its violation, in units that suit the observed data."""
        count = self._program.inputs
        usual = _usual_sizes(self._observed)
        inputs = usual[:count]
        coefficients = np.where(usual[count:] > 0, usual[count:], 1.0)
        # A few remote outcomes must not excuse a violation at the others, so this is no mean.
        typical = np.quantile(self._observed[:count], 0.5, axis=1, method="lower")
        violation = Violation.measuring(self._program, inputs, coefficients, typical)
        return ValueFunction.of(self._program, inputs, coefficients), violation


def _usual_sizes(observed: Array) -> Array:
    """A guess at the size of each input and coefficient, or zero for none. It only chooses the solvers' units."""
    return observed.mean(1)


def _read_out(readout: Readout, unknowns: Array) -> Array:
    return unknowns @ readout.matrix.T + readout.offset


def _holds(node: cp.Expression, own: set[int]) -> bool:
    return any(id(variable) in own for variable in node.variables())


def _varies(expression: cp.Expression) -> bool:
    return bool(expression.variables() or expression.parameters() or random_variables(expression))


def _require_second_stage(problem: cp.Problem, variables: Sequence[cp.Variable]) -> None:
    if not variables:
        raise ValueError(
            "A second stage needs at least one variable of its own. List those that are chosen after xi is seen."
        )
    used = {id(variable) for variable in problem.variables()}
    for variable in variables:
        if not isinstance(variable, cp.Variable):
            raise TypeError(
                f"The variables of a second stage must be cp.Variable, but got a {type(variable).__name__}."
            )
        if id(variable) not in used:
            raise ValueError(f"The second stage does not contain the variable {variable}. List only its own.")
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            raise ValueError(
                f"The second-stage variable {variable} is integer or boolean, so the second stage's cost would not be "
                "convex. Make it continuous, or choose it in the first stage."
            )
        if any(isinstance(side, cp.Expression) and _varies(side) for side in variable.attributes.get("bounds") or ()):
            raise ValueError(f"The bounds of {variable} are not numbers. In a second stage, write them as constraints.")
    if len(random_variables(problem)) > 1:
        raise ValueError("A second stage may use one random variable. Stack several quantities in one vector.")
    if any(isinstance(node, Expectation) for node in subexpressions(problem)):
        raise ValueError("A second stage sees one outcome, so it cannot contain E(...).")
    for part in (problem.objective, *problem.constraints):
        if not part.is_dcp() and not random_variables(part):
            raise cp.DCPError(f"A second stage must follow the DCP rules, but this part does not:\n{part}")
    require_finite_constants(problem.objective, "the second stage")
