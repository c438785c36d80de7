"""All routing: which routes a method tries, which duals each writes out, and which solvers it calls in turn.

| Route             | Worst cases with a large dual | Solvers                                                  |
|-------------------|-------------------------------|----------------------------------------------------------|
| ``dual``          | written out                   | a cone solver, or HiGHS for integers                     |
| ``cutting_plane`` | generate rows                 | row generation on HiGHS, and then on a cone solver       |
| ``spdhg``         | generate rows                 | the stochastic iteration, and then as ``cutting_plane``  |

Compact duals are written out on every route. Where that leaves no rows to generate, a cone solver does all the work.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro._conic.mixed import OuterApproximation
from cvxdro._conic.rescaling import ConicSolver
from cvxdro._conic.solvers import Clarabel, Quickest
from cvxdro._duals.base import ExactDual
from cvxdro._duals.choose import smallest_dual, why_no_exact_dual
from cvxdro._duals.continuous import AverageDual
from cvxdro._errors import SolverError
from cvxdro._limits import limits
from cvxdro._problem import ConeProgram, ConeSolution
from cvxdro._runtime import Clock
from cvxdro._solve.model import CompiledModel, Place
from cvxdro._solve.named_solver import NamedSolver
from cvxdro._solve.options import Options, time_limit_option
from cvxdro._solve.relaxation import Memory, Relaxation
from cvxdro._solve.solvers import ConeSolves, Job, OutOfIterations, Solver, row_generation
from cvxdro._solvers.cutting_plane.conic import ConicMaster
from cvxdro._solvers.cutting_plane.highs import HighsMaster
from cvxdro._solvers.cutting_plane.master import Master
from cvxdro._solvers.layout import Layout
from cvxdro._solvers.spdhg.driver import Spdhg
from cvxdro._solvers.spdhg.settings import Settings
from cvxdro._worst_case.atom import case_of
from cvxdro._worst_case.inner_problem import InnerProblem

# Where the routes' times cross on the paper's portfolio with ten samples.
_SMALL_DUAL = 4_000  # nonzeros, above which generating rows overtakes the whole dual on Clarabel
_SMALL_CURVED_DUAL = 20_000  # the same for losses that are not piecewise linear, whose rows take many more rounds
_DISTANT = 1e4  # times the ball's budget: the cost of a move whose row branch and bound cannot be trusted with

_MOST_ROUNDS = 10_000  # of row generation, by default
_LEAST_TOL = 1e-14
_SPDHG_TOLERANCES = (1.0, 1e-1, 1e-2, 1e-3)  # as shares of tol, tried in turn while the judge turns the answers down
_MASTER_TOLERANCES = (1.0, 1 / 30, 1 / 900)  # the same for row generation
_RESTART_BELOW = 1e-3  # row generation starts afresh from a point where its first tangents have shrunk to this share
_MOST_RESTARTS = 40  # each gains a factor of 1e9 or so, and floats end at 1e308
_MIXED_CONIC = ("GUROBI", "MOSEK", "CPLEX", "SCIP", "COPT", "XPRESS")  # CVXPY's solvers for integers beside cones


@dataclass(frozen=True)
class Route:
    """`is_asked_for` says that the user named it, and `reason` why ``method="dro"`` would try it first."""

    name: str
    options: Options
    reason: str = ""
    is_asked_for: bool = False

    @property
    def generates_rows(self) -> bool:
        return self.name != "dual"

    def relaxations(self, model: CompiledModel, memory: Memory | None) -> Iterator[Relaxation]:
        """The one to start with, and then one to fall back on."""
        duals = {place: dual for place in model.places if (dual := smallest_dual(place.case)) is not None}
        if self.generates_rows:
            duals = {place: dual for place, dual in duals.items() if _beats_rows(place, dual, model)}
        cut = [place for place, dual in duals.items() if dual.wants_cuts()]
        for place, dual in duals.items():
            if place not in cut:
                _require_writable(dual)
        yield Relaxation(model, duals, cut, self.options.tol, memory)
        if self.generates_rows:
            # A dual whose columns differ by many orders of magnitude may fail where generated rows or cuts do not.
            kept = {place: dual for place, dual in duals.items() if not place.case.has_exact_rows()}
            can_cut = [place for place, dual in kept.items() if dual.can_cut()]
            if len(kept) < len(duals) or any(place not in cut for place in can_cut):
                yield Relaxation(model, kept, can_cut, self.options.tol)

    def solvers(self, job: Job) -> Iterator[Solver]:
        """The next is only asked for once the judge has turned the last one's answer down.

        By then that answer is the last of ``job.outcomes``, which the generators below read.
        """
        return {"dual": _dual, "cutting_plane": _cutting_plane, "spdhg": _spdhg}[self.name](job, self)


def routes(method: str, model: CompiledModel, options: Options, given: dict[str, Any]) -> list[Route]:
    """In the order of their likely cost. `given` holds the options as the user wrote them."""
    if method == "spdhg" and (refused := _spdhg_refusal(model)):
        raise SolverError(
            f'This problem needs {refused}, which method="spdhg" does not take. Use method="cutting_plane".'
        )
    if method != "dro":
        return [Route(method, options, is_asked_for=True)]

    against_spdhg = _why_not_spdhg(model, options)
    iterative = ["cutting_plane"] if against_spdhg else ["spdhg", "cutting_plane"]
    impossible = _why_no_dual(model, options, given)
    against_dual = impossible or _why_dual_is_slow(model, options)
    if against_dual is None:
        names = ["dual", *reversed(iterative)]
        reason = "the exact duals are small or compact, or cuts stand for their samples"
    else:
        # Exact masters need fewer rounds, each of which solves many second stages.
        names = iterative[::-1] if any(place.case.reading.stages for place in model.places) else iterative
        if impossible is None and _generated_size(model) <= limits.slow_dual_nonzeros:
            names.append("dual")
        reason = against_dual if against_spdhg is None else f"{against_dual}, and {against_spdhg}"
    return [Route(name, options, reason) for name in names]


# The solvers of each route.


def _dual(job: Job, route: Route) -> Iterator[Solver]:
    options = route.options
    program = job.saddle.program
    if program.is_mixed_integer and _suits_highs(program, options):
        layout = Layout(job.saddle)
        master = HighsMaster(layout, options.tol, options=options.solver_options)
        yield row_generation(job, layout, master, options.tol, np.inf)
        return
    verbose = options.verbose and not job.is_bundle_master  # the logs of many masters would bury ours
    solver = _cone_solver(options, program, options.max_iters, verbose)
    yield from ConeSolves(job, solver, options.tol, options.max_iters is not None, counts_steps=True).tries()


def _cutting_plane(job: Job, route: Route) -> Iterator[Solver]:
    """A linear master is HiGHS's. If that is not enough and no solver was named, a cone solver takes over."""
    options = route.options
    program = job.saddle.program
    most = options.max_iters or _MOST_ROUNDS
    # A bundle's masters are dense and are solved once, which suits an interior-point method.
    is_dense = job.is_bundle_master and not (job.saddle.terms or program.is_mixed_integer or options.names_a_solver)
    if _suits_highs(program, options) and not is_dense:
        yield from _generating_rows(job, options, most, on_highs=True)
        if options.names_a_solver:
            return
    if job.saddle.terms:
        yield from _generating_rows(job, options, most, on_highs=False)
    elif job.progress.iterations >= most:
        yield OutOfIterations()
    else:
        solver = _cone_solver(options, program, None, verbose=False)
        yield from ConeSolves(job, solver, options.tol, has_own_limit=False, counts_steps=False).tries()


