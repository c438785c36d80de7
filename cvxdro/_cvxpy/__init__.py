"""Every use of CVXPY's internals. When an upgrade of CVXPY breaks cvxdro, look here first."""

import inspect
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any

import cvxpy as cp
from cvxpy import atoms as atom_tables
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import Wrap, nonneg_wrap, nonpos_wrap
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import Equality, Inequality
from cvxpy.expressions.leaf import Leaf
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.transforms.indicator import indicator
from cvxpy.transforms.partial_optimize import PartialProblem
from cvxpy.utilities.scopes import dpp_scope, dpp_scope_active

__all__ = ["AffAtom", "Atom", "Elementwise", "Equality", "Inequality", "Leaf", "Wrap", "dpp_scope", "dpp_scope_active"]

# Classes that some releases name otherwise.
_ALIASES = {
    "power": "Power",
    "PowerApprox": "Power",
    "PnormApprox": "Pnorm",
    "trace": "Trace",
    "conv": "convolve",
}
_CONE_TABLES = {
    "exponential": ["EXP_ATOMS"],
    "semidefinite": ["PSD_ATOMS"],
    "power": ["POWCONE_ATOMS", "POWCONE_ND_ATOMS"],
}


def atom_name(atom: Any) -> str:
    """The name of one of CVXPY's own atom classes, the same in every release; "" for anything else."""
    kind: type = type(atom)
    return _class_name(kind)


@cache
def _class_name(kind: type) -> str:
    if issubclass(kind, Wrap):  # each is the identity, with a claim about its argument
        return "Wrap"
    return _ALIASES.get(kind.__name__, kind.__name__) if kind.__module__.startswith("cvxpy.") else ""


def exponent(power: Any) -> float | None:
    """The p of ``cp.power(x, p)``, or None if it is a parameter."""
    return None if power.p.parameters() else float(power.p.value)


def jacobians(atom: Any, values: list[Any]) -> list[Any]:
    """For each argument, the derivative as an (argument size, atom size) matrix in Fortran order, or None."""
    return list(atom._grad(values))


def own_domain(atom: Any) -> list[cp.Constraint]:
    """The constraints that an atom puts on its direct arguments."""
    return list(atom._domain())


def hidden_operands(atom: Any) -> list[cp.Expression]:
    """The expressions that an atom holds beside its arguments, such as the threshold of ``huber``."""
    held = (value for value in vars(atom).values() if isinstance(value, cp.Expression))
    return [value for value in held if not any(value is arg for arg in atom.args)]


def with_args(atom: Any, args: Sequence[cp.Expression]) -> Any:
    """The atom on other arguments of the same shapes. Unlike ``copy``, it neither checks nor rewrites them."""
    twin = object.__new__(type(atom))
    state = {key: value for key, value in vars(atom).items() if not _is_cache(key)}
    vars(twin).update(state, args=list(args))
    return twin


def _is_cache(attribute: str) -> bool:
    """Whether CVXPY keeps an answer about an atom's arguments, such as its curvature, under this name."""
    return attribute.endswith("__cache__") or attribute.startswith("_lazy")


def cones_of(atoms: Iterable[type]) -> set[str]:
    """The cones beyond the second-order one that these kinds of atom need."""
    kinds = set(atoms)
    return {cone for cone in _CONE_TABLES if any(kinds.intersection(table) for table in _tables(cone))}


def _tables(cone: str) -> list[list[type]]:
    """CVXPY's lists of the atoms that need a cone. Not every release has all of them."""
    return [getattr(atom_tables, name) for name in _CONE_TABLES[cone] if hasattr(atom_tables, name)]


def subexpressions(root: Any) -> Iterator[Any]:
    """Each distinct node of a tree, once."""
    seen = set()
    stack = [root]
    while stack:
        node = stack.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            for arg in reversed(node.args):
                stack.extend(reversed(arg) if isinstance(arg, list) else [arg])


