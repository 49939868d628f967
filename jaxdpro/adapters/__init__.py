"""A `Fit` from what another library has estimated or predicted."""
