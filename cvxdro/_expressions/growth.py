"""How a graph depends on xi: whether it is convex in it, how fast it grows, and which coordinates each entry sees."""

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

_INCREASING = (rules.Max, rules.SumLargest, rules.LogSumExp, rules.Logistic, rules.Exp)


def is_convex_in_xi(root: Node) -> bool:
    """Whether the rules of composition show each entry to be convex in xi, whatever the variables are."""
    bends: dict[Node, set[int]] = {}  # 1 if an entry may bend upward, and -1 if downward
    for node in in_order(root, lambda node: node.degree <= 1):
        inner = [bends.get(child, set()) for child in node.children]
        if node.degree <= 1:
            bends[node] = set()
        elif isinstance(node, Affine):
            signs = (np.unique(np.sign(matrix.data)) for matrix in node.matrices)
            bends[node] = {int(s) * bend for used, own in zip(signs, inner, strict=True) for s in used for bend in own}
        elif isinstance(node, Product) and (k := _fixed_factor(node)) is not None and node.signs[k]:
            bends[node] = {node.signs[k] * bend for bend in inner[1 - k]}
        elif (
            isinstance(node, Nonlinear) and node.rule.convex and node.rule.is_jointly_convex and node.rule.edge is None
        ):
            bends[node] = {1} if not inner[0] or _follows_its_argument(node, bends) else {1, -1}
        else:
            bends[node] = {1, -1}
    return -1 not in bends[root]


def _follows_its_argument(node: Nonlinear, bends: dict[Node, set[int]]) -> bool:
    """Whether it rises with each entry that may bend upward, and falls with each that may bend downward."""
    if not (isinstance(node.rule, Stage) and node.size == 1):
        return isinstance(node.rule, _INCREASING) and -1 not in bends[node.children[0]]
    argument, (falls, rises) = as_affine(node.children[0]), node.rule.directions()
    return all(
        np.where(bend * entries.data > 0, rises[entries.row], falls[entries.row]).all()
        for entries, child in zip(map(sp.coo_array, argument.matrices), argument.children, strict=True)
        for bend in bends.get(child, ())
    )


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
    inner = [rate for child in node.children if (rate := rates[child]) is not None]
    if isinstance(node, Point):
        return node
    if isinstance(node, Affine):
        return combine(zip(node.matrices, inner, strict=True))
    if isinstance(node, Product) and (k := _fixed_factor(node)) is not None:
        return times(node.children[k], inner[1 - k], (node.signs[k], 0))
    if not isinstance(node, Nonlinear):
        return None
    match node.rule:
        case rules.Max() | rules.SumLargest() | rules.Norm2():
            return nonlinear(node.rule, inner[0], node.width)
        case rules.LogSumExp():
            return nonlinear(rules.Max(), inner[0], node.width)
        case rules.Logistic():
            return nonlinear(rules.Max(), stack([inner[0], constant(np.zeros(node.size))]), 2)
        case rules.Huber():
            limit = Translator()(node.rule.threshold_expression())
            magnitude = nonlinear(rules.Max(), both_signs(scale(inner[0], 2.0)), 2)
            return times(take(limit, np.zeros(node.size, np.intp)), magnitude, (1, 1))
    return None


def without_norms(growth: Node) -> Node:
    """A growth rate with the same steepest slope in the 2-norm, in which each ``norm(A @ xi)`` is its steepest piece.

    That holds where the norms meet only in maxima. Any other graph is returned as it is.
    """
    straight: dict[Node, Node] = {}
    if not any(isinstance(node, Nonlinear) and isinstance(node.rule, rules.Norm2) for node in in_order(growth)):
        return growth
    for node in in_order(growth, lambda node: node.degree <= 1):
        inner = [straight.get(child, child) for child in node.children]
        if node.degree <= 1:
            continue
        if isinstance(node, Affine) and _only_selects(node):
            straight[node] = combine(zip(node.matrices, inner, strict=True))
        elif isinstance(node, Nonlinear) and isinstance(node.rule, rules.Max):
            straight[node] = nonlinear(node.rule, inner[0], node.width)
        elif isinstance(node, Nonlinear) and isinstance(node.rule, rules.Norm2) and _is_fixed_map(node.children[0]):
            argument = as_affine(node.children[0])
            maps = argument.matrices[0].toarray().reshape(node.width, node.size, -1).swapaxes(0, 1)
            _, gains, directions = np.linalg.svd(maps, full_matrices=False)
            straight[node] = combine([(sp.csr_array(gains[:, :1] * directions[:, 0]), argument.children[0])])
        else:
            return growth
    return straight.get(growth, growth)


def _only_selects(node: Affine) -> bool:
    """Whether each entry that is not linear in xi is a multiple of a single one of a child's."""
    counts = np.array([np.diff(matrix.indptr) for matrix in node.matrices])
    return bool((counts.sum(0)[counts[[child.degree > 1 for child in node.children]].any(0)] == 1).all())


def _is_fixed_map(node: Node) -> bool:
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
                gather = selector(np.arange(child.size) % node.size, node.size).T
                total += (abs(node.matrices[k]) if isinstance(node, Affine) else gather) @ seen[child]
        seen[node] = sp.csr_array(total > 0, dtype=float)
    return seen


def _fixed_factor(node: Product) -> int | None:
    return next((k for k in (0, 1) if not node.children[k].degree), None)
