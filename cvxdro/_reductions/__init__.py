"""From a user's problem to a dual program or to the solvers' saddle problem, and back."""
