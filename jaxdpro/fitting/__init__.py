"""Estimation with optax, and the `Fit`."""
