"""How many data sets go to a device in one call."""

import jax
import numpy as np

from jaxdpro.runtime.compiling import on_cpu
from jaxdpro.runtime.machine import threads
from jaxdpro.runtime.memory import device_share, memory_bytes, require_memory

# A CPU is fastest on what stays in its cache.
_MOST_ON_A_CPU, _MOST = 8, 4096
# The host holds a chunk as drawn, as checked and as filled up, and draws the next ones meanwhile.
_HOST_COPIES = 8


def bytes_of_a_test(n: int, matrices: int, scores: int, features: float, draws: int) -> float:
    """On the device, for one data set."""
    columns = min(draws, 512)
    return 8.0 * (
        6 * matrices * n * n
        + (4 * n + features) * columns
        + (8 * scores + 3 * features) * n
        + 16 * draws
    )


def sets_per_device(n: int, on_device: float, on_host: float, budget: float | None) -> int:
    """For data sets that take so many bytes each. It is the same however many there are in all."""
    what, way_out = f"An exact test on {n:,} rows", "Loop over the test instead."
    devices, in_flight = jax.local_device_count(), threads()
    if on_cpu():
        require_memory(on_device * in_flight, what, way_out)
        whole = min(device_share(), memory_bytes() / 2) if budget is None else budget
        return int(np.clip(whole / (on_device * in_flight * devices), 1, _MOST_ON_A_CPU))
    require_memory(_HOST_COPIES * on_host * devices, what, way_out, on_device)
    share = device_share() if budget is None else budget / devices
    fit_on_host = memory_bytes() / (2 * _HOST_COPIES * on_host * devices)
    # A power of two stays put as the free memory moves, and so does the compiled program.
    return 1 << int(np.clip(min(share / on_device, fit_on_host), 1, _MOST)).bit_length() - 1
