"""The cores, devices and memory that there are to use, and a bar for the progress of long work."""

import contextlib
import os
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar

import jax
import numpy as np
import psutil
from jax.sharding import Mesh, PartitionSpec

from jaxdpro._errors import InputError
from jaxdpro.runtime.compiling import random_settings, scope_like
from jaxdpro.runtime.devices import chosen_device, device_count, devices, on_cpu

_LONGEST_NAP = 0.05  # seconds
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many threads should feed programs that run on every local device."""
    return cores() if on_cpu() and device_count() == 1 else 1


def in_threads(
    work: Callable[[_Job], _Result], jobs: Iterable[_Job], workers: int
) -> Iterator[_Result]:
    """Yield `work(job)` in order. An interrupt waits for none of the jobs.

    JAX's settings belong to a thread, so each job is given those of the caller.
    """
    random = random_settings()
    device = chosen_device()

    def scoped(job: _Job) -> _Result:
        with jax.default_device(device), scope_like(random):
            return work(job)

    pending: deque[Future[_Result]] = deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for job in jobs:
            pending.append(pool.submit(scoped, job))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def awaited(result: _Result, tick: Callable[[], None]) -> _Result:
    """A program's result, on the host. While it runs, `tick` is called and Ctrl-C is heard."""
    began = time.monotonic()
    while not all(leaf.is_ready() for leaf in jax.tree.leaves(result)):
        time.sleep(min((time.monotonic() - began) / 20, _LONGEST_NAP))
        tick()
    return jax.device_get(result)


def across_devices(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Run `function(split, shared)` on every local device, each on its part of `split`.

    The leading axes of `split` and of the result are the sharded ones.
    """
    if device_count() == 1:
        return function
    return jax.shard_map(
        function,
        mesh=Mesh(np.array(devices()), ("device",)),
        in_specs=(PartitionSpec("device"), PartitionSpec()),
        out_specs=PartitionSpec("device"),
        check_vma=False,
    )


_UNSTATED_SHARE = 1e9  # bytes that one step of a job may take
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
    """The memory limits of the process's control groups, and of all their parents.

    Slurm limits the job, and not its step.
    """
    for line in ["0::/", "0:memory:/", *_lines(root / "proc/self/cgroup")]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        own = PurePosixPath(group)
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
    stated = [device.memory_stats() or {} for device in devices()]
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


def pieces_that_fit(count: int, each: float, share: float, what: str, way_out: str) -> list[slice]:
    """Cut `count` jobs of `each` bytes into groups of at most `share`. One job alone must fit."""
    require_memory(each, what, way_out)
    size = max(int(min(share, memory_bytes() / 2) / each), 1)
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


_DELAY = 0.3  # seconds; a bar for anything quicker would only flicker


Advance = Callable[[float], None]  # moves a bar on by a share of the whole


@contextlib.contextmanager
def progress(label: str, total: int | None = 1) -> Iterator[Advance]:
    """Yield a function that advances a bar on standard error, which only a terminal shows."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(label, total=total)
    began = time.monotonic()

    def advance(share: float) -> None:
        bar.advance(task, share)
        if time.monotonic() - began > _DELAY:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


@contextlib.contextmanager
def waiting(label: str) -> Iterator[Callable[[], None]]:
    """Yield a function that keeps a pulsing bar alive, for work of unknown length."""
    with progress(label, None) as advance:
        yield lambda: advance(0)
