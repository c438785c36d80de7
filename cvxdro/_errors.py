"""The errors and warnings that every layer raises."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

import cvxpy
import numpy
from cvxpy import SolverError

__all__ = ["EmptyAmbiguitySetError", "SolverError", "noting_warnings", "warn"]

_PACKAGES = (str(Path(file).parent / "_")[:-1] for file in (__file__, cvxpy.__file__, numpy.__file__))
_LIBRARIES = (*_PACKAGES, contextlib.__file__)  # a context manager used as a decorator adds a frame, as NumPy's does
_NOTED: ContextVar[list[str] | None] = ContextVar("noted", default=None)


class EmptyAmbiguitySetError(ValueError):
    """No distribution on the support meets the ambiguity set."""


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """The list collects what `warn` says inside the block, on this thread. The warnings are still issued."""
    token = _NOTED.set(noted := list[str]())
    try:
        yield noted
    finally:
        _NOTED.reset(token)


def warn(message: str) -> None:
    """Issue a ``UserWarning`` at the first line on the stack that is neither ours nor CVXPY's."""
    if (noted := _NOTED.get()) is not None:
        noted.append(message)
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
