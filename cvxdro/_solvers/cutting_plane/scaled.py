"""Keeping row generation's master in the scale of its solution, because a solver's tolerances are absolute.

The first rows give a first guess at the units. The master is built afresh when new rows or a solution refute it.

A *remote* row comes from a point far beyond the usual ones, and is `stretch` times larger than a typical row. It is
scaled down by that, and its multiplier expected to be small in proportion. The solver may then miss it by so many times
its tolerance, which would spoil the priced bound. So the row is tightened by a *margin*, and the gap includes the cost.
"""

from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import Rows
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import Units, measure_units
from cvxdro._tolerances import ROUNDING, ROW_ROUNDING

_RESCALE = 3e2  # the master is built afresh when the problem's scale turns out this far off,
_MOST_RESCALINGS = 10  # at most so often,
_LEAST_SCALE = 1e-4  # and never for less than this share of the first scale
_COARSENING = 100.0  # a scale at which the master fails is raised by this factor
_DISTORTED = 1e5  # idle rows may make an unknown's slopes seem this many times larger
_MARGIN = 2e-10  # twice the masters' feasibility tolerance, which with integers is ten times as large
_BINDING_SLACK = 1e-7  # a row with less, beside the loss's size, is taken to bind where there are no multipliers


class ScaledMaster:
    """A master, the `rows` it holds for each term, and the `units` it holds them in. It has `count` rows in all."""

    def __init__(
        self, layout: Layout, master: Master, first: list[Rows], known: list[Rows] | None, margins: bool
    ) -> None:
        self._layout = layout
        self._master = master
        self._has_margins = margins
        self._first_rows = first
        self.rows = first
        if known is not None:
            self.rows = [(rows + more).distinct() for rows, more in zip(first, known, strict=True)]
        self._largest_multiplier = [0.0] * len(first)  # of each term, in the last solution
        self._finest = 0.0  # the least scale that may work
        self._coarsest = 0.0  # the largest scale tried
        self._rescalings = 0
        no_mass = [np.zeros(len(rows)) for rows in self.rows]
        self._rebuild(measure_units(layout, self.rows, no_mass, np.zeros_like(layout.base.c)))
        self.first_scale = self.units.objective
        self._first_flow = self.units.flow

    def solve(self, clock: Clock, width: float | None = None) -> Step:
        """Solve it, within a box of `width` typical sizes if given.

        Where the value is tiny beside the loss at other points, as after a perfect fit, tolerances that suit the
        value can lie below the rounding of those points' rows. So on a failure, go back toward the rows' scale.
        """
        while True:
            try:
                step = self._master.solve(clock, None if width is None else width * self._typical_sizes())
                break
            except SolverError:
                if self.units.objective >= self._coarsest:
                    raise
                self._finest = min(_COARSENING * self.units.objective, self._coarsest)
                self._rebuild(replace(self.units, objective=self._finest))
        if step.u is not None:
            self._largest_multiplier = [np.abs(step.u[slot.multipliers]).max(initial=0) for slot in self._layout.slots]
        return step

    def add(self, batches: list[Rows]) -> None:
        """Add rows to each term. If they are far larger than the present scale, the master is built afresh."""
        pairs = list(zip(self.rows, batches, strict=True))
        mass_on_new = [np.append(np.zeros(len(old)), 1 / new.stretch) for old, new in pairs]
        self.rows = [old + new for old, new in pairs]
        units = measure_units(self._layout, self.rows, mass_on_new, np.zeros_like(self._layout.base.c))
        # The first rows can misjudge the scale badly, for instance where the loss is zero at every sample.
        # A scale that a solution has already shown to be too coarse is not tried again.
        if units.binding > _RESCALE * self._coarsest:
            self._rebuild(units)
        else:
            self._append(batches)

    def resolves(self, step: Step) -> bool:
        """Whether the master's tolerances are fine enough for its solution."""
        return self._units_for(step).objective > self.units.objective / _RESCALE and self._undistorted(step) is None

    def rescaled(self, step: Step) -> bool:
        """Build the master afresh if its solution is far from the scale its tolerances refer to, and say if so."""
        if self._rescalings >= _MOST_RESCALINGS:
            return False
        if (undistorted := self._undistorted(step)) is not None:
            self.rows, units = undistorted
            self._finest = 0.0
            self._coarsest = 0.0
        else:
            units = self._units_for(step)
            units = replace(units, objective=max(units.objective, self._finest))
            if 1 / _RESCALE < units.objective / self.units.objective < _RESCALE:
                return False
        self._rebuild(units)
        self._rescalings += 1
        return True

    def units_at(self, step: Step) -> Units:
        assert step.u is not None
        mass = [self.mass(step, k) for k in range(len(self.rows))]
        return measure_units(self._layout, self.rows, mass, step.u[: len(self._layout.base.c)])

    def mass(self, step: Step, k: int) -> Array:
        """The multipliers of term k's rows. With integers there are none, and each row that binds gets a one."""
        assert step.u is not None
        slot = self._layout.slots[k]
        rows = self.rows[k]
        if step.y is not None:
            mass = np.maximum(step.y[self._places[k]], 0)
            return np.where(mass * rows.stretch > ROUNDING * mass.sum(), mass, 0.0)
        slack = step.u[slot.levels][rows.sample] - rows.values(slot.decision(step.u), step.u[slot.multipliers])
        return np.where(slack <= _BINDING_SLACK * self.units.loss[k], 1.0, 0.0)

    def margin_cost(self, step: Step, weights: Array) -> float:
        """How much the margins have raised the objective. `weights` are the terms' multipliers."""
        cost = 0.0
        for k, (rows, margins) in enumerate(zip(self.rows, self._margins, strict=True)):
            mass = self.mass(step, k)
            if step.y is None:  # give each row that binds about the most that it can hold
                mass = mass * weights[k] / rows.stretch
            cost += float(mass @ margins)
        return cost

    def _typical_sizes(self) -> Array:
        """The size of each shared unknown, for a box. The others need none, and an epigraph a loose one."""
        sizes = self.units.objective / self.units.flow
        sizes[self._layout.shared :] = np.inf
        sizes[[slot.term.epigraph for slot in self._layout.slots]] *= 1e3
        return sizes

    def _undistorted(self, step: Step) -> tuple[list[Rows], Units] | None:
        """The first rows and those with mass, and their units, if steep idle rows have set the master's instead.

        The slopes that matter then lie below its tolerances, and it may call any point optimal.
        """
        assert step.u is not None
        rows, masses = [], []
        for k, first in enumerate(self._first_rows):
            mass = self.mass(step, k)
            rows.append(first + self.rows[k][mass > 0])
            masses.append(np.r_[np.zeros(len(first)), mass[mass > 0]])
        width = len(self._layout.base.c)
        units = measure_units(self._layout, rows, masses, step.u[:width])
        usual = np.maximum(units.flow, self._first_flow)  # at a perfect fit, the slopes with mass vanish
        is_distorted = (self.units.flow > _DISTORTED * usual)[:width].any()
        return (rows, units) if is_distorted else None

    def _units_for(self, step: Step) -> Units:
        """The units that a master should have to find this solution."""
        units = self.units_at(step)
        return replace(units, objective=max(units.binding, abs(step.objective), _LEAST_SCALE * self.first_scale))

    def _rebuild(self, units: Units) -> None:
        self.units = units
        self.count = len(self._layout.rhs)
        self._coarsest = max(self._coarsest, units.objective)
        self._places = [np.zeros(0, np.intp) for _ in self.rows]  # of each term's rows in the master
        self._margins = [np.zeros(0) for _ in self.rows]  # by which they were tightened
        self._master.start(units)
        self._append(self.rows)

    def _append(self, batches: list[Rows]) -> None:
        tolerance = 10 * _MARGIN if len(self._layout.base.discrete) else _MARGIN
        for k, (slot, rows) in enumerate(zip(self._layout.slots, batches, strict=True)):
            if not len(rows):
                continue
            typical_row = self.units.objective / self.units.multiplier[slot.rows.start]
            margins = np.zeros(len(rows))
            if self._has_margins:
                typical_error = max(tolerance * typical_row, ROW_ROUNDING * self._largest_multiplier[k])
                margins = typical_error * (rows.stretch - 1)
            self._master.add(self._layout.sparse_rows(slot, rows), -rows.constant - margins, typical_row * rows.stretch)
            self._margins[k] = np.r_[self._margins[k], margins]
            self._places[k] = np.r_[self._places[k], self.count : self.count + len(rows)]
            self.count += len(rows)
