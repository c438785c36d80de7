"""The SPDHG iteration of Chambolle, Ehrhardt, Richtarik and Schoenlieb (2018), for the saddle problem

    min over s, max over y:   z0 . s + (y - y0) . (A s) - rhs . y - curvature . y^2 / 2

where y stays above `lower`, or in a second-order cone. With z = z0 + A'(y - y0), one iteration is

    s    <- s - tau * zbar
    y_b  <- prox(y_b + sigma_b * (A_b s - rhs_b))          for the drawn block b
    z    <- z + delta,  zbar <- z + delta / p_b            with delta = A_b'(change in y_b)

Block b is drawn with probability p_b. The iteration converges if ``sigma_b * tau * |A_b|^2 < p_b`` for every block. An
*epoch* is as many draws as there are blocks.

Between changes to an entry of z, that entry of s moves in a straight line. So the kernel stores
``s = base - tau * t * z`` at step t, and an iteration costs only the nonzeros of its own block.
"""

import numpy as np

from cvxdro._inputs import Array, Indices
from cvxdro._runtime import kernel

_LANES = 16  # dense rows are padded to a multiple of this


@kernel
def run_epochs(
    dense: Array,
    pointers: Indices,
    columns: Indices,
    entries: Array,
    rhs: Array,
    lower: Array,
    curvature: Array,
    starts: Indices,
    cone_ends: Indices,
    sigma: Array,
    tau: float,
    draws: Indices,
    burn_in: int,
    z: Array,
    y: Array,
    s_mean: Array,
    y_mean: Array,
) -> None:
    """Start from s = 0, run one epoch for each row of `draws`, and average those after the first `burn_in`.

    The first columns of A are `dense`; the others are in CSR form.
    Block b has the rows from ``starts[b]`` to ``starts[b + 1]``. If a cone begins at row r, it ends before
    ``cone_ends[r]``, which is otherwise zero. `z` and `y` are updated in place, and the means start at zero.
    """
    width, blocks = dense.shape[1], draws.shape[1]  # p_b is one over `blocks`
    base, trial = np.zeros(len(z)), np.zeros(len(y))
    # Padded copies of the dense part, so that its loops vectorise with no remainder.
    padded = (width + _LANES - 1) // _LANES * _LANES
    rows, dense_base, dense_z = np.zeros((len(y), padded)), np.zeros(padded), np.zeros(padded)
    for k in range(width):
        dense_z[k] = z[k]
    for r in range(len(y)):
        for k in range(width):
            rows[r, k] = dense[r, k]
    # Numba does not test an unsigned index for being negative.
    drawn, firsts, lasts = draws.view(np.uintp), starts.view(np.uintp), starts[1:].view(np.uintp)
    places, begins, ends = (width + columns).view(np.uintp), pointers.view(np.uintp), pointers[1:].view(np.uintp)

    def stepped(r: int, step: float, time: float) -> float:
        """Row r's multiplier after its step, before any projection on a cone."""
        value = 0.0
        for k in range(padded):
            value += rows[r, k] * (dense_base[k] - time * dense_z[k])
        for e in range(begins[r], ends[r]):
            value += entries[e] * (base[places[e]] - time * z[places[e]])
        value = y[r] + step * (value - rhs[r])
        if curvature[r]:
            value /= 1.0 + step * curvature[r]
        return value if value > lower[r] else lower[r]

    def accept(r: int, value: float, time: float) -> None:
        """Set row r's multiplier, and update z and the base to match."""
        change = value - y[r]
        if change != 0:
            y[r] = value
            shift = change * (time - tau * blocks)  # keeps s where it is, then extrapolates by 1 / p_b
            for k in range(padded):
                dense_z[k] += change * rows[r, k]
                dense_base[k] += shift * rows[r, k]
            for e in range(begins[r], ends[r]):
                z[places[e]] += change * entries[e]
                base[places[e]] += shift * entries[e]

    for epoch in range(len(draws)):
        for draw in range(blocks):
            block, time = drawn[epoch, draw], tau * (draw + 1)
            first, last = firsts[block], lasts[block]
            if last - first == 1 and not cone_ends[first]:
                accept(first, stepped(first, sigma[block], time), time)
                continue
            for r in range(first, last):
                trial[r] = stepped(r, sigma[block], time)
            for r in range(first, last):
                if cone_ends[r]:
                    _project(trial[r : cone_ends[r]])
                accept(r, trial[r], time)
        for k in range(width):
            base[k], z[k] = dense_base[k], dense_z[k]
            dense_base[k] -= tau * blocks * z[k]
        for k in range(len(z)):
            base[k] -= tau * blocks * z[k]
        if epoch >= burn_in:
            share = 1.0 / (len(draws) - burn_in)
            for k in range(len(z)):
                s_mean[k] += share * (base[k] - tau * z[k])
            for r in range(len(y)):
                y_mean[r] += share * y[r]


@kernel
def _project(v: Array) -> None:
    """Project v onto the second-order cone, in place."""
    radius = 0.0
    for k in range(1, len(v)):
        radius += v[k] * v[k]
    radius = np.sqrt(radius)
    if radius > v[0]:
        v[0] = (v[0] + radius) / 2 if radius > -v[0] else 0.0
        for k in range(1, len(v)):
            v[k] *= v[0] / radius if v[0] > 0 else 0.0
