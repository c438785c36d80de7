"""Running the kernel on one restricted program, restarted and preconditioned afresh each time."""

import numpy as np

from cvxdro._solvers.runtime import Clock
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.precondition import Scaling, blocks, row_weights, steps
from cvxdro._solvers.spdhg.residuals import Iterate
from cvxdro._solvers.spdhg.settings import Settings


class Restarts:
    def __init__(self, settings: Settings, clock: Clock) -> None:
        self._settings, self._clock = settings, clock
        self._random = np.random.default_rng(settings.seed)
        self._length = float(tuning.EPOCHS)
        self.epochs = 0
        self.count = 0

    @property
    def exhausted(self) -> bool:
        return self.epochs >= self._settings.max_iters or self._clock.remaining <= 0

    def improve(self, iterate: Iterate, enough: float) -> Iterate:
        """Restart until the error has fallen by a set factor, or to `enough`."""
        target = max(tuning.TARGET * iterate.error, enough)
        for _ in range(tuning.RESTARTS):
            previous, iterate = iterate, self._run(iterate)
            if iterate.error > 0.7 * previous.error:
                self._length = min(self._length * tuning.GROW, 30 * tuning.EPOCHS)
            elif iterate.error < 0.3 * previous.error:
                self._length = max(self._length / tuning.GROW, tuning.EPOCHS)
            if iterate.error <= target or self.exhausted or iterate.error > 10 * previous.error:
                break
        return iterate

    def _run(self, iterate: Iterate) -> Iterate:
        from cvxdro._solvers.spdhg.kernel import run_epochs

        program = iterate.program
        sharpness = tuning.SHARP * iterate.error / program.units.objective
        sharpness = min(max(sharpness, tuning.SHARPEST), tuning.BLUNTEST) if program.frame.width else 1.0
        weights = row_weights(iterate, sharpness)
        scaling = Scaling(program, weights, sharpness)
        starts, cone_ends = blocks(program, self._settings.block_rows)
        sigma, tau = steps(program, scaling, starts, weights)
        work = scaling.dense.size + 30 * len(scaling.entries)
        epochs = max(1, min(int(self._length), self._settings.max_iters - self.epochs, int(4e8 / work)))
        draws = self._random.integers(len(sigma), size=(epochs, len(sigma)))
        if tuning.SHUFFLE:
            draws = self._random.permuted(np.tile(np.arange(len(sigma)), (epochs, 1)), axis=1)
        s, y = np.zeros(len(iterate.u)), np.zeros(len(iterate.y))
        run_epochs(
            *(scaling.dense, program.pointers, program.columns, scaling.entries),
            *(iterate.slack, program.lower, program.curvature, starts, cone_ends, sigma, tau),
            *(draws, int(tuning.BURN * epochs), scaling.gradient(iterate.reduced_cost), iterate.y.copy(), s, y),
        )
        self.epochs += epochs
        self.count += 1
        return Iterate(program, iterate.u + scaling.displacement(s), y)
