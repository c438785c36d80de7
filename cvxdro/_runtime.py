"""What a solve needs from the machine: a clock, threads, and compiled kernels."""

import os
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

_QUIET_SECONDS = 2.0  # between reports of progress

# By how many seconds steps may overrun the time limit. Together they keep a solve within two.
_GRACE = 0.4  # a pass over the support, so that even a very short limit returns a point with a valid bound
_ABANDON = 0.9  # a call that cannot be interrupted, before it is given up
_FINISH = 1.3  # pricing and judging the point that a solver had when it was stopped

# Up to this many pairs of a sample and a point, work outside a solver of ours uses NumPy, so that a plain solve needs
# no Numba.
PLAIN_PAIRS = 500_000


class OutOfTime(Exception):
    """The time limit passed in the middle of a long step."""


class Clock:
    def __init__(self, limit: float | None = None) -> None:
        self._start = time.perf_counter()
        self._limit = np.inf if limit is None else limit
        self._interrupted_at = np.inf
        self._grace = _GRACE

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._start

    @property
    def remaining(self) -> float:
        return min(self._limit, self._interrupted_at) - self.elapsed

    def interrupt(self) -> None:
        """Act as if the limit had just been reached, until `resume`."""
        self._interrupted_at = min(self._interrupted_at, self.elapsed)

    def resume(self) -> bool:
        """Undo an interruption, and say whether there was one, with time still left."""
        was_interrupted = self._interrupted_at < np.inf
        self._interrupted_at = np.inf
        return was_interrupted and self.remaining > 0

    def with_grace(self) -> "Clock":
        """A clock for a step that may overrun this one as a pass over the support may."""
        return Clock(self.remaining + self._grace)

    @contextmanager
    def finishing(self) -> Iterator[None]:
        """Inside the block, steps may overrun the limit further, since stopping would lose the answer."""
        self._grace = _FINISH
        try:
            yield
        finally:
            self._grace = _GRACE

    def check(self) -> None:
        if self.remaining < -self._grace:
            raise OutOfTime

    def check_abandon(self) -> None:
        """As `check`, for a step whose work is all lost if it is given up."""
        if self.remaining < -max(self._grace, _ABANDON):
            raise OutOfTime


@dataclass(frozen=True)
class Effort:
    """What a search may use. `say` reports the progress of a long step."""

    clock: Clock
    threads: int = 1
    compiled: bool = True
    executor: Executor | None = None
    say: Callable[[str], None] | None = None

    def map(self, function: Callable[[Item], Result], items: Sequence[Item], what: str) -> list[Result]:
        """The results in order, from the executor if there is one. Between them, the clock and Ctrl-C are heeded."""
        futures = [self.executor.submit(function, item) for item in items] if self.executor else []
        on_threads = in_order(lambda k: function(items[k]), range(len(items)), self.threads)
        results: list[Result] = []
        said = self.clock.elapsed
        try:
            for result in map(self._awaited, futures) if futures else on_threads:
                results.append(result)
                if len(results) < len(items):
                    self.clock.check()
                if self.say and self.clock.elapsed > said + _QUIET_SECONDS:
                    said = self.clock.elapsed
                    self.say(f"  {len(results) / len(items):.0%} of {what}")
        finally:
            on_threads.close()
            for future in futures:
                future.cancel()
        return results

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Inside the block, it is the `current_effort` of this thread."""
        token = _EFFORT.set(self)
        try:
            yield
        finally:
            _EFFORT.reset(token)

    def _awaited(self, future: Future[Result]) -> Result:
        while not wait([future], timeout=0.1).done:
            self.clock.check()
        return future.result()


_EFFORT: ContextVar[Effort | None] = ContextVar("effort", default=None)
if hasattr(os, "register_at_fork"):  # an executor's worker may be forked in the middle of a solve, and outlive it
    os.register_at_fork(after_in_child=lambda: _EFFORT.set(None))


def current_effort() -> Effort:
    """For work that a graph does as it is evaluated, which no argument reaches. Outside a method, it needs no Numba."""
    return _EFFORT.get() or Effort(Clock(), default_threads(), compiled=False)


def default_threads() -> int:
    """NUMBA_NUM_THREADS if it is set, and otherwise the cores this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return int(os.environ.get("NUMBA_NUM_THREADS", cores))


def in_order(function: Callable[[int], Result], items: range, threads: int) -> Generator[Result, None, None]:
    """The function's results, computed on several threads. An error, or leaving early, cancels the rest.

    The caller's thread is one of them. If it only collected results, it would wake after every item and take
    a core from a thread that works.
    """
    if min(threads, len(items)) <= 1:
        yield from map(function, items)
        return
    waiting = deque(items)
    done = {}

    def run_next() -> bool:
        try:
            item = waiting.popleft()
        except IndexError:
            return False
        done[item] = function(item)
        return True

    def run_all() -> None:
        try:
            while run_next():
                pass
        finally:
            waiting.clear()

    with ThreadPoolExecutor(threads) as executor:
        try:
            others = [executor.submit(run_all) for _ in range(min(threads, len(items)) - 1)]
            for item in items:
                while item not in done:
                    if not run_next():
                        others.pop().result()
                yield done.pop(item)
        finally:
            waiting.clear()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile with Numba on first call, and cache on disk if anywhere is writable."""
    import numba

    # Reordering sums lets loops vectorise. The flags that assume no infinities must stay off.
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)
