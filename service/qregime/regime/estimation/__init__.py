"""The estimator, and the bootstrap that reruns it."""
