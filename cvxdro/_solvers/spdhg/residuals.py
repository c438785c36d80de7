"""Measuring how far a point is from optimal. What to do about it is the driver's business.

An `Iterate` has its error on the restricted program, which steers the restarts. `Measures` are on the whole problem,
and need the support to be priced.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import Array, group_maxima
from cvxdro._problem import Rows
from cvxdro._solvers.layout import Slot
from cvxdro._solvers.pricer import Pricing
from cvxdro._solvers.spdhg.program import Program

_PENALTY = 3.0  # times a row's typical multiplier: an exact penalty must exceed the true one


class Iterate:
    """A point of the restricted program, with its residuals there. `in_use` marks the rows that seem to bind.

    `error` adds up each kind of residual, converted to its likely effect on the objective.
    """

    def __init__(self, program: Program, u: Array, y: Array) -> None:
        self.program = program
        self.u = u
        self.y = y
        self.in_use = y > 0
        self.slack = program.slack(u)
        self.reduced_cost = program.reduced_cost(y)
        slack = self.slack + program.curvature * y  # a row of F is an equality between its value and its multiplier
        self.violation = violations(program, slack)
        products = y * slack
        complementarity = np.abs(products).sum()
        if program.fixed.cones.count:  # within a cone, only their sum need vanish
            conic = products[program.fixed.conic]
            complementarity += np.abs(program.fixed.cones.per_cone(conic)).sum() - np.abs(conic).sum()
        self.dual_error = np.abs(self.reduced_cost) @ (np.abs(u) + program.typical_u)
        self.error = complementarity + program.typical_y @ self.violation + self.dual_error


def overrun(program: Program, origin: Array, step: Array, trust: float) -> float:
    """How many times further a step moves the shared unknowns than their trust region allows."""
    allowed = trust * (np.abs(origin) + program.units.objective / program.units.flow)
    return float((np.abs(step) / allowed)[: program.fixed.layout.shared].max())


def violations(program: Program, slack: Array) -> Array:
    """How far each row's slack lies outside its cone. A second-order cone reports on its first row."""
    fixed = program.fixed
    result = np.where(program.lower == 0, np.maximum(-slack, 0), np.abs(slack))
    if fixed.cones.count:
        result[fixed.conic] = 0
        result[fixed.conic.start + fixed.cones.heads] = np.maximum(-fixed.cones.smallest(slack[fixed.conic]), 0)
    return result


@dataclass(frozen=True)
class Measures:
    """Errors on the whole problem. The gap and the residuals are relative."""

    upper_bound: float
    lower_bound: float
    gap: float
    primal_residual: float
    dual_residual: float
    merit: float  # the objective, plus a penalty for violated constraints

    @property
    def error(self) -> float:
        return max(self.gap, self.primal_residual, self.dual_residual)

    def summary(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if name != "merit"}


def measure(iterate: Iterate, pricings: Sequence[Pricing], first_scale: float) -> Measures:
    """The measures of an iterate, given what pricing found for each term there."""
    program = iterate.program
    u = iterate.u
    y = iterate.y
    layout = program.fixed.layout
    problem = layout.base
    count = len(problem.b)
    budgets = [slot.rows.start for slot in layout.slots]
    # By how much each worst case exceeds its epigraph variable. That raises the objective, or violates a constraint.
    excess = np.array(
        [pricing.bound - u[slot.term.epigraph] for slot, pricing in zip(layout.slots, pricings, strict=True)]
    )

    upper = problem.objective(u[: len(problem.c)]) + layout.direct @ excess
    lower = problem.offset - program.rhs @ y - program.curvature @ y**2 / 2
    # Neither point is quite feasible, so either bound can be off by about its residuals times the other point.
    uncertainty = np.abs(y[:count]) @ iterate.violation[:count]
    uncertainty += np.abs(y[budgets] - layout.direct) @ np.abs(excess)
    uncertainty += np.abs(iterate.reduced_cost) @ np.abs(u)
    return Measures(
        upper_bound=float(upper),
        lower_bound=float(lower),
        gap=program.units.relative_gap(abs(upper - lower) + uncertainty, upper, first_scale),
        primal_residual=_primal_residual(iterate, excess),
        dual_residual=_dual_residual(iterate),
        merit=_merit(iterate, pricings),
    )


def _primal_residual(iterate: Iterate, excess: Array) -> float:
    """The largest violation of a row of the base program or of a worst case in a constraint, beside its size."""
    layout = iterate.program.fixed.layout
    units = iterate.program.units
    count = len(layout.base.b)
    x = np.abs(iterate.u[: len(layout.base.c)])
    terms = np.maximum(layout.entry_sizes @ x, np.abs(layout.base.b))
    # A row such as x_j >= 0 has no terms when it binds. It is measured by the largest x, within what its units allow.
    typical = units.objective / units.multiplier[:count]
    least = np.clip(layout.row_norms * x.max(), 1e-3 * typical, typical)
    of_rows = (iterate.violation[:count] / np.maximum(terms, least)).max(initial=0)
    of_terms = (_term_violations(iterate.program, excess) / units.loss).max(initial=0)
    return float(max(of_rows, of_terms))


def _dual_residual(iterate: Iterate) -> float:
    """The largest reduced cost, beside the size of its terms."""
    program, y = iterate.program, iterate.y
    local_terms = program.column_sums(np.abs(program.entries * y[program.entry_rows]))
    terms = np.concatenate([np.abs(y) @ np.abs(program.dense), local_terms])
    return float((np.abs(iterate.reduced_cost) / np.maximum(terms / 2, 1e-2 * program.units.flow)).max())


def _merit(iterate: Iterate, pricings: Sequence[Pricing]) -> float:
    program, u = iterate.program, iterate.u
    layout = program.fixed.layout
    count = len(layout.base.b)
    terms = zip(layout.slots, program.rows, pricings, strict=True)
    excess = np.array(
        [_discounted_bound(slot, rows, pricing, u) - u[slot.term.epigraph] for slot, rows, pricing in terms]
    )
    weights = _PENALTY * program.typical_y
    penalty = weights[:count] @ iterate.violation[:count]
    penalty += weights[[slot.rows.start for slot in layout.slots]] @ _term_violations(program, excess)
    return float(layout.base.objective(u[: len(layout.base.c)]) + layout.direct @ excess + penalty)


def _term_violations(program: Program, excess: Array) -> Array:
    """The excess of the worst cases that do more than add to the objective."""
    return np.where(program.fixed.layout.direct > 0, 0, np.maximum(excess, 0))


def _discounted_bound(slot: Slot, working: Rows, pricing: Pricing, u: Array) -> float:
    """A term's bound, with the violation of a remote row divided by its `stretch`, since it can hold little mass.

    At full weight, the least error in the multipliers would look like a blow-up, and no round would be accepted.
    """
    if max(working.stretch.max(), pricing.new_rows.stretch.max(initial=1)) <= 1:
        return pricing.bound
    rows = working + pricing.new_rows
    levels = u[slot.levels]
    violation = rows.values(slot.decision(u), pricing.multipliers) - levels[rows.sample]
    rise = group_maxima(rows.sample, np.minimum(violation, violation / rows.stretch), np.full(len(levels), -np.inf))
    return slot.term.plans.bound(pricing.multipliers, levels + rise)
