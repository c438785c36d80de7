"""The families of worst cases. Each is a function of a random generator and the number n of decisions.

All that they draw is exact by the table in docs/choosing.md, or by the fine print of docs/supports.md.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from tests.edges import losses
from tests.edges.losses import Loss, draw_forms
from tests.edges.sets import DUAL_NORM, Block, Divergence, Mean, Points, Unrestricted, Wasserstein, upper_tail
from tests.generated import pick

ANY = (-np.inf, np.inf)
NOWHERE = (np.inf, -np.inf)
ORDERS = (1, 1, 2, 2, 3, np.inf)


@dataclass(frozen=True)
class Risk:
    """A worst case in unit scale."""

    loss: Loss
    support: Points | Block
    ambiguity: Unrestricted | Mean | Wasserstein | Divergence
    worst: Callable  # its value at a decision in the domain
    attained: bool = True
    domain: tuple[float, float] = ANY  # it is infinite unless the first decision lies here
    beta: float | None = None  # it is the loss's CVaR at this level
    has_level: bool = False  # the last decision is subtracted inside an exponential loss
    huge: float | None = None  # a bound on the user's variables that never binds

    def __str__(self):
        measure = f"CVaR {self.beta} of " if self.beta else ""
        domain = "" if self.domain == ANY else f", finite on [{self.domain[0]:.3g}, {self.domain[1]:.3g}]"
        return f"{measure}{self.loss.name}, d {self.loss.forms.shape[1] - 1}, {self.support}, {self.ambiguity}{domain}"


# Parts that the families share.


def draw_samples(rng, d, most=6):
    count = rng.integers(1, most + 1)
    weights = pick(rng, np.ones(count), rng.integers(1, 5, count))
    return rng.normal(size=(count, d)).clip(-2.5, 2.5) * rng.uniform(0.9, 1, (count, d)), weights / weights.sum()


def draw_ball(rng, samples, weights, orders=ORDERS, norms=(1, 2, np.inf)):
    radius = pick(rng, 0.003, 0.03, 0.1, 0.1, 0.3, 0.3, 1.1)
    return Wasserstein(samples, weights, radius, pick(rng, *norms), pick(rng, *orders))


def on_points(loss, support, ambiguity, points):
    """A worst case that lives on these points of the support."""
    worst = ambiguity.on_points(points)
    return Risk(loss, support, ambiguity, lambda z: worst(loss.values(points, z)))


def on_a_finite_support(rng, loss, samples, weights, others=None):
    """Any loss, with any set."""
    if others is None:
        others = rng.uniform(-2.5, 2.5, (rng.integers(0, 8), samples.shape[1]))
    points = rng.permutation(np.vstack([samples, others]))
    ball = draw_ball(rng, samples, weights)
    divergence = Divergence(samples, weights, pick(rng, 0.01, 0.1, 0.5), pick(rng, "kl", "chi2", "tv"))
    ambiguity = pick(rng, ball, ball, ball, replace(ball, radius=0.0), divergence, divergence, Unrestricted())
    return on_points(loss, Points(points), ambiguity, points)


def on_a_box(rng, loss, samples, weights, room=None):
    """A convex loss in a ball of order 1 in the 1-norm. Each coordinate stays, or goes to a side."""
    if room is None:
        room = rng.choice([0.1, 0.5, 1.0], (2, samples.shape[1]))
    box = Block(samples.min(0) - room[0], samples.max(0) + room[1])
    corners = [itertools.product(*zip(box.lower, sample, box.upper, strict=True)) for sample in samples]
    points = np.unique(list(itertools.chain(*corners)), axis=0)
    return on_points(loss, box, draw_ball(rng, samples, weights, orders=[1], norms=[1]), points)


def pieces_without_walls(rng, forms, support, ball, steepness=None):
    """Pieces, or the CVaR of one, where the support stops no move along the directions that `steepness` measures."""
    loss = losses.pieces(forms)
    beta = pick(rng, None, None, 0.5, 0.9) if len(forms) == 1 else None

    def worst(z):
        slopes, _ = loss.coefficients(z)
        terms = loss.terms(ball.samples, z)
        gains = steepness(slopes) if steepness else np.linalg.norm(slopes, DUAL_NORM[ball.norm], axis=1)
        if beta is None:
            return ball.without_walls(terms, gains)
        tail = 1 - beta
        return upper_tail(terms[:, 0], ball.weights, tail) / tail + ball.radius * gains[0] / tail ** (1 / ball.order)

    return Risk(loss, support, ball, worst, attained=ball.order > 1 or len(forms) == 1, beta=beta)


def square_without_walls(rng, forms, samples, weights):
    """The root mean square grows by the radius times the slope (Blanchet, Kang and Murthy, 2019)."""
    loss = losses.square(forms)
    ball = draw_ball(rng, samples, weights, orders=[2], norms=[2])

    def worst(z):
        slopes, _ = loss.coefficients(z)
        return (np.sqrt(weights @ loss.values(samples, z)) + ball.radius * np.linalg.norm(slopes)) ** 2

    return Risk(loss, Block.everywhere(samples.shape[1]), ball, worst)


def around_samples(rng, n, samples, weights, others=None, room=None):
    """An ordinary loss, on any kind of support."""
    d = samples.shape[1]
    forms = draw_forms(rng, rng.integers(1, 4), d, n)
    kind = pick(rng, "open", "open", "open", "square", "finite", "finite", "box")
    if kind == "open":
        return pieces_without_walls(rng, forms, Block.everywhere(d), draw_ball(rng, samples, weights))
    if kind == "square":
        return square_without_walls(rng, forms[:1], samples, weights)
    if kind == "box":
        return on_a_box(rng, losses.pieces(forms), samples, weights, room)
    loss = pick(rng, losses.pieces(forms), losses.pieces(forms), losses.square(forms[:1]))
    return on_a_finite_support(rng, loss, samples, weights, others)


def with_a_stage(rng, n, kind, huge=None):
    """A second stage on a finite support. Its capacity may limit the first decision, or leave none feasible."""
    d = rng.integers(1, 3)
    samples, weights = draw_samples(rng, d, most=4)
    forms = draw_forms(rng, rng.integers(1, 3), d, n)
    if kind == "exponential":
        forms /= 2
    has_spare = losses.STAGES[kind][2]
    if has_spare or rng.random() > 0.2:
        loss = losses.second_stage(rng, kind, forms, huge=huge)
        if kind in ("linear", "two sources") and rng.random() < 0.3:
            return on_a_box(rng, loss, samples, weights)
        return on_a_finite_support(rng, loss, samples, weights)

    # The first term is a demand less the first decision, and must fit the capacity at every point.
    others = rng.uniform(-2.5, 2.5, (3, d))
    forms[0, :, :-1] = 0
    forms[0, -1, : min(n, 1)] = -1
    capacity = rng.uniform(0.5, 2)
    shortage = pick(rng, -1.3, -0.4, 0.6, 1.2, 4.5)
    forms[0, -1, -1] = capacity + shortage - (np.vstack([samples, others]) @ forms[0, :-1, -1]).max()
    loss = losses.second_stage(rng, kind, forms, capacity, huge)
    return replace(on_a_finite_support(rng, loss, samples, weights, others), domain=(shortage, np.inf))


# The families.


def steep(rng, n):
    """Exponential and high-power losses, and the entropic risk."""
    where = pick(rng, "finite", "finite", "finite", "interval", "open")
    d = 1 if where == "interval" else rng.integers(1, 4)
    samples, weights = draw_samples(rng, d, most=10)
    count = rng.integers(1, 3) if where == "finite" else 1
    has_level = n == 2 and rng.random() < 0.7
    if has_level:
        forms = pick(rng, 0.3, 1, 2, 4) * draw_forms(rng, count, d, 1)
        forms = np.insert(forms, 1, 0, axis=2)
        forms[:, -1, 1] = -1
        loss = losses.exponential(forms)
    elif rng.random() < 0.5:
        loss = losses.exponential(pick(rng, 0.3, 1, 2) * draw_forms(rng, count, d, n))
    else:
        loss = losses.power(rng, pick(rng, 0.5, 1) * draw_forms(rng, 1, d, n))

    if where == "finite":
        return replace(on_a_finite_support(rng, loss, samples, weights), has_level=has_level)
    if where == "interval":
        return replace(on_a_box(rng, loss, samples, weights), has_level=has_level)
    ball = draw_ball(rng, samples, weights, orders=[np.inf])
    ball = pick(rng, ball, ball, replace(ball, radius=0.0, order=1))

    def worst(z):
        slopes, _ = loss.coefficients(z)
        terms = loss.terms(samples, z)
        reach = ball.radius * np.linalg.norm(slopes[0], DUAL_NORM[ball.norm])
        return weights @ np.maximum(loss.outer(terms - reach), loss.outer(terms + reach))

    return Risk(loss, Block.everywhere(d), ball, worst, has_level=has_level)


def means(rng, n):
    """Pieces on a box with open sides, where only the mean is known.

    Along a line, the worst case is infinite unless all pieces have one slope. Along a ray, nearly all the mass sits at
    the end, and the rest goes far out on the steepest piece.
    """
    d = rng.integers(1, 4)
    directions = rng.choice(pick(rng, [0], [1], [-1, 0, 1]), d)  # of each ray, or zero for a line
    is_line = directions == 0
    corner = np.where(is_line, 0, pick(rng, np.zeros(d), rng.normal(size=d)))
    centre = corner + np.where(is_line, pick(rng, 0, 1) * rng.normal(size=d), directions * rng.uniform(0.5, 2, d))
    mean = Mean(centre, pick(rng, 0, 0, 0.02, 0.3), pick(rng, 1, 2, 2, np.inf))
    box = Block(np.where(directions > 0, corner, -np.inf), np.where(directions < 0, corner, np.inf))

    forms = draw_forms(rng, rng.integers(1, 4), d, n)
    lines = np.flatnonzero(is_line)
    forms[:, lines] = forms[0, lines]
    domain = ANY
    if len(lines) and len(forms) > 1:
        kink = pick(rng, "none", "none", "by the decision", "by the decision", "always")
        if kink == "always":
            forms[1, lines[0], -1] += pick(rng, 1, 0.01)
            domain = NOWHERE
        elif kink == "by the decision" and n:
            forms[1, lines[0], 0] += 1
            domain = (0, 0)
    loss = losses.pieces(forms)

    def worst(z):
        slopes, _ = loss.coefficients(z)
        steepest = np.where(is_line, slopes[0], directions * (directions * slopes).max(0))
        return loss.values(corner, z) + mean.largest_mean(steepest) - steepest @ corner

    return Risk(loss, box, mean, worst, attained=len(forms) == 1 or is_line.all(), domain=domain)


def columns(rng, n):
    """One column of the samples is constant, or varies only in its last digits."""
    d = rng.integers(2, 4)
    samples, weights = draw_samples(rng, d, most=5)
    others = rng.uniform(-2.5, 2.5, (rng.integers(0, 8), d))
    room = rng.choice([0.1, 0.5, 1.0], (2, d))
    column = rng.integers(d)
    level = pick(rng, 0.3, 1.0, rng.normal(), 0.0)
    noise = pick(rng, 0, 1e-16, 1e-16, 1e-15, 1e-13, 1e-11, 1e-9, 1e-7)
    samples[:, column] = level + noise * rng.normal(size=len(samples))
    if rng.random() < 0.5:  # and so is the support's
        others[:, column] = level + noise * rng.normal(size=len(others))
        room[:, column] = 0
    return around_samples(rng, n, samples, weights, others, room)


def draw_axes(rng, d):
    """None for a box, or else the orthogonal rows of a region."""
    whole_numbers = {2: [[1, 1], [1, -1]], 3: [[1, 1, 1], [1, -1, 0], [1, 1, -2]]}[d]
    rotation, _ = np.linalg.qr(rng.normal(size=(d, d)))
    return pick(rng, None, np.eye(d), rng.permutation(np.array(whole_numbers, float)), rotation)


def ball_in_a_subspace(rng, n):
    """A ball on a line or plane. Of order inf, it may also have walls that are out of reach."""
    d = rng.integers(2, 4)
    axes = draw_axes(rng, d)
    inverse = np.eye(d) if axes is None else np.linalg.inv(axes)
    is_free = rng.permutation(d) < rng.integers(1, d)
    basis = inverse[:, is_free]
    coordinates, weights = draw_samples(rng, d, most=5)
    coordinates[:, ~is_free] = pick(rng, 0.0, 1.0, rng.normal())
    has_formula = axes is None or is_free.sum() == 1
    ball = draw_ball(rng, coordinates @ inverse.T, weights, norms=(1, 2, np.inf) if has_formula else [2])
    sides = rng.choice([10, np.inf], (2, d)) if ball.order == np.inf else np.full((2, d), np.inf)
    block = Block(np.where(is_free, -sides[0], coordinates[0]), np.where(is_free, sides[1], coordinates[0]), axes)
    basis = basis / np.linalg.norm(basis, ball.norm, axis=0)

    def steepness(slopes):
        return np.linalg.norm(slopes @ basis, DUAL_NORM[ball.norm], axis=1)

    return pieces_without_walls(rng, draw_forms(rng, rng.integers(1, 4), d, n), block, ball, steepness)


def worst_point_of_a_block(rng, n):
    """No set, on a product of points, intervals or a disc, rays and lines. The loss may not rise along the last two."""
    d = rng.integers(2, 4)
    axes = draw_axes(rng, d)
    sides = {"point": (0.5, 0.5), "interval": (-1, 1), "ray": (0, np.inf), "line": ANY}
    kinds = np.array(["interval", *rng.choice(["point", "point", "interval", "ray", "line"], d - 1)])
    lower, upper = np.array([sides[kind] for kind in kinds], float).T
    block = Block(lower, upper, axes, is_round=axes is not None and rng.random() < 0.3)

    # These forms are in the block's own coordinates.
    forms = draw_forms(rng, rng.integers(1, 4), d, n)
    open_sides = np.flatnonzero(np.isinf(upper))
    forms[:, open_sides] = 0
    for ray in np.flatnonzero(kinds == "ray"):
        forms[:, ray, -1] = -rng.choice([0, 0.5, 1], len(forms))
    domain = ANY
    if len(open_sides):
        side = open_sides[0]
        rise = pick(rng, "never", "never", "by the decision", "by the decision", "always")
        if rise == "always":
            forms[0, side, -1] = pick(rng, 1, 0.01)
            domain = NOWHERE
        elif rise == "by the decision" and n:
            edge = pick(rng, 0, 0.5, -1)
            forms[0, side, 0] = -1
            forms[0, side, -1] = edge
            domain = (edge, np.inf if kinds[side] == "ray" else edge)
    own = losses.pieces(forms)
    centre = np.where(kinds == "point", lower, 0)

    def worst(z):
        slopes, _ = own.coefficients(z)
        gains = np.linalg.norm(slopes[:, kinds == "interval"], 2 if block.is_round else 1, axis=1)
        return (own.terms(centre, z) + gains).max()

    turned = forms.copy()
    if axes is not None:
        turned[:, :-1] = axes.T @ forms[:, :-1]
    return Risk(losses.pieces(turned), block, Unrestricted(), worst, domain=domain)


def regions(rng, n):
    """Supports that are flat, unbounded or both."""
    return pick(rng, ball_in_a_subspace, worst_point_of_a_block)(rng, n)


def weights(rng, n):
    """The samples' weights decay to between 1e-8 and zero."""
    count = rng.integers(4, 25)
    age = np.linspace(1, 0, count) ** pick(rng, 1, 2)
    decayed = 10 ** (-pick(rng, 8, 12, 16, 20, 35, 100, 250, 400) * age)
    decayed[decayed < 1e-300] = 0
    samples = rng.normal(size=(count, rng.integers(1, 3)))
    return around_samples(rng, n, samples, decayed / decayed.sum())


def stages(rng, n):
    """Second stages with quadratic costs, or with second-order, power or exponential cones."""
    return with_a_stage(rng, n, pick(rng, "squares", "squares", "norm", "hyperbola", "huber", "cubes", "exponential"))


def slack(rng, n):
    """Bounds from 1e9 to 1e30 that never bind, in the first stage, the second or both."""
    first, second = 10.0 ** rng.choice([9, 10, 12, 15, 19, 20, 21, 25, 30], 2)
    if rng.random() < 0.35:
        return replace(around_samples(rng, n, *draw_samples(rng, rng.integers(1, 3))), huge=first)
    risk = with_a_stage(rng, n, pick(rng, "linear", "linear", "two sources", "two sources", "squares", "norm"), second)
    return replace(risk, huge=pick(rng, first, None))


def constants(rng, n):
    """A worst case from any other family, with no variables in it."""
    return pick(rng, steep, means, columns, regions, weights, stages, slack)(rng, 0)


FAMILIES = {family.__name__: family for family in (steep, means, columns, regions, weights, stages, slack, constants)}
