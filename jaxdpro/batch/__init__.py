"""Many tests: vmap, devices, Dask, checkpoints."""
