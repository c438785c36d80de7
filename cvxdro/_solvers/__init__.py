"""The solvers. They see arrays, and know nothing of CVXPY."""
