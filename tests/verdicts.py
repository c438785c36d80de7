"""Whether what a route says about a generated model is true."""

import time
import warnings

import cvxpy as cp
import numpy as np

ROUTES = ("dro", "spdhg", "cutting_plane", "plain")
SOLVED = "solved"
UNANSWERED = "unanswered"
FALSE = "FALSE"
OFF = "off without a warning"
ACCURACY = 1e-5
DEFAULT_MAX_ITERS = {"spdhg": 1_000_000, "cutting_plane": 10_000}


def check(model, route, time_limit=2.0):
    """A verdict and its reason. A plain solve has the solver's own status, so at worst it is OFF."""
    options = {"solver": cp.CLARABEL} if route == "plain" else {"method": route, "time_limit": time_limit}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem, risk = model.build()
            start = time.perf_counter()
            problem.solve(**options)
            out_of_time = time.perf_counter() - start >= 0.9 * time_limit
            fault = wrong_answer(model, problem)
            if route != "plain":
                fault = fault or wrong_bounds(model, problem) or wrong_limit(problem, out_of_time)
                if not fault and problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                    fault = outside_the_set(model, risk.distribution)
            answered = problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
            reason = problem.status
        except cp.SolverError as error:
            fault = None
            answered = False
            reason = f"SolverError: {str(error)[:100]}"
        except Exception as error:  # every model is valid, and every set has a member
            fault = f"{type(error).__name__}: {str(error)[:100]}"
            answered = False
            reason = None
    if route == "plain":
        warned = any(issubclass(warning.category, UserWarning) for warning in caught)
        if fault:
            return OFF if answered and not warned else UNANSWERED, fault
    elif fault := fault or escaped(caught):
        return FALSE, fault
    return SOLVED if answered else UNANSWERED, reason


def tolerance(model):
    """The error allowed in unit scale. Near zero it follows the terms that cancel, and their rounding by offsets."""
    value = abs(model.bounds[1])
    size = model.program.size
    units = model.data.units
    if np.isinf(value):
        return 0.0
    rounding = 4 * np.finfo(float).eps * abs(units.offset / units.column).max() * size
    zero = 1e-8 * size
    return rounding + (zero if value <= zero else ACCURACY * max(value, 1e-5 * size))


def error(model, value):
    """The distance in unit scale from a user's value to the reference's bounds."""
    low, high = model.bounds
    return abs(value / model.worth - np.clip(value / model.worth, low, high))


def wrong_answer(model, problem):
    truth = {np.inf: cp.INFEASIBLE, -np.inf: cp.UNBOUNDED}.get(model.bounds[1], cp.OPTIMAL)
    if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED) and problem.status != truth:
        return f"{problem.status}, but it is {truth}"
    if problem.status == cp.settings.INFEASIBLE_OR_UNBOUNDED and truth == cp.OPTIMAL:
        return f"{problem.status}, but it is neither"
    if problem.status == cp.OPTIMAL and not error(model, problem.value) <= tolerance(model):
        relative = ACCURACY * error(model, problem.value) / tolerance(model)
        return f"optimal at {problem.value:.8g}, off by {relative:.1e}"
    return None


def wrong_bounds(model, problem):
    stats = problem.solver_stats.extra_stats or {}
    (low, high) = model.bounds
    slack = tolerance(model)
    lower, upper = stats.get("lower_bound", -np.inf), stats.get("upper_bound", np.inf)
    floor, ceiling = (bound / model.worth for bound in ((upper, lower) if model.maximize else (lower, upper)))
    if floor > high + slack or ceiling < low - slack:
        return f"{problem.status} with bounds [{lower:.8g}, {upper:.8g}]"
    gap = stats.get("gap", np.inf)
    value = problem.value
    if np.isfinite(gap) and np.isfinite(high) and value is not None and np.isfinite(value):
        scale = max(abs(value / model.worth), abs(high), 1e-5 * model.program.size)
        if error(model, value) > gap * scale + slack:
            return f"{problem.status} at {value:.8g} with a gap of {gap:.1e}"
    return None


def wrong_limit(problem, out_of_time):
    stats = problem.solver_stats
    if problem.status != cp.USER_LIMIT or out_of_time:
        return None
    if (stats.num_iters or 0) >= DEFAULT_MAX_ITERS.get(stats.extra_stats.get("method"), np.inf):
        return None
    return f"user_limit within the time limit, after {stats.num_iters} iterations"


def outside_the_set(model, distribution):
    """Why the distribution is not in the set, or None.

    Points may be off by their own rounding, which an offset makes far coarser than their spread's.
    """
    data = model.data
    ambiguity = model.program.ambiguity
    mass = distribution.probabilities
    points = distribution.points.reshape(len(mass), -1)
    ball = ambiguity.ball
    if not (np.isfinite(points).all() and mass.min() >= 0 and abs(mass.sum() - 1) <= 1e-9):
        return "the distribution is not a probability distribution"
    rounding = 2 * np.spacing(abs(points))
    if data.points is None:
        supported = np.all((points >= data.box[0] - rounding) & (points <= data.box[1] + rounding))
    else:
        supported = (points[:, None] == data.points).all(2).any(1).all()
    if not supported:
        return "the distribution leaves the support"
    means = mass @ ambiguity.psi(data.units.to_unit(points))
    excess = np.maximum(ambiguity.lower - means, means - ambiguity.upper) / np.maximum(abs(means), 1)
    if excess.max(initial=0) > ACCURACY:
        return f"the distribution misses a moment by {excess.max():.1e}"
    if ball is None:
        return None
    plan = distribution.transport.toarray()
    if plan.min() < 0 or abs(np.r_[plan.sum(0) - mass, plan.sum(1) - ball.weights]).max() > 1e-9:
        return "the transport does not lead from the samples to the distribution"
    i, j = np.nonzero(plan)
    moves = np.maximum(abs(points[j] - data.samples[i]) - rounding[j], 0) / data.units.column
    with np.errstate(over="ignore"):
        distance = (plan[i, j] @ ball.cost(moves)) ** (1 / ball.order)
    return f"the distribution is {distance:.6g} radii away" if distance > 1 + ACCURACY else None


def escaped(caught):
    """The first of NumPy's warnings that reached the user, or None."""
    for warning in caught:
        if issubclass(warning.category, RuntimeWarning):
            return f"RuntimeWarning: {warning.message} ({warning.filename.rsplit('/', 1)[-1]}:{warning.lineno})"
    return None
