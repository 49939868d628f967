"""How programs are compiled: the numeric scope and the compiler options."""

import contextlib
import functools
import inspect
import pickle
from collections.abc import Callable, Iterator
from typing import Any

import jax

from jaxdpro._forks import refuse_if_forked
from jaxdpro.runtime.programs import program_for

# Up to this many numbers in its largest array, a fit runs in milliseconds however it is compiled.
_SMALL = 2**14


@contextlib.contextmanager
def float64_scope() -> Iterator[None]:
    """Enter float64 and full-precision matrix products, for this thread only.

    A compiled program cannot be called where the user has turned jit off, so it is turned on.
    """
    refuse_if_forked()
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), jax.disable_jit(False):
        yield


def random_settings() -> tuple[str, bool]:
    """The settings of JAX that decide which numbers a seed gives."""
    return jax.config.jax_default_prng_impl, jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]


@contextlib.contextmanager
def scope_like(settings: tuple[str, bool]) -> Iterator[None]:
    """The float64 scope, in a thread or a worker that must draw what its caller would."""
    generator, partitionable = settings
    with (
        float64_scope(),
        jax.default_prng_impl(generator),
        jax.threefry_partitionable(partitionable),
    ):
        yield


def unpickled(content: bytes) -> Any:
    """Load a pickle in float64, since JAX would otherwise round its arrays to float32."""
    with jax.enable_x64(True):
        return pickle.loads(content)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


@functools.cache
def _understood(name: str, value: Any) -> bool:
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _cpu_options(one_core: bool, quick_compile: bool, optimize: bool) -> dict[str, Any]:
    """Options for speed alone. One that this XLA does not have is left out."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # it stops at 256 unless asked
    if quick_compile:
        options["xla_cpu_use_fusion_emitters"] = False
    if not (optimize and quick_compile):  # the others follow JAX's own setting
        options["xla_backend_optimization_level"] = 3 * optimize
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return {name: value for name, value in options.items() if _understood(name, value)}


_name_of = functools.cache(str)  # NumPy takes long to name a dtype


def _kind_of(leaf: Any) -> object:
    """What a program is particular to in an argument."""
    if not hasattr(leaf, "dtype"):
        return type(leaf)
    placed = isinstance(leaf, jax.Array) and leaf.committed
    weak = getattr(leaf, "weak_type", False)
    return leaf.shape, _name_of(leaf.dtype), weak, repr(leaf.sharding) if placed else None


def tuned_jit(
    function: Callable[..., Any],
    *,
    static: tuple[str, ...] = (),
    one_core: bool = False,
    quick_compile: bool = False,
    runs_once: bool = False,
) -> Callable[..., Any]:
    """Like `jax.jit`, with the platform's compiler options, and kept between runs.

    Args:
        function: what is compiled.
        static: the names of its static arguments.
        one_core: for programs that the caller already runs from one thread per core.
        quick_compile: compiles a third faster but vectorises less. It suits programs that are
            short, or that spend their time in matrix products.
        runs_once: for a program that a fit or a test calls once. It compiles quickly, and on small
            arrays is not optimised at all, which would take far longer than it saves.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        fixed = {name: given.pop(name) for name in static}
        leaves, tree = jax.tree.flatten(given)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*args, **kwargs)
        optimize = not runs_once or max((getattr(v, "size", 0) for v in leaves), default=0) > _SMALL
        tuning = (one_core, quick_compile or runs_once, optimize)

        def flat(*values: Any) -> Any:
            return function(**jax.tree.unflatten(tree, values), **fixed)

        return program_for(
            (function, tuning, tuple(fixed.values()), tree, tuple(map(_kind_of, leaves))),
            lambda: jax.jit(flat).lower(*leaves),
            lambda: _cpu_options(*tuning) if on_cpu() else None,
        )(*leaves)

    return call


def for_one_core(function: Callable[..., Any], *arrays: Any) -> Callable[..., Any]:
    """The program for arrays just like these, so that a tight loop need not look it up."""
    return program_for(
        (function, tuple(map(_kind_of, arrays))),
        lambda: jax.jit(function).lower(*arrays),
        lambda: _cpu_options(True, False, True) if on_cpu() else None,
    )
