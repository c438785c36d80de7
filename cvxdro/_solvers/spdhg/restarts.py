"""Restarted SPDHG on one restricted program.

Each restart preconditions afresh, runs the kernel, moves to the average of its iterates, and rebalances the primal
weight. If the dual residual dominates the error, a second run then removes it. Restarting at the average and the primal
weight are from PDLP: see Applegate, Diaz, Hinder, Lu, Lubin, O'Donoghue and Schudy (2021).

The proof of convergence covers one run with a fixed metric. The adaptive weights and restarts have none. The answer
does not rest on them, because the judge checks it.
"""

import copy

import numpy as np

from cvxdro._inputs import Array, Indices, Mask
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.certificates import farkas_multipliers, ray_through
from cvxdro._solvers.spdhg.precondition import Preconditioner
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.progress import Budget
from cvxdro._solvers.spdhg.residuals import Iterate, overrun
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._stall import Stall

_SPARSE_COST = 40  # a sparse entry, or starting on a row, takes the kernel as long as so many dense entries


class Restarts:
    """Holds what adapts from one restart to the next: the row weights' threshold, the primal weight and the length."""

    def __init__(self, settings: Settings, budget: Budget, warm: bool) -> None:
        self._settings = settings
        self._budget = budget
        self._random = np.random.default_rng(settings.seed)
        self._most_restarts = 1 if warm else tuning.MOST_RESTARTS
        self._least_epochs = tuning.EPOCHS_RANGE[0] * (tuning.WARM_PACE if warm else 1.0)
        self._epochs = self._least_epochs  # of the next run
        self._threshold = 0.0
        self._primal_weight = tuning.FIRST_PRIMAL_WEIGHT
        self._last_error = 0.0  # at the end of the last round, before pricing added rows
        self._stall = Stall()
        self._epochs_at_progress = 0
        self._stalled_epochs = 0

    def improve(self, iterate: Iterate, trust: float) -> Iterate:
        """Restart until the error has fallen by a set factor, or the point has reached the edge of its trust region.

        The factor is steeper once new rows hardly raise the error, since pricing then has little left to add.
        """
        program, origin = iterate.program, iterate.u
        rows_added_little = iterate.error <= tuning.QUIET_RISE * self._last_error
        target = (tuning.QUIET_PROGRESS if rows_added_little else tuning.ROUND_PROGRESS) * iterate.error
        for _ in range(self._most_restarts):
            error_before = iterate.error
            iterate = self._restart(iterate)
            step = iterate.u - origin
            if (excess := overrun(program, origin, step, trust)) > 1:
                return Iterate(program, origin + step / excess, iterate.y)
            self._adapt_length(error_before, iterate.error)
            if iterate.error <= target or self._budget.exhausted:
                break
        self._last_error = iterate.error
        return iterate

    def note(self, error: float) -> None:
        """Count a round that left this error on the whole problem."""
        if self._stall.note(error) == 0:
            self._epochs_at_progress = self._budget.epochs
        self._stalled_epochs = self._budget.epochs - self._epochs_at_progress

    def is_stalled(self, iterate: Iterate) -> bool:
        """Whether the rounds since the error last halved are many, or have cost more than a cone solver would."""
        program = iterate.program
        rounds = self._stall.rounds
        # With such a dual residual, the restricted program is not being solved at all.
        is_lost = rounds >= tuning.LOST_AFTER_ROUNDS and iterate.dual_error > program.units.objective
        affordable = tuning.STALLED_AFTER_EPOCHS + tuning.STALLED_AFTER_WORK / _epoch_work(program)
        is_costly = self._stalled_epochs > affordable
        return bool(is_lost or is_costly or rounds >= tuning.STALLED_AFTER_ROUNDS)

    def infeasibility(self, iterate: Iterate) -> Array | None:
        return farkas_multipliers(iterate, self._toward_ray)

    def ray(self, iterate: Iterate) -> Iterate | None:
        return ray_through(iterate)

    def _restart(self, iterate: Iterate) -> Iterate:
        program = iterate.program
        wanted = tuning.THRESHOLD_PER_ERROR * iterate.error / program.units.objective
        # Far from any solution the threshold must outgrow the multipliers, or each would inflate its own step.
        self._threshold = max(wanted, wanted**2, self._threshold / tuning.THRESHOLD_FALL, tuning.LEAST_THRESHOLD)
        threshold = self._threshold if program.fixed.width else 1.0  # very uneven weights need whitening
        scaling = Preconditioner(iterate, threshold, self._settings.block_rows)
        every_block = np.arange(len(scaling.sigma))
        s, y = self._run(scaling, iterate, iterate.slack, program.curvature, every_block, self._epochs)
        self._rebalance(scaling, s, y - iterate.y)
        iterate = Iterate(program, iterate.u + scaling.displacement(s), y)
        if iterate.dual_error > tuning.POLISH_ABOVE * iterate.error and not self._budget.exhausted:
            return min(iterate, self._polished(scaling, iterate), key=lambda candidate: candidate.error)
        return iterate

    def _polished(self, scaling: Preconditioner, iterate: Iterate) -> Iterate:
        """The same point, with multipliers from a run that seeks dual feasibility alone.

        Among nearly parallel rows, as from a smooth loss or a fine grid, the multipliers are only as accurate
        as the square root of the gap. With the slacks of the rows in use set to zero, nothing else moves them.
        """
        program = iterate.program
        in_use = (iterate.y != 0) | (program.lower < 0)
        # The slack is a smaller share of its typical size than the error is of the objective.
        is_near = iterate.slack * program.typical_y * program.units.objective < iterate.error * program.typical_product
        blocks = _blocks_with(scaling, in_use | is_near)
        if not len(blocks):
            return iterate
        rhs = np.where(in_use, 0, np.maximum(iterate.slack, 0))
        _, y = self._run(scaling, iterate, rhs, np.zeros(len(rhs)), blocks, min(self._epochs, tuning.POLISH_EPOCHS))
        return Iterate(program, iterate.u, y)

    def _toward_ray(self, iterate: Iterate) -> Iterate:
        """The multipliers, moved toward ``A'y = 0``. On an infeasible problem that makes them a certificate."""
        program = copy.copy(iterate.program)
        program.cost = np.zeros_like(program.cost)
        iterate = Iterate(program, iterate.u, np.where(program.curvature > 0, 0, iterate.y))
        in_use = (iterate.y != 0) | ((program.lower < 0) & (program.curvature == 0))
        zeros = np.zeros(len(program))
        while in_use.any() and not self._budget.exhausted:
            scaling = Preconditioner(iterate, threshold=1e-2, block_rows=1)
            _, y = self._run(scaling, iterate, zeros, zeros, _blocks_with(scaling, in_use), tuning.POLISH_EPOCHS)
            error_before = iterate.dual_error
            iterate = Iterate(program, iterate.u, y)
            dual_value = -(program.rhs @ y)
            is_accurate = iterate.dual_error <= 1e-3 * tuning.CERTAINTY * dual_value
            has_halved = iterate.dual_error < error_before / 2
            if dual_value <= 0 or is_accurate or not has_halved:
                break
        return iterate

    def _run(
        self, scaling: Preconditioner, iterate: Iterate, rhs: Array, curvature: Array, blocks: Indices, length: float
    ) -> tuple[Array, Array]:
        """The displacement and the multipliers, averaged over the second half of a run on the given blocks."""
        from cvxdro._solvers.spdhg.kernel import run_epochs

        program = iterate.program
        epochs = max(1, int(min(length, self._budget.epochs_left, tuning.KERNEL_WORK / _epoch_work(program))))
        draws = self._random.integers(len(blocks), size=(epochs, len(blocks)))
        if len(blocks) < len(scaling.sigma):
            draws = blocks.take(draws)
        sigma = scaling.sigma * self._primal_weight
        tau = 1 / (len(blocks) * self._primal_weight)
        s_mean = np.zeros(len(iterate.u))
        y_mean = np.zeros(len(iterate.y))
        run_epochs(
            *(scaling.dense, program.pointers, program.columns, scaling.entries),
            *(rhs, program.lower, curvature, scaling.starts, scaling.cone_ends),
            *(sigma, tau, draws, epochs // 2),
            *(scaling.gradient(iterate.reduced_cost), iterate.y.copy(), s_mean, y_mean),
        )
        self._budget.epochs += epochs
        return s_mean, y_mean

    def _adapt_length(self, error_before: float, error: float) -> None:
        if error > tuning.SLOW * error_before:
            self._epochs *= tuning.EPOCHS_CHANGE
        elif error < tuning.FAST * error_before:
            self._epochs *= 1 / tuning.EPOCHS_CHANGE
        self._epochs = _clamp(self._epochs, self._least_epochs, tuning.EPOCHS_RANGE[1])

    def _rebalance(self, scaling: Preconditioner, s: Array, y_change: Array) -> None:
        """Move the primal weight halfway to the ratio of the distances travelled, as PDLP does."""
        primal = np.linalg.norm(s)
        dual = np.sqrt(np.add.reduceat(y_change**2, scaling.starts[:-1]) @ (1 / scaling.sigma))
        if primal > 0 and dual > 0:
            limit = tuning.PRIMAL_WEIGHT_CHANGE
            change = _clamp(np.sqrt(dual / primal / self._primal_weight), 1 / limit, limit)
            self._primal_weight = _clamp(self._primal_weight * change, *tuning.PRIMAL_WEIGHT_RANGE)


def _blocks_with(scaling: Preconditioner, rows: Mask) -> Indices:
    """The blocks that hold any of these rows."""
    return np.flatnonzero(np.add.reduceat(rows, scaling.starts[:-1]))


def _epoch_work(program: Program) -> int:
    """The cost of an epoch, in dense entries."""
    return program.dense.size + _SPARSE_COST * (len(program.entries) + len(program))


def _clamp(value: float, least: float, most: float) -> float:
    return float(min(max(value, least), most))
