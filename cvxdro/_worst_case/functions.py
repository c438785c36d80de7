"""The functions that users call to make a worst case."""

from typing import Any

import cvxpy as cp

from cvxdro._ambiguity.base import AmbiguitySet
from cvxdro._cvxpy import subexpressions
from cvxdro._inputs import as_number
from cvxdro._modeling.random_variable import Expectation, random_variables
from cvxdro._modeling.translate import require_finite_constants
from cvxdro._worst_case.atom import ConicWorstCaseExpectation, WorstCaseExpectation, dual_atoms
from cvxdro._worst_case.evaluation import WorstCase


def max_expectation(loss: cp.Expression, ambiguity: AmbiguitySet) -> WorstCaseExpectation:
    """``max over P in the set of E_P[loss]``, a convex atom.

    Parameters
    ----------
    loss
        A convex expression under the DCP rules, with the set's random variable counted as a constant.
        A vector or matrix loss has one worst case for each entry.
    ambiguity
        The set of distributions.

    Examples
    --------
    >>> import cvxdro as dro
    >>> demand = dro.RandomVariable(range(101))
    >>> known = dro.MomentSet(demand, [dro.E(demand) == 40, dro.E(cp.abs(demand - 40)) <= 12])
    >>> order = cp.Variable()
    >>> risk = max_expectation(order - 5 * cp.minimum(order, demand), known)
    >>> print(f"{cp.Problem(cp.Minimize(risk)).solve():.2f} {order.value:.2f}")
    -130.00 40.00
    """
    return _worst_case(loss, ambiguity, 1)


def min_expectation(gain: cp.Expression, ambiguity: AmbiguitySet) -> WorstCaseExpectation:
    """``min over P in the set of E_P[gain]``, a concave atom of a concave gain. See `max_expectation`."""
    return _worst_case(gain, ambiguity, -1)


def cvar_term(loss: cp.Expression, beta: float) -> cp.Expression:
    """``t + pos(loss - t) / (1 - beta)``, with a new variable t for each entry of the loss.

    Minimised over t, its expectation is the mean of the worst ``1 - beta`` of the outcomes, as in
    ``cp.cvar``. ``max_expectation(loss + cvar_term(loss, 0.8), P)`` is (5.19): one distribution serves
    both terms.
    """
    beta, loss = as_number(beta, "beta"), cp.Expression.cast_to_const(loss)
    if beta >= 1:
        raise ValueError(f"beta must lie in [0, 1), but is {beta}. For the worst 5% of outcomes, pass 0.95.")
    threshold = cp.Variable(loss.shape)
    return threshold + cp.pos(loss - threshold) / (1 - beta)


def max_cvar(loss: cp.Expression, ambiguity: AmbiguitySet, beta: float) -> WorstCaseExpectation:
    """The worst-case conditional value at risk: ``max_expectation(cvar_term(loss, beta), ambiguity)``.

    ``max_cvar(g, P, 1 - epsilon) <= 0`` makes ``g <= 0`` hold with probability at least ``1 - epsilon`` under
    every distribution in P. The atom contains the variable t of `cvar_term`. So its value is the worst-case
    CVaR after a solve that minimises it, and an upper bound on that in a constraint that does not bind.
    """
    _require_set(ambiguity)
    return max_expectation(cvar_term(loss, beta), ambiguity)


def _require_set(ambiguity: Any) -> None:
    if not isinstance(ambiguity, AmbiguitySet):
        raise TypeError(
            f"The second argument must be an ambiguity set, but is a {type(ambiguity).__name__}. "
            "Make one with MomentSet or WassersteinSet."
        )


def _worst_case(loss: Any, ambiguity: AmbiguitySet, sign: int) -> WorstCaseExpectation:
    _require_set(ambiguity)
    loss = cp.Expression.cast_to_const(loss)
    for other in random_variables(loss):
        if other is not ambiguity.xi:
            raise ValueError(
                f"The loss and the ambiguity set are on different random variables: {other!r} and "
                f"{ambiguity.xi!r}. Each call of RandomVariable makes a new one, even on the same support. Build both "
                "on one RandomVariable; stack several quantities in one vector."
            )
    if any(isinstance(node, Expectation) for node in subexpressions(loss)):
        raise ValueError(f"The loss {loss} contains E(...), which is for moment constraints only. Leave it out.")
    require_finite_constants(loss, "the loss")
    if not (loss.is_convex() if sign > 0 else loss.is_concave()):
        raise cp.DCPError(_curvature_message(loss, sign))
    case = WorstCase(loss, ambiguity, sign)
    return (ConicWorstCaseExpectation if dual_atoms(case) else WorstCaseExpectation)(case)


def _curvature_message(loss: cp.Expression, sign: int) -> str:
    wanted, opposite = ("convex", "concave")[::sign]
    ours, other = ("max", "min")[::sign]
    message = f"{ours}_expectation needs an expression that is {wanted} in the variables under the DCP rules"
    if loss.is_dcp():
        return f"{message}, but {loss} is {opposite}, not {wanted}. Negate it, or use {other}_expectation."
    culprit = loss
    while (inner := next((arg for arg in culprit.args if not arg.is_dcp()), None)) is not None:
        culprit = inner
    parts = ", ".join(f"{arg} is {arg.curvature.lower()} with {arg.sign.lower()} sign" for arg in culprit.args)
    return (
        f"{message}, and this subexpression is not {wanted} or {opposite}:\n    {culprit}\nOf its arguments, {parts}. "
        "Rewrite it with atoms of known curvature. A random factor on a convex term needs a nonnegative support."
    )
