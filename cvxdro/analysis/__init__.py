"""Judging a model: the paper's error bounds, distances, solver comparisons, and out-of-sample tests."""

from cvxdro._supports.covering import CoveringRadius, covering_radius
from cvxdro.analysis._backtest import Backtest, backtest
from cvxdro.analysis._compare import Comparison, ComparisonRow, compare
from cvxdro.analysis._distances import total_variation_distance, voronoi_projection, wasserstein_distance
from cvxdro.analysis._hoffman import hoffman_constant
from cvxdro.analysis._radius import RadiusSelection, concentration_radius, select_radius
from cvxdro.analysis._theorems import TheoremBound, hausdorff_bound, optimal_value_bound

__all__ = [
    "Backtest",
    "Comparison",
    "ComparisonRow",
    "CoveringRadius",
    "RadiusSelection",
    "TheoremBound",
    "backtest",
    "compare",
    "concentration_radius",
    "covering_radius",
    "hausdorff_bound",
    "hoffman_constant",
    "optimal_value_bound",
    "select_radius",
    "total_variation_distance",
    "voronoi_projection",
    "wasserstein_distance",
]