def _spdhg(job: Job, route: Route) -> Iterator[Solver]:
    """The stochastic iteration wherever there are rows to sample. Its kernel has no semidefinite cone."""
    options = route.options
    saddle = job.saddle
    if not saddle.terms:
        yield from _dual(job, route)
        return
    most = options.max_iters or Settings.max_iters
    for share in () if saddle.program.cones.others else _SPDHG_TOLERANCES:
        if (epochs := most - job.progress.iterations) <= 0:
            yield OutOfIterations()
            return
        settings = Settings(max(share * options.tol, _LEAST_TOL), epochs, options.seed)
        solver = Spdhg(saddle, settings, job.effort, job.report, job.start)
        if solver.is_sparse and not route.is_asked_for:
            break
        yield solver
        if job.outcomes[-1].status != cp.OPTIMAL:
            break
    most = options.max_iters or job.progress.iterations + _MOST_ROUNDS
    yield from _generating_rows(job, options, most, on_highs=False)
    if saddle.program.is_linear:
        yield from _generating_rows(job, options, most, on_highs=True)


def _generating_rows(job: Job, options: Options, most_iterations: int, on_highs: bool) -> Iterator[Solver]:
    """Row generation on one kind of master: twice, and again for as long as a fresh start finds a smaller scale.

    The first tangents of an exponential can be 1e30 times steeper than those that matter, and drown them.
    """
    layout = Layout(job.saddle)
    first = sum("cutting_plane" in outcome.algorithms for outcome in job.outcomes)  # the tries on another master
    origin, tries = None, 0
    for _ in range(_MOST_RESTARTS):
        if (rounds := most_iterations - job.progress.iterations) <= 0:
            yield OutOfIterations()
            return
        tol = max(options.tol * _MASTER_TOLERANCES[min(first + tries, 2)], _LEAST_TOL)
        if on_highs:
            master: Master = HighsMaster(layout, tol, options=options.solver_options)
        else:
            master = ConicMaster(layout, _cone_solver(options, layout.base, None, verbose=False), tol)
        solver = row_generation(job, layout, master, tol, rounds, origin)
        yield solver
        last = job.outcomes[-1]
        if last.status == cp.SOLVER_ERROR:
            return
        if last.x is not None and last.status.startswith("optimal") and solver.shrinkage(last.x) < _RESTART_BELOW:
            origin = last.x
        elif (tries := tries + 1) == 2:
            return


