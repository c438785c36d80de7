"""From a CVXPY expression to a graph."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import AffAtom, Atom, Elementwise, atom_name, exponent
from cvxdro._errors import warn
from cvxdro._inputs import Array, Indices, as_floats, require_finite
from cvxdro._modeling import rules
from cvxdro._modeling.graph import (
    Applied,
    Input,
    Node,
    Nonlinear,
    Opaque,
    Point,
    Product,
    column_sums,
    combine,
    constant,
    is_constant,
    scale,
    selector,
    stack,
    take,
)
from cvxdro._modeling.random_variable import AppliedFunction, Expectation, RandomVariable
from cvxdro._solvers.blas import serial_blas


class Translator:
    """Translates expressions. A subexpression that they share becomes one node."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Node]] = {}  # holds each expression, so that its id stays taken

    def __call__(self, expression: Any) -> Node:
        if id(expression) not in self._done:
            self._done[id(expression)] = expression, self._translate(expression)
        return self._done[id(expression)][1]

    def _translate(self, expression: Any) -> Node:
        if expression.is_complex():
            raise ValueError(f"{expression} is complex. Losses and moments must be real.")
        if isinstance(expression, RandomVariable):
            return Point(expression.size)
        if isinstance(expression, AppliedFunction):
            return Applied(expression)
        if isinstance(expression, cp.Variable | cp.Parameter):
            return Input(expression)
        if isinstance(expression, cp.Constant):
            return constant(as_floats(expression.value, "A constant"))
        if not isinstance(expression, Atom):
            raise ValueError(f"{type(expression).__name__} is not supported inside a loss or a moment. Move it out.")
        args = [self(arg) for arg in expression.args]
        if isinstance(expression, Expectation):
            return args[0]
        if all(map(is_constant, args)) and not expression.parameters():
            return constant(as_floats(expression.value, "A constant"))
        rule = _RULES.get(atom_name(expression))
        node = rule(expression, args) if rule else None
        return node or _without_rule(expression, args)


def require_finite_constants(expression: Any, what: str) -> None:
    for leaf in expression.constants():
        values = leaf.value.data if sp.issparse(leaf.value) else leaf.value
        require_finite(np.asarray(np.real(values), dtype=float), f"a constant of {what}")


def _labels(shape: tuple[int, ...]) -> Indices:
    return np.arange(np.prod(shape, dtype=int)).reshape(shape)


def _values(node: Any, shape: tuple[int, ...]) -> Array:
    return node.offset.reshape(shape)


def _broadcast(atom: Any, args: list[Node]) -> list[Node]:
    return [
        node if arg.shape == atom.shape else take(node, np.broadcast_to(_labels(arg.shape), atom.shape))
        for node, arg in zip(args, atom.args, strict=True)
    ]


def _sign(expression: Any) -> int:
    return 1 if expression.is_nonneg() else -1 if expression.is_nonpos() else 0


def _columns(atom: Any, node: Node) -> tuple[Node, int]:
    """The argument of a reducing atom, laid out so that each result comes from one column, and the height."""
    labels, axis = _labels(atom.args[0].shape), getattr(atom, "axis", None)
    if axis is not None and labels.ndim:
        axes = np.atleast_1d(axis).tolist()
        labels = np.moveaxis(labels, axes, range(len(axes)))
    return take(node, labels), node.size // atom.size


def _rearrange(atom: Any, args: list[Node]) -> Node:
    """An atom that only moves entries: running it on their numbers shows where each one goes."""
    starts = np.cumsum([0] + [node.size for node in args])
    numbered = [_labels(arg.shape) + (start + 1.0) for arg, start in zip(atom.args, starts, strict=False)]
    source = as_floats(atom.numeric([np.asarray(n) for n in numbered]), "An index").astype(np.intp) - 1
    return take(args[0] if len(args) == 1 else stack(args), source)


def _add(atom: Any, args: list[Node]) -> Node:
    identity = selector(np.arange(atom.size), atom.size)
    return combine((identity, node) for node in _broadcast(atom, args))


def _times(left: Node, right: Node, signs: tuple[int, int]) -> Node:
    if is_constant(left):
        return scale(right, _values(left, (-1,)))
    return _times(right, left, signs) if is_constant(right) else Product(left, right, signs)


def _multiply(atom: Any, args: list[Node]) -> Node:
    left, right = _broadcast(atom, args)
    return _times(left, right, (_sign(atom.args[0]), _sign(atom.args[1])))


def _divide(atom: Any, args: list[Node]) -> Node:
    top, bottom = _broadcast(atom, args)
    if is_constant(bottom) and not _values(bottom, (-1,)).all():
        raise ValueError(f"{atom} divides by zero.")
    inverse = constant(1 / _values(bottom, (-1,))) if is_constant(bottom) else Nonlinear(rules.Power(-1), bottom)
    return _times(top, inverse, (_sign(atom.args[0]), _sign(atom.args[1])))


def _matmul(atom: Any, args: list[Node]) -> Node | None:
    (left, right), (first, second) = args, atom.args
    if not (1 <= first.ndim <= 2 and 1 <= second.ndim <= 2):
        return None
    inner = first.shape[-1]
    rows, columns = left.size // inner, right.size // inner
    if is_constant(left):
        return combine([(sp.kron(_values(left, (rows, inner)), sp.eye_array(columns), "csr"), right)])
    if is_constant(right):
        return combine([(sp.kron(sp.eye_array(rows), _values(right, (inner, columns)).T, "csr"), left)])
    k, i, j = np.indices((inner, rows, columns))
    terms = Product(take(left, i * inner + k), take(right, k * columns + j), (_sign(first), _sign(second)))
    return column_sums(terms, inner)


