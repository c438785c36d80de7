"""Reading each entry of a vector as a maximum of pieces ``u(x) + g(xi)``, for all entries at once.

In such a piece, which point is worst does not depend on the decision, so the points can be compared once and for all.
"""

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


_Pieces = tuple[Node, Indices]  # all of a node's pieces, and the entry that each belongs to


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
    decided = top.part(lambda child: not child.degree, with_offset=True)
    random = top.part(lambda child: child.degree, with_offset=False)
    return AdditivePieces(decided, random, owner)


def _is_mixed(node: Node) -> bool:
    """Whether it depends on xi, and also on a variable or a parameter."""
    return bool(node.degree) and (node.has_variables or node.has_parameters)


def _of_sum(node: Affine, known: dict[Node, _Pieces]) -> _Pieces | None:
    """The pieces of a sum, if each entry holds at most one maximum, with a positive factor.

    The entry's other summands join each of that maximum's pieces.
    """
    rest = node.part(lambda child: child not in known, with_offset=True)
    maxima = [(known[child], sp.coo_array(matrix)) for matrix, child in node.terms() if child in known]
    maxima_per_entry = np.zeros(node.size)
    for _, matrix in maxima:
        maxima_per_entry += np.bincount(matrix.row[matrix.data != 0], minlength=node.size)
    if maxima_per_entry.max() > 1 or any((matrix.data < 0).any() for _, matrix in maxima):
        return None
    owners = [np.flatnonzero(maxima_per_entry == 0)]  # each of these entries is its own only piece
    parts = [take(rest, owners[0])]
    for (pieces, owner), matrix in maxima:
        pairs = sp.coo_array(matrix @ selector(owner, matrix.shape[1]).T)  # a factor for each entry and piece
        parts.append(add([scale(take(pieces, pairs.col), pairs.data), take(rest, pairs.row)]))
        owners.append(pairs.row.astype(np.intp))
    return stack(parts), np.concatenate(owners)