def substitute(problem: cp.Problem, replacements: dict[int, Any]) -> tuple[Any, list[cp.Constraint]]:
    """The objective and constraints with the nodes of the given ``id()`` replaced. Constraints keep their ids."""
    done = dict(replacements)

    def visit(node: Any) -> Any:
        if isinstance(node, list):  # the constraints of the problem inside a partial_optimize
            items = list(map(visit, node))
            return node if _are_same(items, node) else items
        if id(node) not in done:
            args = list(map(visit, node.args))
            done[id(node)] = node if _are_same(args, node.args) else _copy(node, args)
        return done[id(node)]

    return visit(problem.objective), [visit(constraint) for constraint in problem.constraints]


def _are_same(first: list[Any], second: list[Any]) -> bool:
    """Whether the lists hold the same objects. ``==`` would make constraints of them."""
    return all(map(operator.is_, first, second))


def _copy(node: Any, args: list[Any]) -> Any:
    if isinstance(node, indicator):  # its copy() spreads the list of constraints over its arguments
        return indicator(args, node.err_tol)
    return node.copy(args)


def hidden_constraints(problem: cp.Problem) -> list[cp.Constraint]:
    """Those inside an ``indicator``, which CVXPY calls convex without looking at them."""
    return [c for node in subexpressions(problem) if isinstance(node, indicator) for c in node.args]


def solves_to_evaluate(root: Any) -> bool:
    """Whether a tree has a part whose ``value`` is no formula in its variables' values, as ``partial_optimize``."""
    return any(
        isinstance(node, cp.Problem | indicator) or atom_name(node) == "perspective" for node in subexpressions(root)
    )


def is_partial_problem(node: Any) -> bool:
    """Whether it is the result of ``partial_optimize``."""
    return isinstance(node, PartialProblem)


def partial_problem(node: Any) -> tuple[cp.Problem, list[cp.Variable]]:
    """The problem inside a ``partial_optimize``, and the copies of the variables that it is optimised over."""
    kept = {id(variable) for variable in node.dont_opt_vars}
    return node.args[0], [variable for variable in node.variables() if id(variable) not in kept]


def with_sign_of(atom: cp.Expression, expression: cp.Expression) -> cp.Expression:
    """What stands in for an atom, with the atom's sign, on which the DCP rules around it may rest."""
    if atom.is_nonneg():
        return nonneg_wrap(expression)
    return nonpos_wrap(expression) if atom.is_nonpos() else expression


def register_atom(kind: type, expand: Callable[[Any, list[Any]], tuple[Any, list[Any]]], conic: bool) -> None:
    """Teach a plain ``solve()`` an atom. `expand` returns a DCP expression and constraints to stand for it.

    The subclasses of a conic atom are registered with it. Each lists in `cones` what else it needs.
    """
    accepted = inspect.signature(Dcp2Cone).parameters

    def canonicalize(atom: Any, args: list[Any], **context: Any) -> tuple[Any, list[Any]]:
        reduction = Dcp2Cone(**{name: value for name, value in context.items() if name in accepted})
        expression, constraints = expand(atom, args)
        expression, canonical = reduction.canonicalize_tree(expression, False)
        for constraint in constraints:
            main, auxiliary = reduction.canonicalize_tree(constraint, False)
            canonical += [*auxiliary, main]
        return expression, canonical

    kinds: list[Any] = [kind, *kind.__subclasses__()] if conic else [kind]
    CANON_METHODS.update(dict.fromkeys(kinds, canonicalize))
    # Beside a quadratic objective, CVXPY picks a solver from the types in the tree, not from atoms().
    basic_table = atom_tables.SOC_ATOMS if conic else atom_tables.NONPOS_ATOMS
    basic_table.extend(kinds)
    for cone in _CONE_TABLES:
        for table in _tables(cone):
            table.extend(each for each in kinds if cone in getattr(each, "cones", ()))
    try:
        from cvxpy.reductions.qp2quad_form.canonicalizers import CANON_METHODS as QP_METHODS
    except ImportError:  # only CVXPY 1.7 has a second table
        return
    QP_METHODS.update(dict.fromkeys(kinds, canonicalize))
