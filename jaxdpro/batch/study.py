"""A simulation study as a function from replication numbers to results, run here or on Dask."""

import contextlib
import copy
import functools
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from jaxdpro import _limits
from jaxdpro._errors import InputError, as_cause, unknown, warn
from jaxdpro._pickles import Unpickler
from jaxdpro.batch.plan import Plan
from jaxdpro.batch.records import Records
from jaxdpro.batch.settings import Settings
from jaxdpro.models.base import has_levels
from jaxdpro.models.pytrees import Layout
from jaxdpro.pure.arrays import Arrays, is_numeric, read_arrays, usable
from jaxdpro.runtime.compiling import float64_scope, random_settings, scope_like, tuned_jit
from jaxdpro.runtime.devices import device_count
from jaxdpro.runtime.linalg import one_at_a_time
from jaxdpro.runtime.machine import in_threads
from jaxdpro.runtime.tracing import Traced

# Replications that are drawn, run and stored together.
BLOCK = 32
HOW_TO_DRAW = (
    "Draw with jax.random, or make a NumPy generator with "
    "np.random.default_rng(np.asarray(jax.random.key_data(key)))."
)


class Block(NamedTuple):
    """The results of some replications in a row.

    Attributes:
        first: the number of the first of them.
        checksums: of their data, if the block is stored. An earlier release stored none.
    """

    first: int
    records: Records
    checksums: Mapping[str, float] | None


def checksums(stack: Arrays, count: int) -> dict[str, float]:
    """A number for each kind of array in the first `count` data sets, which any change moves.

    A hash would also change with the last bit, which differs between processors. These have about
    unit size, whatever the size of the arrays and of their values.
    """

    def of_leaf(leaf: np.ndarray) -> np.ndarray:
        values = leaf[:count].ravel()
        values = values if is_numeric(values) else pd.factorize(values)[0]
        return np.arcsinh(np.nan_to_num(values.astype(float)))

    found = {}
    for name, arrays in jax.device_get(stack)._asdict().items():
        if arrays is not None:
            values = np.concatenate(list(map(of_leaf, jax.tree.leaves(arrays))))
            mixing = np.random.RandomState(0).random_sample(len(values)) - 0.5  # a frozen stream
            found[name] = float((values * mixing).sum() / len(values) ** 0.5)
    return found


def _as_stack(drawn: Any) -> Arrays:
    if not isinstance(drawn, tuple | list) or len(drawn) not in (2, 3):
        raise InputError("`sample(key)` must return (y, x), or (y, x, a dict of further arrays).")
    extras = drawn[2] if len(drawn) == 3 else {}
    if not isinstance(extras, Mapping):
        raise InputError("The third value from `sample` must be a dict, like {'weights': w}.")
    for name in extras.keys() - Arrays._fields[2:]:
        raise unknown("array from `sample`", name, Arrays._fields[2:])
    return Arrays(*drawn[:2], **extras)


def draw(sample: Traced, discrete: bool, seed: Array, numbers: Array) -> Arrays:
    """The data sets that have these numbers, as `read_arrays` gives them."""

    def of_number(seed: Array, number: Array) -> Any:
        return sample(jax.random.fold_in(jax.random.key(seed), number))

    # A sampler that cannot be traced again on a worker is called all the same, and says so.
    in_turn = not getattr(sample, "can_be_vmapped", False)
    drawn = jax.vmap(one_at_a_time(of_number, always=in_turn), (None, 0))(seed, numbers)
    return read_arrays(_as_stack(drawn), discrete, axes=2)[0]


_draw = tuned_jit(draw, static=("sample", "discrete"), quick_compile=True)


def _same(first: Any, second: Any) -> bool:
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(a, b, equal_nan=a.dtype.kind == "f") for a, b in pairs)


def _as_one_program(sample: Callable[[Array], Any]) -> Traced | None:
    """The traced sampler; or None if it needs a key's value, or draws with NumPy.

    A trace would draw with NumPy only once.
    """
    try:
        traced, again = (Traced(sample, jax.random.key(0)) for _ in range(2))
    except Exception:  # if it fails on a real key as well, the user is told then
        return None
    return traced if traced == again else None


