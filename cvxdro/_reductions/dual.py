"""The dual program of a worst case: (5.5), (5.10) and (5.15) in one.

minimise    support(gamma, lambda_0) + sum_i w_i lambda_i
subject to  f(x, xi_j) - gamma . psi_j <= s_j,      s_j - lambda_0 d_ij <= lambda_i
"""

from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.spatial.distance import cdist

from cvxdro._cvxpy import register_atom, subexpressions, substitute
from cvxdro._errors import SolverError, warn
from cvxdro._inputs import METRICS, Array
from cvxdro._limits import limits
from cvxdro._modeling.evaluate import parameter_value
from cvxdro._modeling.graph import Node, Nonlinear, in_order, selector
from cvxdro._modeling.lift import Lift, nonzeros_per_point, scaled
from cvxdro._reductions.conic_dual import box_nonzeros, box_rows
from cvxdro._reductions.multipliers import Multipliers
from cvxdro._solvers.blas import serial_blas
from cvxdro._solvers.problem import Ambiguity, Region
from cvxdro._support.box import Box
from cvxdro._worst_case.atom import ConicWorstCaseExpectation, WorstCaseExpectation
from cvxdro._worst_case.evaluation import WorstCase

_REMOTE = 30.0  # from this many times the usual size, a point's rows and variables are scaled down
_TOO_REMOTE = 100.0  # and from here its cones are too large for a solver
_STALE = 1e3  # a compiled dual stays accurate while its parameters change the set's scales by less than this


def reformulate(problem: cp.Problem) -> cp.Problem:
    """The problem with each worst case replaced by its dual: an ordinary ``cp.Problem``.

    It is what a plain ``problem.solve()`` solves. It uses the problem's own variables and parameters, and
    lists the problem's constraints first.

    Examples
    --------
    >>> import cvxdro as dro
    >>> xi, x = dro.RandomVariable([0.0, 1.0, 4.0]), cp.Variable()
    >>> risk = dro.max_expectation(cp.abs(x - xi), dro.MomentSet(xi, []))
    >>> print(f"{reformulate(cp.Problem(cp.Minimize(risk))).solve():.3f}")
    2.000
    """
    require_dcp(problem)
    duals = {id(atom): _expand(atom, atom.args) for atom in worst_cases(problem)}
    objective, constraints = substitute(problem, {key: dual[0] for key, dual in duals.items()})
    return cp.Problem(objective, constraints + [constraint for dual in duals.values() for constraint in dual[1]])


def worst_cases(root: cp.Problem | cp.Minimize | cp.Maximize) -> list[WorstCaseExpectation]:
    return [node for node in subexpressions(root) if isinstance(node, WorstCaseExpectation)]


def require_dcp(problem: cp.Problem) -> None:
    """Replacing an atom by an epigraph is only exact under the DCP rules."""
    for part in (problem.objective, *problem.constraints):
        if not part.is_dcp():
            raise cp.DCPError(
                f"Problem does not follow DCP rules. Specifically:\n{part}\n"
                "max_expectation is convex, so it can be minimised or bounded above; min_expectation is concave."
            )


def dual_nonzeros(case: WorstCase) -> float:
    """An estimate of the size of the dual, made without touching the support."""
    support, ball = case.ambiguity.xi.support, case.ambiguity._ball
    if isinstance(support, Box):
        return box_nonzeros(case)
    per_entry = case.ambiguity._table().features.size + 2 + (0 if ball is None else 3 * len(ball.weighted))
    rows = sum(1 if pieces is None else pieces.size for pieces in _few_pieces(case))
    return len(support) * (nonzeros_per_point(case.root) + rows * per_entry)


def why_ill_scaled(case: WorstCase) -> str | None:
    """What keeps a solver from finding the dual's optimum. Unlike linear rows, a loss's cones cannot be scaled."""
    xi = case.ambiguity.xi
    if isinstance(xi.support, Box) or all(loss.piecewise_linear for loss in case.losses):
        return None
    if (ratio := case.ambiguity._table().remoteness(np.array([xi._lower, xi._upper])).max()) < _TOO_REMOTE:
        return None
    return f"the loss is not piecewise linear, and the support is {ratio:.1g} times as wide as the set's distributions"


def register() -> None:
    register_atom(WorstCaseExpectation, _expand, conic=False)
    register_atom(ConicWorstCaseExpectation, _expand, conic=True)


@serial_blas()
def _expand(atom: WorstCaseExpectation, args: list[cp.Expression]) -> tuple[cp.Expression, list[cp.Constraint]]:
    case = atom._case
    if not case.variables:
        value = partial(atom.numeric, [])
        return (cp.CallbackParam(value, atom.shape) if case.parameters else cp.Constant(value())), []
    _check_size(dual_nonzeros(case))
    if (reason := why_ill_scaled(case)) is not None:
        warn(f'Solution may be inaccurate, whatever its status: {reason}. Use prob.solve(method="cutting_plane").')
    ambiguity = case.ambiguity._resolve()
    stand_ins = {id(leaf): arg for leaf, arg in zip([*case.variables, *case.parameters], args, strict=True)}
    duals = [Multipliers(case.ambiguity, ambiguity, stand_ins) for _ in range(atom.size)]
    rows = box_rows if isinstance(ambiguity.support, Region) else _finite_rows
    constraints = rows(case, ambiguity, duals, stand_ins) + [c for dual in duals for c in dual.constraints]
    value = cp.reshape(cp.hstack([dual.objective for dual in duals]), atom.shape, order="C")
    if any(arg.parameters() for arg in args):
        value = value + cp.CallbackParam(_Guard(case))
    return case.sign * value, constraints


