"""Stochastic primal-dual hybrid gradient on a working set. `driver` reads as the algorithm."""
