"""The functions that users call to make a worst case."""

import cvxpy as cp

from cvxdro._cvxpy import with_args
from cvxdro._inputs import as_number
from cvxdro._sets.base import AmbiguitySet
from cvxdro._worst_case.atom import WorstCaseExpectation, atom_for
from cvxdro._worst_case.inner_problem import InnerProblem
from cvxdro._worst_case.tail import Tail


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
    return _tail(loss, beta).term


def max_cvar(loss: cp.Expression, ambiguity: AmbiguitySet, beta: float) -> WorstCaseExpectation:
    """The worst-case conditional value at risk: ``max_expectation(cvar_term(loss, beta), ambiguity)``.

    ``max_cvar(g, P, 1 - epsilon) <= 0`` makes ``g <= 0`` hold with probability at least ``1 - epsilon`` under
    every distribution in P. The atom contains the variable t of `cvar_term`, but its value is the least over all t.
    """
    _require_set(ambiguity)
    tail = _tail(loss, beta)
    return atom_for(InnerProblem(tail.term, ambiguity, 1, tail))


def _tail(loss: cp.Expression, beta: float) -> Tail:
    beta = as_number(beta, "beta")
    loss = _as_expression(loss)
    if beta >= 1:
        raise ValueError(f"beta must lie in [0, 1), but is {beta}. For the worst 5% of outcomes, pass 0.95.")
    threshold = cp.Variable(loss.shape)
    template = cp.pos(threshold)  # cp.pos checks its argument by recursion, which a deep loss would exhaust
    excess = with_args(template, [loss - threshold, *template.args[1:]])
    return Tail(threshold + excess / (1 - beta), threshold, beta)


def _require_set(ambiguity: object) -> None:
    if not isinstance(ambiguity, AmbiguitySet):
        raise TypeError(
            f"The second argument must be an ambiguity set, but is a {type(ambiguity).__name__}. "
            "Make one with MomentSet, WassersteinSet or DivergenceSet."
        )


def _as_expression(loss: object) -> cp.Expression:
    """The loss as a CVXPY expression, or an error that names the likely slip."""
    parts = loss if isinstance(loss, list | tuple) else [loss]
    if any(isinstance(part, cp.Constraint) for part in parts):
        raise TypeError(
            "A loss must be an expression, but got a constraint. To make it hold for every outcome, use for_all. "
            "To make g <= 0 hold with probability at least 1 - epsilon, constrain "
            "max_cvar(g, ambiguity, 1 - epsilon) <= 0, which is sufficient for that."
        )
    if isinstance(loss, cp.Minimize | cp.Maximize):
        raise TypeError("A loss must be an expression, but got an objective. Put the worst case inside the objective.")
    if parts is loss and any(isinstance(part, cp.Expression) for part in parts):
        raise TypeError("A loss must be one expression, but got a list of them. Join them with cp.hstack.")
    if loss is None or isinstance(loss, str | AmbiguitySet) or (callable(loss) and not isinstance(loss, cp.Expression)):
        raise TypeError(
            f"A loss must be a CVXPY expression, but got a {type(loss).__name__}. Build it from the RandomVariable; "
            "xi.apply turns a NumPy function into one."
        )
    return cp.Expression.cast_to_const(loss)


def _worst_case(loss: object, ambiguity: AmbiguitySet, sign: int) -> WorstCaseExpectation:
    _require_set(ambiguity)
    return atom_for(InnerProblem(_as_expression(loss), ambiguity, sign))
