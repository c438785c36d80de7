"""How a graph depends on xi: whether it is convex in it, how fast it grows, and which coordinates each entry sees.

Convexity is shown by the rules of composition (Boyd and Vandenberghe, 2004, section 3.2), here applied to xi with the
variables held fixed. The growth rate is the recession function (Rockafellar, 1970, section 8).
"""

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions import rules
from cvxdro._expressions.graph import (
    Affine,
    Node,
    Nonlinear,
    Point,
    Product,
    as_affine,
    both_signs,
    column_sums,
    combine,
    constant,
    in_order,
    nonlinear,
    scale,
    selector,
    stack,
    take,
    times,
)
from cvxdro._expressions.stage import Stage
from cvxdro._expressions.translate import Translator
from cvxdro._inputs import Mask
from cvxdro._sparse import row_counts, row_numbers

_INCREASING = (rules.Max, rules.SumLargest, rules.LogSumExp, rules.Logistic, rules.Exp)

# A node's curvature in xi is the set of those that its entries may have. It is empty for an affine node.
_CONVEX, _CONCAVE = 1, -1
_Curvatures = dict[Node, set[int]]


def is_convex_in_xi(root: Node) -> bool:
    """Whether the rules of composition show each entry to be convex in xi, whatever the variables are."""
    curvatures: _Curvatures = {}
    signs = _Signs()
    for node in in_order(root, lambda node: node.degree <= 1):
        curvatures[node] = _curvature(node, curvatures, signs)
    return _CONCAVE not in curvatures[root]


def _curvature(node: Node, curvatures: _Curvatures, signs: "_Signs") -> set[int]:
    if node.degree <= 1:
        return set()
    if isinstance(node, Affine):
        return {
            int(sign) * curvature
            for matrix, child in node.terms()
            for sign in np.unique(np.sign(matrix.data))
            for curvature in curvatures[child]
        }
    if isinstance(node, Product) and (k := node.fixed_factor()) is not None and node.signs[k]:
        return {node.signs[k] * curvature for curvature in curvatures[node.children[1 - k]]}
    if isinstance(node, Nonlinear) and _composes_to_convex(node, curvatures, signs):
        return {_CONVEX}
    return {_CONVEX, _CONCAVE}


def _composes_to_convex(node: Nonlinear, curvatures: _Curvatures, signs: "_Signs") -> bool:
    """Whether the rule is convex, rises with each convex entry of its argument, and falls with each concave one."""
    rule = node.rule
    argument = node.children[0]
    inner = curvatures[argument]
    if not (rule.convex and rule.is_jointly_convex):
        return False
    if not inner:
        return rule.edge is None
    if isinstance(rule, Stage):
        return rule.edge is None and node.size == 1 and _stage_is_monotone(rule, as_affine(argument), curvatures)
    if isinstance(rule, _INCREASING):
        return _CONCAVE not in inner
    if not _rises_away_from_zero(rule):
        return False
    if _CONCAVE not in inner:
        return bool(signs.nonnegative(argument).all())  # so it also stays in the domain of an odd power
    return _CONVEX not in inner and rule.edge is None and bool(signs.nonnegative(scale(argument, -1)).all())


def rises_by_sign(node: Nonlinear) -> bool:
    """Whether an entrywise rule, such as a square, is increasing here because its argument is never negative."""
    return node.width == 1 and _rises_away_from_zero(node.rule) and bool(_Signs().nonnegative(node.children[0]).all())


def _rises_away_from_zero(rule: rules.Rule) -> bool:
    return isinstance(rule, rules.Huber | rules.Norm2) or (isinstance(rule, rules.Power) and rule.p > 1)


def _stage_is_monotone(stage: Stage, argument: Affine, curvatures: _Curvatures) -> bool:
    """Whether a second stage's value rises with each convex term of its inputs, and falls with each concave one."""
    falls, rises = stage.directions()
    for matrix, child in argument.terms():
        rows = row_numbers(matrix)
        for curvature in curvatures.get(child, ()):
            if not np.where(curvature * matrix.data > 0, rises[rows], falls[rows]).all():
                return False
    return True


class _Signs:
    """Finds the entries that are nonnegative by their form alone, whatever xi and the variables are.

    Interval arithmetic would miss ``max(a, -a)``, which is how a graph writes an absolute value.
    """

    def __init__(self) -> None:
        self._known: dict[Node, Mask] = {}

    def nonnegative(self, root: Node) -> Mask:
        for node in in_order(root, self._known.__contains__):
            if node not in self._known:
                self._known[node] = self._of(node)
        return self._known[root]

    def _of(self, node: Node) -> Mask:
        if isinstance(node, Affine):
            result = node.offset >= 0
            for matrix, child in node.terms():
                is_sure = (matrix.data == 0) | ((matrix.data > 0) & self._known[child][matrix.indices])
                result[row_numbers(matrix)[~is_sure]] = False
            return result
        if isinstance(node, Product):
            return self._known[node.children[0]] & self._known[node.children[1]]
        if not isinstance(node, Nonlinear):
            return np.zeros(node.size, dtype=bool)
        rule = node.rule
        arguments = self._known[node.children[0]].reshape(node.width, node.size)
        if isinstance(rule, rules.Max):
            return np.logical_or(arguments.any(0), _is_absolute_value(node))
        if isinstance(rule, rules.Power):
            return arguments[0] | (rule.p % 2 == 0)
        return np.full(node.size, isinstance(rule, rules.Huber | rules.Norm2 | rules.Exp | rules.Logistic))


