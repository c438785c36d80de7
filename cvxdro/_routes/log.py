"""What ``verbose=True`` prints."""

from collections.abc import Sequence

import cvxpy as cp

from cvxdro._solvers.problem import Region, Term

_WIDTH = 79
_COLUMNS = {
    "iterations": ("iter", "7.0f"),
    "upper_bound": ("objective", "13.6e"),
    "lower_bound": ("bound", "13.6e"),
    "gap": ("gap", "8.1e"),
    "primal_residual": ("pres", "8.1e"),
    "dual_residual": ("dres", "8.1e"),
    "rows": ("rows", "7.0f"),
    "time": ("time", "7.2f"),
}


class Log:
    def __init__(self, verbose: bool, solver: str, sign: int) -> None:
        """`sign` is -1 if the user maximises."""
        self._verbose, self._sign, self._started = verbose, sign, False
        self._banner("=", f"cvxdro: {solver}")

    def problem(self, problem: cp.Problem, terms: Sequence[Term]) -> None:
        size = sum(variable.size for variable in problem.variables())
        self._line(
            f"Your problem has {size} variables, {len(problem.constraints)} constraints and {len(terms)} worst cases."
        )
        for term in terms:
            ambiguity = term.ambiguity
            where = "a box" if isinstance(ambiguity.support, Region) else f"{len(ambiguity.support):,} points"
            ball = "no ball" if ambiguity.transport is None else f"a ball around {len(ambiguity.weights):,} samples"
            self._line(f"  on {where}, with {ball} and {ambiguity.features.size} moments")

    def round(self, entry: dict[str, float]) -> None:
        shown = {key: column for key, column in _COLUMNS.items() if key in entry}
        if not self._started:
            self._started = True
            self._banner("-", "Numerical solver")
            self._line(" ".join(title.rjust(int(form.split(".")[0])) for title, form in shown.values()))
        signs = {"upper_bound": self._sign, "lower_bound": self._sign}
        self._line(" ".join(format(entry[key] * signs.get(key, 1), form) for key, (_, form) in shown.items()))

    def summary(self, problem: cp.Problem) -> None:
        stats = problem.solver_stats
        self._banner("-", "Summary")
        self._line(f"Problem status: {problem.status}")
        self._line(f"Optimal value: {problem.value if problem.value is not None else float('nan'):.6e}")
        setup_time = problem.compilation_time if stats.setup_time is None else stats.setup_time
        self._line(f"Compilation took {setup_time:.3e} seconds")
        self._line(f"Solver took {stats.solve_time:.3e} seconds, for {stats.num_iters} iterations")

    def _banner(self, rule: str, title: str) -> None:
        self._line(f"{rule * _WIDTH}\n{title.center(_WIDTH)}\n{rule * _WIDTH}")

    def _line(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)
