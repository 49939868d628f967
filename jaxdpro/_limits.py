"""Limits set above real use. Past one, the input is refused before anything large is allocated."""

FILE_COLUMNS = 20_000
MODEL_COLUMNS = 2_000
FACTOR_LEVELS = 500
TREATMENT_LEVELS = 50
DRAWS = 1_000_000
REPLICATIONS = 10_000_000
CELLS = 10_000
GROUPS = 10_000
DIAGNOSIS_COLUMNS = 100
ADDED_TERMS = 200
SINGLE_INDEX_ROWS = 5_000
SERIAL_LAG = 10_000
STARTS = 1_000
SEED = 2**63 - 1

# `method="auto"` is exact up to this many distinct rows.
EXACT_ROWS = 5_000
