"""Choosing the smallest dual that applies."""

from cvxdro._cvxpy.cones import atoms_needing
from cvxdro._duals.bare import BareDual
from cvxdro._duals.base import ExactDual, LossAndSet
from cvxdro._duals.conic import ConicBallDual, ConicDual
from cvxdro._duals.divergence import DivergenceDual
from cvxdro._duals.finite import FiniteDual
from cvxdro._duals.hull import HullDual
from cvxdro._duals.lipschitz import LipschitzDual
from cvxdro._duals.marginal import MarginalDual
from cvxdro._duals.pieces import PiecesDual
from cvxdro._duals.quadratic import QuadraticDual
from cvxdro._duals.reach import ReachDual
from cvxdro._duals.sample_average import SampleAverage
from cvxdro._duals.separable import SeparableDual

# Of two forms of one size, the earlier is taken.
_FORMS = (
    FiniteDual,
    HullDual,
    DivergenceDual,
    SampleAverage,
    LipschitzDual,
    SeparableDual,
    PiecesDual,
    BareDual,
    QuadraticDual,
    ReachDual,
    MarginalDual,
    ConicDual,
    ConicBallDual,
)


def smallest_dual(case: LossAndSet) -> ExactDual | None:
    """A new dual, with variables of its own. One that may fall short is taken only if no other applies."""
    fitting: list[ExactDual] = []
    for dual in _suited(case):
        is_needless = dual.is_last_resort and any(other.why_only_lower_bound() is None for other in fitting)
        if not is_needless and not dual.refusal():
            fitting.append(dual)
    if len(fitting) == 1:  # estimating a size takes time
        return fitting[0]
    return min(fitting, key=lambda dual: (dual.why_only_lower_bound() is not None, dual.nonzeros()), default=None)


def why_no_exact_dual(case: LossAndSet) -> str:
    """The reasons of all forms that suit the set, for a message."""
    reasons = dict.fromkeys(str(dual.refusal() or dual.why_only_lower_bound()) for dual in _suited(case))
    return ", and ".join(reasons)


def cone_atoms(case: LossAndSet) -> list[type]:
    """Atoms that need every cone which a dual may add to the loss's own. No parameter needs a value for this."""
    return atoms_needing(case.definition.cone_kinds()) + [atom for dual in _suited(case) for atom in dual.cone_atoms()]


def _suited(case: LossAndSet) -> list[ExactDual]:
    """The forms that are meant for this kind of support and set."""
    restrictions = case.definition.restrictions
    duals = [form(case) for form in _FORMS if all(isinstance(each, form.understands) for each in restrictions)]
    return [dual for dual in duals if dual.suits()]