class Study:
    """Everything that decides a replication. A cluster's workers get it whole.

    Its blocks carry checksums of their data if they are to be `stored`.

    Attributes:
        repeatable: whether a key always gives the same data. If not, `sample` has a generator of
            its own, and must be called in order, in one process.
    """

    @float64_scope()
    def __init__(
        self, settings: Settings, sample: Callable[[Array], Any], reps: int, stored: bool
    ) -> None:
        if not callable(sample):
            raise InputError("`sample` must be a function from a JAX key to (y, x).")
        self.reps = reps
        self._seed = settings.options.seed
        self._discrete = has_levels(settings.model)
        self._random = random_settings()
        self._stored = stored
        self._blank: Arrays | None = None
        traced = _as_one_program(sample)
        self._sample = traced or sample
        self._is_traced = traced is not None
        if traced is None:
            probe, layout = self._on_the_host(0, BLOCK)
        else:
            blank = jax.tree.map(lambda leaf: np.zeros((1, *leaf.shape), leaf.dtype), traced.shapes)
            layout = read_arrays(_as_stack(blank), self._discrete, axes=2)[1]
            probe = jax.device_get(self.replications(0, BLOCK))
        number = int(np.argmax(usable(probe)))
        twice = (self.replications(number, 1) for _ in range(2))
        self.repeatable = self._is_traced or _same(*twice)
        if _same(
            *(jax.tree.map(lambda leaf, r=r: leaf[r], probe) for r in (np.s_[1:], np.s_[:-1]))
        ):
            raise InputError(
                "`sample` returns the same data for every key. Draw them from the key."
            )
        # A stored study may grow to any length, and must then compute what it did.
        self.plan = Plan(settings, probe, layout, _limits.REPLICATIONS if stored else reps)

    def _one_on_the_host(self, number: int) -> Arrays | InputError:
        try:
            drawn = self._sample(jax.random.fold_in(jax.random.key(self._seed), number))
        except InputError as error:
            return error
        except Exception as error:
            failure = InputError(f"The function `sample` failed: {as_cause(error)}.")
            failure.__cause__ = error
            return failure
        return copy.deepcopy(_as_stack(drawn))  # `sample` may fill the same array each time

    def _on_the_host(self, first: int, count: int) -> tuple[Arrays, Layout | None]:
        """A replication that cannot be drawn has NaN for x, unless none of the first can be."""
        drawn = list(map(self._one_on_the_host, range(first, first + count)))
        failures = [one for one in drawn if isinstance(one, InputError)]
        if self._blank is None:
            like = next((one for one in drawn if isinstance(one, Arrays)), None)
            if like is None:
                raise InputError(f"{failures[0]} {HOW_TO_DRAW}") from failures[0].__cause__
            self._blank = like._replace(
                x=jax.tree.map(lambda v: np.full(np.shape(v), np.nan), like.x)
            )
        warn({f"A data set counts as failed. {failure}" for failure in failures})
        stacks = [one if isinstance(one, Arrays) else self._blank for one in drawn]
        try:
            stack = jax.tree.map(lambda *leaves: np.stack(leaves), *stacks)
        except ValueError as error:
            raise InputError("`sample` must return arrays of the same shape every time.") from error
        return read_arrays(stack, self._discrete, axes=2)

    def replications(self, first: int, count: int) -> Arrays:
        """Their data. Those that JAX draws stay on its device."""
        if not self._is_traced:
            return self._on_the_host(first, count)[0]
        return _draw(self._sample, self._discrete, self._seed, first + np.arange(count))

    def block_size(self) -> int:
        """How many replications this machine's devices should draw, run and store together."""
        chunk = self.plan.sizing.share_of(self.reps) * device_count()
        return chunk * -(-BLOCK // chunk)

    def checksums(self, first: int, count: int) -> dict[str, float]:
        """Checksums of the data of `count` replications from `first`, without testing them."""
        with scope_like(self._random):
            return checksums(self.replications(first, BLOCK * -(-count // BLOCK)), count)

    def run_block(self, first: int, count: int, size: int) -> Block:
        """Whole blocks of `size` are drawn, so that shapes stay fixed."""
        with scope_like(self._random):
            stack = self.replications(first, size * -(-count // size))
            records = self.plan.run(stack, count, first)
            return Block(first, records, checksums(stack, count) if self._stored else None)


# From a method of `Study` and the arguments of each call, to the results as they are ready.
Runner = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


def in_this_process(study: Study) -> Runner:
    def run(method: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        workers = study.plan.sizing.workers if study.repeatable else 1
        return in_threads(lambda arguments: method(study, *arguments), calls, workers)

    return run


_IN_FLIGHT = 2_000


@functools.lru_cache(maxsize=4)
def _study_on_worker(job: bytes) -> Study:
    """Unpickled once, or each block would bring new functions and compile again."""
    try:
        return Unpickler(job).result()
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"A worker cannot load the study: {error}. Your functions come from a module that it "
            "lacks. Install that there, or send it with client.upload_file."
        ) from error


def _on_worker(job: bytes, method: str, *arguments: Any) -> Any:
    return getattr(_study_on_worker(job), method)(*arguments)


def _pickled(study: Study) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(study)
    except Exception as error:  # each object that cannot be pickled says so in its own way
        raise InputError(
            f"The study cannot be sent to the workers: {error}. The model or `sample` holds an "
            "object of this process, such as an open file. Give it plain values."
        ) from error


def on_cluster(client: Any, study: Study) -> Runner:
    """Dask runs a lost worker's calls again elsewhere."""
    if not hasattr(client, "scheduler_info"):
        raise InputError("`client` must be a dask.distributed.Client.")
    from distributed import as_completed

    # As a task, not scattered, the job is sent once and outlives any worker that holds it.
    job = client.submit(bytes, _pickled(study), pure=False)

    def run(method: Callable[..., Any], calls: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
        name = method.__name__
        submitted = (
            client.submit(_on_worker, job, name, *arguments, key=f"{name}-{uuid.uuid4().hex}")
            for arguments in calls
        )
        running = as_completed(list(itertools.islice(submitted, _IN_FLIGHT)), loop=client.loop)
        for future in running:
            yield future.result()
            running.update(list(itertools.islice(submitted, 1)))

    return run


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
