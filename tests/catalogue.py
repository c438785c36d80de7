"""Small problems, each written once and built twice: with cvxdro, and as a hand-written dual."""

import cvxpy as cp
import numpy as np

import cvxdro as dro
from tests.reference import Set

_rng = np.random.default_rng(7)
SAMPLES = _rng.normal(0.3, 1, (6, 3))
POINTS = np.vstack([SAMPLES, _rng.uniform(-2.5, 2.5, (18, 3))])
DEMANDS = _rng.uniform(2, 10, (20, 30))
LINE = np.linspace(0, 10, 21)
A, COSTS = _rng.normal(size=(3, 3)), np.array([1.0, 1.4, 0.7])


class WithCvxdro:
    def __init__(self):
        vector, scalar, demand = (dro.RandomVariable(points) for points in (POINTS, LINE, DEMANDS))
        ball = dro.WassersteinSet(vector, SAMPLES, 0.3)
        moments = dro.MomentSet.from_samples(vector, SAMPLES, 0.1, 0.4)
        self.sets = {
            "ball": ball,
            "moments": moments,
            "mixed": ball & moments,
            "l1": dro.WassersteinSet(vector, SAMPLES, 0.5, norm=1, weights=[3, 1, 0, 2, 1, 1]),
            "squared": dro.WassersteinSet(vector, SAMPLES, 0.6, norm=np.inf, order=2),
            "scalar": dro.MomentSet(scalar, [dro.E(scalar) == 4, dro.E(cp.square(scalar - 4)) <= 3]),
            "demand": dro.WassersteinSet(demand, DEMANDS[:4], 2.0),
        }

    def max(self, loss, name):
        return dro.max_expectation(loss(self.sets[name].xi), self.sets[name])

    def min(self, gain, name):
        return dro.min_expectation(gain(self.sets[name].xi), self.sets[name])

    def cvar(self, loss, name, beta):
        return dro.max_cvar(loss(self.sets[name].xi), self.sets[name], beta)

    def apply(self, xi, function):
        return xi.apply(function)

    def problem(self, objective, constraints):
        return cp.Problem(objective, constraints)


class ByHand:
    """The loss is built once for each point, with a constant in place of xi."""

    def __init__(self):
        self.extra = []
        self.sets = {
            "ball": Set(POINTS, SAMPLES, 0.3),
            "moments": Set(POINTS).near_moments_of(SAMPLES, 0.1, 0.4),
            "mixed": Set(POINTS, SAMPLES, 0.3).near_moments_of(SAMPLES, 0.1, 0.4),
            "l1": Set(POINTS, SAMPLES, 0.5, norm=1, weights=[3, 1, 0, 2, 1, 1]),
            "squared": Set(POINTS, SAMPLES, 0.6, norm=np.inf, order=2),
            "scalar": Set(LINE, psi=lambda p: np.c_[p, (p - 4) ** 2], lower=[4, -np.inf], upper=[4, 3]),
            "demand": Set(DEMANDS, DEMANDS[:4], 2.0),
        }

    def max(self, loss, name):
        losses = [loss(cp.Constant(point)) for point in self.sets[name].points]
        table = cp.Variable((len(losses), losses[0].size))
        self.extra.append(cp.vstack([cp.vec(entry, order="C") for entry in losses]) <= table)
        duals = [self.sets[name].dual(table[:, k], self.extra) for k in range(losses[0].size)]
        return cp.reshape(cp.hstack(duals), losses[0].shape, order="C")

    def min(self, gain, name):
        return -self.max(lambda xi: -gain(xi), name)

    def cvar(self, loss, name, beta):
        t = cp.Variable()
        return t + self.max(lambda xi: cp.pos(loss(xi) - t), name) / (1 - beta)

    def apply(self, xi, function):
        return cp.Constant(function(xi.value[None])[0])

    def problem(self, objective, constraints):
        return cp.Problem(objective, constraints + self.extra)


CASES = {}


def case(*traits):
    """Traits: "conic" (HiGHS cannot take the dual), "integer", "exotic" (cones that are not symmetric), and
    "duals" (the constraints' dual values are unique)."""

    def register(build):
        def problem(world):
            return world.problem(*build(world, cp.Variable(3)))

        CASES[build.__name__] = problem, set(traits)

    return register


def tail(xi, x):
    return cp.maximum(-(xi @ x), -4 * (x @ xi) - 0.5)


def simplex(x):
    return [cp.sum(x) == 1, x >= 0]


@case("duals")
def ball(w, x):
    return cp.Minimize(w.max(lambda xi: tail(xi, x), "ball")), simplex(x)


