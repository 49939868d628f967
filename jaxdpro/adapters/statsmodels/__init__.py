"""The adapter for statsmodels' results."""
