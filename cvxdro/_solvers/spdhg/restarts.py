"""Running the kernel on one restricted program, restarted at the average and preconditioned afresh each time."""

import copy

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.certificates import farkas_multipliers, ray_through
from cvxdro._solvers.spdhg.precondition import Scaling
from cvxdro._solvers.spdhg.program import Program
from cvxdro._solvers.spdhg.progress import Budget
from cvxdro._solvers.spdhg.residuals import Iterate, overrun
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._stall import Stall


class Restarts:
    """Holds what adapts from one restart to the next: the blur, the primal weight and the length."""

    def __init__(self, settings: Settings, budget: Budget, warm: bool) -> None:
        self._settings = settings
        self._budget = budget
        self._stall = Stall()
        self._epochs_at_progress = 0
        self._stalled_epochs = 0
        self._random = np.random.default_rng(settings.seed)
        self._blur = 0.0
        self._primal_weight = tuning.FIRST_PRIMAL_WEIGHT
        self._shortest = self._length = tuning.EPOCHS_RANGE[0] * (tuning.WARM_PACE if warm else 1.0)
        self._last_error = 0.0  # at the end of the last round, before pricing added rows
        self._most_restarts = 1 if warm else tuning.MOST_RESTARTS

    def improve(self, iterate: Iterate, trust: float) -> Iterate:
        """Restart until the error has fallen by a set factor, or the point has moved as far as it may."""
        program, origin = iterate.program, iterate.u
        quiet = iterate.error <= tuning.QUIET_RISE * self._last_error
        target = (tuning.QUIET_PROGRESS if quiet else tuning.ROUND_PROGRESS) * iterate.error
        for _ in range(self._most_restarts):
            before, iterate = iterate.error, self._restart(iterate)
            if (excess := overrun(program, origin, iterate.u - origin, trust)) > 1:
                return Iterate(program, origin + (iterate.u - origin) / excess, iterate.y)
            change = tuning.EPOCHS_CHANGE ** (
                int(iterate.error > tuning.SLOW * before) - int(iterate.error < tuning.FAST * before)
            )
            self._length = _clamp(self._length * change, self._shortest, tuning.EPOCHS_RANGE[1])
            if iterate.error <= target or self._budget.exhausted:
                break
        self._last_error = iterate.error
        return iterate

    def note(self, error: float) -> None:
        """Count a round that left this error on the whole problem."""
        if not self._stall.note(error):
            self._epochs_at_progress = self._budget.epochs
        self._stalled_epochs = self._budget.epochs - self._epochs_at_progress

    def is_stalled(self, iterate: Iterate) -> bool:
        """Whether the rounds since the error last halved are many, or have cost more than a cone solver would."""
        program, rounds = iterate.program, self._stall.rounds
        is_lost = rounds >= tuning.LOST_AFTER_ROUNDS and iterate.dual_error > program.units.objective
        affordable = tuning.STALLED_AFTER_EPOCHS + tuning.STALLED_AFTER_WORK / _epoch_work(program)
        is_dear = self._stalled_epochs > affordable
        return self._settings.may_stall and bool(is_lost or is_dear or rounds >= tuning.STALLED_AFTER_ROUNDS)

    def infeasibility(self, iterate: Iterate) -> Array | None:
        return farkas_multipliers(iterate, self._toward_ray)

    def ray(self, iterate: Iterate) -> Iterate | None:
        return ray_through(iterate)

    def _toward_ray(self, iterate: Iterate) -> Iterate:
        """The multipliers, moved toward ``A'y = 0``. On an infeasible problem that makes them a certificate."""
        program = copy.copy(iterate.program)
        program.cost = 0 * program.cost
        iterate = Iterate(program, iterate.u, np.where(program.curvature > 0, 0, iterate.y))
        in_use = (iterate.y != 0) | ((program.lower < 0) & (program.curvature == 0))
        while in_use.any() and not self._budget.exhausted:
            scaling, zero = Scaling(iterate, 1e-2, 1), np.zeros(len(program))
            blocks = np.flatnonzero(np.add.reduceat(in_use, scaling.starts[:-1]))
            y = self._iterate(scaling, iterate, zero, zero, blocks, tuning.POLISH_EPOCHS)[1]
            before, iterate = iterate.dual_error, Iterate(program, iterate.u, y)
            deficit = -(program.rhs @ y)
            if deficit <= 0 or not 1e-3 * tuning.CERTAINTY * deficit < iterate.dual_error < before / 2:
                break
        return iterate

    def _restart(self, iterate: Iterate) -> Iterate:
        program = iterate.program
        blur = tuning.BLUR_PER_ERROR * iterate.error / program.units.objective
        # Far from any solution the blur must outgrow the multipliers, or each would inflate its own step.
        self._blur = max(blur, blur**2, self._blur / tuning.BLUR_FALL, tuning.LEAST_BLUR)
        scaling = Scaling(iterate, self._blur if program.frame.width else 1.0, self._settings.block_rows)
        every_block = np.arange(len(scaling.sigma))
        s, y = self._iterate(scaling, iterate, iterate.slack, program.curvature, every_block, self._length)
        self._rebalance(scaling, s, y - iterate.y)
        iterate = Iterate(program, iterate.u + scaling.displacement(s), y)
        if iterate.dual_error > tuning.POLISH_ABOVE * iterate.error and not self._budget.exhausted:
            return min(iterate, self._polished(scaling, iterate), key=lambda candidate: candidate.error)
        return iterate

    def _polished(self, scaling: Scaling, iterate: Iterate) -> Iterate:
        """The same point, with multipliers from a run that seeks dual feasibility alone.

        Among nearly parallel rows, as from a smooth loss or a fine grid, the multipliers are only as accurate
        as the square root of the gap. With the slacks of the rows in use set to zero, nothing else moves them.
        """
        program = iterate.program
        in_use = (iterate.y != 0) | (program.lower < 0)
        near = iterate.slack * program.typical * program.units.objective < iterate.error * program.share
        blocks = np.flatnonzero(np.add.reduceat(in_use | near, scaling.starts[:-1]))
        if not len(blocks):
            return iterate
        rhs = np.where(in_use, 0, np.maximum(iterate.slack, 0))
        return Iterate(
            program,
            iterate.u,
            self._iterate(scaling, iterate, rhs, 0 * rhs, blocks, min(self._length, tuning.POLISH_EPOCHS))[1],
        )

    def _iterate(
        self, scaling: Scaling, iterate: Iterate, rhs: Array, curvature: Array, blocks: Indices, length: float
    ) -> tuple[Array, Array]:
        """The displacement and the multipliers, averaged over the second half of a run on the given blocks."""
        from cvxdro._solvers.spdhg.kernel import run_epochs

        program = iterate.program
        epochs = max(1, int(min(length, self._budget.epochs_left, tuning.KERNEL_WORK / _epoch_work(program))))
        draws = self._random.integers(len(blocks), size=(epochs, len(blocks)))
        if len(blocks) < len(scaling.sigma):
            draws = blocks.take(draws)
        sigma, tau = scaling.sigma * self._primal_weight, 1 / (len(blocks) * self._primal_weight)
        s, y = np.zeros(len(iterate.u)), np.zeros(len(iterate.y))
        run_epochs(
            *(scaling.dense, program.pointers, program.columns, scaling.entries),
            *(rhs, program.lower, curvature, scaling.starts, scaling.cone_ends),
            *(sigma, tau, draws, epochs // 2),
            *(scaling.gradient(iterate.reduced_cost), iterate.y.copy(), s, y),
        )
        self._budget.epochs += epochs
        return s, y

    def _rebalance(self, scaling: Scaling, s: Array, y_change: Array) -> None:
        """Move the primal weight halfway to the ratio of the distances travelled, as PDLP does."""
        primal, dual = (
            np.linalg.norm(s),
            np.sqrt(np.add.reduceat(y_change**2, scaling.starts[:-1]) @ (1 / scaling.sigma)),
        )
        if primal > 0 and dual > 0:
            limit = tuning.PRIMAL_WEIGHT_CHANGE
            change = _clamp(np.sqrt(dual / primal / self._primal_weight), 1 / limit, limit)
            self._primal_weight = _clamp(self._primal_weight * change, *tuning.PRIMAL_WEIGHT_RANGE)


def _epoch_work(program: Program) -> int:
    """The cost of an epoch, in dense entries."""
    return program.dense.size + 40 * (len(program.entries) + len(program))


def _clamp(value: float, least: float, most: float) -> float:
    return float(min(max(value, least), most))
