"""What a point and its multipliers prove about a cone program. Each test is unchanged by a change of units."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxdro._conic.repair import FEASIBLE, repaired
from cvxdro._inputs import Array, Mask
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._problem.cones import Cones
from cvxdro._tolerances import TINY

_DECISIVE = 1e-9  # a certificate's objective must be this share of its terms, or it may be rounding
_SNAPS = 20


@dataclass(frozen=True)
class LowerBound:
    """`value` is minus infinity if no feasible multipliers were found."""

    value: float
    residual: float
    y: Array | None = None


def lower_bound(program: ConeProgram, x: Array, y: Array) -> LowerBound:
    """The dual objective at the feasible multipliers nearest to y."""
    A, P = program.A, program.P
    y = y if program.c.any() or P is not None else 0 * y  # with nothing to minimise, they are noise
    matter = (program.c != 0) | _significant((np.abs(y) @ abs(A)) * x)
    if P is not None:
        matter |= P.diagonal() * x != 0
    found = repaired(A, program.c, y, program.cones, matter, P=P, x=x)
    slope = np.zeros(len(x)) if P is None else P @ found.x
    if found.residual > FEASIBLE:
        return LowerBound(-np.inf, found.residual)
    doubt = np.abs(program.c + slope + found.y @ A) @ np.abs(x) + found.outside @ np.abs(program.b - A @ x)
    value = program.offset - program.b @ found.y - found.x @ slope / 2 - doubt
    return LowerBound(float(value), found.residual, found.y)


def optimality_error(program: ConeProgram, solution: ConeSolution) -> tuple[float, float]:
    """How far a solution's value may be from the optimum, to first order, and the size of the terms of that value.

    The error adds the duality gap, the primal violations times their multipliers, and the dual residuals times their
    unknowns. Neither number depends on the units of the rows or of the unknowns.
    """
    x, y = solution.x, solution.y
    if x is None or y is None or not solution.status.startswith("optimal"):
        return np.inf, 0.0
    gradient = program.c if program.P is None else program.c + program.P @ x
    gap = abs(gradient @ x + program.b @ y)
    primal_error = program.cones.violation(program.b - program.A @ x) @ np.abs(y)
    dual_error = np.abs(gradient + y @ program.A) @ np.abs(x)
    terms = np.maximum(np.abs(program.c), np.abs(gradient)) @ np.abs(x) + np.abs(program.b) @ np.abs(y)
    return float(gap + primal_error + dual_error), float(terms)


def primal_residual(program: ConeProgram, x: Array, magnitudes: Array, tol: float) -> tuple[float, float]:
    """The largest violation of a row, relative to its terms. `magnitudes` stands for ``abs(x)`` in those.

    A row such as ``x >= 0`` at ``x = -1e-12`` has no terms but noise. If it is noise, neither the other rows nor the
    objective mind x being zero; so that is tried. The second result is what that adds to the objective.
    """
    sizes = abs(program.A)
    cones = program.cones
    is_pinned = magnitudes > np.abs(x)
    terms = np.maximum(cones.norms(np.abs(program.b) + sizes @ magnitudes), TINY)
    best = (np.inf, 0.0)
    trial = x.copy()
    for _ in range(_SNAPS):
        relative = cones.violation(program.b - program.A @ trial) / terms
        if (residual := float(relative.max(initial=0))) < best[0]:
            best = (residual, max(program.objective(trial) - program.objective(x), 0.0))
        is_homogeneous = (cones.norms(relative) > tol) & (cones.norms(program.b) == 0)
        is_noise = (is_homogeneous @ sizes > 0) & (trial != 0) & ~is_pinned
        if not is_noise.any():
            break
        trial[is_noise] = 0
    return best


def farkas_multipliers(program: ConeProgram, y: Array) -> Array | None:
    """Multipliers near y with ``A'y = 0`` and ``b.y = -1``, which prove that the rows have no solution."""
    matter = (program.cones.norms(_significant(np.minimum(program.b * y, 0)).astype(float)) @ abs(program.A)) > 0
    found = repaired(program.A, 0 * program.c, y, program.cones, matter)
    deficit = -(program.b @ found.y)
    sizes = np.abs(program.b)
    holds = found.residual <= FEASIBLE and deficit > sizes @ (_DECISIVE * np.abs(found.y) + 10 * found.outside)
    return found.y / deficit if holds else None


def improving_ray(program: ConeProgram, direction: Array) -> Array | None:
    """A direction near this one along which every row keeps holding and the objective falls without end.

    ``A d + s = 0`` with s in the cones is a system like the multipliers', so the same repair serves.
    """
    size = len(direction)
    cones = program.cones
    rows = program.A if program.P is None else sp.vstack([program.A, program.P])
    slacks = sp.eye_array(len(program.b) - cones.zero, rows.shape[0], k=cones.zero)
    found = repaired(
        sp.vstack([rows.T, slacks], format="csr"),
        np.zeros(rows.shape[0]),
        np.append(direction, -(program.A @ direction)[cones.zero :]),
        Cones(size, cones.nonneg, cones.second_order, cones.others),
        abs(rows) @ _significant(np.minimum(program.c * direction, 0)) > 0,
        dual=False,
    )
    ray = found.y[:size]
    curved_ok = (found.outside <= 1e3 * FEASIBLE * np.abs(found.y).max(initial=0)).all()
    falls = -(program.c @ ray) > _DECISIVE * (np.abs(program.c) @ np.abs(ray))
    return ray if found.residual <= FEASIBLE and curved_ok and falls else None


def _significant(terms: Array) -> Mask:
    return np.abs(terms) > 1e-5 * np.abs(terms).max(initial=0)
