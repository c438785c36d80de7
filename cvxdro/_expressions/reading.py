"""Reading a loss: its graph, and what CVXPY would otherwise find by recursion or get wrong."""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import dpp_scope, with_args
from cvxdro._expressions.dcp import Summary, curvature_message, hides_a_parameter
from cvxdro._expressions.evaluate import evaluate
from cvxdro._expressions.graph import (
    Affine,
    Input,
    Node,
    Nonlinear,
    Product,
    add,
    column_sums,
    constant,
    has_domain,
    in_order,
    is_constant,
    stack,
    take,
)
from cvxdro._expressions.random_variable import AppliedFunction, Expectation, RandomVariable
from cvxdro._expressions.ranges import Ranges
from cvxdro._expressions.recourse import Recourse, recourse, require_own_variables
from cvxdro._expressions.rules import Nonnegative
from cvxdro._expressions.translate import Evidence, Limit, Translated, Translator, warn_of_slow_atoms
from cvxdro._expressions.walk import abridged
from cvxdro._inputs import require_finite
from cvxdro._supports.box import space_of

_PROBES = 1000  # support points at which a sign that could not be proven is checked at once

Translator.second_stage = staticmethod(recourse)


class Reading:
    """A loss in xi that is convex (sign 1) or concave (sign -1). Anything else is refused.

    `root` is its graph, which holds copies of the constants. `limits` describe its domain.
    """

    def __init__(self, loss: cp.Expression, xi: RandomVariable, sign: int) -> None:
        self._xi = xi
        terms = Translator().terms(loss)
        _require_loss(terms, xi)
        if not _has_curvature(terms[-1], sign):
            terms = self._with_more_evidence(loss, sign)
        warn_of_slow_atoms(terms)
        self._terms = terms  # while we hold them, other losses can share them
        self._signs = terms[-1].signs
        self.limits: list[Limit] = [limit for term in terms for limit in term.limits]
        self.root = _with_cancelled_parts(terms)
        self.variables: list[cp.Variable] = [term.source for term in terms if isinstance(term.source, cp.Variable)]
        self.stages: list[Recourse] = [term.source for term in terms if isinstance(term.source, Recourse)]
        require_own_variables(self.stages, self.variables)
        parameters = [term.source for term in terms if isinstance(term.source, cp.Parameter)]
        parameters += [p for term in terms for operand in term.operands for p in operand.parameters()]
        self.parameters: list[cp.Parameter] = list({id(p): p for p in parameters}.values())
        self.is_dpp = not self.parameters or _is_dpp(terms, sign)
        self._sources = [term.source for term in terms]

    def __getstate__(self) -> dict[str, Any]:
        """The state, with every part listed children first.

        Pickle and deepcopy recurse, but not into what they have seen, so a deep loss then does not exhaust the stack.
        """
        nodes = [node for root in (self.root, *(limit.node for limit in self.limits)) for node in in_order(root)]
        return {"_sources": self._sources, "_nodes": nodes} | vars(self) | {"_terms": []}

    @cached_property
    def signs(self) -> tuple[bool, bool]:
        """Whether the loss is nonnegative on the whole support, and whether it is nonpositive."""
        return self._signs if any(self._signs) else Ranges(self._xi).signs(self.root)

    def _with_more_evidence(self, loss: cp.Expression, sign: int) -> list[Translated]:
        """The terms of a loss whose curvature rests on signs that the sign rules alone do not give."""
        proven = Translator(Evidence.RANGES, Ranges(self._xi)).terms(loss)
        if _has_curvature(proven[-1], sign):
            return proven
        claimed = Translator(Evidence.CLAIMS, Ranges(self._xi)).terms(loss)
        if not _has_curvature(claimed[-1], sign) or self._is_refuted(claimed[-1].node):
            raise cp.DCPError(curvature_message(proven[-1], sign))
        return claimed

    def _is_refuted(self, root: Node) -> bool:
        """Whether a term whose sign was only claimed has the other sign at some point of the support."""
        probes = space_of(self._xi.support).probes(_PROBES)
        checks = (node for node in in_order(root) if isinstance(node, Nonlinear) and isinstance(node.rule, Nonnegative))
        claimed = (check.children[0] for check in checks if not check.has_parameters)
        return any((evaluate(node, probes, {}) < 0).any() for node in claimed)


def _has_curvature(loss: Summary, sign: int) -> bool:
    return loss.is_convex() if sign > 0 else loss.is_concave()


def _require_loss(terms: list[Translated], xi: RandomVariable) -> None:
    """Refuse another random variable, an ``E``, and constants that are not finite."""
    for term in terms:
        source = term.source
        other = source.xi if isinstance(source, AppliedFunction) else source
        if isinstance(other, RandomVariable) and other is not xi:
            raise ValueError(
                f"The loss and the ambiguity set are on different random variables: {other!r} and "
                f"{xi!r}. Each call of RandomVariable makes a new one, even on the same support. Build both "
                "on one RandomVariable; stack several quantities in one vector."
            )
        if isinstance(source, Expectation):
            raise ValueError(
                f"The loss contains {abridged(source)}, but E is for moment constraints only. The worst case takes "
                "the expectation of the whole loss, so a summand that is linear in E(f) can be written with f."
            )
        if isinstance(term.node, Affine) and is_constant(term.node) and not np.isfinite(term.node.offset).all():
            what = f"the constant {term}" if source.args else "a constant"
            require_finite(term.constant(), f"{what} of the loss")


def _is_dpp(terms: list[Translated], sign: int) -> bool:
    """Whether the loss keeps its curvature under the DPP rules, so that CVXPY can compile it once."""
    summaries: dict[int, Summary] = {}
    with dpp_scope():
        for term in terms:
            args = [summaries[id(arg)] for arg in term.atom.args]
            atom = with_args(term.source, args) if args else term.source
            if args and hides_a_parameter(atom):
                return False
            summaries[id(term)] = Summary(term.source, atom, term.signs)
    return _has_curvature(summaries[id(terms[-1])], sign)


def _with_cancelled_parts(terms: list[Translated]) -> Node:
    """The graph, plus zero times what a solver must still see although the value does not depend on it.

    That is a variable or a domain whose coefficient is zero, and a check on each limit that no variable moves.
    """
    root = terms[-1].node
    present = set(in_order(root))
    nodes = dict.fromkeys(term.node for term in terms if term.node not in present)
    parts = [node for node in nodes if has_domain(node) or (isinstance(node, Input) and node.has_variables)]
    for term in terms:
        for limit in term.limits:
            margin = limit.margin
            always_holds = isinstance(margin, Affine) and is_constant(margin) and margin.offset.min() >= 0
            if not (margin.has_variables or always_holds):
                complaint = (
                    f"Whatever the variables are, {term} is outside its domain for some xi or for its constants "
                    "and parameters. The loss must be defined on the whole support."
                )
                parts.append(Nonlinear(Nonnegative(complaint), margin))
    if not parts:
        return root
    together = stack(parts)
    zero = Product(constant(0.0), column_sums(together, together.size))
    return add([root, take(zero, np.zeros(root.size, dtype=np.intp))])
