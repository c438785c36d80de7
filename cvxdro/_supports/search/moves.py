"""The best move of a sample within a box, for a linear gain and a charge on the distance.

It maximises ``a . move - price * |move| ** order`` over ``down <= move <= up``. By the optimality conditions, the best
move is ``clip(t * a)`` in the 2-norm and ``clip(t * sign(a))`` in the infinity norm, for one number t, which bisection
or a closed form gives. In the 1-norm the axes separate.

The slopes a have shape (pieces, d), the bounds (samples, 1, d), and the moves (samples, pieces, d).
"""

import numpy as np

from cvxdro._inputs import Array
from cvxdro._problem import Transport

_SMALLEST = np.finfo(float).tiny
_BISECTIONS = 51  # of log t, which leave t right to about 1e-14
_SMOOTH_BISECTIONS = 33  # enough in the 2-norm, whose objective is smooth, and so flat at its peak


def best_move(slopes: Array, down: Array, up: Array, price: float, transport: Transport) -> Array:
    """The move within [down, up] with the most ``slopes . move``, less the charge on its norm."""
    norm = transport.norm
    order = transport.order
    if order == np.inf:
        return within_radius(slopes, down, up, transport.limit - transport.detour, norm)
    if norm == 1 and order == 1:  # the axes separate
        return np.where(np.abs(slopes) > price, np.where(slopes > 0, up, down), np.clip(0, down, up))
    if norm == 2 and order == 1 and down.max() <= 0 <= up.min():
        return toward_corner(slopes, down, up, price)
    return along_path(slopes, down, up, price, norm, order)


def within_radius(slopes: Array, down: Array, up: Array, radius: float, norm: float) -> Array:
    """The move within [down, up] and the radius with the most ``slopes . move``."""
    if norm == np.inf:
        return np.clip(radius * np.sign(slopes), down, up)
    stay = np.clip(np.zeros(slopes.shape), down, up)  # not zero for a sample outside the box
    if norm == 1:  # the steepest axes take what they can in turn
        room = np.abs(np.clip(radius * np.sign(slopes), down, up) - stay)
        order = np.broadcast_to(np.argsort(-np.abs(slopes), axis=-1), room.shape)
        ranked = np.take_along_axis(room, order, -1)
        available = radius - np.abs(stay).sum(-1, keepdims=True)
        taken_before = ranked.cumsum(-1) - ranked
        np.put_along_axis(room, order, np.clip(available - taken_before, 0, ranked), -1)
        return stay + np.sign(slopes) * room
    direction = radius * slopes / np.linalg.norm(slopes, axis=-1, keepdims=True).clip(_SMALLEST)
    if (down <= -radius).all() and (up >= radius).all():
        return stay + direction
    t = np.full((*stay.shape[:-1], 1), 1e-12)
    for halvings in range(1, _BISECTIONS + 1):  # the longest such move within the radius, for t from 1e-12 to 1e18
        longer = t * 1e30 ** (0.5**halvings)
        move = np.minimum(np.maximum(longer * direction, down), up)
        t = np.where(np.einsum("ijk,ijk->ij", move, move)[..., None] <= radius**2, longer, t)
    return np.clip(t * direction, down, up)


def along_path(slopes: Array, down: Array, up: Array, price: float, norm: float, order: float) -> Array:
    """The move within [down, up] that maximises ``slopes . move - price * |move| ** order``.

    For each length the best move is ``clip(t * direction)``, and the objective is concave in the length.
    So bisect on log t, for the place where the gain per unit of length falls to the charge.
    """
    steepest = np.abs(slopes).max(-1, keepdims=True).clip(_SMALLEST)
    direction = slopes / steepest if norm == 2 else np.sign(slopes)
    stay = np.clip(0, down, up)
    forced = np.abs(stay).max(-1, keepdims=True)  # a sample outside the box has to move this far anyway
    # One axis may be far shorter than the longest, which may be open. So t ranges from 1e-58 to 1e14 times that.
    longest = max((up - down).max(), forced.max())
    t = np.full((len(down), len(slopes), 1), longest * 1e-22 + _SMALLEST)
    for halvings in range(1, 1 + (_SMOOTH_BISECTIONS if norm == 2 else _BISECTIONS)):
        unclipped = t * direction
        move = np.minimum(np.maximum(unclipped, down), up)
        if norm == 2:
            length = np.sqrt(np.einsum("ijk,ijk->ij", move, move))[..., None]
            rising = length * steepest > price * order * length ** (order - 1) * t
        else:
            gain = ((move == unclipped) * np.abs(slopes)).sum(-1, keepdims=True)
            rising = (t < forced) | (gain > price * order * t ** (order - 1))
        factor = 1e36 ** (0.5**halvings)
        t *= np.where(rising, factor, 1 / factor)
    move = np.clip(t * direction, down, up)

    def objective(step: Array) -> Array:
        return (slopes * step).sum(-1) - price * np.linalg.norm(step, norm, axis=-1) ** order

    return np.where((objective(move) > objective(stay))[..., None], move, stay)


def toward_corner(slopes: Array, down: Array, up: Array, price: float) -> Array:
    """As `along_path`, in a few steps, for order 1, the 2-norm and samples inside the box.

    The best t solves ``|move| = price * t``. Given the axes that a wall blocks, that has a closed form. Starting with
    all of them blocked, each solution frees some, and is never below the true t.
    """
    steepest = np.abs(slopes).max(-1, keepdims=True).clip(_SMALLEST)
    direction = np.abs(slopes) / steepest
    room = np.where(slopes > 0, up, -down) * (slopes != 0)
    blocked = np.ones(room.shape, bool)
    t = np.array(np.finfo(float).max)
    while True:
        with np.errstate(over="ignore"):
            spare = (price / steepest) ** 2 - (direction**2 * ~blocked).sum(-1, keepdims=True)
            t = np.minimum(t, np.sqrt((room**2 * blocked).sum(-1, keepdims=True) / spare.clip(_SMALLEST)))
        freed = blocked & (t * direction < room)
        if not freed.any():
            return np.sign(slopes) * np.minimum(t * direction, room)
        blocked &= ~freed
