"""How programs are compiled: the numeric scope, compiler options, and shapes that are reused."""

import contextlib
import contextvars
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

_SMALLEST_SIZE = contextvars.ContextVar("smallest_size", default=128)


@contextlib.contextmanager
def float64_scope() -> Iterator[None]:
    """Enter float64 and full-precision matrix products, for this thread only."""
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        yield


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _understood(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _cpu_options(one_core: bool, brief: bool) -> dict[str, Any]:
    """Options for speed alone. One that this XLA does not have is left out."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # it stops at 256 unless asked
    if brief:
        options["xla_cpu_use_fusion_emitters"] = False
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return {name: value for name, value in options.items() if _understood(name, value)}


def tuned_jit(
    function: Callable[..., Any],
    *,
    static: tuple[str, ...] = (),
    one_core: bool = False,
    brief: bool = False,
) -> Callable[..., Any]:
    """`jax.jit` with the platform's compiler options, which only an outermost call may carry.

    `one_core` is for programs that the caller already runs from one thread per core. `brief`
    compiles a third faster but vectorises less: it suits programs that are quick, or that spend
    their time in matrix products.
    """

    @functools.cache
    def program() -> Callable[..., Any]:
        options = _cpu_options(one_core, brief) if on_cpu() else None
        return jax.jit(function, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return program()(*args, **kwargs)

    return call


def padded_size(rows: int) -> int:
    """Round a row count up to one of four sizes per doubling, so that programs are reused."""
    step = 1 << max(rows.bit_length() - 3, 6)
    return max(-(-rows // step) * step, _SMALLEST_SIZE.get())


@contextlib.contextmanager
def padded_to_at_least(rows: int) -> Iterator[None]:
    """Let every smaller problem share the programs compiled for `rows` rows."""
    token = _SMALLEST_SIZE.set(padded_size(rows))
    try:
        yield
    finally:
        _SMALLEST_SIZE.reset(token)


def pad_zeros(array: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, size - array.shape[axis])
    return np.pad(array, widths)


def pad_repeat(array: np.ndarray, size: int) -> np.ndarray:
    """Pad with real rows, on which a user's function is known to be finite."""
    return array[np.arange(size) % len(array)]


@dataclasses.dataclass(frozen=True)
class Pinned:
    """A user's function together with a digest of what it computes now.

    `jax.jit` recognises a function by identity, so it would go on using the old value of a global
    that the function reads. As a static argument, a `Pinned` recompiles when that value changes.
    """

    function: Callable[..., Any]
    digest: str

    def __call__(self, *args: Any) -> Any:
        return self.function(*args)


def pin(function: Callable[..., Any], *args: Any) -> tuple[Pinned, Any]:
    """Trace `function` afresh; return it pinned, and the shapes of what it returns."""
    jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    digest = hashlib.sha256(str(jaxpr).encode())
    literals = (getattr(value, "val", 0) for step in jaxpr.eqns for value in step.invars)
    for constant in (*jaxpr.consts, *literals):
        is_key = jax.dtypes.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return Pinned(function, digest.hexdigest()), shapes
