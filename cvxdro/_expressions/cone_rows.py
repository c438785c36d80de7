"""From graphs without xi straight to a cone program, where they hold only sums, maxima and Euclidean norms.

It is the program that `Lift` and CVXPY would give together, in a tenth of the time.
"""

from collections.abc import Sequence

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
from cvxdro._inputs import require_defined
from cvxdro._problem import SaddleProblem


def has_cone_rows(roots: Sequence[Node]) -> bool:
    return all(map(_is_simple, _moving(roots)))


def cone_rows(nonpositive: Sequence[Node], zero: Sequence[Node], variables: Sequence[cp.Variable]) -> SaddleProblem:
    """The constraints at the parameters' current values. The first unknowns are the `variables`, each in C order."""
    linear = _Linear([*nonpositive, *zero])
    equalities, inequalities, cones, sizes = [*map(linear, zero)], [*map(linear, nonpositive)], [], list[int]()
    for node in linear.epigraphs:
        argument = linear(node.children[0])
        if isinstance(node.rule, Max):
            inequalities.append(add([argument, scale(take(node, np.arange(argument.size) % node.size), -1.0)]))
        else:
            by_cone = np.arange(node.size + argument.size).reshape(-1, node.size).T
            cones.append(scale(take(stack([node, argument]), by_cone), -1.0))
            sizes += [node.width + 1] * node.size
    rows = stack([*equalities, *inequalities, *cones])
    A, counts = _matrix(rows, variables), [sum(node.size for node in kind) for kind in (equalities, inequalities)]
    return SaddleProblem(
        np.zeros(A.shape[1]), A, -rows.offset, (), zero=counts[0], nonneg=counts[1], second_order=sizes
    )


class _Linear:
    """Gives each node as an affine function of variables and of `epigraphs`, which stand for unknowns of their own."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self.epigraphs: list[Nonlinear] = []
        self._rewritten: dict[Node, Node] = {}
        for node in _moving(roots):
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


def _moving(roots: Sequence[Node]) -> list[Node]:
    """The nodes that depend on variables, children first."""
    order = in_order(Node(0, roots), lambda node: not node.has_variables)[:-1]
    return [node for node in order if node.has_variables]


def _is_simple(node: Node) -> bool:
    if isinstance(node, Product):
        return not all(child.has_variables for child in node.children)
    return isinstance(node.rule, Max | Norm2) if isinstance(node, Nonlinear) else isinstance(node, Affine | Input)


def _matrix(rows: Affine, variables: Sequence[cp.Variable]) -> sp.csr_array:
    """The node's matrices side by side. Several nodes may stand for one variable, and then share its columns."""
    owners = [child.leaf if isinstance(child, Input) else child for child in rows.children]
    starts, width = dict[int, int](), 0
    for owner in (*variables, *owners):
        if id(owner) not in starts:
            starts[id(owner)], width = width, width + owner.size
    data = np.concatenate([matrix.data for matrix in rows.matrices])
    row = np.concatenate([np.arange(rows.size).repeat(np.diff(matrix.indptr)) for matrix in rows.matrices])
    column = np.concatenate([starts[id(o)] + m.indices for o, m in zip(owners, rows.matrices, strict=True)])
    return sp.csr_array((data, (row, column)), (rows.size, width))
