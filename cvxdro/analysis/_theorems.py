"""The paper's a priori bounds: Theorems 3.2, 3.4, 3.5 and 4.2."""

from dataclasses import dataclass

import numpy as np

from cvxdro._inputs import as_number
from cvxdro._membership import plans_of
from cvxdro._problem import PlanSet
from cvxdro._sets.base import AmbiguitySet, definition_of
from cvxdro._sets.wasserstein import Ball
from cvxdro._supports.box import Box, Continuum, Support, space_of
from cvxdro._supports.covering import covering_radius, enclosing_box
from cvxdro._tolerances import FACTOR_ROUNDING
from cvxdro.analysis._hoffman import hoffman_constant, moment_system


@dataclass(frozen=True)
class TheoremBound:
    """A bound of the form ``constant * covering_radius``.

    Attributes
    ----------
    theorem
        Its number in the paper.
    constant
        The theorem's factor.
    covering_radius
        beta_N, or a proven upper bound on it.
    """

    theorem: str
    constant: float
    covering_radius: float

    @property
    def bound(self) -> float:
        """The product."""
        return self.constant * self.covering_radius


def hausdorff_bound(ambiguity: AmbiguitySet, box: Box | None = None, *, lipschitz: float | None = None) -> TheoremBound:
    """Bound the Hausdorff distance, in the Wasserstein metric, from a set on a finite support to the same on its box.

    ===========  =======  ==========================================================
    Set          Theorem  Constant
    ===========  =======  ==========================================================
    moments      3.2      ``kappa_1 = 1 + hoffman * rows * lipschitz * diameter``
    ball         3.4      2
    both         3.5      ``2 * kappa_1 + 3``
    ===========  =======  ==========================================================

    The assumptions are checked: the box is bounded, the set is not empty, a ball has order 1 and its samples
    lie in the support, and for both, the samples' distribution meets the moment constraints.

    Parameters
    ----------
    box
        Needed if the support is a plain array.
    lipschitz
        A Lipschitz constant of every moment function on the box. By default it is derived.

    Examples
    --------
    >>> import cvxdro as dro
    >>> xi = dro.RandomVariable(dro.Box(0, 1).grid(5))
    >>> hausdorff_bound(dro.WassersteinSet(xi, [0.25, 0.5], 0.1)).bound
    0.25
    """
    definition = definition_of(ambiguity)
    support = ambiguity.xi.support
    ball = definition.find(Ball)
    if not isinstance(support, Support):
        raise ValueError("The theorems compare a finite support with its box, but this support is a Box itself.")
    region = enclosing_box(support, box)
    plans = plans_of(definition)
    if plans.reweighting is not None or plans.cone is not None or not plans.transport.metric.is_plain:
        raise ValueError(
            "The theorems cover linear bounds on moments, and Wasserstein balls without a metric or labels. "
            "For other sets, use risk.discretization_error()."
        )
    if not space_of(region).bounded:
        raise ValueError(f"The theorems need a compact region, but {region} is unbounded.")
    norm = 2.0 if ball is None else ball.norm
    if ball is None:
        theorem = "3.2"
        constant = _moment_constant(ambiguity, region, norm, lipschitz)
    else:
        _require_assumptions(ball, plans)
        if plans.features.size:
            theorem = "3.5"
            constant = 2 * _moment_constant(ambiguity, region, norm, lipschitz) + 3
        else:
            theorem = "3.4"
            constant = 2.0
    return TheoremBound(theorem, constant, covering_radius(support, region, norm=norm).upper)


def _require_assumptions(ball: Ball, plans: PlanSet) -> None:
    """Refuse a ball that Theorems 3.4 and 3.5 do not cover."""
    samples = ball.samples[ball.weighted]
    if ball.order != 1:
        raise ValueError(f"Theorems 3.4 and 3.5 need a ball of order 1, but its order is {ball.order:g}.")
    if ball.nearest is None or not np.array_equal(samples, ball.nearest):
        raise ValueError("Theorems 3.4 and 3.5 need the samples in the support. Use box.sample(size, include=samples).")
    usage = plans.weights @ plans.usage(np.arange(len(samples)), samples)
    if np.any((usage < plans.lower - FACTOR_ROUNDING) | (usage > plans.upper + FACTOR_ROUNDING)):
        raise ValueError("Theorem 3.5 needs the samples' own distribution to meet the moment constraints.")


def _moment_constant(ambiguity: AmbiguitySet, box: Continuum, norm: float, lipschitz: float | None) -> float:
    """kappa_1 of Theorem 3.2."""
    lower, upper = np.ravel(box.lower), np.ravel(box.upper)
    inequalities, equalities = moment_system(ambiguity)
    points = inequalities.shape[1]
    moment_rows = len(inequalities) + len(equalities) - points - 1  # without the probabilities' signs and their sum
    hoffman = hoffman_constant(inequalities, equalities)
    if lipschitz is None:
        table = definition_of(ambiguity).table()
        lipschitz = max((table.features.lipschitz(row, lower, upper, norm) for row in np.diag(table.unit)), default=0)
    diameter = float(np.linalg.norm(upper - lower, norm))
    return 1 + hoffman * moment_rows * as_number(lipschitz, "lipschitz") * diameter


def optimal_value_bound(
    ambiguity: AmbiguitySet,
    loss_lipschitz: float,
    box: Box | None = None,
    *,
    constraint_lipschitz: float | None = None,
    error_bound: float | None = None,
    moment_lipschitz: float | None = None,
) -> TheoremBound:
    """Theorem 4.2: how far the optimal value of (4.1) can move between a finite support and its box.

    The constant is ``(1 + 2 * constraint_lipschitz * error_bound) * loss_lipschitz`` times that of
    `hausdorff_bound`, whose assumptions are checked. The constants below cannot be, nor that X is compact.

    Parameters
    ----------
    loss_lipschitz
        L_f: a Lipschitz constant of the objective's loss in xi for every feasible x, and also in x if there
        is a worst-case constraint.
    constraint_lipschitz, error_bound
        L* and kappa_F of Assumption 4.1, for a problem with a worst-case constraint. Give both or neither.
    moment_lipschitz
        The `lipschitz` of `hausdorff_bound`.
    """
    if (constraint_lipschitz is None) != (error_bound is None):
        raise ValueError("A worst-case constraint needs both constraint_lipschitz and error_bound.")
    constraint_lipschitz = as_number(constraint_lipschitz or 0, "constraint_lipschitz")
    error_bound = as_number(error_bound or 0, "error_bound")
    factor = (1 + 2 * constraint_lipschitz * error_bound) * as_number(loss_lipschitz, "loss_lipschitz")
    sets = hausdorff_bound(ambiguity, box, lipschitz=moment_lipschitz)
    return TheoremBound("4.2", factor * sets.constant, sets.covering_radius)
