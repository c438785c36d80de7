"""Whether all that a method says about a model is true: its status, value and bounds, and the worst case it returns."""

import time
import traceback
import warnings

import cvxpy as cp
import numpy as np

from tests.edges.sets import Block, Wasserstein, upper_tail
from tests.verdicts import ACCURACY, FALSE, SOLVED, UNANSWERED, escaped, wrong_limit

METHODS = ("dro", "spdhg", "cutting_plane")
CLAIMS = (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED)
NEAR_ZERO = 1e-3  # a value below this share of its terms is judged against that share
ATTAINMENT = 1e-4  # a distribution comes from multipliers, which are less accurate than the value


def methods_for(model, methods=METHODS):
    """Those that take the model. By the docs, spdhg refuses integers, and a ball of order 3 with an open side."""
    support, ambiguity = model.program.risk.support, model.program.risk.ambiguity
    needs_power_cones = isinstance(support, Block) and isinstance(ambiguity, Wasserstein) and ambiguity.order == 3
    if model.program.integer or needs_power_cones:
        return [method for method in methods if method != "spdhg"]
    return list(methods)


def check(model, method, time_limit=5.0):
    """A verdict and its reason."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            problem, atom, variables = model.build()
            start = time.perf_counter()
            problem.solve(method=method, time_limit=time_limit)
            out_of_time = time.perf_counter() - start >= 0.9 * time_limit
            fault = (
                wrong_answer(model, problem)
                or wrong_bounds(model, problem)
                or wrong_limit(problem, out_of_time)
                or wrong_point(model, problem, atom, variables)
                or escaped(caught)
            )
        except cp.SolverError as error:
            return UNANSWERED if str(error) else FALSE, f"SolverError: {one_line(error)}"
        except Exception as error:  # every model is valid, and every set has a member
            frame = traceback.extract_tb(error.__traceback__)[-1]
            return FALSE, f"{type(error).__name__} in {frame.name}: {one_line(error)}"
    if fault:
        return FALSE, fault
    if problem.status in CLAIMS:
        return SOLVED, problem.status
    return UNANSWERED, f"{problem.status}: {one_line(caught[-1].message) if caught else 'no warning'}"


def one_line(message):
    return " ".join(str(message).split()).removeprefix("Solution may be inaccurate")[:180].lstrip(".: ")


def allowance(value, size):
    return ACCURACY * max(abs(value), NEAR_ZERO * size) if np.isfinite(value) else 0.0


def wrong_answer(model, problem):
    truth = cp.OPTIMAL if np.isfinite(model.value) else cp.INFEASIBLE
    if problem.status in CLAIMS and problem.status != truth:
        return f"{problem.status} at {problem.value}, but it is {truth}"
    if problem.status == cp.settings.INFEASIBLE_OR_UNBOUNDED and truth == cp.OPTIMAL:
        return f"{problem.status}, but it is neither"
    if problem.status in CLAIMS:
        value = model.sign * problem.value / model.unit
        if not np.isclose(value, model.value, rtol=0, atol=allowance(model.value, model.size)):
            return f"{problem.status} at {problem.value:.8g}"
    return None


def wrong_bounds(model, problem):
    stats = problem.solver_stats.extra_stats or {}
    if not {"lower_bound", "upper_bound"} <= set(stats):
        return None if problem.status == cp.INFEASIBLE else f"{problem.status} without bounds"
    lower, upper = stats["lower_bound"], stats["upper_bound"]
    optimum = model.sign * model.unit * model.value
    slack = model.unit * allowance(model.value, model.size)
    if not lower - slack <= optimum <= upper + slack:
        return f"{problem.status} with bounds [{lower:.8g}, {upper:.8g}]"
    if problem.status == cp.OPTIMAL and not upper - lower <= 2 * slack:
        return f"optimal with bounds as far apart as [{lower:.8g}, {upper:.8g}]"
    return None


def wrong_point(model, problem, atom, variables):
    """Check the returned decision, and the atom's value and distribution there."""
    program, risk = model.program, model.program.risk
    is_optimal = problem.status == cp.OPTIMAL
    if any(x.value is None for x in variables):
        return "optimal without a point" if is_optimal else None
    z = np.array([x.value for x in variables], float) / model.variable
    first = z[0] if variables else 0.0
    outside = max(risk.domain[0] - first, first - risk.domain[1])
    if is_optimal and max([outside, *(program.lower - z), *(z - program.upper)]) > ACCURACY:
        return f"optimal at the infeasible decision {z}"
    if is_optimal and program.integer and abs(first - round(first)) > ACCURACY:
        return f"optimal at the fraction {first}"

    sign = 1 if risk.beta else model.sign
    value = sign * atom.value / model.unit
    if outside > 1e-3:
        return None if value == np.inf else f".value is {atom.value:.8g} where it is infinite"
    if value == np.inf and outside > -ACCURACY and not is_optimal:
        return None  # on the edge of the domain, rounding decides
    with np.errstate(all="ignore"):
        truth = risk.worst(z)
    if not np.isfinite(truth):
        return f"optimal where the loss overflows, at {z}" if is_optimal else None
    size = 1 + abs(z).sum() + abs(truth)
    if not abs(value - truth) <= allowance(truth, size) + ACCURACY * (outside > 0):
        return f"{problem.status}, and .value is {atom.value:.8g}, not {sign * model.unit * truth:.8g}"
    if is_optimal and program.cap is not None and truth > program.cap + ACCURACY * (size + model.size):
        return f"optimal with the worst case {truth - program.cap:.1e} above its cap"
    if is_optimal and program.objective(z) > model.value + model.shift + ACCURACY * model.size:
        return f"optimal at a decision that is {program.objective(z) - model.value - model.shift:.1e} worse"
    fault = wrong_distribution(model, atom.distribution, z, truth, size)
    return fault and f"{problem.status}, and the distribution {fault}"


def wrong_distribution(model, distribution, z, truth, size):
    risk = model.program.risk
    mass = distribution.probabilities
    points = distribution.points.reshape(len(mass), -1) / model.column
    if not (np.isfinite(points).all() and mass.min() >= 0 and abs(mass.sum() - 1) <= 1e-9):
        return "is not a probability distribution"
    fault = risk.support.fault(points) or risk.ambiguity.fault(points, distribution)
    if fault or not risk.attained:
        return fault
    tail = 1 - (risk.beta or 0)
    values = risk.loss.values(points, z)
    reached = upper_tail(values, mass, tail) / tail if risk.beta else mass @ values
    if not abs(reached - truth) <= ATTAINMENT * max(abs(truth), 0.1 * size):
        return f"attains {reached:.8g} of {truth:.8g} in unit scale"
    return None
