"""Small models in odd units, each from an integer seed, and a verdict on what each route says about them.

python -m tests.generated 0 19999               # seeds 0 to 19,999 on every route
python -m tests.generated 0 499 dro spdhg
python -m tests.generated --seeds 17,230 dro    # prints every verdict
python -m tests.generated 0 499 --unit          # the same draws with every scale 1 and no offsets
"""

import argparse
import sys
from collections import Counter
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.certified import SMOOTH, Ambiguity, Ball, Loss, Program, Uncertified, bracket, least_risks
from tests.verdicts import FALSE, OFF, ROUTES, SOLVED, UNANSWERED, check

OUTER = {
    "max": lambda forms: cp.maximum(*forms) if len(forms) > 1 else forms[0],
    "norm1": lambda forms: cp.norm1(cp.hstack(forms)),
    "hinges": lambda forms: sum(map(cp.pos, forms)),
    "square": lambda forms: cp.square(forms[0]),
    "huber": lambda forms: cp.huber(forms[0]),
    "logistic": lambda forms: cp.logistic(forms[0]),
}
REGIONS = {"box": (-2, 2), "simplex": (0, np.inf), "nonneg": (0, np.inf), "free": (-np.inf, np.inf)}
SHARE_TO_SOLVE = 0.995


def pick(rng, *options):
    return options[rng.integers(len(options))]


@dataclass(frozen=True)
class Units:
    """The user's data is ``offset + column * u``, and the user's variables are ``variable * z``."""

    column: np.ndarray
    offset: np.ndarray
    variable: np.ndarray
    loss: float
    cost: float  # of the objective, where the worst case is in a constraint

    @classmethod
    def draw(cls, rng, columns, variables):
        def scales(count):
            exponents = rng.uniform(-6, 9, count)
            return 10 ** pick(rng, exponents, exponents, exponents[0] + 0 * exponents, 0 * exponents)

        column = scales(columns)
        spreads = rng.choice([-1, 0, 0, 1], columns) * 10 ** rng.uniform(0, 6, columns) * pick(rng, 0, 1)
        return cls(column, column * spreads, scales(variables), *scales(2))

    def to_user(self, points):
        return None if points is None else self.offset + self.column * points

    def to_unit(self, points):
        return None if points is None else (points - self.offset) / self.column


