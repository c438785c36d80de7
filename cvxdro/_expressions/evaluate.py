"""Values and gradients of a graph at many points at once.

A node's value is an array of shape (size, points), or (size, 1) if it is the same at every point.
Gradients come from reverse-mode differentiation (Griewank and Walther, 2008): a node's *adjoint* is the derivative of
the root by it.
"""

from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray

from cvxdro._cvxpy import Elementwise, jacobians
from cvxdro._errors import SolverError
from cvxdro._expressions.graph import Affine, Applied, Input, Node, Nonlinear, Opaque, Point, Product, in_order
from cvxdro._inputs import Array, as_floats, require_finite

Values: TypeAlias = dict[Node, Array]

_LOST = 8 * np.finfo(float).eps  # the share of its terms that rounding may add to ``f(a) - slope @ a``
_DOMAIN_SLACK = 1e-6  # how far outside a domain a solver's answer may lie, as a share of the argument's size or of one

# CVXPY's gradients are tested by a step of this share of the argument's size. The tangent may then cross the function
# by the second share of its values, which allows for the rounding in atoms such as eigenvalues.
_TEST_STEP = 1e-3
_TEST_SLACK = 1e-7


def parameter_value(parameter: cp.Expression) -> Array:
    """A parameter's current value, flat and checked."""
    if parameter.value is None:
        raise cp.error.ParameterError(
            f"The parameter {parameter.name()} has no value. Set its .value before you solve."
        )
    value = as_floats(parameter.value, f"The parameter {parameter.name()}")
    require_finite(value, f"the parameter {parameter.name()}")
    return value.reshape(-1)


def evaluate(node: Node, points: Array, values: Values) -> Array:
    """The node at each row of `points`. `values` starts with the variables' values, and collects the rest."""
    if node not in values:
        evaluate_all(in_order(node, values.__contains__), points, values)
    return values[node]


@np.errstate(all="ignore")
def evaluate_all(order: list[Node], points: Array, values: Values) -> None:
    """Add to `values` those of some nodes, which are listed after their children."""
    for part in order:
        if part not in values:
            values[part] = _value(part, [values[child] for child in part.children], points)


def _value(node: Node, children: list[Array], points: Array) -> Array:
    """A node's value, from its children's."""
    match node:
        case Affine():
            total = node.offset[:, None]
            for matrix, child in zip(node.operators, children, strict=True):
                total = total + matrix @ child
            return total
        case Product():
            return children[0] * children[1]
        case Nonlinear():
            argument = children[0].reshape(node.width, node.size, -1)
            inside = _inside(node, argument)
            if inside is argument:
                return node.rule.value(argument)
            along_tangent = node.rule.slope(inside) * (argument - inside)
            return node.rule.value(inside) + along_tangent[0]
        case Point():
            return points.T
        case Input():
            return parameter_value(node.leaf)[:, None]
        case Applied():
            return node.function(points).reshape(len(points), node.size).T
    assert isinstance(node, Opaque)
    if isinstance(node.atom, Elementwise) and all(child.size in (1, node.size) for child in node.children):
        arguments = [child.copy() for child in np.broadcast_arrays(*children)]
        return as_floats(node.atom.numeric(arguments), "An atom's value")
    values = [atom_value(node.atom, args) for args in _point_by_point(node, children)]
    return np.reshape(values, (-1, node.size)).T


def atom_value(atom: Any, args: list[Array]) -> Array:
    """CVXPY's value of an atom, flat. Outside its domain an atom may give one NaN or infinity for all entries."""
    name = type(atom).__name__
    try:
        value = as_floats(atom.numeric([arg.copy() for arg in args]), f"The value of {name}")  # some write to them
    except np.linalg.LinAlgError:
        value = np.array(np.nan)
    if value.size not in (1, atom.size):
        raise ValueError(
            f"The atom {name} has shape {atom.shape}, but CVXPY gives it {value.size} values. The two must be the "
            "same: upgrade CVXPY, or use xi.apply for a function of xi alone."
        )
    return np.full(atom.size, value.reshape(-1))


