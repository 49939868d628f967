"""Run a study's blocks on a Dask cluster."""

import contextlib
import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

from jaxdpro._errors import InputError
from jaxdpro.batch.study import Block, Study
from jaxdpro.runtime.compiling import unpickled

_IN_FLIGHT = 2_000


@functools.lru_cache(maxsize=4)
def _study_on_worker(job: bytes) -> Study:
    """Unpickled once, or each block would bring new functions and compile again."""
    try:
        return unpickled(job)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the study: {error}. Your functions come from a module that it "
            "lacks. Install that there, or send it with client.upload_file."
        ) from error


def _run_block(job: bytes, first: int, count: int) -> Block:
    return _study_on_worker(job).run_block(first, count)


def _pickled(study: Study) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(study)
    except Exception as error:  # each object that cannot be pickled says so in its own way
        raise InputError(
            f"The study cannot be sent to the workers: {error}. The model or `sample` holds an "
            "object of this process, such as an open file. Give it plain values."
        ) from error


def on_cluster(client: Any, study: Study, blocks: Iterable[tuple[int, int]]) -> Iterator[Block]:
    """Yield blocks as they finish. Dask runs a lost worker's blocks again elsewhere."""
    if not hasattr(client, "scheduler_info"):
        raise InputError("`client` must be a dask.distributed.Client.")
    from distributed import as_completed

    # As a task, not scattered, the job is sent once and outlives any worker that holds it.
    job = client.submit(bytes, _pickled(study), pure=False)
    submitted = (client.submit(_run_block, job, *block, pure=False) for block in blocks)
    running = as_completed(list(itertools.islice(submitted, _IN_FLIGHT)), loop=client.loop)
    for future in running:
        yield future.result()
        running.update(list(itertools.islice(submitted, 1)))


@contextlib.contextmanager
def connected(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(address, timeout=15, set_as_default=False)
    except ImportError as error:
        raise InputError("A scheduler needs Dask. Install jaxdpro's `dask` extra.") from error
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address!r}: {error}") from error
    with client:
        yield client
