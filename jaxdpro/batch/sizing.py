"""How many data sets go to a device at once, by the memory of the machine that runs them."""

from typing import NamedTuple

import numpy as np

from jaxdpro.runtime.devices import device_count, on_cpu
from jaxdpro.runtime.machine import device_share, memory_bytes, require_memory, threads

# A CPU is fastest on what stays in its cache.
_MOST_ON_A_CPU = 8
_MOST = 4096
# The host holds a chunk as drawn, as checked and as filled up, and draws the next ones meanwhile.
_HOST_COPIES = 8
# Over fewer rows than this in all, optimising a program takes longer than it saves.
_BRIEF = 2**17


def is_brief(sets: int, rows: int) -> bool:
    """Whether a batch is so small that a program which serves only it is not worth optimising."""
    return sets * rows <= _BRIEF


def bytes_of_a_test(
    n: int, matrices: int, equations: int, scores: int, features: float, draws: int
) -> float:
    """The memory that one data set's test takes on the device."""
    columns = min(draws, 512)
    return 8.0 * (
        6 * matrices * n * n
        + ((2 + 2 * equations) * n + features) * columns
        + (8 * scores + 3 * features) * n
        + 16 * draws
    )


def _power_of_two(most: float) -> int:
    return 1 << int(max(most, 1)).bit_length() - 1


def sets_per_device(n: int, on_device: float, on_host: float, budget: float | None) -> int:
    """How many data sets of these sizes in bytes can go to a device in one call.

    It is a power of two, which stays put as the free memory moves, and so does the program. On a
    CPU the number of cores has no say, so that unlike workers compute the same digits.
    """
    what = f"An exact test on {n:,} rows"
    way_out = "Loop over the test instead."
    count = device_count()
    if on_cpu():
        require_memory(on_device * count, what, way_out)
        whole = min(device_share(), memory_bytes() / 2) if budget is None else budget
        return _power_of_two(min(whole / (2 * on_device * count), _MOST_ON_A_CPU))
    require_memory(_HOST_COPIES * on_host * count, what, way_out, on_device)
    share = device_share() if budget is None else budget / count
    fit_on_host = memory_bytes() / (2 * _HOST_COPIES * on_host * count)
    return _power_of_two(min(share / on_device, fit_on_host, _MOST))


class Sizing(NamedTuple):
    """The most data sets in a call to each device, and how many calls may be under way."""

    per_device: int
    workers: int

    @classmethod
    def of(cls, n: int, on_device: float, on_host: float, budget: float | None) -> "Sizing":
        per_device = sets_per_device(n, on_device, on_host, budget)
        whole = memory_bytes() / 2 if budget is None else budget
        return cls(per_device, int(np.clip(whole / (per_device * on_device), 1, threads())))

    def share_of(self, sets: int) -> int:
        """A device's data sets in a call. A small batch is not padded to fill a large device."""
        enough = 1 << (-(-sets // device_count()) - 1).bit_length()
        return min(self.per_device, max(enough, _MOST_ON_A_CPU))
