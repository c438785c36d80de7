"""What one route has done so far: its iterations, its rounds, and the algorithms that ran."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from cvxdro._judge.verdict import Verdict
from cvxdro._problem import Outcome
from cvxdro._runtime import Clock
from cvxdro._solve.log import Log

Report = Callable[[dict[str, float]], None]


class Progress:
    """Each round goes to the history, the log and the `watch`. All routes of a solve share the list of `algorithms`."""

    def __init__(self, clock: Clock, log: Log, algorithms: list[str], watch: Report) -> None:
        self.iterations = 0  # of the solvers that have finished
        self.setup_time = 0.0
        self.history: list[dict[str, float]] = []
        self._clock = clock
        self._log = log
        self._algorithms = algorithms
        self._watch = watch

    def note_round(self, entry: dict[str, float]) -> None:
        """The entry counts the iterations of the solver that is running."""
        entry = entry | {"iterations": self.iterations + entry["iterations"]}
        self.history.append(entry)
        self._log.round(entry)
        self._watch(entry)

    def note_bundle_round(self, verdict: Verdict, rows: int, error: float) -> None:
        progress = {"iterations": 0, "time": self._clock.elapsed, "rows": rows, "primal_residual": 0.0}
        bounds = {"upper_bound": verdict.upper_bound, "lower_bound": verdict.lower_bound}
        self.note_round(progress | bounds | {"gap": min(error, 1.0)})

    def note_outcome(self, outcome: Outcome) -> None:
        self.iterations += outcome.iterations
        self.note_algorithms(outcome.algorithms)

    def note_algorithms(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._algorithms:
                self._algorithms.append(name)
                self._log.line(f"Algorithm: {name}")

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        start = self._clock.elapsed
        try:
            yield
        finally:
            self.setup_time += self._clock.elapsed - start
