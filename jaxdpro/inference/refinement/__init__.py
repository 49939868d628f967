"""Which model passes? Add the terms that the diagnosis names, one at a time."""