def _finite_rows(
    case: WorstCase, ambiguity: Ambiguity, duals: list[Multipliers], stand_ins: dict[int, Any]
) -> list[Any]:
    assert not isinstance(ambiguity.support, Region)
    points, transport = ambiguity.support.read(slice(None)), ambiguity.transport
    count, moments = len(points), ambiguity.features(points)
    # Solvers equilibrate too mildly for a point that lies far beyond the members' mass.
    distance = _sizes(case.ambiguity._table().remoteness(points))
    lift, size = Lift(points, stand_ins, distance), np.maximum(_sizes(np.abs(moments).max(1, initial=0)), distance)
    if transport is None:
        constraints = []
        for k, (pieces, dual) in enumerate(zip(_few_pieces(case), duals, strict=True)):
            losses = lift(case.root)[k * count : (k + 1) * count] if pieces is None else lift(pieces)
            repeats = 1 if pieces is None else pieces.size
            charge = 0 if dual.moments is None else np.tile(moments, (repeats, 1)) @ dual.moments
            constraints.append(scaled(losses - charge - dual.levels[0], 1 / np.tile(size, repeats)) <= 0)
        return lift.constraints + constraints
    losses, constraints = lift(case.root), []
    cost = cdist(transport.samples, points, METRICS[transport.norm]).ravel() ** transport.order / transport.unit
    sample, point = np.divmod(np.arange(len(cost)), count)
    for k, dual in enumerate(duals):
        score = losses[k * count : (k + 1) * count]
        # Each point's score appears once for each sample, so it must be a single variable. The result of a
        # nonlinear node is one already.
        if dual.moments is not None or not isinstance(case.root, Nonlinear):
            net = score if dual.moments is None else score - moments @ dual.moments
            score = scaled(cp.Variable(count), size)
            constraints.append(scaled(net - score, 1 / size) <= 0)
        levels = selector(sample, len(ambiguity.weights)) @ dual.levels
        excess = selector(point, count) @ score - cost * dual.transport_price - levels
        constraints.append(scaled(excess, 1 / np.maximum(size[point], _sizes(cost))) <= 0)
    return lift.constraints + constraints


def _sizes(magnitudes: Array) -> Array:
    return np.where(magnitudes > _REMOTE, magnitudes / 4, 1.0)


def _few_pieces(case: WorstCase) -> list[Node | None]:
    """For each entry with at most two pieces, those pieces.

    Without a ball they get a row each, as in (5.5). An epigraph variable would save little, and makes the
    simplex method take ten times the iterations.
    """
    vectors = [loss.piece_vector if case.ambiguity._ball is None else None for loss in case.losses]
    return [vector if vector is not None and vector.size <= 2 else None for vector in vectors]


def _check_size(nonzeros: float) -> None:
    size = f"The dual of this worst case has about {nonzeros:.2g} nonzeros"
    remedy = 'Use prob.solve(method="spdhg"), which never builds it'
    if nonzeros > limits.max_dual_nonzeros:
        raise SolverError(
            f"{size}, which is too large: the limit is {limits.max_dual_nonzeros:.2g}. {remedy}, "
            "or raise cvxdro.limits.max_dual_nonzeros."
        )
    if nonzeros > limits.slow_dual_nonzeros:
        warn(f"{size}, so a plain solve will be slow. {remedy}.")


class _Guard:
    """The value, always zero, of a parameter that is there to be read.

    CVXPY caches a compiled problem, and on later solves only reads its parameters. That is our one chance
    to check that their new values have not emptied the set.
    """

    def __init__(self, case: WorstCase) -> None:
        self._case = case
        self._built_in, self._built_for = self._inside_features(), self._scales()

    def __call__(self) -> float:
        if self._inside_features() != self._built_in:
            raise ValueError("A parameter inside E(...) has changed since reformulate() was called. Call it again.")
        for parameter in self._case.parameters:
            parameter_value(parameter)
        if np.abs(np.log(self._scales() / self._built_for)).max() > np.log(_STALE):
            warn(
                "Solution may be inaccurate: the ambiguity set's parameters have changed by orders of magnitude since "
                "its dual was compiled. Solve with ignore_dpp=True, or build the problem again."
            )
        return 0.0

    def _scales(self) -> Array:
        """The units of distances and of moments. Resolving the set also checks that it has a member."""
        transport, table = self._case.ambiguity._resolve().transport, self._case.ambiguity._table()
        units = table.unit if len(table.unit) else np.ones(1)
        return np.array([1.0 if transport is None else transport.unit, units.min(), units.max()])

    def _inside_features(self) -> list[bytes]:
        blocks = [block for block in self._case.ambiguity._blocks if block.feature.has_parameters]
        return [parameter_value(n.leaf).tobytes() for b in blocks for n in in_order(b.feature) if hasattr(n, "leaf")]