@dataclass(frozen=True)
class Data:
    """An ambiguity set in the user's units. Only the moments' tolerances are in unit scale."""

    units: Units
    samples: np.ndarray
    points: np.ndarray | None
    box: np.ndarray | None
    radius: float | None
    norm: float
    order: float
    counts: np.ndarray
    mean_tol: float | None
    cov_tol: float | None
    spelled_out: bool  # bounds on E(xi) and E(square(xi - offset)), instead of from_samples

    @classmethod
    def draw(cls, rng, units, support):
        d = len(units.column)
        count = rng.integers(1, 7)
        samples = rng.normal(size=(count, d))
        others = rng.uniform(-3, 3, (rng.integers(5, 35), d))
        tied = rng.random(d) < 0.3  # where a wide column ties, a narrow one decides the distance
        samples, others = (np.where(tied, table.round(), table) for table in (samples, others))
        box = np.array([samples.min(0), samples.max(0)]) + [[-1], [1]] * rng.choice([0, 0.5, 2], (2, d))
        box[1, box[0] == box[1]] += 1

        radius = pick(rng, None, None, 0.0, 0.01, 0.1, 0.1, 0.3, 0.3, 1.0, 10.0)
        norm = pick(rng, 1, 2, np.inf)
        order = pick(rng, 1, 1, 1, 2, 2, 1.5, 3, 5, 10)
        ruler = pick(rng, units.column.max(), rng.choice(units.column))
        mean_tol = pick(rng, 0.0, 0.02, 0.3)
        cov_tol = pick(rng, 0.05, 0.5)
        choices = [(mean_tol, None), (mean_tol, cov_tol), (mean_tol, cov_tol), (None, cov_tol)]
        choices += [(None, None)] * (1 if radius is None else 6)  # a ball mostly stands alone
        mean_tol, cov_tol = pick(rng, *choices)
        if support != "finite":  # keep to what is searched exactly
            if norm == 1 and d > 1:
                order = 1
            if d > 1 or (radius is not None and order not in (1, 2)):
                cov_tol = None
        if support in ("half-bounded", "unbounded"):
            sides = np.ones((2, d), bool) if support == "unbounded" else rng.integers(2, size=d) == [[0], [1]]
            box = np.where(sides, [[-np.inf], [np.inf]], box)
            if radius is None:
                radius = 0.1
            order = 1
            cov_tol = None
            # Against a wider column's radius, the narrowest would run so far that no other term mattered.
            ruler = units.column.min()

        moments = (mean_tol, cov_tol) != (None, None)
        return cls(
            units,
            units.to_user(samples),
            units.to_user(rng.permutation(np.vstack([samples, others]))) if support == "finite" else None,
            None if support == "finite" else units.to_user(box),
            None if radius is None else radius * ruler,
            norm,
            order,
            np.ones(count) if moments else pick(rng, np.ones(count), rng.integers(1, 5, count)),
            mean_tol,
            cov_tol,
            spelled_out=mean_tol != 0 and pick(rng, False, True),
        )

    def in_unit_scale(self):
        """The same set for the reference, from the data as it was rounded."""
        units = self.units
        d = self.samples.shape[1]
        samples = units.to_unit(self.samples)
        axes = np.eye(d + 1)
        centred = axes[:-1] - np.outer(np.zeros(d) if self.spelled_out else samples.mean(0), axes[-1])
        bands = []  # a quadratic form, and how far its mean may fall and rise from the samples'
        if self.mean_tol is not None:
            bands += [(np.outer(row, axes[-1]), self.mean_tol, self.mean_tol) for row in centred]
        if self.cov_tol is not None and self.spelled_out:  # a square never falls by 100, so that side is open
            bands += [(np.outer(row, row), 100, self.cov_tol) for row in centred]
        elif self.cov_tol is not None:
            pairs = zip(*np.triu_indices(d), strict=True)
            bands += [(np.outer(centred[i], centred[j]), self.cov_tol, self.cov_tol) for i, j in pairs]
        quadratics, fall, rise = (np.array([band[k] for band in bands]) for k in range(3))
        ball = None
        if self.radius is not None:
            stretch = units.column / self.radius if self.radius else None
            ball = Ball(stretch, self.norm, self.order, self.counts / self.counts.sum())
        points = units.to_unit(self.points)
        box = units.to_unit(self.box)
        quadratics = quadratics.reshape(-1, *axes.shape)
        found = Ambiguity(samples, points, box, ball, quadratics, fall, rise)
        middle = found.psi(samples).mean(0)
        return replace(found, lower=middle - fall, upper=middle + rise)

    def build(self):
        """The set in cvxdro. One column makes a scalar random variable."""
        column = self.units.column
        scalar = len(self.units.column) == 1

        def shaped(array):
            return array[..., 0] if scalar else array

        xi = dro.RandomVariable(dro.Box(*shaped(self.box)) if self.points is None else shaped(self.points))
        samples = shaped(self.samples)
        offset = shaped(self.units.offset)
        sets = []
        if self.radius is not None:
            options = {"norm": self.norm, "order": self.order, "weights": self.counts}
            sets.append(dro.WassersteinSet(xi, samples, self.radius, **options))
        mean_tol = None if self.mean_tol is None else self.mean_tol * shaped(column)
        if self.spelled_out:
            bounds = []
            if mean_tol is not None:
                bounds += [dro.E(xi) >= samples.mean(0) - mean_tol, dro.E(xi) <= samples.mean(0) + mean_tol]
            if self.cov_tol is not None:
                most = np.square(samples - offset).mean(0) + self.cov_tol * shaped(column) ** 2
                bounds.append(dro.E(cp.square(xi - offset)) <= most)
            if bounds:
                sets.append(dro.MomentSet(xi, bounds))
        elif (self.mean_tol, self.cov_tol) != (None, None):
            cov_tol = None if self.cov_tol is None else self.cov_tol * np.outer(column, column).squeeze()
            sets.append(dro.MomentSet.from_samples(xi, samples, mean_tol, cov_tol))
        if not sets:
            return dro.MomentSet(xi, [])
        return sets[0] & sets[1] if len(sets) == 2 else sets[0]

    def __str__(self):
        ball = "no ball" if self.radius is None else f"radius {self.radius:.0e} norm {self.norm} order {self.order}"
        moments = f"mean {self.mean_tol} cov {self.cov_tol}"
        if self.spelled_out:
            moments += " spelled out"
        return f"N {len(self.samples)}, {ball}, {moments}"


