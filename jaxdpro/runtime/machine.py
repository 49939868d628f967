"""The cores and devices that are there to use."""

import os
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxdpro.runtime.compiling import on_cpu, random_settings, scope_like

_LONGEST_NAP = 0.05  # seconds
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads() -> int:
    """How many threads should feed programs that run on every local device."""
    return cores() if on_cpu() and jax.local_device_count() == 1 else 1


def in_threads(
    work: Callable[[_Job], _Result], jobs: Iterable[_Job], workers: int
) -> Iterator[_Result]:
    """Yield `work(job)` in order. An interrupt waits for none of the jobs."""
    scoped = scope_like(random_settings())(work)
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
    if jax.local_device_count() == 1:
        return function
    return jax.shard_map(
        function,
        mesh=Mesh(np.array(jax.local_devices()), ("device",)),
        in_specs=(PartitionSpec("device"), PartitionSpec()),
        out_specs=PartitionSpec("device"),
        check_vma=False,
    )
