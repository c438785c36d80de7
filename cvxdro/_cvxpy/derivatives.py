"""Differentiating a plain solve whose duals hold parameters that the user never sees.

A dual holds a ``CallbackParam`` for each number that follows from the user's parameters by no DPP formula. CVXPY's
``derivative()`` and ``backward()`` know only ``problem.parameters()``: the first fails on the others, and the second
leaves out their share. So a problem that is compiled for diffcp gets its own two methods, which add the chain rule.
"""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import cvxpy as cp
import numpy as np

from cvxdro._inputs import Array

_STEP = 1e-4  # of a parameter's size. A central difference then errs by about 1e-8, and may divide a solver's noise.


class ZeroParameter(cp.CallbackParam):
    """One whose callback only checks something, and returns zero."""


def support_derivatives() -> None:
    """If CVXPY is now compiling a problem for ``requires_grad=True``, give that problem the two methods."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not cp.Problem.get_problem_data.__code__:
        frame = frame.f_back
    if frame is not None and frame.f_locals["solver"] == cp.DIFFCP:
        problem = frame.f_locals["self"]
        vars(problem).update(derivative=partial(_derivative, problem), backward=partial(_backward, problem))


def _derivative(problem: cp.Problem) -> None:
    hidden = _hidden_parameters(problem)
    for parameter in hidden:
        parameter.delta = np.zeros(parameter.shape)
    derived = [parameter for parameter in hidden if not isinstance(parameter, ZeroParameter)]
    for own in problem.parameters() if derived else ():
        if own.delta is not None and np.any(own.delta):
            for parameter, rate in zip(derived, _rates(derived, own, np.asarray(own.delta)), strict=True):
                parameter.delta = parameter.delta + rate
    with _listed(problem, hidden):
        cp.Problem.derivative(problem)


def _backward(problem: cp.Problem) -> None:
    derived = [parameter for parameter in _hidden_parameters(problem) if not isinstance(parameter, ZeroParameter)]
    with _listed(problem, derived):
        cp.Problem.backward(problem)
    for own in problem.parameters() if derived else ():
        gradient = np.zeros(own.shape) + own.gradient
        for entry in np.ndindex(own.shape):
            direction = np.zeros(own.shape)
            direction[entry] = 1
            for parameter, rate in zip(derived, _rates(derived, own, direction), strict=True):
                gradient = gradient + direction * np.sum(parameter.gradient * rate)
        own.gradient = gradient


def _hidden_parameters(problem: cp.Problem) -> list[cp.CallbackParam]:
    compiled = problem._cache.param_prog
    own = {parameter.id for parameter in problem.parameters()}
    inner = [] if compiled is None else compiled.parameters
    return [parameter for parameter in inner if isinstance(parameter, cp.CallbackParam) and parameter.id not in own]


def _rates(derived: list[cp.CallbackParam], own: cp.Parameter, direction: Array) -> list[Array]:
    """The derivative of each derived parameter, as one of the user's moves in a direction."""
    value = own.value
    step = _STEP * (np.abs(np.asarray(value) * (direction != 0)).max() or 1.0) / np.abs(direction).max()
    sides = []
    try:
        for move in (step, -step):
            own.save_value(value + move * direction)  # unlike an assignment, it does not check the sign
            sides.append([np.array(parameter.value) for parameter in derived])
    finally:
        own.save_value(value)
    return [(ahead - behind) / (2 * step) for ahead, behind in zip(*sides, strict=True)]


@contextmanager
def _listed(problem: cp.Problem, hidden: list[cp.CallbackParam]) -> Iterator[None]:
    """Inside the block, these count among the problem's parameters."""
    vars(problem)["parameters"] = [*problem.parameters(), *hidden].copy
    try:
        yield
    finally:
        del vars(problem)["parameters"]