# Which solver takes a cone program.


def _suits_highs(program: ConeProgram, options: Options) -> bool:
    return program.is_linear and options.solver in (None, cp.HIGHS)


def _solver_name(options: Options, program: ConeProgram) -> str | None:
    """The user's, or else the one that their options are for. None stands for our outer approximation."""
    if options.solver is not None:
        return options.solver
    if not program.is_mixed_integer:
        return cp.CLARABEL
    if program.is_linear:
        return cp.HIGHS
    installed = [] if program.cones.others else cp.installed_solvers()
    return next((name for name in _MIXED_CONIC if name in installed), None)


def _cone_solver(options: Options, program: ConeProgram, max_iters: int | None, verbose: bool) -> ConicSolver:
    if not options.names_a_solver:
        return _BySuitability(options, max_iters, verbose)
    name = _solver_name(options, program)
    if name is None:
        raise SolverError(
            "solver_options were given, but no solver that takes integers beside cones is installed. Leave them out."
        )
    if name == cp.CLARABEL and not (options.solver_options or program.is_mixed_integer):
        return Clarabel(max_iters, verbose)
    limit = {"max_iter": min(max_iters, 2**31 - 1)} if max_iters and name == cp.CLARABEL else {}
    return NamedSolver(name, limit | options.solver_options, verbose)


@dataclass(frozen=True)
class _BySuitability:
    """It chooses for each program, since a master has integers in some rounds and not in others."""

    options: Options
    max_iters: int | None
    verbose: bool

    def __call__(self, program: ConeProgram, accuracy: float, clock: Clock) -> ConeSolution:
        solver: ConicSolver
        if not program.is_mixed_integer:
            solver = Clarabel(self.max_iters, self.verbose) if self.max_iters else Quickest(self.verbose)
        elif (name := _solver_name(replace(self.options, solver=None), program)) is not None:
            solver = NamedSolver(name, {}, self.verbose)
        else:
            solver = OuterApproximation()
        return solver(program, accuracy, clock)


# Duals or rows.


def _beats_rows(place: Place, dual: ExactDual, model: CompiledModel) -> bool:
    case = place.case
    program = model.program
    if any(case is case_of(guard) for guard in model.guards) and case.has_exact_rows():
        return False  # its rows show which outcomes are infeasible
    if not dual.beats_rows():
        return False
    # With integers, cones are replaced by tangents anyway. On a bounded support, rows are the better tangents.
    adds_cones = program.is_mixed_integer and program.is_linear and not place.atom.is_pwl()
    return not (adds_cones and case.definition.space.bounded and case.has_exact_rows())


