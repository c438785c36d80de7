"""Measuring how far a point is from optimal. What to do about it is the driver's business."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import Array, group_maxima
from cvxdro._problem import Rows
from cvxdro._solvers.layout import Slot
from cvxdro._solvers.pricer import Quote
from cvxdro._solvers.spdhg.program import Program


class Iterate:
    """A point of the restricted program, with its residuals there. `in_use` marks the rows that seem to bind."""

    def __init__(self, program: Program, u: Array, y: Array) -> None:
        self.program, self.u, self.y, self.in_use = program, u, y, y > 0
        self.slack, self.reduced_cost = program.slack(u), program.reduced_cost(y)
        self.violation = violations(program, slack := self.slack + program.curvature * y)
        products, conic = y * slack, program.frame.conic
        complementarity = np.abs(products).sum()
        if len(program.frame.cone_sizes):
            complementarity += np.abs(program.frame.per_cone(products[conic])).sum() - np.abs(products[conic]).sum()
        reach = np.abs(u) + program.reach
        # Each kind of residual, converted to its likely effect on the objective.
        self.dual_error = np.abs(self.reduced_cost) @ reach
        self.error = complementarity + program.typical @ self.violation + self.dual_error


def overrun(program: Program, origin: Array, step: Array, trust: float) -> float:
    """How many times further a step moves the shared unknowns than one round may."""
    allowed = trust * (np.abs(origin) + program.units.objective / program.units.flow)
    return float((np.abs(step) / allowed)[: program.frame.layout.shared].max())


def violations(program: Program, slack: Array) -> Array:
    """How far each row's slack lies outside its cone. A curved cone reports on its first row."""
    frame = program.frame
    result = np.where(program.lower == 0, np.maximum(-slack, 0), np.abs(slack))
    if len(frame.cone_sizes):
        result[frame.conic] = 0
        result[frame.conic.start + frame.cones.heads] = np.maximum(-frame.cones.smallest(slack[frame.conic]), 0)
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


def measure(iterate: Iterate, quotes: Sequence[Quote], first_scale: float) -> Measures:
    program, u = iterate.program, iterate.u
    frame, units = program.frame, program.units
    layout, problem = frame.layout, frame.layout.base
    x, count = u[: len(problem.c)], len(problem.b)
    y, reduced_cost = iterate.y, np.abs(iterate.reduced_cost)
    budgets = [slot.rows.start for slot in layout.slots]
    excess = np.array([quote.bound - x[slot.term.epigraph] for slot, quote in zip(layout.slots, quotes, strict=True)])
    violation, overrun = iterate.violation[:count], np.where(layout.direct > 0, 0, np.maximum(excess, 0))

    upper = problem.objective(x) + layout.direct @ excess
    lower = problem.offset - program.rhs @ y - program.curvature @ y**2 / 2
    # Neither point is quite feasible, so either bound can be off by about its residuals times the other point.
    doubt = (
        np.abs(y[:count]) @ violation + np.abs(y[budgets] - layout.direct) @ np.abs(excess) + reduced_cost @ np.abs(u)
    )
    gap = units.relative_gap(abs(upper - lower) + doubt, upper, first_scale)

    gross, utmost = layout.host_sizes @ np.abs(x), layout.host_norms * np.abs(x).max()
    natural = units.objective / units.multiplier[:count]
    row_size = np.maximum(np.maximum(gross, np.abs(problem.b)), np.clip(utmost, 1e-3 * natural, natural))
    primal = max((violation / row_size).max(initial=0), (overrun / units.loss).max(initial=0))

    local_flows = program.column_sums(np.abs(program.entries * y[program.entry_rows]))
    flows = np.concatenate([np.abs(y) @ np.abs(program.dense), local_flows])
    dual = (reduced_cost / np.maximum(flows / 2, 1e-2 * units.flow)).max()

    weight = 3 * program.typical
    felt = np.array([_felt_excess(*each, u) for each in zip(layout.slots, program.rows, quotes, strict=True)])
    penalty = weight[:count] @ violation + weight[budgets] @ np.where(layout.direct > 0, 0, np.maximum(felt, 0))
    merit = problem.objective(x) + layout.direct @ felt + penalty
    return Measures(*map(float, (upper, lower, gap, primal, dual, merit)))


def _felt_excess(slot: Slot, held: Rows, quote: Quote, u: Array) -> float:
    """A term's bound less its epigraph variable, with a remote row's violation weighed by the mass it can hold.

    At full weight, the least error in the multipliers would look like a blow-up, and no round would be accepted.
    """
    bound = quote.bound
    if max(held.stretch.max(), quote.fresh.stretch.max(initial=1)) > 1:
        rows, levels = held + quote.fresh, u[slot.levels]
        over = rows.values(slot.decision(u), quote.multipliers) - levels[rows.sample]
        rise = group_maxima(rows.sample, np.minimum(over, over / rows.stretch), np.full(len(levels), -np.inf))
        bound = slot.term.plans.bound(quote.multipliers, levels + rise)
    return bound - u[slot.term.epigraph]