@case("duals")
def moments_and_matrix_product(w, x):
    return cp.Minimize(w.max(lambda xi: cp.abs(xi @ A @ x - 1), "moments")), simplex(x)


@case("duals")
def mixed_cvar(w, x):
    return cp.Minimize(w.cvar(lambda xi: -(xi @ x), "mixed", 0.7)), simplex(x)


@case("duals")
def weighted_one_norm(w, x):
    return cp.Minimize(w.max(lambda xi: cp.norm1(cp.multiply(xi, x) - COSTS), "l1")), [cp.sum(x) >= 2]


@case()
def order_two_infinity_norm(w, x):
    return cp.Minimize(w.max(lambda xi: cp.norm_inf(x - xi) + xi[0] * x[1] / 4, "squared")), []


@case("duals")
def maximise_gain(w, x):
    return cp.Maximize(w.min(lambda xi: cp.minimum(xi @ x, 0.5 + xi @ x / 3) + 2, "ball")), simplex(x)


@case()
def scalar_newsvendor(w, x):
    return cp.Maximize(w.min(lambda xi: 5 * cp.minimum(x[0], xi) - x[0], "scalar")), []


@case("duals")
def in_a_constraint(w, x):
    return cp.Maximize(COSTS @ x), [w.max(lambda xi: cp.pos(xi @ x), "mixed") <= 1, x >= 0]


@case("duals")
def slack_constraint(w, x):
    return cp.Maximize(COSTS @ x), [w.max(lambda xi: cp.pos(xi @ x), "moments") <= 50, *simplex(x)]


@case("duals")
def chance_constraint(w, x):
    return cp.Maximize(COSTS @ x), [w.cvar(lambda xi: xi @ x - 1, "ball", 0.9) <= 0, x >= 0]


@case("duals")
def gain_in_a_constraint(w, x):
    return cp.Minimize(COSTS @ x), [w.min(lambda xi: cp.minimum(xi, cp.sum(x)), "scalar") >= 2.5, x >= 0]


@case()
def two_sets_one_loss(w, x):
    return cp.Minimize(w.max(lambda xi: tail(xi, x), "ball") + 2 * w.max(lambda xi: tail(xi, x), "moments")), simplex(x)


@case("duals")
def two_random_variables(w, x):
    shortage = w.max(lambda xi: cp.pos(xi - cp.sum(x)), "scalar")
    return cp.Minimize(w.max(lambda xi: cp.abs(xi @ x), "ball")), [shortage <= 0.8]


@case()
def inside_maximum(w, x):
    risks = w.max(lambda xi: tail(xi, x), "l1"), w.max(lambda xi: cp.abs(xi @ x - 0.4), "moments")
    return cp.Minimize(cp.maximum(*risks)), simplex(x)


@case("conic")
def inside_square(w, x):
    return cp.Minimize(cp.square(w.max(lambda xi: cp.abs(xi @ x - 1), "ball")) + cp.norm1(x) / 5), []


@case("duals")
def vector_valued(w, x):
    return cp.Minimize(COSTS @ x), [w.max(lambda xi: cp.pos(xi - x), "ball") <= [0.3, 0.2, 0.4]]


@case()
def matrix_valued(w, x):
    risks = w.max(lambda xi: cp.abs(cp.outer(xi[:2], x) - A[:2]), "ball")
    return cp.Minimize(cp.sum(cp.multiply(np.abs(A[:2]), risks))), []


@case()
def nested_maxima(w, x):
    def loss(xi):
        return cp.maximum(cp.max(x - xi) + cp.neg(xi @ x), 2 * cp.pos(cp.abs(x[0] - xi[1]) - 1), -cp.min(x + xi))

    return cp.Minimize(w.max(loss, "mixed")), []


@case()
def thirty_items(w, x):
    order = cp.Variable(30, nonneg=True)
    risk = w.max(lambda xi: cp.sum(cp.maximum(-3 * order, order - 4 * xi)), "demand")
    return cp.Minimize(risk), [cp.sum(order) <= 150]


@case()
def matrix_variable(w, x):
    gain = cp.Variable((2, 3))
    return cp.Minimize(w.max(lambda xi: cp.norm1(gain @ xi + x[:2] - cp.abs(xi[1:])), "ball")), []


@case()
def symmetric_variable(w, x):
    form = cp.Variable((3, 3), symmetric=True)
    return cp.Minimize(w.max(lambda xi: cp.abs(xi @ form @ xi - cp.exp(xi[0])), "ball")), [cp.trace(form) == 1]


