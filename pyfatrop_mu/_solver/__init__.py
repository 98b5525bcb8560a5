"""Solving: options, the solver, its results. Knows nothing of how a model was written."""
