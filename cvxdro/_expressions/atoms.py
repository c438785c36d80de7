"""What each of CVXPY's atoms becomes in a graph.

Atoms are known by name alone. CVXPY's class tree says nothing about values: ``cumprod`` derives from ``AffAtom``.
"""

import math
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._blas import serial_blas
from cvxdro._cvxpy import Atom, atom_name, exponent
from cvxdro._expressions import rules
from cvxdro._expressions.graph import (
    GraphAtom,
    Node,
    Nonlinear,
    Product,
    add,
    both_signs,
    column_sums,
    combine,
    constant,
    is_constant,
    scale,
    selector,
    stack,
    take,
    times,
)
from cvxdro._inputs import Array, Indices, as_floats
from cvxdro._sparse import from_dense, stacked, transposed


def by_rule(atom: cp.Expression, args: list[Node]) -> Node | None:
    """The atom's node on these translated arguments, or None if it has no rule.

    The signs of ``atom.args`` must be true.
    """
    if isinstance(atom, GraphAtom):
        return atom.as_node(args)
    rule = _RULES.get(atom_name(atom))
    return rule(atom, args) if rule else None


def is_linear(atom: cp.Expression) -> bool:
    """Whether the atom is linear: in all its arguments, or for a product in each, or for a quotient in the first."""
    return atom_name(atom) in _LINEAR


def _positions(shape: tuple[int, ...]) -> Indices:
    """Each entry's position in the flat node, arranged in the given shape."""
    return np.arange(math.prod(shape)).reshape(shape)


def _values(node: Any, shape: tuple[int, ...]) -> Array:
    """The numbers of a constant node."""
    return node.offset.reshape(shape)


def _broadcast(atom: Atom, args: list[Node]) -> list[Node]:
    """The arguments, each stretched to the atom's shape."""
    return [
        node if arg.shape == atom.shape else take(node, np.broadcast_to(_positions(arg.shape), atom.shape))
        for node, arg in zip(args, atom.args, strict=True)
    ]


def _sign(expression: cp.Expression) -> int:
    """1 if it is nonnegative, -1 if it is nonpositive, and 0 if that is unknown."""
    if expression.is_nonneg():
        return 1
    return -1 if expression.is_nonpos() else 0


def _columns(atom: Atom, node: Node) -> tuple[Node, int]:
    """The argument of a reducing atom, laid out so that each result comes from one column, and the height."""
    positions = _positions(atom.args[0].shape)
    axis = getattr(atom, "axis", None)
    if axis is not None and positions.ndim:
        axes = np.atleast_1d(axis).tolist()
        positions = np.moveaxis(positions, axes, range(len(axes)))
    return take(node, positions), node.size // atom.size


def _rearrange(atom: Atom, args: list[Node]) -> Node:
    """An atom that only moves entries: running it on their numbers shows where each one goes."""
    starts = np.cumsum([0] + [node.size for node in args])
    # Numbering from one lets the zeros that an atom such as `diag` fills in become the index -1.
    numbered = [_positions(arg.shape) + (start + 1.0) for arg, start in zip(atom.args, starts, strict=False)]
    source = as_floats(atom.numeric([np.asarray(n) for n in numbered]), "An index").astype(np.intp) - 1
    return take(args[0] if len(args) == 1 else stack(args), source)


def _multiply(atom: Atom, args: list[Node]) -> Node:
    left, right = _broadcast(atom, args)
    return times(left, right, (_sign(atom.args[0]), _sign(atom.args[1])))


def _divide(atom: Atom, args: list[Node]) -> Node:
    top, bottom = _broadcast(atom, args)
    inverse: Node
    if is_constant(bottom):
        divisors = _values(bottom, (-1,))
        if not divisors.all():
            raise ValueError(f"{atom} divides by zero. Every entry of a divisor must be nonzero.")
        inverse = constant(1 / divisors)
    else:
        inverse = Nonlinear(rules.Power(-1), bottom)
    return times(top, inverse, (_sign(atom.args[0]), _sign(atom.args[1])))


def _bilinear(atom: Atom, args: list[Node], left: Indices, right: Indices, result: Indices) -> Node:
    """The sum of ``args[0][left] * args[1][right]`` over all places that have the same entry in `result`."""
    left, right, result = np.broadcast_arrays(left, right, result)
    terms = times(take(args[0], left), take(args[1], right), (_sign(atom.args[0]), _sign(atom.args[1])))
    return combine([(transposed(selector(result, atom.size)), terms)])


