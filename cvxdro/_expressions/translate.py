"""From a CVXPY expression to a graph.

Each subexpression becomes a *term*, which holds its node, its curvature, its true signs and its domain. Terms are made
children first and without recursion, since a loss may be thousands of atoms deep.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from weakref import WeakValueDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro._cvxpy import (
    AffAtom,
    Atom,
    Elementwise,
    Equality,
    Inequality,
    hidden_operands,
    is_partial_problem,
    own_domain,
    partial_problem,
    subexpressions,
    with_args,
)
from cvxdro._errors import warn
from cvxdro._expressions.atoms import by_rule, is_linear
from cvxdro._expressions.dcp import Summary, sign_holds
from cvxdro._expressions.evaluate import atom_value
from cvxdro._expressions.graph import (
    Affine,
    Applied,
    Input,
    Node,
    Nonlinear,
    Opaque,
    Point,
    constant,
    is_constant,
    scale,
)
from cvxdro._expressions.names import require_one_order
from cvxdro._expressions.random_variable import AppliedFunction, Expectation, RandomVariable, random_variables
from cvxdro._expressions.ranges import Ranges
from cvxdro._expressions.rules import Nonnegative
from cvxdro._expressions.walk import abridged, children_first
from cvxdro._inputs import Array, as_floats, require_finite
from cvxdro._tolerances import FACTOR_ROUNDING


class Evidence(IntEnum):
    """What the sign of a term without variables may rest on. Each level includes those before it."""

    RULES = 0  # the sign rules that hold for every argument
    RANGES = 1  # interval arithmetic over the support
    CLAIMS = 2  # CVXPY's word, which is then checked whenever the term is evaluated


@dataclass(frozen=True)
class Limit:
    """One constraint of an atom's domain: `node`, of this `shape`, lies in the `cone`, and then `margin` >= 0."""

    node: Node
    shape: tuple[int, ...]
    cone: type
    margin: Node
    is_dcp: bool


class Translated(Summary):
    """A translated subexpression. The arguments of its `atom` are terms too."""

    def __init__(
        self, source: cp.Expression, atom: cp.Expression, signs: tuple[bool, bool], node: Node, limits: list[Limit]
    ) -> None:
        super().__init__(source, atom, signs)
        self.node = node
        self.limits = limits
        self.operands = hidden_operands(source) if isinstance(source, Atom) else []

    def constant(self) -> Array:
        """The value of a constant term."""
        assert isinstance(self.node, Affine)
        return self.node.offset.reshape(self.shape)


# The terms of the losses that are alive, by the id() of their source. Worst cases made in a loop share most of them.
_SHARED: WeakValueDictionary[int, Translated] = WeakValueDictionary()


class Translator:
    """Translates expressions. A subexpression that they share becomes one node."""

    # Makes a second stage of a problem and its own variables. That translates the problem's data in turn, so it cannot
    # be imported here, and `reading.py` supplies it.
    second_stage: Callable[[cp.Problem, list[cp.Variable]], cp.Expression]

    def __init__(self, evidence: Evidence = Evidence.RULES, ranges: Ranges | None = None) -> None:
        self._evidence = evidence
        self._ranges = ranges
        self._done: dict[int, Translated] = {}  # a term holds its source, so the id stays taken

    def __call__(self, expression: cp.Expression) -> Node:
        terms = self.terms(expression)
        warn_of_slow_atoms(terms)
        return terms[-1].node

    @np.errstate(all="ignore")
    def terms(self, expression: cp.Expression) -> list[Translated]:
        """A term for each subexpression, arguments first."""
        parts = children_first(expression, _operands)
        require_one_order(parts)
        for part in parts:
            if is_partial_problem(part):
                self._done[id(part)] = self._done[id(_operands(part)[0])]
            elif id(part) not in self._done:
                self._done[id(part)] = self._term(part)
        return [self._done[id(part)] for part in parts if not is_partial_problem(part)]

    def _term(self, part: cp.Expression) -> Translated:
        """The term of a part whose arguments are done. It is an earlier loss's, if that still holds."""
        if isinstance(part, Translated):
            return part
        is_shared = self._evidence is Evidence.RULES  # other evidence depends on the support
        known = _SHARED.get(id(part)) if is_shared else None
        if known is not None and self._is_current(known):
            return known
        term = self._atom(part) if isinstance(part, Atom) else _leaf(part)
        if is_shared:
            _SHARED[id(part)] = term
        return term

    def _is_current(self, term: Translated) -> bool:
        """Whether the constants under a term from an earlier loss are as they were then."""
        source = term.source
        node = term.node
        if isinstance(source, cp.Constant) and isinstance(node, Affine):
            return np.array_equal(as_floats(source.value, "A constant").ravel(), node.offset)
        return all(old is self._done[id(arg)] for old, arg in zip(term.atom.args, source.args, strict=True))

    def _atom(self, source: cp.Expression) -> Translated:
        args = [self._done[id(arg)] for arg in source.args]
        nodes = [arg.node for arg in args]
        atom = with_args(source, args)
        hidden = hidden_operands(source)
        _require_supported(source, hidden)
        limits = self._limits(atom) if any(node.has_variables for node in nodes) else []
        if isinstance(source, Expectation):
            node = nodes[0]
        elif all(map(is_constant, nodes)) and not any(operand.parameters() for operand in hidden):
            node = constant(atom_value(atom, [arg.constant() for arg in args]))
        else:
            margins = [limit.margin for limit in limits if limit.margin.has_variables]
            node = by_rule(atom, nodes) or Opaque(source, nodes, margins)
        return Translated(source, atom, *self._signed(atom, node), limits)

    def _signed(self, atom: cp.Expression, node: Node) -> tuple[tuple[bool, bool], Node]:
        """Whether the node is nonnegative and whether nonpositive; and the node, with a check if that needs one."""
        if isinstance(node, Affine) and is_constant(node):
            return _signs_of_constant(node), node
        claimed = atom.is_nonneg(), atom.is_nonpos()
        signs = claimed if sign_holds(atom, node.has_variables) else (False, False)
        if any(signs) or node.has_variables or self._ranges is None:
            return signs, node
        signs = self._ranges.signs(node)
        if any(signs) or not any(claimed) or self._evidence is Evidence.RANGES:
            return signs, node
        sign, name = (1, "negative") if claimed[0] else (-1, "positive")
        complaint = (
            f"The loss is not convex: that needs {atom} never to be {name}, but it is {name} for some xi or for the "
            "parameters' values. A factor on a convex term must be nonnegative on the whole support."
        )
        checked = Nonlinear(Nonnegative(complaint), scale(node, sign))
        return (sign > 0, sign < 0), scale(checked, sign)

    def _limits(self, atom: cp.Expression) -> list[Limit]:
        """The constraints of the atom's own domain."""
        if not (atom.is_atom_convex() or atom.is_atom_concave()):
            return []  # the loss is refused
        limits = []
        for constraint in own_domain(atom):
            inside = -constraint.expr if isinstance(constraint, Inequality) else constraint.expr
            node = self.terms(inside)[-1].node
            margin = self.terms(_margin(constraint))[-1].node
            limits.append(Limit(node, inside.shape, type(constraint), margin, constraint.is_dcp()))
        return limits


