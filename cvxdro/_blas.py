"""Holding BLAS to one thread. Our own threads call it, and most of our matrices are too small to gain from its pool.

Dense algebra outside a solve needs the limit too. BLAS rounds differently on more threads, so its last digits would
depend on whether another thread happens to be solving.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


def _one_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")


class _Keeper(threading.Thread):
    """Holds the limit until released.

    OpenBLAS has one limit for the process, and threadpoolctl lets only the thread that set it restore it. Solves may
    overlap and end in any order, so none of their threads can be that one.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self._holding = threading.Event()
        self._released = threading.Event()
        self.start()
        self._holding.wait()

    def run(self) -> None:
        try:
            with _one_thread():
                self._holding.set()
                self._released.wait()
        finally:
            self._holding.set()

    def release(self) -> None:
        self._released.set()
        self.join()


class _SerialBlas:
    """Holds BLAS to one thread while any solve runs, and restores it when the last one ends."""

    def __init__(self) -> None:
        self._reset()
        if hasattr(os, "register_at_fork"):  # a forked process has none of the threads that hold the lock or the limit
            os.register_at_fork(after_in_child=self._reset)

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if self._users == 0:
                self._keeper = _Keeper()
            self._users += 1
        try:
            with _one_thread():  # MKL and OpenMP builds have a limit for each thread
                yield
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._keeper.release()


serial_blas = _SerialBlas()
