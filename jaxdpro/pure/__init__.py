"""A whole fit and test as pure functions of arrays, for batches and for users' own programs."""
