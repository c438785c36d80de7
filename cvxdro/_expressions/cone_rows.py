"""From graphs without xi straight to a cone program, where they hold only sums, maxima and Euclidean norms.

Each maximum, norm or second stage gets an epigraph variable, as in a graph implementation (Grant and Boyd, 2008).
It is the program that `Lift` and CVXPY would give together, in a tenth of the time.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import (
    Affine,
    Input,
    Node,
    Nonlinear,
    Product,
    add,
    as_affine,
    combine,
    constant,
    in_order,
    scale,
    stack,
    take,
    times,
)
from cvxdro._expressions.rules import Max, Norm2
from cvxdro._expressions.stage import Stage
from cvxdro._inputs import require_defined
from cvxdro._problem import ConeProgram
from cvxdro._problem.cones import Cones
from cvxdro._sparse import picked, row_numbers


def has_cone_rows(roots: Sequence[Node]) -> bool:
    """Whether `cone_rows` can write these graphs."""
    return all(map(_is_supported, _with_variables(roots)))


def cone_rows(
    nonpositive: Sequence[Node],
    zero: Sequence[Node],
    variables: Sequence[cp.Variable],
    conic: Sequence[tuple[Node, Cones]] = (),
    cost: Node | None = None,
) -> ConeProgram:
    """The constraints at the parameters' current values, and a scalar `cost` to minimise.

    The first unknowns are the `variables`, each in C order. The rows of each kind begin with the given ones, in order.
    """
    cost = cost or constant(0.0)
    linear = _Linear([*nonpositive, *zero, *(node for node, _ in conic), cost])
    equalities = [linear(node) for node in zero]
    inequalities = [linear(node) for node in nonpositive]
    in_other_cones: list[tuple[Node, Cones]] = [(linear(node), cones) for node, cones in conic]
    second_order: list[Affine] = []
    second_order_sizes: list[int] = []
    for node in linear.epigraphs:
        argument = linear(node.children[0])
        if isinstance(node.rule, Stage):
            costs, slacks = _copies(node.rule, argument, node.size)
            inequalities.append(add([costs, scale(node, -1.0)]))
            in_other_cones.append(slacks)
        elif isinstance(node.rule, Max):
            bound = take(node, np.arange(argument.size) % node.size)
            inequalities.append(add([argument, scale(bound, -1.0)]))
        else:
            by_cone = np.arange(node.size + argument.size).reshape(-1, node.size).T  # each norm, then its arguments
            second_order.append(scale(take(stack([node, argument]), by_cone), -1.0))
            second_order_sizes += [node.width + 1] * node.size

    # A program asks that b - A x lie in its cones, so each row here is minus a slack. The last row is the cost.
    others = [scale(node, -1.0) for node, _ in in_other_cones]
    rows = stack([*equalities, *inequalities, *second_order, *others, linear(cost)])
    own_cones = Cones(
        sum(node.size for node in equalities), sum(node.size for node in inequalities), second_order_sizes
    )
    all_cones, order = Cones.joined([own_cones, *(cones for _, cones in in_other_cones)])
    A = _matrix(rows, variables)
    c = picked(A, np.array([rows.size - 1])).toarray()[0]
    program = ConeProgram(c, picked(A, order), -rows.offset[order], all_cones)
    return replace(program, offset=float(rows.offset[-1]))


def _copies(stage: Stage, argument: Affine, count: int) -> tuple[Node, tuple[Node, Cones]]:
    """The costs of so many copies of a stage, and their slacks with their cones."""
    function = stage.function
    program = function.scaled.program
    own = Input(cp.Variable((len(program.c) - stage.inputs) * count))
    given = scale(take(argument, np.arange(stage.inputs * count)), np.repeat(1 / function.lengths, count))
    unknowns = take(stack([given, own]), np.arange(len(program.c) * count).reshape(-1, count).T)  # copy by copy
    identity = sp.eye_array(count)
    if len(function.scaled.rows):  # the matrix differs from copy to copy
        blocks = [function.scaled.at(g).A for g in stage.tables(argument.offset.reshape(-1, count))[1]]
        A = sp.csr_array(sp.block_diag(blocks, "csr"))
    else:
        A = sp.csr_array(sp.kron(identity, program.A, "csr"))
    cost_matrix = sp.csr_array(sp.kron(identity, function.unit * program.c[None], "csr"))
    costs = combine([(cost_matrix, unknowns)], function.unit * program.offset)
    cones, order = Cones.joined([program.cones] * count)
    slacks = combine([(-A[order], unknowns)], np.tile(program.b, count)[order])
    return costs, (slacks, cones)


class _Linear:
    """Gives each node as an affine function of variables and of `epigraphs`, which stand for unknowns of their own."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.epigraphs: list[Nonlinear] = []
        self._rewritten: dict[Node, Node] = {}
        for node in _with_variables(roots):
            if isinstance(node, Nonlinear):
                self.epigraphs.append(node)
            elif isinstance(node, Product):
                self._rewritten[node] = times(self(node.children[0]), self(node.children[1]))
            elif isinstance(node, Affine) and any(c in self._rewritten or not c.has_variables for c in node.children):
                self._rewritten[node] = combine(zip(node.matrices, map(self, node.children), strict=True), node.offset)

    def __call__(self, node: Node) -> Affine:
        if node.has_variables:
            return as_affine(self._rewritten.get(node, node))
        values = evaluate(node, np.zeros((1, 0)), {})
        require_defined(values.T, np.zeros((1, 0)), "The loss")
        return constant(values)


def _with_variables(roots: Sequence[Node]) -> list[Node]:
    """The nodes that depend on variables, children first."""
    order = in_order(Node(0, roots), lambda node: not node.has_variables)[:-1]
    return [node for node in order if node.has_variables]


def _is_supported(node: Node) -> bool:
    if isinstance(node, Product):
        return not all(child.has_variables for child in node.children)
    if isinstance(node, Nonlinear):
        return isinstance(node.rule, Max | Norm2 | Stage)
    return isinstance(node, Affine | Input)


def _matrix(rows: Affine, variables: Sequence[cp.Variable]) -> sp.csr_array:
    """The node's matrices side by side. Several nodes may stand for one variable, and then share its columns."""
    owners = [child.leaf if isinstance(child, Input) else child for child in rows.children]
    starts: dict[int, int] = {}
    width = 0
    for owner in (*variables, *owners):
        if id(owner) not in starts:
            starts[id(owner)] = width
            width += owner.size
    if not owners:
        return sp.csr_array((rows.size, width))
    data = np.concatenate([matrix.data for matrix in rows.matrices])
    row = np.concatenate([row_numbers(matrix) for matrix in rows.matrices])
    blocks = zip(owners, rows.matrices, strict=True)
    column = np.concatenate([starts[id(owner)] + matrix.indices for owner, matrix in blocks])
    return sp.csr_array((data, (row, column)), (rows.size, width))