def _require_writable(dual: ExactDual) -> None:
    if not isinstance(dual, AverageDual) and (nonzeros := dual.nonzeros()) > limits.max_dual_nonzeros:
        raise SolverError(
            f"The dual of a worst case has about {nonzeros:.2g} nonzeros, which is too large: the limit is "
            f"{limits.max_dual_nonzeros:.2g}. Use fewer dimensions, or raise cvxdro.limits.max_dual_nonzeros."
        )


def _why_no_dual(model: CompiledModel, options: Options, given: dict[str, Any]) -> str | None:
    for place in model.places:
        if place.case.dual is None:
            return f"there is no exact dual when {why_no_exact_dual(place.case)}"
    is_conic = not all(place.atom.is_pwl() for place in model.places)
    if model.program.is_mixed_integer and is_conic and not options.solver:
        return "the dual would be a mixed-integer cone program"
    solver = _solver_name(options, model.program) or cp.HIGHS
    for name in ("tol", "max_iters"):
        if given.get(name) is not None and solver != cp.CLARABEL:
            return f"{name} was given, which we can only pass to the dual on Clarabel"
    if options.time_limit is not None and time_limit_option(solver, 1) is None:
        return "the solver has no time limit that we know of"
    return None


def _why_dual_is_slow(model: CompiledModel, options: Options) -> str | None:
    """Every worst case has a dual."""
    cases = [place.case for place in model.places]
    for case in cases:
        if case.dual is not None and (weakness := case.dual.why_ill_conditioned()):
            return weakness
    if model.program.is_mixed_integer and any(map(_has_distant_points, cases)):
        return "branch and bound is unreliable on rows for points so far beyond the radius"
    if model.guards:
        return "a second stage may be infeasible, and cuts show where"
    if options.executor is not None:
        return "an executor was given"
    large = [(case, case.dual) for case in cases if case.dual is not None and not case.dual.beats_rows()]
    if any(dual.is_last_resort for _, dual in large):
        return "a search of the support is quicker than a cone for each sample"
    losses = [loss for case, _ in large for loss in case.losses]  # generating rows has its overhead for each
    small = _SMALL_DUAL if all(loss.piecewise_linear for loss in losses) else _SMALL_CURVED_DUAL
    size = _generated_size(model)
    if size <= max(small, min(len(losses) * _SMALL_DUAL / 2, limits.slow_dual_nonzeros)):
        return None
    return f"the dual would have about {size:.2g} nonzeros"


def _generated_size(model: CompiledModel) -> float:
    """The nonzeros of the duals that the iterative routes would not build."""
    duals = (place.case.dual for place in model.places)
    return sum(dual.nonzeros() for dual in duals if dual is not None and not dual.beats_rows())


def _has_distant_points(case: InnerProblem) -> bool:
    """Whether the dual has a row for a move that costs many times the ball's budget."""
    if case.dual is None or case.dual.beats_rows() or not (plans := case.plans()).transport.budgets:
        return False
    if not plans.transport.metric.is_plain or plans.transport.order == np.inf:
        return False
    corners = np.array([plans.space.lower, plans.space.upper])
    return bool(plans.transport.cost(np.zeros(2, np.intp), corners).max() > _DISTANT * plans.budget > 0)


def _cone_kinds(model: CompiledModel) -> set[str]:
    """Of the user's constraints and of the sets' bounds on moments."""
    return model.program.cones.kinds.union(*(place.case.definition.cone_kinds() for place in model.places))


def _spdhg_refusal(model: CompiledModel) -> str | None:
    """The part of a problem that ``method="spdhg"`` does not take, if there is one."""
    if model.program.is_mixed_integer:
        return "integer or boolean variables"
    kinds = sorted(_cone_kinds(model) & {"exponential", "power"})
    return f"the {' and '.join(kinds)} cone" if kinds else None


def _why_not_spdhg(model: CompiledModel, options: Options) -> str | None:
    if refused := _spdhg_refusal(model):
        return f"spdhg does not take {refused}"
    if "semidefinite" in _cone_kinds(model):
        return "the stochastic iteration has no semidefinite cone"
    return "a solver was named" if options.names_a_solver else None
