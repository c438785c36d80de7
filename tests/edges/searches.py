"""Minimisation of a convex function of one variable, to nearly full precision."""

import numpy as np

from tests.certified import Uncertified

GOLDEN = (np.sqrt(5) - 1) / 2


def golden_section(function, lower, upper):
    """A minimiser on the interval, to within 1e-11, from values alone (Kiefer, 1953)."""
    ends = [lower, upper]
    left = upper - GOLDEN * (upper - lower)
    right = lower + GOLDEN * (upper - lower)
    at_left = function(left)
    at_right = function(right)
    while upper - lower > 1e-11:
        if at_left < at_right:
            upper, right, at_right = right, left, at_left
            left = upper - GOLDEN * (upper - lower)
            at_left = function(left)
        else:
            lower, left, at_left = left, right, at_right
            right = lower + GOLDEN * (upper - lower)
            at_right = function(right)
    return min([*ends, left], key=function)


def least_value(function, lower, upper):
    """The minimum on the interval of a function that returns its value and slope, by cutting planes (Kelley, 1960).

    The tangents at the two ends cross below the minimum, which proves the result.
    """
    at_lower, falling = function(lower)
    at_upper, rising = function(upper)
    for _ in range(300):
        best = min(at_lower, at_upper)
        if falling >= 0 or rising <= 0:
            return best
        crossing = lower + (at_lower - at_upper + rising * (upper - lower)) / (rising - falling)
        from_lower = at_lower + falling * (crossing - lower)
        from_upper = at_upper + rising * (crossing - upper)
        floor = from_lower if -falling < rising else from_upper  # the flatter tangent loses fewer digits
        if best - floor <= 1e-14 * max(abs(best), 1e-3) or not lower < crossing < upper:
            return best
        value, slope = function(crossing)
        if slope < 0:
            lower, at_lower, falling = crossing, value, slope
        else:
            upper, at_upper, rising = crossing, value, slope
    raise Uncertified
