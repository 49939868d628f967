"""How much memory this process may use, and the guard that refuses a job past it."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import TypeVar

import jax
import psutil

from jaxdpro._errors import InputError

_Result = TypeVar("_Result")
_UNSTATED_SHARE = _HOST_SHARE = 1e9  # bytes that one step of a job may take
_NEGLIGIBLE = 2e7  # far less than JAX itself takes, and not worth reading the limits for


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _mounts(root: Path, version_1: bool) -> Iterator[tuple[str, str]]:
    """Where the memory controller's groups are mounted, each with the group at its top."""
    yield "/", "/sys/fs/cgroup/memory" if version_1 else "/sys/fs/cgroup"
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, kind = (part.split() for part in line.partition(" - "))
        has_memory = kind[:1] == ["cgroup"] and "memory" in kind[-1].split(",")
        if has_memory if version_1 else kind[:1] == ["cgroup2"]:
            yield place[3], place[4]


def cgroup_limits(root: Path = Path("/")) -> Iterator[float]:
    """Of the process's control groups and all their parents. Slurm limits the job, not its step."""
    for line in ["0::/", "0:memory:/", *_lines(root / "proc/self/cgroup")]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", PurePosixPath(group)
        for top, mount in _mounts(root, bool(controllers)):
            for level in (level for level in (own, *own.parents) if level.is_relative_to(top)):
                for text in _lines(root / mount.lstrip("/") / level.relative_to(top) / name):
                    if text.strip().isdigit():
                        yield float(text)


def _ulimits() -> Iterator[float]:
    """What `ulimit -v` and `-d` leave. They count all that is mapped, which JAX makes large."""
    with contextlib.suppress(ImportError):
        import resource

        status = dict(line.partition(":")[::2] for line in _lines(Path("/proc/self/status")))
        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - 1024.0 * int(status.get(field, "0").split()[0]), 0)


def memory_bytes() -> float:
    """The least of the host's, the job's and the process's limits."""
    return min([float(psutil.virtual_memory().total), *cgroup_limits(), *_ulimits()])


def device_bytes() -> float | None:
    """What is free on the fullest local device. None for a CPU, which has the host's memory."""
    stated = [device.memory_stats() or {} for device in jax.local_devices()]
    free = [s["bytes_limit"] - s.get("bytes_in_use", 0) for s in stated if "bytes_limit" in s]
    return float(min(free)) if free else None


def device_share() -> float:
    """The bytes that one call's arrays may take on a device, leaving room for XLA's own."""
    return _UNSTATED_SHARE if (free := device_bytes()) is None else free / 2


def require_memory(needed: float, what: str, way_out: str, on_device: float = 0.0) -> None:
    """Refuse, before allocating, a job that cannot fit. It puts `on_device` of its bytes there."""
    if needed <= _NEGLIGIBLE:
        return
    for size, available, where in (
        (needed, memory_bytes(), "this process may use"),
        (on_device, device_bytes(), "the device has free"),
    ):
        if available is not None and size > available:
            raise InputError(
                f"{what} needs about {size / 1e9:,.1f} GB of memory, and {where} "
                f"{available / 1e9:,.1f} GB. {way_out}"
            )


def pieces_that_fit(count: int, each: float, what: str, way_out: str) -> list[slice]:
    """Cut `count` jobs of `each` bytes into groups that fit in memory. One job alone must fit."""
    require_memory(each, what, way_out)
    size = max(int(min(_HOST_SHARE, memory_bytes() / 2) / each), 1)
    return [slice(first, first + size) for first in range(0, count, size)]


def _is_out_of_memory(error: Exception) -> bool:
    text = str(error).lower() if isinstance(error, jax.errors.JaxRuntimeError | ValueError) else ""
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


def halving(attempt: Callable[[int], _Result], size: int) -> _Result:
    """`attempt(size)`, and again with half the size for as long as it runs out of memory."""
    while True:
        try:
            return attempt(size)
        except Exception as error:
            if size == 1 or not _is_out_of_memory(error):
                raise
        size //= 2
