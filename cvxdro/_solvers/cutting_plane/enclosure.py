"""Getting a point from a master that its rows do not bound yet, by solving it within a box.

This is the usual artificial bound of a cutting-plane method. The box is around zero, and grows while solutions press on
it.
"""

from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Step
from cvxdro._solvers.cutting_plane.scaled import ScaledMaster

# The box's width, in typical sizes of the unknowns.
_FIRST_WIDTH = 10.0
_RAY_WIDTH = 1e7  # from here on, a solution that violates no row is taken for a ray
_LAST_WIDTH = 1e13
_WIDENING = 30.0


class Enclosure:
    """Solves a master, and again within the box if it is unbounded.

    A master that is barely bounded can defeat its solver, so one that fails is solved within the box too. That is only
    a way to find more rows. Where it finds none, the failure stands.
    """

    def __init__(self, master: ScaledMaster) -> None:
        self._master = master
        self._width = _FIRST_WIDTH
        self._failure: SolverError | None = None

    def solve(self, clock: Clock) -> Step:
        """The step is `boxed` if it needed the box, and then gives no lower bound."""
        try:
            step = self._master.solve(clock)
            self._failure = None
            if step.status != "unbounded":
                return step
        except SolverError as failure:
            self._failure = failure
        step = self._master.solve(clock, self._width)
        while step.status == "infeasible" and self._width < _LAST_WIDTH:
            self.widen()
            step = self._master.solve(clock, self._width)
        return replace(step, boxed=True, lower_bound=-np.inf)

    def follow(self, step: Step) -> None:
        """Give a point that presses against the box a little more room."""
        if step.boxed and self._width < _RAY_WIDTH:
            self._width *= 2

    def widen(self) -> bool:
        """Give it much more room, and say whether the box is now so wide that its solution may be a ray."""
        if self._failure is not None:
            raise self._failure
        self._width *= _WIDENING
        return self._width > _RAY_WIDTH