def _magnitude(atom: Any, node: Node) -> Node:
    sign = _sign(atom.args[0])
    return scale(node, sign) if sign else Nonlinear(rules.Max(), stack([node, scale(node, -1)]), 2)


def _minimum(node: Node, width: int) -> Node:
    return scale(Nonlinear(rules.Max(), scale(node, -1), width), -1)


def _power(atom: Any, args: list[Node]) -> Node | None:
    p = exponent(atom)
    if p is None:
        return None
    return constant(np.ones(atom.size)) if p == 0 else args[0] if p == 1 else Nonlinear(rules.Power(p), args[0])


def _quad_over_lin(atom: Any, args: list[Node]) -> Node | None:
    if not is_constant(args[1]) or _values(args[1], (-1,))[0] <= 0:
        return None
    squares = column_sums(*_columns(atom, Nonlinear(rules.Power(2), args[0])))
    return scale(squares, 1 / _values(args[1], (-1,)))


def _quad_form(atom: Any, args: list[Node]) -> Node | None:
    vector, matrix = args
    if not vector.has_variables:
        i, j = np.indices((vector.size, vector.size))
        return column_sums(_times(matrix, Product(take(vector, i), take(vector, j)), (0, 0)), matrix.size)
    if not is_constant(matrix):
        return None
    with serial_blas():
        eigenvalues, eigenvectors = np.linalg.eigh(_values(matrix, (vector.size, vector.size)))
    eigenvalues = np.maximum(eigenvalues, 0) if atom.is_atom_convex() else np.minimum(eigenvalues, 0)
    squares = Nonlinear(rules.Power(2), combine([(sp.csr_array(eigenvectors.T), vector)]))
    return combine([(sp.csr_array(eigenvalues[None]), squares)])


def _without_rule(atom: Any, args: list[Node]) -> Node:
    moving = [k for k, node in enumerate(args) if not is_constant(node)]
    if isinstance(atom, AffAtom) and len(moving) == 1:
        return _probe_linear(atom, args, moving[0])
    node = Opaque(atom, args)
    if node.degree and (node.has_variables or not isinstance(atom, Elementwise)):
        warn(
            f"The atom {type(atom).__name__} has no batch rule, so it is evaluated point by point, which is "
            "slow on a large support. If it involves no variable, xi.apply does the same at full speed."
        )
    return node


def _probe_linear(atom: Any, args: list[Node], k: int) -> Node:
    """An atom that is linear in one argument: its values at the unit vectors are its matrix."""
    values = [None if i == k else _values(args[i], arg.shape) for i, arg in enumerate(atom.args)]
    columns = []
    for entry in range(args[k].size):
        values[k] = np.eye(1, args[k].size, entry).reshape(atom.args[k].shape)
        columns.append(sp.csr_array(as_floats(atom.numeric(list(values)), "An atom").reshape(1, -1)))
    return combine([(sp.vstack(columns).T.tocsr(), args[k])])


_REARRANGING = "index special_index reshape transpose Promote broadcast_to Hstack Vstack Concatenate diag_vec diag_mat"

# For each atom, a function of the atom and its translated arguments. None means that it does not apply.
_RULES: dict[str, Callable[[Any, list[Node]], Node | None]] = {
    **dict.fromkeys(_REARRANGING.split(), _rearrange),
    "AddExpression": _add,
    "NegExpression": lambda atom, args: scale(args[0], -1),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "Sum": lambda atom, args: column_sums(*_columns(atom, args[0])),
    "maximum": lambda atom, args: Nonlinear(rules.Max(), stack(_broadcast(atom, args)), len(args)),
    "minimum": lambda atom, args: _minimum(stack(_broadcast(atom, args)), len(args)),
    "max": lambda atom, args: Nonlinear(rules.Max(), *_columns(atom, args[0])),
    "min": lambda atom, args: _minimum(*_columns(atom, args[0])),
    "abs": lambda atom, args: _magnitude(atom, args[0]),
    "norm1": lambda atom, args: column_sums(*_columns(atom, _magnitude(atom, args[0]))),
    "norm_inf": lambda atom, args: Nonlinear(rules.Max(), *_columns(atom, _magnitude(atom, args[0]))),
    "sum_largest": lambda atom, args: Nonlinear(rules.SumLargest(atom.k), *_columns(atom, args[0])),
    "Pnorm": lambda atom, args: Nonlinear(rules.Norm2(), *_columns(atom, args[0])) if atom.p == 2 else None,
    "log_sum_exp": lambda atom, args: Nonlinear(rules.LogSumExp(), *_columns(atom, args[0])),
    "Power": _power,
    "quad_over_lin": _quad_over_lin,
    "QuadForm": _quad_form,
    "huber": lambda atom, args: Nonlinear(rules.Huber(atom.M), args[0]),
    "logistic": lambda atom, args: Nonlinear(rules.Logistic(), args[0]),
    "exp": lambda atom, args: Nonlinear(rules.Exp(), args[0]),
    "log": lambda atom, args: Nonlinear(rules.Log(), args[0]),
    "log1p": lambda atom, args: Nonlinear(
        rules.Log(), combine([(selector(_labels(atom.shape), atom.size), args[0])], 1)
    ),
    "entr": lambda atom, args: Nonlinear(rules.Entropy(), args[0]),
}
