"""A worst case at given values of the variables, computed once and reused."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._ambiguity.base import AmbiguitySet
from cvxdro._errors import warn
from cvxdro._inputs import Array, as_floats, group_sums
from cvxdro._modeling.evaluate import parameter_value
from cvxdro._modeling.graph import scale
from cvxdro._modeling.loss import GraphLoss, entry_losses
from cvxdro._modeling.reading import Reading
from cvxdro._solvers import inner
from cvxdro._solvers.blas import serial_blas
from cvxdro._solvers.pricing.box import why_inexact
from cvxdro._solvers.problem import Ambiguity, Region, Rows, TermState
from cvxdro._solvers.runtime import Clock
from cvxdro._worst_case.distribution import normalised, polished

# A first-order solver leaves less than 1e-7 of a sample's weight on rows that have none. But with hundreds of such
# rows, dropping them all can cost more than the tolerance.
_NOISE_LEVELS = (1e-7, 1e-9)


@dataclass(frozen=True)
class Answer:
    """What is known about one entry. `accuracy` is None while `state.bound` is only an upper bound."""

    state: TermState
    accuracy: float | None


class WorstCase:
    """``max over the set of E[sign * loss]``, entry by entry. Every copy of an atom shares one of these."""

    def __init__(self, loss: cp.Expression, ambiguity: AmbiguitySet, sign: int) -> None:
        self.reading = reading = Reading(loss, ambiguity.xi, sign)  # first, so that a deep loss can be pickled
        self.loss, self.ambiguity, self.sign = loss, ambiguity, sign
        self.root = reading.root if sign > 0 else scale(reading.root, -1)
        self.variables = reading.variables
        self.parameters = list({id(p): p for p in reading.parameters + ambiguity._parameters()}.values())
        self.memo: tuple[bytes, dict[int, Answer]] = b"", {}

    @cached_property
    def losses(self) -> list[GraphLoss]:
        return entry_losses(self.root, self.variables, self.ambiguity.xi.size)

    def decision(self, values: list[Any] | None = None) -> Array | None:
        """The variables' values in one vector, or None if one has no value."""
        values = [variable.value for variable in self.variables] if values is None else values[: len(self.variables)]
        if any(value is None for value in values):
            return None
        return np.concatenate([np.zeros(0), *(as_floats(value, "A variable's value").ravel() for value in values)])

    def value(self, entry: int, x: Array) -> float:
        answer = self._answers(x).get(entry)
        if answer is None or answer.accuracy is None:
            if not self._in_domain(entry, x):
                return np.nan
            answer = self.solve(entry, x, Clock())
        return answer.state.bound

    @serial_blas()
    def plan(self, entry: int, x: Array) -> tuple[Rows, Array]:
        """Moves and their masses: the solver's if they can be made exact, since x is optimal against those."""
        if np.isnan(self.value(entry, x)):
            raise ValueError(f"The loss {self.loss} is not defined on the whole support at the variables' values.")
        ambiguity, answer = self.ambiguity._resolve(), self._answers(x)[entry]
        if answer.accuracy:
            for rows, rough in _plans(ambiguity, answer.state):
                mass = polished(ambiguity, rows, rough)
                if mass is not None and self._attains(entry, x, rows, mass, answer):
                    return rows, mass
            answer = self.solve(entry, x, Clock())
        plan = normalised(ambiguity, answer.state.rows, _with_light_samples(ambiguity, answer.state), 1e-11)
        assert plan is not None
        return plan

    def multipliers(self, entry: int, x: Array) -> Array:
        self.value(entry, x)
        return self._answers(x)[entry].state.multipliers

    def remember(self, entry: int, x: Array, ambiguity: Ambiguity, state: TermState, tol: float | None) -> bool:
        """Keep a solver's result, and say whether its plan shows its bound to be the value, within `tol`.

        That fails for a term that does not bind, such as one in a slack constraint.
        """
        answer = Answer(state, tol)
        settled = tol is not None and any(self._attains(entry, x, *plan, answer) for plan in _plans(ambiguity, state))
        self._answers(x)[entry] = answer if settled else replace(answer, accuracy=None)
        return settled

    def solve(self, entry: int, x: Array, clock: Clock) -> Answer:
        ambiguity, loss, answers = self.ambiguity._resolve(clock), self.losses[entry], self._answers(x)
        reason = self.why_inexact(entry, ambiguity)
        hint = None
        if entry in answers:
            rows = answers[entry].state.rows
            hint = rows.sample, rows.points
        state = inner.worst_case(loss, x, ambiguity, reason is None, hint, clock)
        if reason is not None and hint is None:
            warn(f"This worst case is a lower bound: the box is searched by a heuristic, because {reason}.")
        answers[entry] = Answer(state, 0.0)
        return answers[entry]

    def forget(self) -> None:
        self.memo = b"", {}

    def why_inexact(self, entry: int, ambiguity: Ambiguity) -> str | None:
        support = ambiguity.support
        return why_inexact(self.losses[entry], ambiguity, support) if isinstance(support, Region) else None

    def _answers(self, x: Array) -> dict[int, Answer]:
        key = b"".join([x.tobytes(), *(parameter_value(parameter).tobytes() for parameter in self.parameters)])
        memo = self.memo
        if memo[0] != key:
            self.memo = memo = key, {}
        return memo[1]

    def _attains(self, entry: int, x: Array, rows: Rows, mass: Array, answer: Answer) -> bool:
        assert answer.accuracy is not None
        values, bound = self.losses[entry].at(x)(rows.points), answer.state.bound
        return bool(
            abs(bound - mass @ values) <= 2 * answer.accuracy * max(abs(bound), float(mass @ np.abs(values)) / 10)
        )

    def _in_domain(self, entry: int, x: Array) -> bool:
        loss = self.losses[entry]
        if not np.isfinite(x).all():
            return False
        return not loss.has_domain or all(loss.in_domain(x, points) for points in self.ambiguity._resolve().chunks())


def _plans(ambiguity: Ambiguity, state: TermState) -> Iterator[tuple[Rows, Array]]:
    """A solver's plan without its noise, the sparsest first."""
    return filter(None, (normalised(ambiguity, state.rows, state.mass, noise) for noise in _NOISE_LEVELS))


def _with_light_samples(ambiguity: Ambiguity, state: TermState) -> Array:
    """The masses, where a sample too light for the LP to see gets the cheapest of its moves."""
    mass, rows = state.mass.copy(), state.rows
    for i in np.flatnonzero(group_sums(rows.sample, mass, len(ambiguity.weights)) == 0):
        own = np.flatnonzero(rows.sample == i)
        mass[own[rows.coefficients[own, -1].argmax()]] = ambiguity.weights[i]
    return mass