def _operands(part: cp.Expression) -> Sequence[cp.Expression]:
    """What a part is translated from: an atom's arguments, or the second stage that a ``partial_optimize`` is."""
    if not is_partial_problem(part):
        return part.args if isinstance(part, Atom) else ()
    if "_as_recourse" not in vars(part):
        vars(part)["_as_recourse"] = Translator.second_stage(*partial_problem(part))
    return [vars(part)["_as_recourse"]]


def _margin(constraint: cp.Constraint) -> cp.Expression:
    """An expression that is nonnegative where the constraint holds, up to rounding."""
    expression = constraint.expr
    if isinstance(constraint, Inequality):
        return -expression
    rounding = FACTOR_ROUNDING * cp.max(cp.abs(constraint.args[0]))
    if isinstance(constraint, Equality):
        return rounding - cp.abs(expression)
    return rounding + cp.lambda_min((expression + expression.T) / 2)


def _leaf(source: cp.Expression) -> Translated:
    node: Node
    if not isinstance(source, RandomVariable | AppliedFunction | cp.Variable | cp.Parameter | cp.Constant):
        raise _unsupported(source)
    if source.is_complex():
        raise ValueError(f"{source} is complex. Losses and moments must be real.")
    if isinstance(source, cp.Constant):
        node = constant(as_floats(source.value, "A constant"))
        return Translated(source, source, _signs_of_constant(node), node, [])
    if isinstance(source, RandomVariable):
        node = Point(source.size)
    elif isinstance(source, AppliedFunction):
        node = Applied(source)
    else:
        node = Input(source)
    return Translated(source, source, (source.is_nonneg(), source.is_nonpos()), node, [])


def _signs_of_constant(node: Affine) -> tuple[bool, bool]:
    return bool(node.offset.min(initial=0) >= 0), bool(node.offset.max(initial=0) <= 0)


def _require_supported(atom: cp.Expression, hidden: list[cp.Expression]) -> None:
    if not hasattr(atom, "numeric") or any(operand.variables() for operand in hidden):
        raise _unsupported(atom)
    poses_as_linear = isinstance(atom, AffAtom) and not (is_linear(atom) or isinstance(atom, Expectation))
    if poses_as_linear and any(isinstance(part, Expectation) for part in subexpressions(atom)):
        raise ValueError(
            f"{abridged(atom)} is not linear in its expectations. A moment constraint may only add E(...) terms "
            "and multiply them by constants."
        )
    for operand in hidden:
        if random_variables(operand):
            raise ValueError(
                f"The option {abridged(operand)} of the atom {type(atom).__name__} is random. Only a number or a "
                "cp.Parameter can stand there."
            )


def _unsupported(source: cp.Expression) -> ValueError:
    return ValueError(
        f"{type(source).__name__} is not supported inside a loss or a moment. A summand that does not involve xi "
        "has the same meaning outside the worst case."
    )


def warn_of_slow_atoms(terms: list[Translated]) -> None:
    """Warn once for each kind of atom that must be evaluated point by point."""
    slow = {type(term.source): term.node for term in terms if _is_slow(term)}
    for node in slow.values():
        assert isinstance(node, Opaque)
        remedy = "" if node.has_variables or node.has_parameters else " xi.apply does the same at full speed."
        warn(
            f"The atom {type(node.atom).__name__} has no batch rule, so it is evaluated point by point, which is "
            f"slow on a large support.{remedy}"
        )


def _is_slow(term: Translated) -> bool:
    node = term.node
    if not isinstance(node, Opaque) or node.atom is not term.source or not node.degree:
        return False
    return node.has_variables or not isinstance(node.atom, Elementwise)


def require_finite_constants(expression: cp.Expression, what: str) -> None:
    """Refuse NaN and infinity in any constant of the expression."""
    for leaf in subexpressions(expression):
        if isinstance(leaf, cp.Constant):
            values = leaf.value.data if sp.issparse(leaf.value) else leaf.value
            require_finite(np.asarray(np.real(values), dtype=float), f"a constant of {what}")
