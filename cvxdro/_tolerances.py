"""The tolerances that more than one module needs. Each is a share of the size of some terms, never an absolute size.

A tolerance that belongs to one algorithm stands in its module, under a name that says what it limits.
"""

# A sum of a few thousand doubles is right to this share of its terms' sizes.
ROUNDING = 1e-12
# A row or a cut is one short sum, and is right to this share. A smaller violation is not worth a new one.
ROW_ROUNDING = 1e-13
# A factorisation, an eigenvalue or a simplex basis loses a few more digits than a sum does.
FACTOR_ROUNDING = 1e-9
# An interior-point method that succeeds is this accurate.
SOLVER_ACCURACY = 1e-8
# Stands for zero in a denominator or a logarithm.
TINY = 1e-300

# An objective's value below this share of the terms that add up to it is judged against that share.
CANCELLATION = 1e-5
# A value that may be zero is zero if it is below this times `tol` times the size of the terms inside it.
NEGLIGIBLE_VALUE = 1e-3
