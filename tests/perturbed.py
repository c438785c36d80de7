"""A pytest plugin that changes the last digits of the tests' data, to find tests whose outcome turns on rounding.

    CVXDRO_PERTURB=3 python -m pytest -p tests.perturbed

The variable is a seed. It decides three things:

- The real numbers that tests draw from NumPy's generators. The package's own draws stay as they are.
- The arrays that CVXPY compiles, for a plain solve and for the methods.
- On x86, which processor's kernels OpenBLAS uses, unless OPENBLAS_CORETYPE is set. They add in different orders.

Exact structure is kept. The change to a number depends only on its magnitude and the seed, so ties, symmetry and
opposite signs survive. Numbers with few binary digits, such as integers and halves, do not change.
"""

import os
import platform
import sys

SEED = int(os.environ.get("CVXDRO_PERTURB", "0"))
# Every processor that has AVX2 can run all three. OpenBLAS reads the variable when NumPy is first imported. If that has
# happened, pytest is only collecting this module, and it must change nothing.
KERNELS = ("Nehalem", "Sandybridge", "Haswell")
if "numpy" not in sys.modules and platform.machine().lower() in ("x86_64", "amd64"):
    os.environ.setdefault("OPENBLAS_CORETYPE", KERNELS[SEED % len(KERNELS)])

import cvxpy as cp  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402
import scipy.sparse as sp  # noqa: E402
from threadpoolctl import threadpool_info  # noqa: E402

ULPS = 2  # the largest change, in units of the last place
EXACT_BITS = 16  # a number whose last so many bits are zero is taken to be exact
DRAWS = (
    "beta",
    "dirichlet",
    "exponential",
    "gamma",
    "laplace",
    "lognormal",
    "multivariate_normal",
    "normal",
    "random",
    "standard_normal",
    "standard_t",
    "uniform",
)
COMPILED_ARRAYS = ("A", "b", "c", "F", "G", "h", "P", "q")

default_rng = np.random.default_rng
get_problem_data = cp.Problem.get_problem_data


def perturbed(values):
    """A copy of an array or float, with each inexact entry moved by a few ulps. Other types pass unchanged."""
    if sp.issparse(values):
        values = values.copy()
        values.data = perturbed(values.data)
        return values
    if isinstance(values, float):
        return type(values)(perturbed(np.array([values]))[0])
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return values
    flat = values.ravel()
    bits = abs(flat).view(np.uint64)
    # Multiplicative hashing (Knuth): the high bits of the product depend on all the bits of the number.
    hashes = (bits ^ np.uint64(SEED * 0x2545F491 % 2**64)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(40)
    steps = hashes.astype(np.int64) % (2 * ULPS + 1) - ULPS
    is_inexact = np.isfinite(flat) & (bits % np.uint64(2**EXACT_BITS) != 0)
    moved = (bits.view(np.int64) + steps).view(np.float64)
    return np.where(is_inexact, np.copysign(moved, flat), flat).reshape(values.shape)


class PerturbedGenerator(np.random.Generator):
    """The same stream as NumPy's generator, but for the last digits of real numbers."""


def perturbed_draw(name):
    draw = getattr(np.random.Generator, name)
    return lambda self, *args, **kwargs: perturbed(draw(self, *args, **kwargs))


for name in DRAWS:
    setattr(PerturbedGenerator, name, perturbed_draw(name))


def perturbed_rng(seed=None):
    generator = default_rng(seed)
    caller = sys._getframe(1).f_globals.get("__name__", "")
    if generator is seed or caller.partition(".")[0] not in ("tests", "benchmarks"):
        return generator
    return PerturbedGenerator(generator.bit_generator)


def perturbed_problem_data(self, *args, **kwargs):  # the package looks for `self` in this frame
    data, chain, inverse = get_problem_data(self, *args, **kwargs)
    for key in COMPILED_ARRAYS:
        if key in data:
            data[key] = perturbed(data[key])
    return data, chain, inverse


def pytest_configure(config):
    patches = pytest.MonkeyPatch()
    patches.setattr(np.random, "default_rng", perturbed_rng)
    patches.setattr(cp.Problem, "get_problem_data", perturbed_problem_data)
    config.add_cleanup(patches.undo)


def pytest_terminal_summary(terminalreporter):
    kernels = {library["architecture"] for library in threadpool_info() if "architecture" in library}
    terminalreporter.write_line(f"Perturbed with CVXDRO_PERTURB={SEED}; OpenBLAS kernels: {', '.join(sorted(kernels))}")
