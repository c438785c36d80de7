"""The DCP rules, applied one atom at a time and to signs that are true.

These are the rules of disciplined convex programming (Grant, Boyd and Ye, 2006).
CVXPY's sign of an atom holds on the atom's domain. A solver keeps variables there, but nothing does so for xi or a
parameter: ``xi**3`` is called nonnegative.
"""

from typing import Any

import cvxpy as cp

from cvxdro._cvxpy import AffAtom, Leaf, atom_name, exponent, hidden_operands
from cvxdro._expressions.atoms import is_linear
from cvxdro._expressions.graph import GraphAtom
from cvxdro._expressions.walk import abridged

# The atoms, beside the linear ones, whose sign rule holds for every argument at which they are finite.
_SIGN_HOLDS = {
    *("abs", "norm1", "norm_inf", "Pnorm", "normNuc", "sigma_max", "huber", "kl_div"),
    *("exp", "logistic", "log1p", "log_sum_exp", "xexp", "Prod", "ceil", "floor"),
    *("maximum", "minimum", "max", "min", "cummax", "sum_largest", "dotsort"),
}


class Summary(Leaf):
    """A leaf that stands for an expression, and answers what the DCP rules ask about it without walking it.

    `atom` is the expression with summaries for its arguments. `variables` and `parameters` list at most one.
    """

    def __init__(self, source: cp.Expression, atom: cp.Expression, signs: tuple[bool, bool]) -> None:
        super().__init__(source.shape)
        self.source = source
        self.atom = atom
        self.signs = signs  # whether it is nonnegative, and whether nonpositive
        self._constant = atom.is_constant()
        self._convex = atom.is_convex()
        self._concave = atom.is_concave()
        self._variables = atom.variables()[:1]
        self._parameters = atom.parameters()[:1]

    def is_constant(self) -> bool:
        return self._constant

    def is_convex(self) -> bool:
        return self._convex

    def is_concave(self) -> bool:
        return self._concave

    def is_nonneg(self) -> bool:
        return self.signs[0]

    def is_nonpos(self) -> bool:
        return self.signs[1]

    def is_psd(self) -> bool:
        return self.source.is_psd()

    def is_nsd(self) -> bool:
        return self.source.is_nsd()

    def is_symmetric(self) -> bool:
        return self.source.is_symmetric()

    def is_hermitian(self) -> bool:
        return self.source.is_hermitian()

    def variables(self) -> list[cp.Variable]:
        return self._variables

    def parameters(self) -> list[cp.Parameter]:
        return self._parameters

    @property
    def value(self) -> Any:
        return self.source.value

    @property
    def grad(self) -> dict[Any, Any]:
        raise NotImplementedError

    def name(self) -> str:
        return abridged(self.source)


def sign_holds(atom: cp.Expression, has_variables: bool) -> bool:
    """Whether the sign that CVXPY gives an atom is true, if those of its arguments are."""
    name = atom_name(atom)
    if is_linear(atom) or name in _SIGN_HOLDS or isinstance(atom, GraphAtom):
        return True
    if has_variables:
        return not isinstance(atom, AffAtom)  # such an atom inherits the sign rule of a sum
    if name == "Power":
        p = exponent(atom)
        may_be_odd = p is None or (p != 1 and p % 2 == 1)
        return atom.args[0].is_nonneg() or not may_be_odd
    return name in ("quad_over_lin", "cumprod") and atom.args[-1].is_nonneg()


def hides_a_parameter(atom: cp.Expression) -> bool:
    """Whether CVXPY wrongly calls the atom constant under the DPP rules, as it does ``xi**p``."""
    return atom.is_constant() and any(operand.parameters() for operand in hidden_operands(atom))


def curvature_message(loss: Summary, sign: int) -> str:
    """Why the loss is not convex (sign 1) or not concave (sign -1)."""
    wanted, opposite = ("convex", "concave") if sign > 0 else ("concave", "convex")
    ours, other = ("max", "min") if sign > 0 else ("min", "max")
    message = f"{ours}_expectation needs an expression that is {wanted} in the variables under the DCP rules"
    if loss.is_dcp():
        meaning = "a gain, to be maximised" if sign > 0 else "a loss, to be minimised"
        return (
            f"{message}, but {loss} is {opposite}, not {wanted}. "
            f"If it is {meaning}, its worst case is {other}_expectation."
        )
    culprit = loss  # the innermost part that breaks the rules
    while (inner := next((arg for arg in culprit.atom.args if not arg.is_dcp()), None)) is not None:
        culprit = inner
    parts = ", ".join(f"{arg} is {_kind(arg)} with {arg.sign.lower()} sign" for arg in culprit.atom.args[:10])
    return (
        f"{message}, and this subexpression is not {wanted} or {opposite}:\n    {culprit}\nOf its arguments, {parts}. "
        "Rewrite it with atoms of known curvature. A random factor on a convex term needs a nonnegative support."
    )


def _kind(part: Summary) -> str:
    if part.is_affine():
        return "constant" if part.is_constant() else "affine"
    return "convex" if part.is_convex() else "concave"
