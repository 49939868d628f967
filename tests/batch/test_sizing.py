"""Chunks and tiles follow the memory that a device says it has."""

from types import SimpleNamespace

import jax
import pytest

import jaxdpro as jd
from jaxdpro.batch.sizing import Sizing, sets_per_device
from jaxdpro.core.kernels.base import tile_size
from jaxdpro.execution.exact import _chunk_size
from jaxdpro.runtime.machine import halving, require_memory


@pytest.fixture
def state(monkeypatch):
    def state(*free, host=64e9):
        stats = [{"bytes_limit": 80e9, "bytes_in_use": 80e9 - size} for size in free]
        devices = [SimpleNamespace(memory_stats=own.copy) for own in stats]
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(jax, "local_devices", lambda: devices)
        for home in ("runtime.machine", "batch.sizing"):
            monkeypatch.setattr(f"jaxdpro.{home}.memory_bytes", lambda: host)

    return state


def test_a_chunk_takes_up_to_half_of_what_the_fullest_device_has_free(state):
    for free, sets in (([40e9], 512), ([40e9, 5e9], 64), ([0.1e9], 1)):
        state(*free)
        assert sets_per_device(1000, 30e6, 1e5, None) == sets
    assert sets_per_device(1000, 30e6, 1e5, 1e9) == 32


def test_host_arrays_are_judged_by_the_hosts_memory(state):
    state(80e9, host=1e9)
    assert sets_per_device(1000, 30e6, 5e6, None) == 8
    state(1e9)
    require_memory(30e9, "It", "", on_device=0.5e9)
    with pytest.raises(jd.InputError, match=r"2\.0 GB of memory, and the device has free 1\.0"):
        require_memory(30e9, "It", "", on_device=2e9)


def test_a_small_batch_is_not_padded_to_fill_a_large_device(state):
    state(40e9, 40e9)
    sizing = Sizing.of(1000, 30e6, 1e5, None)
    assert [sizing.share_of(sets) for sets in (1, 100, 128, 10**6)] == [8, 64, 64, 512]


def test_on_a_cpu_the_cores_decide_the_threads_and_not_the_chunk(monkeypatch):
    found = []
    for cores in (1, 64):
        monkeypatch.setattr("jaxdpro.runtime.machine.cores", lambda cores=cores: cores)
        found.append(Sizing.of(1000, 30e6, 1e5, 4e8))
    assert found == [(4, 1), (4, 3)]


def test_tiles_and_columns(state):
    for free, tile, columns in ((40e9, 1024, 1024), (0.1e9, 512, 64)):
        state(free)
        assert (tile_size(), _chunk_size(5000)) == (tile, columns)


def test_halving_answers_no_other_error_and_stops_at_one():
    for error, expected in ((ValueError("shapes"), [4]), (MemoryError(), [4, 2, 1])):
        sizes = []

        def attempt(size, sizes=sizes, error=error):
            sizes.append(size)
            raise error

        with pytest.raises(type(error)):
            halving(attempt, 4)
        assert sizes == expected
