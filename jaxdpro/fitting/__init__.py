"""Estimation with optax, the `Fit`, and adapters for models fitted elsewhere."""
