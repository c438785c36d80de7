"""The best move of a sample within a box, for a linear gain and a charge on the distance."""

import numpy as np

from cvxdro._inputs import Array
from cvxdro._problem import Transport


def best_move(slopes: Array, down: Array, up: Array, price: float, transport: Transport) -> Array:
    """The move within [down, up] with the most ``slopes . move``, less the charge on its norm."""
    norm, order = transport.norm, transport.order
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
    stay = np.clip(0 * slopes, down, up)
    if norm == 1:  # the steepest axes take what they can in turn
        room = np.abs(np.clip(radius * np.sign(slopes), down, up) - stay)
        order = np.broadcast_to(np.argsort(-np.abs(slopes), axis=-1), room.shape)
        ranked, left = np.take_along_axis(room, order, -1), radius - np.abs(stay).sum(-1, keepdims=True)
        np.put_along_axis(room, order, np.clip(left - (ranked.cumsum(-1) - ranked), 0, ranked), -1)
        return stay + np.sign(slopes) * room
    direction = radius * slopes / np.linalg.norm(slopes, axis=-1, keepdims=True).clip(np.finfo(float).tiny)
    if (down <= -radius).all() and (up >= radius).all():
        return stay + direction
    t = np.full((*stay.shape[:-1], 1), 1e-12)
    for halvings in range(1, 52):  # the best move is ``clip(t * direction)``, so bisect on log t
        longer = t * 1e30 ** (0.5**halvings)
        move = np.minimum(np.maximum(longer * direction, down), up)
        t = np.where(np.einsum("ijk,ijk->ij", move, move)[..., None] <= radius**2, longer, t)
    return np.clip(t * direction, down, up)


def along_path(slopes: Array, down: Array, up: Array, price: float, norm: float, order: float) -> Array:
    """The move within [down, up] that maximises ``slopes . move - price * |move| ** order``.

    For each length the best move is ``clip(t * direction)``, and the objective is concave in the length.
    So bisect on log t, for the place where the gain per unit of length falls to the charge.
    """
    size = np.abs(slopes).max(-1, keepdims=True).clip(np.finfo(float).tiny)
    direction = slopes / size if norm == 2 else np.sign(slopes)
    stay = np.clip(0, down, up)
    free = np.abs(stay).max(-1, keepdims=True)  # a sample outside the box has to move this far anyway
    t = np.full((len(down), len(slopes), 1), max((up - down).max(), free.max()) * 1e-22 + np.finfo(float).tiny)
    for halvings in range(1, 34 if norm == 2 else 52):  # the 2-norm's objective is smooth, so flat at its peak
        wish = t * direction
        move = np.minimum(np.maximum(wish, down), up)
        if norm == 2:
            length = np.sqrt(np.einsum("ijk,ijk->ij", move, move))[..., None]
            rising = length * size > price * order * length ** (order - 1) * t
        else:
            gain = ((move == wish) * np.abs(slopes)).sum(-1, keepdims=True)
            rising = (t < free) | (gain > price * order * t ** (order - 1))
        factor = 1e36 ** (0.5**halvings)  # one axis may be far shorter than the longest, which may be open
        t *= np.where(rising, factor, 1 / factor)
    move = np.clip(t * direction, down, up)

    def worth(step: Array) -> Array:
        return (slopes * step).sum(-1) - price * np.linalg.norm(step, norm, axis=-1) ** order

    return np.where((worth(move) > worth(stay))[..., None], move, stay)


def toward_corner(slopes: Array, down: Array, up: Array, price: float) -> Array:
    """As `along_path`, in a few steps, for order 1, the 2-norm and samples inside the box.

    The best t solves ``|move| = price * t``. Given the axes that a wall blocks, that has a closed form. Starting with
    all of them blocked, each solution frees some, and is never below the true t.
    """
    size = np.abs(slopes).max(-1, keepdims=True).clip(np.finfo(float).tiny)
    pull, room = np.abs(slopes) / size, np.where(slopes > 0, up, -down) * (slopes != 0)
    blocked, t = np.ones(room.shape, bool), np.array(np.finfo(float).max)
    while True:
        with np.errstate(over="ignore"):
            spare = (price / size) ** 2 - (pull**2 * ~blocked).sum(-1, keepdims=True)
            t = np.minimum(t, np.sqrt((room**2 * blocked).sum(-1, keepdims=True) / spare.clip(np.finfo(float).tiny)))
        freed = blocked & (t * pull < room)
        if not freed.any():
            return np.sign(slopes) * np.minimum(t * pull, room)
        blocked &= ~freed