def _is_absolute_value(maximum: Nonlinear) -> bool:
    """Whether the maximum has two branches, which add up to zero."""
    if maximum.width != 2:
        return False
    total = column_sums(maximum.children[0], 2)
    return not total.children and not total.offset.any()


def growth_rate(root: Node) -> Node | None:
    """The limit of ``root(t * xi) / t``, as a graph in the direction xi. None unless the root is Lipschitz in xi.

    For a function that is convex in xi, this is the steepest slope that it has anywhere along that direction.
    """
    rates: dict[Node, Node | None] = {}
    for node in in_order(root, lambda node: not node.degree):
        rates[node] = _rate(node, rates) if node.degree else constant(np.zeros(node.size))
        if rates[node] is None:
            return None
    return rates[root]


def _rate(node: Node, rates: dict[Node, Node | None]) -> Node | None:
    """A node's growth rate, from its children's."""
    inner = [rate for child in node.children if (rate := rates[child]) is not None]
    if isinstance(node, Point):
        return node
    if isinstance(node, Affine):
        return combine(zip(node.matrices, inner, strict=True))
    if isinstance(node, Product) and (k := node.fixed_factor()) is not None:
        return times(node.children[k], inner[1 - k], (node.signs[k], 0))
    if not isinstance(node, Nonlinear):
        return None
    match node.rule:
        case rules.Max() | rules.SumLargest() | rules.Norm2():
            return nonlinear(node.rule, inner[0], node.width)  # these are positively homogeneous
        case rules.LogSumExp():
            return nonlinear(rules.Max(), inner[0], node.width)
        case rules.Logistic():
            return nonlinear(rules.Max(), stack([inner[0], constant(np.zeros(node.size))]), 2)
        case rules.Huber():
            threshold = Translator()(node.rule.threshold_expression())
            magnitude = nonlinear(rules.Max(), both_signs(scale(inner[0], 2.0)), 2)
            return times(take(threshold, np.zeros(node.size, np.intp)), magnitude, (1, 1))
    return None


def without_norms(growth: Node) -> Node:
    """A growth rate with the same steepest slope in the 2-norm, in which each ``norm(A @ xi)`` is its steepest piece.

    That holds where the norms meet only in maxima. Any other graph is returned as it is.
    """
    replaced: dict[Node, Node] = {}
    if not any(isinstance(node, Nonlinear) and isinstance(node.rule, rules.Norm2) for node in in_order(growth)):
        return growth
    for node in in_order(growth, lambda node: node.degree <= 1):
        inner = [replaced.get(child, child) for child in node.children]
        if node.degree <= 1:
            continue
        if isinstance(node, Affine) and _only_selects(node):
            replaced[node] = combine(zip(node.matrices, inner, strict=True))
        elif isinstance(node, Nonlinear) and isinstance(node.rule, rules.Max):
            replaced[node] = nonlinear(node.rule, inner[0], node.width)
        elif isinstance(node, Nonlinear) and isinstance(node.rule, rules.Norm2) and _is_fixed_map(node.children[0]):
            argument = as_affine(node.children[0])
            maps = argument.matrices[0].toarray().reshape(node.width, node.size, -1).swapaxes(0, 1)
            # The steepest piece is the largest singular value times its right singular vector.
            _, gains, directions = np.linalg.svd(maps, full_matrices=False)
            replaced[node] = combine([(sp.csr_array(gains[:, :1] * directions[:, 0]), argument.children[0])])
        else:
            return growth
    return replaced.get(growth, growth)


def _only_selects(node: Affine) -> bool:
    """Whether each entry that is not linear in xi is a multiple of a single one of a child's."""
    counts = np.array([row_counts(matrix) for matrix in node.matrices])  # for each child and entry
    is_nonlinear = counts[[child.degree > 1 for child in node.children]].any(0)
    return bool((counts.sum(0)[is_nonlinear] == 1).all())


def _is_fixed_map(node: Node) -> bool:
    """Whether it is a matrix of numbers applied to xi."""
    return [type(child) for child in as_affine(node).children] == [Point]


def coordinates_seen(root: Node, dimension: int) -> dict[Node, sp.csr_array]:
    """For each node, a matrix with a nonzero for each entry and each coordinate of xi that it depends on."""
    seen: dict[Node, sp.csr_array] = {}
    for node in in_order(root, lambda node: not node.degree):
        total = sp.csr_array((node.size, dimension))
        if isinstance(node, Point):
            total = sp.eye_array(dimension, format="csr")
        elif node.degree and not isinstance(node, Affine | Product | Nonlinear):
            total = sp.csr_array(np.ones((node.size, dimension)))
        elif node.degree:
            for k, child in enumerate(node.children):
                if isinstance(node, Affine):
                    uses = abs(node.matrices[k])
                else:  # an entry uses its own column of the child
                    uses = selector(np.arange(child.size) % node.size, node.size).T
                total += uses @ seen[child]
        seen[node] = sp.csr_array(total > 0, dtype=float)
    return seen
