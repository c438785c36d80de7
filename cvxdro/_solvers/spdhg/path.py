"""Restarting full sampling with a falling blur, so that it follows the central path to a solution or a certificate."""

import numpy as np

from cvxdro._inputs import Array
from cvxdro._solvers.spdhg import settings as tuning
from cvxdro._solvers.spdhg.balance import balance
from cvxdro._solvers.spdhg.conic import ConeProgram
from cvxdro._solvers.spdhg.embedding import Drift, Point, Run
from cvxdro._solvers.spdhg.metric import Metric
from cvxdro._solvers.spdhg.progress import Budget

Bookmark = tuple[Point, Drift]


class Path:
    """Takes and gives points in the program's own units. It is `stuck` once rounding allows no further progress."""

    warm: bool
    stuck: bool
    _runs: int
    _failures: int  # the runs in a row that ended outside the cones

    def __init__(self, program: ConeProgram, budget: Budget) -> None:
        self._sizes, self._budget = balance(program), budget
        self._program = self._sizes.applied_to(program)
        self.start_cold()

    @property
    def bookmark(self) -> Bookmark:
        return self._point, self._drift

    @property
    def has_solved(self) -> bool:
        """Whether tau has left kappa so far behind that the path can only end in a solution."""
        return self._point.blur < tuning.CERTAINTY**2 * self._point.tau**2

    def resume(self, bookmark: Bookmark) -> None:
        """Go on from where a path for the same program stopped."""
        self._point, self._drift = bookmark

    def start_cold(self) -> None:
        identity = self._program.cones.identity
        self._start(Point(np.zeros(len(self._program.c)), identity, identity, 1.0, 1.0), warm=False)

    def start_at(self, x: Array, y: Array, slack: Array, blur: float) -> None:
        """Start inside the cones, where each multiplier times its slack is `blur`."""
        sizes = self._sizes
        y, slack = y * sizes.slacks / sizes.objective, slack / sizes.slacks
        self._start(Point(x / sizes.unknowns, y, slack, 1.0, blur / sizes.objective), warm=True)

    def advance(self) -> tuple[Array, Array] | None:
        """Make one run. Returns its x and y, if it ended inside the cones."""
        sizes = self._sizes
        try:
            with np.errstate(all="ignore"):
                inside = self._run()
                x, y, tau = self._estimate
                found = (x / tau * sizes.unknowns, y / tau * sizes.objective / sizes.slacks) if inside else None
        except FloatingPointError:
            self.stuck = True
            return None
        self._runs, self._failures = self._runs + 1, 0 if inside else self._failures + 1
        self.stuck = (
            self._failures >= tuning.MOST_FAILED_RUNS
            or self._runs >= (tuning.MOST_WARM_RUNS if self.warm else tuning.MOST_RUNS)
            or self._point.blur < tuning.LAST_BLUR
        )
        return found

    def farkas_multipliers(self) -> Array | None:
        """y in the dual cones with ``A'y = 0`` and ``b.y = -1``, if the path has led to one."""
        program, y = self._program, self._estimate[1]
        near = np.abs(program.transposed_times(y)).sum() < -tuning.CERTAINTY * (program.b @ y)
        proof = program.exact_farkas_multipliers(y) if near else None
        return None if proof is None else proof / self._sizes.slacks / -(program.b @ proof)

    def ray(self) -> Array | None:
        """x with ``-Ax`` in the cones, ``Px = 0`` and ``c.x = -1``, if the path has led to one."""
        program, x = self._program, self._estimate[0]
        outside = program.cones.apply(lambda v: np.minimum(v, 0), -program.times(x))
        near = np.abs(outside).sum() + np.abs(program.P @ x).sum() < -tuning.CERTAINTY * (program.c @ x)
        ray = program.exact_ray(x) if near else None
        return None if ray is None else ray * self._sizes.unknowns / -(program.c @ ray * self._sizes.objective)

    def _start(self, point: Point, warm: bool) -> None:
        self._point, self._drift = point, Drift.through(self._program, point)
        self._metric, self._estimate = Metric(self._program, self._budget.clock), (point.x, point.y, point.tau)
        self._fall, self._runs, self._failures, self.warm, self.stuck = tuning.FIRST_FALL, 0, 0, warm, False

    def _run(self) -> bool:
        """Iterate toward a smaller blur, or after a failure toward the same one. Returns whether it came inside."""
        budget, blur = self._budget, self._point.blur * (1 if self._failures else self._fall)
        run, length = Run(self._program, self._metric, self._point, self._drift, blur), 0
        while True:
            run.primal_step()
            length, budget.epochs = length + 1, budget.epochs + 1
            if length == tuning.RUN_LENGTH or budget.exhausted or run.margin() > tuning.ENOUGH_MARGIN:
                break
            run.dual_step()
        if not run.settle() < tuning.UNSETTLED or not np.isfinite(margin := run.margin()):
            self._fall = tuning.FALL_RANGE[1]  # try again from the same point, with more care
            self._metric.stiffen()
            return False
        if not self._failures:
            power = tuning.FALL_CHANGE ** (int(length <= tuning.RUN_LENGTH / 2) - int(length == tuning.RUN_LENGTH))
            self._fall = float(np.clip(self._fall**power, *tuning.FALL_RANGE))
        self._point, self._estimate = run.centre(), run.estimate()
        return margin > 0
