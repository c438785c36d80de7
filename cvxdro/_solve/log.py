"""What ``verbose=True`` prints."""

from collections import Counter
from collections.abc import Sequence

import cvxpy as cp

from cvxdro._sets.base import AmbiguitySet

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
    def __init__(self, verbose: bool, sign: int) -> None:
        """`sign` is -1 if the user maximises."""
        self._verbose = verbose
        self._sign = sign
        self._started = False

    def problem(self, route: str, problem: cp.Problem, sets: Sequence[AmbiguitySet]) -> None:
        if not self._verbose:
            return
        self._started = False
        self._banner("=", f"cvxdro: the route {route}")
        size = sum(variable.size for variable in problem.variables())
        self.line(
            f"Your problem has {size} variables, {len(problem.constraints)} constraints and {len(sets)} worst cases."
        )
        for ambiguity, count in Counter(sets).items():
            self.line(f"  {count} over {ambiguity!r}, on {ambiguity.xi.support!r}")

    def round(self, entry: dict[str, float]) -> None:
        if not self._verbose:
            return
        shown = {key: column for key, column in _COLUMNS.items() if key in entry}
        if not self._started:
            self._started = True
            self._banner("-", "Numerical solver")
            self.line(" ".join(title.rjust(int(form.split(".")[0])) for title, form in shown.values()))
        signs = {"upper_bound": self._sign, "lower_bound": self._sign}
        self.line(" ".join(format(entry[key] * signs.get(key, 1), form) for key, (_, form) in shown.items()))

    def summary(self, problem: cp.Problem) -> None:
        stats = problem.solver_stats
        self._banner("-", "Summary")
        self.line(f"Problem status: {problem.status}")
        self.line(f"Optimal value: {problem.value if problem.value is not None else float('nan'):.6e}")
        self.line(f"Algorithms: {', '.join(stats.extra_stats['algorithms'])}")
        self.line(f"Compilation took {stats.setup_time:.3e} seconds")
        self.line(f"Solver took {stats.solve_time:.3e} seconds, for {stats.num_iters} iterations")

    def _banner(self, rule: str, title: str) -> None:
        self.line(f"{rule * _WIDTH}\n{title.center(_WIDTH)}\n{rule * _WIDTH}")

    def line(self, text: str) -> None:
        if self._verbose:
            print(text, flush=True)
