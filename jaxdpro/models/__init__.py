"""The model contract, the wrappers for users' functions, and the built-in families."""
