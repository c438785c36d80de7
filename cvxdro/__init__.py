"""Distributionally robust optimization in CVXPY.

Importing the package teaches ``cp.Problem.solve`` the worst-case atoms, and adds the methods ``"spdhg"``,
``"cutting_plane"`` and ``"dro"``.
"""

from functools import partial as _partial

import cvxpy as _cp
import numpy as _np

from cvxdro import analysis, plot
from cvxdro._blas import serial_blas as _serial_blas
from cvxdro._errors import EmptyAmbiguitySetError
from cvxdro._expressions.decision_rule import decision_rule
from cvxdro._expressions.random_variable import E, RandomVariable
from cvxdro._expressions.recourse import recourse
from cvxdro._limits import limits
from cvxdro._region import Region
from cvxdro._sets.base import AmbiguitySet
from cvxdro._sets.divergence import DivergenceSet
from cvxdro._sets.moments import MomentSet
from cvxdro._sets.wasserstein import WassersteinSet
from cvxdro._solve.methods import solve as _solve_by
from cvxdro._solve.options import METHODS as _METHODS
from cvxdro._solve.plain import reformulate
from cvxdro._solve.plain import register as _register_atoms
from cvxdro._supports.box import Box, Support
from cvxdro._worst_case.atom import WorstCaseExpectation
from cvxdro._worst_case.discretization import DiscretizationError
from cvxdro._worst_case.distribution import Distribution
from cvxdro._worst_case.functions import cvar_term, max_cvar, max_expectation, min_expectation
from cvxdro._worst_case.robust import for_all
from cvxdro.analysis import compare, select_radius

__all__ = [
    "AmbiguitySet",
    "Box",
    "DiscretizationError",
    "Distribution",
    "DivergenceSet",
    "E",
    "EmptyAmbiguitySetError",
    "MomentSet",
    "RandomVariable",
    "Region",
    "Support",
    "WassersteinSet",
    "WorstCaseExpectation",
    "analysis",
    "compare",
    "cvar_term",
    "decision_rule",
    "for_all",
    "limits",
    "max_cvar",
    "max_expectation",
    "min_expectation",
    "plot",
    "recourse",
    "reformulate",
    "select_radius",
]
__version__ = "0.1.0"

_register_atoms()
for _method in _METHODS:
    _cp.Problem.register_solve(_method, _serial_blas()(_np.errstate(all="ignore")(_partial(_solve_by, _method))))