def _inside(node: Nonlinear, argument: Array) -> Array:
    """The argument, moved into the rule's domain.

    A solver's iterates may leave the domain. There a rule is continued along its last tangent, which keeps
    every cut valid; `outside_domain` tells whether that happened.
    """
    return argument if node.rule.edge is None or not node.has_variables else np.maximum(argument, node.rule.edge)


@np.errstate(all="ignore")
def outside_domain(node: Node, points: Array, values: Values) -> NDArray[np.bool_]:
    """For each point, whether the children lie outside the node's domain by more than a solver's tolerance."""
    arguments = [evaluate(child, points, values) for child in node.children]
    slack = _DOMAIN_SLACK * max(np.abs(argument).max(initial=1) for argument in arguments)
    if isinstance(node, Opaque):
        margins = [evaluate(margin, points, values) + slack for margin in node.margins]
        margins.append(np.where(np.isfinite(evaluate(node, points, values)), 0.0, -1.0))
    else:
        assert isinstance(node, Nonlinear) and node.rule.edge is not None
        least = node.rule.edge if node.rule.steep else -slack
        margins = [arguments[0] - least]
    return np.any([np.broadcast_to((margin < 0).any(0), len(points)) for margin in margins], axis=0)


def _point_by_point(node: Opaque, children: list[Array]) -> list[list[Array]]:
    """For each point, the atom's arguments in their own shapes."""
    (count,) = np.broadcast_shapes(*(child.shape[1:] for child in children))
    shapes = [arg.shape for arg in node.atom.args]
    return [
        [child[:, min(j, child.shape[1] - 1)].reshape(shape) for child, shape in zip(children, shapes, strict=True)]
        for j in range(count)
    ]


@np.errstate(all="ignore")
def tangents(order: list[Node], values: Values, count: int) -> tuple[Values, Array]:
    """A tangent to the last node, a scalar, at each of `count` points: each variable's slope, and the intercept.

    The intercept is summed node by node. As ``value - slope @ x`` it would be lost to rounding at a large x.
    Where one node's intercept is such a difference, it is lowered by its rounding, so the tangent stays below.
    """
    root = order[-1]
    adjoints = {root: np.ones((1, count))}
    intercept = np.zeros(count)
    if not root.has_variables:
        return adjoints, intercept + values[root][0]
    for node in reversed(order):
        if not node.has_variables:
            continue
        adjoint = adjoints[node]
        # A node's own tangent has the intercept f(a) - slope @ a, which is zero if it is positively homogeneous.
        has_intercept = isinstance(node, Opaque) or (isinstance(node, Nonlinear) and not node.rule.homogeneous)
        if has_intercept:
            intercept += (adjoint * values[node]).sum(0)
        elif isinstance(node, Affine):
            intercept += node.offset @ adjoint
        for k, child in enumerate(node.children):
            if child.has_variables:
                part = _pull_back(node, k, adjoint, values)
                adjoints[child] = adjoints[child] + part if child in adjoints else part
                if has_intercept:
                    terms = part * values[child]
                    cancelled = np.minimum(np.abs(terms).sum(0), np.abs(adjoint * values[node]).sum(0))
                    intercept -= terms.sum(0) + _LOST * cancelled
            elif isinstance(node, Affine):
                intercept += (_pull_back(node, k, adjoint, values) * values[child]).sum(0)
    return adjoints, intercept


def _pull_back(node: Node, k: int, adjoint: Array, values: Values) -> Array:
    """What a node adds to the adjoint of its child k."""
    match node:
        case Affine():
            return node.operators[k].T @ adjoint
        case Product():
            return adjoint * values[node.children[1 - k]]
        case Nonlinear():
            argument = values[node.children[0]].reshape(node.width, node.size, -1)
            return (node.rule.slope(_inside(node, argument)) * adjoint).reshape(node.children[0].size, -1)
    assert isinstance(node, Opaque)
    children = [values[child] for child in node.children]
    slopes = [_checked_jacobian(node, k, args) for args in _point_by_point(node, children)]
    return np.array([slopes[min(j, len(slopes) - 1)] @ column for j, column in enumerate(adjoint.T)]).T


