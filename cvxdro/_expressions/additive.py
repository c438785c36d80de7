"""Reading each entry of a vector as a maximum of pieces ``u(x) + g(xi)``, for all entries at once."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro._expressions.graph import Affine, Node, Nonlinear, add, as_affine, in_order, scale, selector, stack, take
from cvxdro._expressions.rules import Max
from cvxdro._inputs import Indices

_MOST_PIECES = 16  # for each entry on average; nested maxima could otherwise double them at each level


class AdditivePieces(NamedTuple):
    """Piece k is ``decided[k] + random[k]``, and belongs to the entry ``owner[k]``."""

    decided: Affine  # free of xi
    random: Affine  # free of variables and parameters
    owner: Indices


_Pieces = tuple[Node, Indices]


def additive_pieces(root: Node) -> AdditivePieces | None:
    """None if xi meets a variable or a parameter other than in a sum, or if an entry adds two maxima of such sums."""
    known: dict[Node, _Pieces] = {}
    for node in filter(_is_mixed, in_order(root, lambda node: not _is_mixed(node))):
        if isinstance(node, Nonlinear) and isinstance(node.rule, Max):
            pieces, owner = known[node.children[0]]
            known[node] = pieces, owner % node.size
        elif isinstance(node, Affine) and (found := _of_sum(node, known)) is not None:
            known[node] = found
        else:
            return None
        if len(known[node][1]) > _MOST_PIECES * node.size:
            return None
    pieces, owner = known.get(root, (root, np.arange(root.size)))
    top = as_affine(pieces)
    terms = list(zip(top.children, top.matrices, strict=True))
    decided, random = ({child: m for child, m in terms if bool(child.degree) == kind} for kind in (False, True))
    return AdditivePieces(Affine(decided, top.offset), Affine(random, np.zeros(top.size)), owner)


def _is_mixed(node: Node) -> bool:
    return bool(node.degree) and (node.has_variables or node.has_parameters)


def _of_sum(node: Affine, known: dict[Node, _Pieces]) -> _Pieces | None:
    """Each entry may hold one maximum, with a positive factor. The entry's other summands join each of its pieces."""
    terms = list(zip(node.children, node.matrices, strict=True))
    rest = Affine({child: matrix for child, matrix in terms if child not in known}, node.offset)
    maxima = [(known[child], sp.coo_array(matrix)) for child, matrix in terms if child in known]
    held = sum((np.bincount(m.row[m.data != 0], minlength=node.size) for _, m in maxima), np.zeros(node.size))
    if held.max() > 1 or any((matrix.data < 0).any() for _, matrix in maxima):
        return None
    owners = [np.flatnonzero(held == 0)]
    parts = [take(rest, owners[0])]
    for (pieces, owner), matrix in maxima:
        pairs = sp.coo_array(matrix @ selector(owner, matrix.shape[1]).T)
        parts.append(add([scale(take(pieces, pairs.col), pairs.data), take(rest, pairs.row)]))
        owners.append(pairs.row.astype(np.intp))
    return stack(parts), np.concatenate(owners)
