"""Keeping a master in the scale of its solution, because its tolerances are absolute."""

from dataclasses import replace

import numpy as np

from cvxdro._errors import SolverError
from cvxdro._inputs import Array
from cvxdro._problem import Rows
from cvxdro._runtime import Clock
from cvxdro._solvers.cutting_plane.master import Master, Step
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.units import Units, measure_units

_RESCALE = 3e2  # the master is built afresh when the problem's scale turns out this far off,
_MOST_RESCALINGS = 10  # at most so often,
_LEAST_SCALE = 1e-4  # and never for less than this share of the first scale
_RETREAT = 100.0  # a scale at which the master fails is raised by this factor
_DISTORTED = 1e5  # idle rows may make an unknown's slopes seem this many times larger
_MARGIN = 2e-10  # twice the masters' feasibility tolerance, which with integers is ten times as large
_ROUNDING = 1e-13  # of a row's value, relative to its terms


class ScaledMaster:
    """A master, the rows it holds for each term, and the units it holds them in."""

    def __init__(
        self, layout: Layout, master: Master, first: list[Rows], known: list[Rows] | None, margins: bool
    ) -> None:
        self._layout, self._master, self._tightens = layout, master, margins
        self.rows = self._first_rows = first
        if known is not None:
            self.rows = [(rows + more).distinct() for rows, more in zip(first, known, strict=True)]
        self._largest_multiplier = [0.0] * len(first)  # of each term, in the last solution
        self._finest, self._coarsest = 0.0, 0.0  # scales: the least that may work, and the largest tried
        self._load(measure_units(layout, self.rows, [0 * rows.constant for rows in self.rows], 0 * layout.base.c))
        self.first_scale, self._first_flow, self._rescalings = self.units.objective, self.units.flow, 0

    def solve(self, clock: Clock, reach: float | None = None) -> Step:
        """Solve it, within `reach` typical sizes if given.

        Where the value is tiny beside the loss at other points, as after a perfect fit, tolerances that suit the
        value can lie below the rounding of those points' rows. So on a failure, retreat toward the rows' scale.
        """
        while True:
            try:
                step = self._master.solve(clock, None if reach is None else reach * self._typical)
                break
            except SolverError:
                if self.units.objective >= self._coarsest:
                    raise
                self._finest = min(_RETREAT * self.units.objective, self._coarsest)
                self._load(replace(self.units, objective=self._finest))
        if step.u is not None:
            self._largest_multiplier = [np.abs(step.u[slot.multipliers]).max(initial=0) for slot in self._layout.slots]
        return step

    def add(self, batches: list[Rows]) -> None:
        marks = [
            np.append(np.zeros(len(held)), 1 / rows.stretch) for held, rows in zip(self.rows, batches, strict=True)
        ]
        self.rows = [held + rows for held, rows in zip(self.rows, batches, strict=True)]
        units = measure_units(self._layout, self.rows, marks, 0 * self._layout.base.c)
        # The first rows can misjudge the scale badly, for instance where the loss is zero at every sample.
        # A scale that a solution has already shown to be too coarse is not tried again.
        if units.binding > _RESCALE * self._coarsest:
            self._load(units)
        else:
            self._append(batches)

    def resolves(self, step: Step) -> bool:
        """Whether the master's tolerances are fine enough for its solution."""
        return self._units_for(step).objective > self.units.objective / _RESCALE and self._undistorted(step) is None

    def rescaled(self, step: Step) -> bool:
        """Build the master afresh if its solution is far from the scale its tolerances refer to."""
        if self._rescalings >= _MOST_RESCALINGS:
            return False
        if (fewer := self._undistorted(step)) is not None:
            (self.rows, units), self._finest, self._coarsest = fewer, 0.0, 0.0
        else:
            units = self._units_for(step)
            units = replace(units, objective=max(units.objective, self._finest))
            if 1 / _RESCALE < units.objective / self.units.objective < _RESCALE:
                return False
        self._load(units)
        self._rescalings += 1
        return True

    def units_at(self, step: Step) -> Units:
        assert step.u is not None
        mass = [self.mass(step, k) for k in range(len(self.rows))]
        return measure_units(self._layout, self.rows, mass, step.u[: len(self._layout.base.c)])

    def mass(self, step: Step, k: int) -> Array:
        """The rows' multipliers; with integers, a mark on the rows that bind."""
        assert step.u is not None
        slot, rows = self._layout.slots[k], self.rows[k]
        if step.y is not None:
            mass = np.maximum(step.y[self._places[k]], 0)
            return mass * (mass * rows.stretch > 1e-12 * mass.sum())
        slack = step.u[slot.levels][rows.sample] - rows.values(slot.decision(step.u), step.u[slot.multipliers])
        return 1.0 * (slack <= 1e-7 * self.units.loss[k])

    def margin_cost(self, step: Step, weights: Array) -> float:
        """How much the margins have raised the objective. `weights` are the terms' multipliers."""
        cost = 0.0
        for k, (rows, margins) in enumerate(zip(self.rows, self._margins, strict=True)):
            mass = self.mass(step, k)
            cost += float((mass * weights[k] / rows.stretch if step.y is None else mass) @ margins)
        return cost

    @property
    def _typical(self) -> Array:
        """The size of each shared unknown. The others need no box."""
        sizes = self.units.objective / self.units.flow
        sizes[self._layout.shared :] = np.inf
        sizes[[slot.term.epigraph for slot in self._layout.slots]] *= 1e3
        return sizes

    def _undistorted(self, step: Step) -> tuple[list[Rows], Units] | None:
        """The first rows and those with mass, and their units, if steep idle rows have set the master's instead.

        The slopes that matter then lie below its tolerances, and it may call any point optimal.
        """
        assert step.u is not None
        rows, masses, count = [], [], len(self._layout.base.c)
        for k, first in enumerate(self._first_rows):
            mass = self.mass(step, k)
            rows.append(first + self.rows[k][mass > 0])
            masses.append(np.r_[np.zeros(len(first)), mass[mass > 0]])
        units = measure_units(self._layout, rows, masses, step.u[:count])
        usual = np.maximum(units.flow, self._first_flow)  # at a perfect fit, the slopes with mass vanish
        return (rows, units) if (self.units.flow > _DISTORTED * usual)[:count].any() else None

    def _units_for(self, step: Step) -> Units:
        """The units that a master should have to find this solution."""
        units = self.units_at(step)
        return replace(units, objective=max(units.binding, abs(step.objective), _LEAST_SCALE * self.first_scale))

    def _load(self, units: Units) -> None:
        self.units, self.count = units, len(self._layout.rhs)
        self._coarsest = max(self._coarsest, units.objective)
        self._places = [np.zeros(0, np.intp) for _ in self.rows]  # of each term's rows in the master
        self._margins = [np.zeros(0) for _ in self.rows]  # by which they were tightened
        self._master.start(units)
        self._append(self.rows)

    def _append(self, batches: list[Rows]) -> None:
        for k, (slot, rows) in enumerate(zip(self._layout.slots, batches, strict=True)):
            if len(rows):
                unit = self.units.objective / self.units.multiplier[slot.rows.start]
                # The master may miss a row by a share of its size, which for a remote point would spoil the bound.
                margin = max(
                    _MARGIN * (10 if len(self._layout.base.discrete) else 1) * unit,
                    _ROUNDING * self._largest_multiplier[k],
                ) * (self._tightens * (rows.stretch - 1))
                self._master.add(self._layout.sparse_rows(slot, rows), -rows.constant - margin, unit * rows.stretch)
                self._margins[k] = np.r_[self._margins[k], margin]
                self._places[k] = np.r_[self._places[k], self.count : self.count + len(rows)]
                self.count += len(rows)