@dataclass(frozen=True)
class Model:
    """A program in unit scale with its certified value, and how a user writes it."""

    program: Program
    bounds: tuple[float, float]
    data: Data
    support: str
    region: str
    maximize: bool
    multiplied_out: bool  # the offsets are in the loss's constants, instead of in `xi - offset`

    @property
    def worth(self):
        """The user's objective for each unit of the program's."""
        units = self.data.units
        return (-1 if self.maximize else 1) * (units.loss if self.program.cap is None else units.cost)

    def form(self, matrix, xi, x):
        """``(u, 1) @ matrix @ (z, 1)`` in the user's units."""
        units = self.data.units
        matrix = matrix / np.outer(np.r_[units.column, 1], np.r_[units.variable, 1])
        slopes = matrix[:-1]
        constant = matrix[-1]
        offset = units.offset.reshape(xi.shape)
        if self.multiplied_out:
            constant = constant - units.offset @ slopes
        elif offset.any():
            xi = xi - offset
        slopes = slopes[:, :-1] @ x + slopes[:, -1]
        return (xi @ slopes if xi.ndim else xi * slopes[0]) + constant[:-1] @ x + constant[-1]

    def build(self):
        """A new problem, and its worst case."""
        program = self.program
        units = self.data.units
        ambiguity = self.data.build()
        kind = program.loss.kind
        beta = program.loss.beta
        n = len(program.cost)
        x = cp.hstack([cp.Variable(1, integer=True), cp.Variable(n - 1)]) if program.integer else cp.Variable(n)
        inner, outer = (1, units.loss) if kind in SMOOTH else (units.loss, 1)
        loss = outer * OUTER[kind]([self.form(inner * matrix, ambiguity.xi, x) for matrix in program.loss.forms])
        if beta is not None:
            risk = atom = dro.max_cvar(loss, ambiguity, beta)
        elif self.maximize:
            risk = -(atom := dro.min_expectation(-loss, ambiguity))
        else:
            risk = atom = dro.max_expectation(loss, ambiguity)

        lower, upper = program.lower * units.variable, program.upper * units.variable
        constraints = [x[k] >= lower[k] for k in np.flatnonzero(np.isfinite(lower))]
        constraints += [x[k] <= upper[k] for k in np.flatnonzero(np.isfinite(upper))]
        if program.simplex:
            constraints.append((1 / units.variable) @ x == 1)
        cost = (abs(self.worth) * program.cost / units.variable) @ x
        if program.cap is None:
            cost = risk + cost if program.cost.any() else risk
        else:
            constraints.append(risk <= units.loss * program.cap)
        return cp.Problem(cp.Maximize(-cost) if self.maximize else cp.Minimize(cost), constraints), atom

    def __str__(self):
        def powers(values):
            return " ".join(f"{value:.0e}".replace("e+00", "") for value in np.atleast_1d(values))

        program = self.program
        units = self.data.units
        parts = [
            ("CVaR of " if program.loss.beta else "") + program.loss.kind,
            "objective" if program.cap is None else f"constraint, cost {powers(units.cost)}",
            "maximize" if self.maximize else "",
            f"{self.support} support, {self.data}, x in {self.region}",
            "integer" if program.integer else "",
            f"columns [{powers(units.column)}]",
            f"offsets [{powers(units.offset / units.column)}] spreads" if units.offset.any() else "",
            "multiplied out" if self.multiplied_out and units.offset.any() else "",
            f"variables [{powers(units.variable)}], loss {powers(units.loss)}",
            f"optimum {self.worth * self.bounds[1]:.8g}",
        ]
        return ", ".join(filter(None, parts))


