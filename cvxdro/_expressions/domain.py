"""The constraints that a loss's atoms put on the variables."""

import cvxpy as cp
import numpy as np

from cvxdro._cvxpy import Equality, Inequality
from cvxdro._expressions.graph import Input, in_order
from cvxdro._expressions.lift import Lift
from cvxdro._expressions.random_variable import random_variables
from cvxdro._expressions.ranges import Ranges
from cvxdro._expressions.reading import Reading
from cvxdro._expressions.translate import Evidence, Limit, Translator


def implied_constraints(loss: cp.Expression | Reading) -> list[cp.Constraint]:
    """The convex constraints without xi that the loss's atoms imply, such as x >= 0 for sqrt(x).

    They are shallow however deep the loss is, and for that may have variables of their own. A worst case's
    `reading` gives them for the constants as they were when it was made.
    """
    limits = loss.limits if isinstance(loss, Reading) else _limits(loss)
    limits = [limit for limit in limits if limit.is_dcp and limit.node.has_variables and not limit.node.degree]
    leaves = (node.leaf for limit in limits for node in in_order(limit.node) if isinstance(node, Input))
    lift = Lift(np.zeros((1, 0)), {id(leaf): leaf for leaf in leaves})  # at one point, with no coordinates
    constraints = []
    for limit in limits:
        inside = cp.reshape(lift(limit.node), limit.shape, order="C")
        if limit.cone is Inequality:
            constraints.append(inside >= 0)
        elif limit.cone is Equality:
            constraints.append(inside == 0)
        else:
            constraints.append(inside >> 0)
    return constraints + lift.constraints


def _limits(loss: cp.Expression) -> list[Limit]:
    """The domains of all the atoms in a loss."""
    terms = Translator().terms(loss)
    if not terms[-1].is_dcp():
        xi = next(iter(random_variables(loss)), None)
        terms = Translator(Evidence.CLAIMS, Ranges(xi)).terms(loss)
    return [limit for term in terms for limit in term.limits]