def _checked_jacobian(node: Opaque, k: int, args: list[Array]) -> Array:
    """CVXPY's derivative of an atom in one argument, NaN where there is none.

    Some of CVXPY's gradients are wrong in some releases, and a wrong one would cut off the optimum. So each
    is tried against the atom's values on both sides.
    """
    atom = node.atom
    shape = atom.args[k].shape
    refusal = SolverError(
        f"CVXPY has no reliable gradient for the atom {type(atom).__name__}, which this method needs. "
        "A plain prob.solve() on a finite support needs no gradient."
    )
    try:
        listed = jacobians(atom, args)
        found = listed[k] if k < len(listed) else None  # outside its domain an atom may list one None for all
    except (NotImplementedError, ValueError, TypeError, IndexError) as error:
        raise refusal from error
    if found is None:
        return np.full((args[k].size, node.size), np.nan)
    jacobian = as_floats(found, "A gradient")
    if jacobian.size != args[k].size * node.size:
        raise refusal
    jacobian = jacobian.reshape(shape + atom.shape, order="F").reshape(args[k].size, node.size)
    if not _is_tangent(atom, args, k, jacobian):
        raise refusal
    return jacobian


def _is_tangent(atom: Any, args: list[Array], k: int, jacobian: Array) -> bool:
    """Whether the plane with this slope stays below a convex atom, or above a concave one, a step to either side."""
    argument = args[k]
    size = np.abs(argument).max() or 1
    step = _TEST_STEP * size * np.random.default_rng(0).normal(size=argument.shape)
    if argument.ndim == 2 and np.array_equal(argument, argument.T):
        step = step + step.T  # the atom may be defined for symmetric matrices only
    here = atom_value(atom, args)
    for move in (step, -step):
        rise = atom_value(atom, [*args[:k], argument + move, *args[k + 1 :]]) - here
        above_plane = rise - move.ravel() @ jacobian
        slack = _TEST_SLACK * (np.abs(here) + np.abs(rise))
        if atom.is_atom_convex() and np.any(above_plane < -slack):
            return False
        if atom.is_atom_concave() and np.any(above_plane > slack):
            return False
    return True


class Folded:
    """A graph at fixed variables, with each part that is affine in xi reduced to one matrix product.

    The `frontier` holds the slopes and the intercepts of the largest such parts.
    """

    @np.errstate(all="ignore")
    def __init__(self, root: Node, variables: Values, dimension: int) -> None:
        self.root = root
        self._dimension = dimension
        self._fixed = dict(variables)  # values at xi = 0
        self._slopes: Values = {}
        self._origin = np.zeros((1, dimension))
        self.frontier: dict[Node, tuple[Array, Array]] = {}
        self._above = []
        for node in in_order(root, lambda node: node.degree <= 1):
            if node.degree > 1:
                self._above.append(node)
            else:
                intercept = evaluate(node, self._origin, self._fixed)
                self.frontier[node] = self._slope(node), intercept

    def __call__(self, points: Array) -> Array:
        return self.values(points)[self.root]

    @np.errstate(all="ignore")
    def values(self, points: Array) -> Values:
        """The values of the frontier and of every node above it."""
        values = {}
        for node, (slope, intercept) in self.frontier.items():
            if node.degree:
                values[node] = slope @ points.T
                values[node] += intercept
            else:
                values[node] = intercept
        for node in self._above:
            values[node] = _value(node, [values[child] for child in node.children], points)
        return values

    def _slope(self, root: Node) -> Array:
        """The derivative by xi of a node that is affine in it."""
        if isinstance(root, Point):
            return np.eye(root.size)
        if not root.degree:
            return np.zeros((root.size, self._dimension))
        for node in in_order(root, lambda node: node in self._slopes or not node.degree):
            if node.degree and node.children and node not in self._slopes:
                self._slopes[node] = self._own_slope(node)
        return self._slopes[root]

    def _own_slope(self, node: Node) -> Array:
        """The derivative of a sum or a product, from its children's."""
        slope = np.zeros((node.size, self._dimension))
        for k, child in enumerate(node.children):
            if not child.degree:
                continue
            if not isinstance(node, Affine):
                slope += self._fixed[node.children[1 - k]] * self._slope(child)
            elif isinstance(child, Point):
                slope += node.matrices[k].toarray()
            else:
                slope += node.operators[k] @ self._slopes[child]
        return slope