def generate(seed, unit=False):
    """The model of a seed. It raises `Uncertified` if the reference cannot prove its value."""
    rng = np.random.default_rng(seed)
    d = rng.integers(1, 5)
    n = rng.integers(1, 4)
    support = pick(rng, *["finite"] * 6, "bounded", "bounded", "half-bounded", "unbounded")
    kind = pick(rng, *["max", "max", "norm1", "hinges"] * 2, *(SMOOTH if support == "finite" else ()))
    smooth = kind in SMOOTH
    capped = rng.random() < 0.3
    region = pick(rng, "box", "box", "simplex", *(() if capped or kind == "logistic" else ("nonneg", "free")))
    integer = bool(region == "box" and n > 1 and rng.random() < 0.2)

    units = Units.draw(rng, d, n)
    if unit:
        units = Units(np.ones(d), np.zeros(d), np.ones(n), 1.0, 1.0)
    if integer:
        units.variable[0] = 1
    data = Data.draw(rng, units, support)

    forms = rng.normal(size=(1 if smooth else rng.integers(1, 5 if kind == "max" else 3), d + 1, n + 1))
    forms *= rng.random(forms.shape) >= pick(rng, 0, 0, 0.3, 0.6)
    column = rng.integers(d)
    if rng.random() <= 0.1:  # the loss ignores it
        forms[:, column] *= 0
    loss = Loss(kind, forms, None if smooth else pick(rng, *[None] * 8, 0.5, 0.9))
    cost = rng.normal(size=n) * (rng.random(n) > 0.15)
    may_have_a_ray = smooth and region in ("nonneg", "free")  # which the reference cannot prove for a smooth loss
    if not capped and (rng.random() >= 0.5 or may_have_a_ray):
        cost *= 0
    lower, upper = (np.full(n, float(side)) for side in REGIONS[region])
    program = Program(loss, data.in_unit_scale(), cost, lower, upper, region == "simplex", integer)
    least = None
    if capped:
        least = least_risks(program)
        lowest = min(ceiling for _, ceiling, _ in least)
        program = replace(
            program, cap=lowest + pick(rng, -0.3, -0.03, 0.03, 0.1, 0.1, 0.3, 0.3, 1, 3) * (1 + abs(lowest))
        )
    return Model(program, bracket(program, least), data, support, region, rng.random() < 0.25, rng.random() < 0.5)


def survey(seeds, routes, unit=False, quiet=(SOLVED,)):
    """Print the verdicts that are not `quiet` as they come. Return each route's tally, and the seeds discarded."""
    tallies = {route: Counter() for route in routes}
    discarded = []
    for seed in seeds:
        try:
            model = generate(seed, unit)
        except Uncertified:
            discarded.append(seed)
            continue
        for route in routes:
            verdict, reason = check(model, route)
            tallies[route][verdict] += 1
            if verdict not in quiet or (route == "dro" and verdict != SOLVED):
                print(f"{seed} {route} {verdict}: {reason} | {model}", flush=True)
    return tallies, discarded


def main(arguments=None):
    parser = argparse.ArgumentParser(
        usage="python -m tests.generated (FIRST LAST | --seeds A,B,...) [ROUTE ...] [--unit] [--all]",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("words", nargs="*", metavar="ROUTE", help=", ".join(ROUTES))
    parser.add_argument("--seeds", type=lambda text: [int(seed) for seed in text.split(",")], help="these seeds only")
    parser.add_argument("--unit", action="store_true", help="every scale is 1, and there are no offsets")
    parser.add_argument("--all", action="store_true", help="print also the named routes' honest failures")
    options = parser.parse_intermixed_args(arguments)
    ends, routes = ([], options.words) if options.seeds else (options.words[:2], options.words[2:])
    if not (options.seeds or sum(map(str.isdigit, ends)) == 2) or set(routes) - set(ROUTES):
        parser.error(f"give the first and last seed or --seeds, and then any of {', '.join(ROUTES)}")

    check(generate(0, unit=True), "spdhg", time_limit=60)  # so that compiling the kernels counts against no model
    if options.seeds:
        quiet = ()
    elif options.all:
        quiet = (SOLVED,)
    else:
        quiet = (SOLVED, UNANSWERED, OFF)
    seeds = options.seeds or range(int(ends[0]), int(ends[1]) + 1)
    tallies, discarded = survey(seeds, routes or ROUTES, options.unit, quiet)
    print(f"{len(seeds) - len(discarded)} models, and {len(discarded)} that the reference could not certify")
    for route, tally in tallies.items():
        counts = ", ".join(f"{tally[v]} {v}" for v in (SOLVED, UNANSWERED, OFF if route == "plain" else FALSE))
        print(f"{route:14} {counts} ({tally[SOLVED] / max(tally.total(), 1):.2%} solved)")
    automatic = tallies.get("dro", Counter())
    return int(any(t[FALSE] for t in tallies.values()) or automatic[SOLVED] < SHARE_TO_SOLVE * automatic.total())


if __name__ == "__main__":
    sys.exit(main())
