"""Tiny models at the edges of what is exact, each from an integer seed, with references that do not use cvxdro.

`families` draws a worst case from the `losses` and `sets`, `models` puts it in a problem whose optimum is known, and
`checks` compares what a method says with that. `python -m tests.edges --help` tells how to run many.
"""
