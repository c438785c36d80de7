"""The errors and warnings that every layer raises."""

import contextlib
import inspect
import warnings
from pathlib import Path
from types import FrameType

import cvxpy
import numpy
from cvxpy import SolverError

__all__ = ["EmptyAmbiguitySetError", "SolverError", "warn"]

_PACKAGES = (str(Path(file).parent / "_")[:-1] for file in (__file__, cvxpy.__file__, numpy.__file__))
_LIBRARIES = (*_PACKAGES, contextlib.__file__)  # a context manager used as a decorator adds a frame, as NumPy's does


class EmptyAmbiguitySetError(ValueError):
    """No distribution on the support meets the ambiguity set."""


def warn(message: str) -> None:
    """Issue a ``UserWarning`` at the first line on the stack that is neither ours nor CVXPY's."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
