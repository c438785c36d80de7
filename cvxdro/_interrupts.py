"""Heeding the time limit and Ctrl-C during calls into other libraries, which know of neither.

A solver with a callback is asked to stop. A long call without one runs on a thread, which can be abandoned. One that
also holds the GIL, or may abort, runs in a process, which can be killed.
"""

import contextvars
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from cvxdro._runtime import Clock

Result = TypeVar("Result")

LONG_STEP_NONZEROS = 500_000  # from here, writing or scaling a sparse matrix takes some tenths of a second
_POLL_SECONDS = 0.05


@contextmanager
def deferred_interrupt() -> Iterator[threading.Event]:
    """Inside the block, Ctrl-C only sets the event, which a solver's callback can read. It is raised at the end."""
    pressed = threading.Event()
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield pressed
        return
    signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed.is_set():
        raise KeyboardInterrupt


def on_a_thread(work: Callable[[], Result], clock: Clock) -> Result:
    """The result of work that changes nothing outside itself. At a limit or Ctrl-C, it is left to finish alone."""
    result: Future[Result] = Future()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=(run,), daemon=True).start()
    while not wait([result], timeout=_POLL_SECONDS).done:
        clock.check_abandon()
    return result.result()


def in_a_process(script: str, argument: Any, clock: Clock) -> Any:
    """Run a script on a file that holds the pickled argument, and unpickle what it leaves there. None if it died."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "exchange.pickle"
        path.write_bytes(pickle.dumps(argument))
        # -P keeps the script's neighbours off the child's path, where they could hide a library.
        with subprocess.Popen([sys.executable, "-P", script, path], stderr=subprocess.DEVNULL) as child:
            try:
                while child.poll() is None:
                    clock.check_abandon()
                    with suppress(subprocess.TimeoutExpired):
                        child.wait(_POLL_SECONDS)
            finally:
                child.kill()
        return None if child.returncode else pickle.loads(path.read_bytes())
