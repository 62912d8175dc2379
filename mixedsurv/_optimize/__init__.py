"""The optimiser that every estimator shares."""
