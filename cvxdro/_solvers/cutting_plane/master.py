"""What row generation needs from the solver it wraps."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxdro._inputs import Array
from cvxdro._runtime import Clock
from cvxdro._solvers.units import Units


@dataclass(frozen=True)
class Step:
    """One solve of the master. `y` covers the layout's fixed rows, then the added ones; integers leave it None."""

    status: str
    u: Array | None = None
    y: Array | None = None
    objective: float = np.nan
    open_gap: float = 0.0  # how far its solver stopped short of proving `objective` optimal
    lower_bound: float = -np.inf  # what branch and bound had proven, if it stopped without a point
    rough: bool = False  # whether it was solved only well enough to find more rows
    boxed: bool = False  # whether it was solved within a box, so that `objective` is no bound


class Master(Protocol):
    relaxed: bool  # whether integer constraints are being left out for now
    algorithms: tuple[str, ...]  # those that it has run
    points_per_moment: int  # how many new points it wants in a round, for each moment

    def start(self, units: Units) -> None:
        """Forget all added rows, and scale the problem by these units."""

    def add(self, matrix: sp.csr_array, rhs: Array, size: Array) -> None:
        """Add ``matrix @ u <= rhs``. `size` is the scale of each row's terms."""

    def expect(self, error: float) -> None:
        """Learn how far off the rows still are. After a zero, the next step is not rough."""

    def enforce_integers(self) -> bool:
        """Stop leaving out the integer constraints, and say whether that changes anything."""

    def solve(self, clock: Clock, reach: Array | None) -> Step:
        """Solve, with ``|u| <= reach`` if that is given."""
