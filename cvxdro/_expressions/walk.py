"""Walking expressions and graphs without recursion, and through each shared part once.

A recursion such as Lindley's is thousands of nodes deep, and written out as a tree it may be exponentially large.
CVXPY's own ``variables()``, ``parameters()``, ``constants()`` and ``name()`` cope with neither.
"""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import TypeVar

import cvxpy as cp

from cvxdro._cvxpy import Atom, with_args

T = TypeVar("T")

_PRINTED_IN_FULL = 100  # nodes
_PRINTED_DEPTH = 3  # of a longer expression
_PRINTED_ARGUMENTS = 4


def children_first(root: T, children: Callable[[T], Iterable[T]]) -> list[T]:
    """Everything under the root once, from left to right, and each after its children."""
    order = []
    seen = {id(root)}
    path = [(root, iter(children(root)))]  # from the root down, each with the children still to visit
    while path:
        for child in path[-1][1]:
            if id(child) not in seen:
                seen.add(id(child))
                path.append((child, iter(children(child))))
                break
        else:
            order.append(path.pop()[0])
    return order


def abridged(expression: cp.Expression) -> str:
    """The expression as CVXPY prints it, or the top of it if it is long."""
    sizes: dict[int, int] = {}
    for part in children_first(expression, attrgetter("args")):
        sizes[id(part)] = min(1 + sum(sizes[id(arg)] for arg in part.args), _PRINTED_IN_FULL + 1)

    def top(part: cp.Expression, depth: int) -> cp.Expression:
        if not isinstance(part, Atom):
            return part
        if depth == 0:
            return cp.Parameter(part.shape, name="...")
        args = [top(arg, depth - 1) for arg in part.args[:_PRINTED_ARGUMENTS]]
        if len(part.args) > _PRINTED_ARGUMENTS:
            args.append(cp.Parameter(name="..."))
        return with_args(part, args)

    return str(expression if sizes[id(expression)] <= _PRINTED_IN_FULL else top(expression, _PRINTED_DEPTH))