@case()
def nonlinear_in_xi(w, x):
    def loss(xi):
        return cp.abs(w.apply(xi, np.tanh) @ x - cp.norm(xi)) + cp.square(xi[0]) * cp.pos(x[1]) + cp.exp(xi[2])

    return cp.Minimize(w.max(loss, "moments")), []


@case()
def largest_entries(w, x):
    return cp.Minimize(w.max(lambda xi: cp.sum_largest(cp.cumsum(cp.multiply(xi, x)), 2), "ball")), simplex(x)


@case()
def bounded_variables(w, x):
    y = cp.Variable(3, bounds=[-0.2, np.array([0.1, 0.3, 0.5])])
    z = cp.Variable(nonpos=True)
    return cp.Minimize(w.max(lambda xi: cp.abs(xi @ y + z - 1), "squared")), []


@case("conic", "duals")
def square(w, x):
    return cp.Minimize(w.max(lambda xi: cp.square(xi[:2] @ x[:2] + x[2] - xi[2]), "ball")), [cp.sum(x) == 2]


@case("conic")
def sum_squares(w, x):
    return cp.Minimize(w.max(lambda xi: cp.sum_squares(x - xi) + cp.quad_form(x, A @ A.T), "moments")), []


@case("conic")
def huber(w, x):
    return cp.Minimize(w.max(lambda xi: cp.huber(xi @ x - 1, 0.5), "mixed")), []


@case("conic")
def logistic(w, x):
    return cp.Minimize(w.max(lambda xi: cp.logistic(-(xi @ x)), "ball") + cp.norm1(x) / 50), []


@case("conic", "duals")
def exponential(w, x):
    return cp.Minimize(w.max(lambda xi: cp.exp(-3 * (xi @ x)), "ball")), [cp.sum(x) == 1]


@case("conic")
def norm2(w, x):
    return cp.Minimize(w.max(lambda xi: cp.norm2(A @ x - xi), "l1")), []


@case("conic")
def log_growth(w, x):
    return cp.Maximize(w.min(lambda xi: cp.log(1 + (xi + 1) @ x / 2.5), "ball")), [cp.sum(x) <= 2, x >= 0]


@case("conic")
def log_sum_exp(w, x):
    return cp.Minimize(w.max(lambda xi: cp.log_sum_exp(cp.multiply(xi, x)) + cp.exp(x[0]), "squared")), [cp.sum(x) == 1]


@case("conic", "duals")
def quadratic_objective(w, x):
    return cp.Minimize(w.max(lambda xi: tail(xi, x), "mixed") + cp.quad_form(x, A @ A.T)), [cp.sum(x) == 1]


@case("conic")
def quadratic_objective_and_conic_loss(w, x):
    return cp.Minimize(w.max(lambda xi: cp.norm2(x - xi), "ball") + cp.sum_squares(x)), []


@case("conic", "duals")
def second_order_cone(w, x):
    return cp.Minimize(w.max(lambda xi: cp.abs(xi @ x - 3), "ball")), [cp.norm(x) <= 0.4]


@case("conic", "duals")
def quadratic_constraint(w, x):
    risk = w.max(lambda xi: tail(xi, x), "moments")
    return cp.Minimize(risk + cp.norm(A @ x) / 4), [cp.sum_squares(x - 1) <= 1.5]


@case("conic", "exotic", "duals")
def entropy_in_the_objective(w, x):
    return cp.Minimize(w.max(lambda xi: tail(xi, x), "ball") - cp.sum(cp.entr(x))), [cp.sum(x) == 1]


@case("conic")
def semidefinite_variable(w, x):
    form = cp.Variable((3, 3), PSD=True)
    return cp.Minimize(w.max(lambda xi: cp.abs(xi @ form @ xi - 1), "ball")), [cp.trace(form) == 2]


@case("integer")
def integer_orders(w, x):
    order = cp.Variable(integer=True)
    return cp.Minimize(w.max(lambda xi: 1.3 * order - 5 * cp.minimum(0.7 * order, xi), "scalar")), []


@case("integer")
def one_asset(w, x):
    held = cp.Variable(3, boolean=True)
    return cp.Minimize(w.max(lambda xi: tail(xi, x), "mixed")), [*simplex(x), x <= held, cp.sum(held) <= 1]


@case("duals")
def parameters(w, x):
    price, target = cp.Parameter(nonneg=True, value=2.0), cp.Parameter(3, value=COSTS)
    return cp.Minimize(w.max(lambda xi: price * cp.pos(xi @ x) + cp.norm1(x - target + xi), "ball")), [
        cp.sum(x) == price
    ]
