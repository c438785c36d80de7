"""What a problem must meet before any route takes it."""

import cvxpy as cp

from cvxdro._cvxpy import hidden_constraints
from cvxdro._expressions.evaluate import parameter_value
from cvxdro._expressions.random_variable import outside_expectation, random_variables
from cvxdro._expressions.recourse import require_own_variables
from cvxdro._worst_case.atom import case_of, worst_cases


def require_dcp(problem: cp.Problem) -> None:
    """Replacing an atom by an epigraph is only exact under the DCP rules."""
    for part in (problem.objective, *problem.constraints, *hidden_constraints(problem)):
        if not part.is_dcp():
            raise cp.DCPError(
                f"Problem does not follow DCP rules. Specifically:\n{part}\n"
                "max_expectation is convex, so it can be minimised or bounded above; min_expectation is concave."
            )


def require_separate_stages(problem: cp.Problem) -> None:
    if stages := [stage for atom in worst_cases(problem) for stage in case_of(atom).reading.stages]:
        require_own_variables(stages, problem.variables())


def require_solvable(problem: cp.Problem) -> None:
    for xi in random_variables(problem):
        raise outside_expectation(xi)
    require_dcp(problem)
    require_separate_stages(problem)
    for parameter in problem.parameters():
        if parameter.value is None:
            parameter_value(parameter)
