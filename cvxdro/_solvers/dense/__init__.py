"""An interior-point method for programs with a dense block, on which sparse solvers are slow."""
