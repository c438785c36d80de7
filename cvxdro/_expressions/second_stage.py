"""Compiling a second stage to one cone program, whose data is a graph in xi and in the first stage's variables.

Each largest part of the problem that is free of its own variables becomes an *input*: an unknown whose value is
given. Where such a part multiplies its own variables, it is a *coefficient*, and the product is one more unknown.
"""

from collections.abc import Sequence
from dataclasses import replace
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


class _Product(NamedTuple):
    """``result = outer @ (factor * (inner @ operand))``, where `factor` is a graph in the leaf `data`."""

    result: cp.Variable
    operand: cp.Expression
    outer: sp.csr_array
    inner: sp.csr_array
    factor: Node
    data: Input


class SecondStage:
    """A compiled second stage, with a `rule` for its value and a `guard_rule` for its violation.

    `operands` are the expressions behind the inputs and then the coefficients. `curvatures` holds 1 for each that is
    convex, -1 if it is concave, and 0 if it is affine. The first input is always the constant one.
    """

    def __init__(self, problem: cp.Problem, variables: Sequence[cp.Variable]) -> None:
        _require_second_stage(problem, variables)
        self.variables = list(variables)
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self._xi = next(iter(random_variables(problem)), None)

        # Rewriting the problem fills these four lists.
        self._inputs: list[tuple[cp.Expression, cp.Variable]] = [(cp.Constant(1.0), cp.Variable())]
        self._coefficients: list[cp.Expression] = []
        self._products: list[_Product] = []
        self._epigraphs: list[cp.Constraint] = []
        objective, constraints = substitute(problem, self._stand_ins(problem))
        self.signs = objective.expr.is_nonneg(), objective.expr.is_nonpos()
        self.operands = [*(expression for expression, _ in self._inputs), *self._coefficients]
        self.curvatures = [operand.is_convex() - operand.is_concave() for operand in self.operands]

        self._program, self._readouts = self._compiled(self.sign * objective.expr, [*constraints, *self._epigraphs])
        self._observed = self._observe()
        function, self._violation = self._functions()
        if not self._coefficients:
            function.require_bounded(np.zeros((1, 0)))
        is_random = any(random_variables(coefficient) for coefficient in self._coefficients)
        self.rule = Stage(function, is_random)
        # Coefficients that only stand in the cost cannot make the stage infeasible, so its guard leaves them out.
        has_coefficients = len(self._violation.scaled.rows) > 0
        self.guard_operands = len(self.operands) if has_coefficients else len(self._inputs)
        self.guard_rule = Stage(self._violation, is_random and has_coefficients)

    def argument(self, operands: list[Node]) -> Node:
        """The inputs and then the coefficients, from the graphs of the operands, or of the guard's."""
        count = len(self._inputs)
        factors = [
            with_leaves(product.factor, {product.data: node})
            for product, node in zip(self._products, operands[count:], strict=False)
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

    def solutions(self, inputs: Array, g: Array, tolerance: float) -> tuple[Array, Array]:
        """Each instance's value and unknowns: infinity and NaN where its violation exceeds the tolerance."""
        guard_coefficients = g[:, : self._violation.scaled.varying.shape[1]]
        is_feasible = self._violation(inputs, guard_coefficients)[0] <= tolerance
        values = np.full(len(inputs), np.inf)
        unknowns = np.full((len(inputs), len(self._program.program.c)), np.nan)
        values[is_feasible], unknowns[is_feasible] = self.rule.function.solutions(inputs[is_feasible], g[is_feasible])
        return values, unknowns

    def values_of_variables(self, unknowns: Array) -> list[Array]:
        """For each of the user's variables, its value in each row of the program's unknowns."""
        return [
            np.reshape(unknowns @ readout.matrix.T + readout.offset, (-1, *variable.shape))
            for variable, readout in zip(self.variables, self._readouts, strict=True)
        ]

    def _stand_ins(self, problem: cp.Problem) -> dict[int, Any]:
        """By its ``id()``, what replaces each side of the objective and the constraints."""
        own = set(map(id, self.variables))
        rewritten: dict[int, Any] = {}
        has_own: dict[int, bool] = {}  # whether a node holds one of the stage's own variables
        roots = [arg for part in (problem.objective, *problem.constraints) for arg in part.args]
        for root in roots:
            for node in children_first(root, lambda node: node.args if isinstance(node, Atom) else ()):
                if id(node) in has_own:
                    continue
                if not isinstance(node, Atom):
                    has_own[id(node)] = any(id(variable) in own for variable in node.variables())
                    continue
                has_own[id(node)] = any(has_own[id(arg)] for arg in node.args)
                if has_own[id(node)]:
                    args = [rewritten.get(id(arg), arg) for arg in node.args]
                    rewritten[id(node)] = self._rewritten(node, args, has_own)
        return {id(root): rewritten.get(id(root), root) if has_own[id(root)] else self._input(root) for root in roots}

    def _rewritten(self, atom: Any, args: list[cp.Expression], has_own: dict[int, bool]) -> cp.Expression:
        """The atom on these arguments, where those without the stage's variables become inputs or a coefficient."""
        if any(operand.parameters() or random_variables(operand) for operand in hidden_operands(atom)):
            raise ValueError(
                f"In a second stage, the options of {type(atom).__name__} must be numbers: see {abridged(atom)}."
            )
        varying = [k for k, arg in enumerate(atom.args) if not has_own[id(arg)] and _varies(arg)]
        if atom_name(atom) in _PRODUCTS and varying:
            place = varying[0]
            if args[place].variables():
                raise cp.DCPError(
                    f"A second stage must be jointly convex in its variables, but {abridged(atom)} is a product of two."
                )
            return self._product(atom, place, args[1 - place])
        args = [arg if has_own[id(old)] else self._input(arg) for arg, old in zip(args, atom.args, strict=True)]
        rewritten = with_args(atom, args)
        if not rewritten.is_dcp():
            raise cp.DCPError(
                f"A second stage must follow the DCP rules, also if its data are taken for variables except in "
                f"products, but {abridged(atom)} does not."
            )
        return rewritten

    def _input(self, expression: cp.Expression) -> cp.Expression:
        """What stands for a part without the stage's variables. It keeps that part's sign, for the DCP rules."""
        if not _varies(expression):
            value = expression.value  # copied, so that the user may change the array later
            return cp.Constant(value.copy() if sp.issparse(value) else np.array(value))
        variable = next((variable for known, variable in self._inputs if known is expression), None)
        if variable is None:
            variable = cp.Variable(expression.shape)
            self._inputs.append((expression, variable))
        return with_sign_of(self._with_true_signs(expression), variable)

    def _product(self, atom: Any, place: int, operand: cp.Expression) -> cp.Expression:
        """A new variable for the product of the atom's coefficient, which is at `place`, and the other operand."""
        coefficient = atom.args[place]
        signed_args = [operand, operand]
        signed_args[place] = self._with_true_signs(coefficient)
        signed = with_args(atom, signed_args)
        if not signed.is_dcp():
            raise cp.DCPError(
                f"In the second stage, {abridged(atom)} is not convex or concave. A random factor on a convex term "
                "needs a nonnegative support."
            )
        if not operand.is_affine():
            bound = cp.Variable(operand.shape)
            self._epigraphs.append(operand <= bound if operand.is_convex() else operand >= bound)
            operand = bound

        # The graph's rules write every kind of product as a matrix times a product entry by entry.
        leaves = [Input(cp.Variable(arg.shape)) for arg in atom.args]
        leaves[place] = Input(cp.Parameter(coefficient.shape))
        node = by_rule(with_args(atom, [leaf.leaf for leaf in leaves]), list(leaves))
        assert node is not None
        (outer,) = as_affine(node).matrices
        (entrywise,) = as_affine(node).children
        assert isinstance(entrywise, Product)
        factor, other = entrywise.children
        if not other.has_variables:
            factor, other = other, factor
        result = cp.Variable(atom.shape)
        self._products.append(_Product(result, operand, outer, as_affine(other).matrices[0], factor, leaves[place]))
        self._coefficients.append(coefficient)
        return with_sign_of(signed, result)

    def _with_true_signs(self, expression: cp.Expression) -> cp.Expression:
        """The expression with the signs that it has on the support."""
        return Translator(Evidence.RANGES, Ranges(self._xi)).terms(expression)[-1]

    def _compiled(
        self, cost: cp.Expression, constraints: list[cp.Constraint]
    ) -> tuple[ParametricProgram, list[Readout]]:
        """The cone program, with its inputs first, and where the stage's variables are in it."""
        if not cost.is_pwl():  # so that CVXPY makes no quadratic objective
            bound = cp.Variable()
            constraints = [*constraints, cost <= bound]
            cost = bound
        inputs = [variable for _, variable in self._inputs]
        in_products = [part for product in self._products for part in (product.result, product.operand)]
        form = ConeForm(cp.Minimize(cost), constraints, [*inputs, *self.variables, *in_products])

        input_columns = np.concatenate([readout.matrix.indices for readout in form.readouts[: len(inputs)]])
        order = np.append(input_columns, np.setdiff1d(np.arange(len(form.program.c)), input_columns))
        program = replace(form.program, c=form.program.c[order], A=form.program.A[:, order])
        readouts = [Readout(readout.matrix[:, order], readout.offset) for readout in form.readouts[len(inputs) :]]
        of_variables = readouts[: len(self.variables)]
        of_products = readouts[len(self.variables) :]
        if not self._products:
            return ParametricProgram.fixed(program, len(input_columns)), of_variables
        return self._with_products(program, len(input_columns), of_products[::2], of_products[1::2]), of_variables

    def _with_products(
        self, program: ConeProgram, inputs: int, results: list[Readout], operands: list[Readout]
    ) -> ParametricProgram:
        """The program with an equality for each entry of each product. Its entries are linear in the coefficients."""
        first_input = sp.eye_array(1, len(program.c))  # it is one, so an operand's offset goes in its column
        inner = sp.vstack(
            [
                product.inner @ (operand.matrix + sp.csr_array(operand.offset[:, None]) @ first_input)
                for product, operand in zip(self._products, operands, strict=True)
            ],
            format="coo",
        )
        # Each term is one entry of `outer`, times one coefficient, times one entry of `inner`.
        terms = sp.csc_array(sp.block_diag([product.outer for product in self._products]))[:, inner.row].tocoo()
        places, place_of_term = np.unique(np.c_[terms.row, inner.col[terms.col]], axis=0, return_inverse=True)
        varying = sp.csr_array(
            (-terms.data * inner.data[terms.col], (place_of_term.ravel(), inner.row[terms.col])),
            (len(places), inner.shape[0]),
        )
        rows = sp.vstack([result.matrix for result in results], format="csr")
        equalities = ConeProgram(program.c, rows, np.zeros(rows.shape[0]), Cones(zero=rows.shape[0]))
        joined, new_rows = program.extended(equalities)
        return ParametricProgram(joined, inputs, new_rows[len(program.b) + places[:, 0]], places[:, 1], varying)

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
        if not self._products:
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


def _varies(expression: cp.Expression) -> bool:
    """Whether it is anything but numbers."""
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