def _matmul(atom: Atom, args: list[Node]) -> Node | None:
    """A matrix product. With a constant factor it is one matrix on the other, flattened in C order."""
    left, right = args
    first, second = atom.args
    if not (first.ndim and second.ndim):
        return None
    inner = first.shape[-1]
    rows, columns = left.size // inner, right.size // inner
    if max(first.ndim, second.ndim) <= 2 and is_constant(left):
        matrix = from_dense(_values(left, (rows, inner)))
        return combine([(matrix if columns == 1 else sp.kron(matrix, sp.eye_array(columns), "csr"), right)])
    if max(first.ndim, second.ndim) <= 2 and is_constant(right):
        matrix = from_dense(_values(right, (inner, columns)).T)
        return combine([(matrix if rows == 1 else sp.kron(sp.eye_array(rows), matrix, "csr"), left)])
    # Otherwise list every scalar product, with the summed axis first, and add them up.
    i = _positions(first.shape if first.ndim > 1 else (1, inner))[..., :, :, None]
    j = _positions(second.shape if second.ndim > 1 else (inner, 1))[..., None, :, :]
    i, j = (np.moveaxis(positions, -2, 0) for positions in np.broadcast_arrays(i, j))
    return _bilinear(atom, args, i, j, _positions(i.shape[1:]))


def _kron(atom: Atom, args: list[Node]) -> Node:
    first, second = (_positions(arg.shape) for arg in atom.args)
    left = np.kron(first, np.ones_like(second))
    right = np.kron(np.ones_like(first), second)
    return _bilinear(atom, args, left, right, _positions(atom.shape))


def _convolve(atom: Atom, args: list[Node]) -> Node:
    i, j = np.indices((args[0].size, args[1].size))
    return _bilinear(atom, args, i, j, i + j)


def _magnitude(atom: Atom, node: Node) -> Node:
    """The absolute value of the atom's first argument, which is affine if its sign is known."""
    sign = _sign(atom.args[0])
    return scale(node, sign) if sign else Nonlinear(rules.Max(), both_signs(node), 2)


def _minimum(node: Node, width: int) -> Node:
    return scale(Nonlinear(rules.Max(), scale(node, -1), width), -1)


def _power(atom: Atom, args: list[Node]) -> Node | None:
    p = exponent(atom)
    if p is None:
        return None
    if p == 0:
        return constant(np.ones(atom.size))
    return args[0] if p == 1 else Nonlinear(rules.Power(p), args[0])


def _quad_over_lin(atom: Atom, args: list[Node]) -> Node | None:
    if not is_constant(args[1]) or _values(args[1], (-1,))[0] <= 0:
        return None
    squares = column_sums(*_columns(atom, Nonlinear(rules.Power(2), args[0])))
    return scale(squares, 1 / _values(args[1], (-1,)))


def _quad_form(atom: Atom, args: list[Node]) -> Node | None:
    """``v @ P @ v``. With variables in v, it is a weighted sum of squares along the eigenvectors of P."""
    vector, matrix = args
    if not vector.has_variables:
        i, j = np.indices((vector.size, vector.size))
        return column_sums(times(matrix, Product(take(vector, i), take(vector, j)), (0, 0)), matrix.size)
    if not is_constant(matrix):
        return None
    with serial_blas():
        eigenvalues, eigenvectors = np.linalg.eigh(_values(matrix, (vector.size, vector.size)))
    # CVXPY accepts a matrix whose eigenvalues have the wrong sign by rounding.
    eigenvalues = np.maximum(eigenvalues, 0) if atom.is_atom_convex() else np.minimum(eigenvalues, 0)
    squares = Nonlinear(rules.Power(2), combine([(sp.csr_array(eigenvectors.T), vector)]))
    return combine([(sp.csr_array(eigenvalues[None]), squares)])


def _from_unit_vectors(atom: Atom, args: list[Node]) -> Node:
    """An atom that is linear in its only argument: its values at the unit vectors are its matrix."""
    size = args[0].size
    shape = atom.args[0].shape
    images = (atom.numeric([np.eye(1, size, entry).reshape(shape)]) for entry in range(size))
    matrix = stacked([from_dense(np.reshape(image, (1, -1))) for image in images])
    return combine([(transposed(matrix), args[0])])


_REARRANGING = (
    "index special_index reshape transpose Promote broadcast_to Hstack Vstack Concatenate diag_vec diag_mat "
    "upper_tri conj real imag Wrap"
)

# For each atom, a function of the atom and its translated arguments. None means that it does not apply.
_Rules = dict[str, Callable[[Atom, list[Node]], Node | None]]
_LINEAR: _Rules = {
    **dict.fromkeys(_REARRANGING.split(), _rearrange),
    "AddExpression": lambda atom, args: add(_broadcast(atom, args)),
    "NegExpression": lambda atom, args: scale(args[0], -1),
    "multiply": _multiply,
    "DivExpression": _divide,
    "MulExpression": _matmul,
    "kron": _kron,
    "convolve": _convolve,
    "Sum": lambda atom, args: column_sums(*_columns(atom, args[0])),
    "cumsum": _from_unit_vectors,
    "Trace": _from_unit_vectors,
}
_RULES: _Rules = {
    **_LINEAR,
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
    "log1p": lambda atom, args: Nonlinear(rules.Log(), add([args[0], constant(np.ones(atom.size))])),
    "entr": lambda atom, args: Nonlinear(rules.Entropy(), args[0]),
}
