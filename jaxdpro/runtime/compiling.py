"""Compile a function with the platform's options, once for each kind of its arguments.

Programs are kept between runs only where JAX's persistent cache is on. That is one setting for the
whole process, so the library leaves it to its user.
"""

import contextlib
import functools
import inspect
import itertools
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path
from typing import Any

import jax
from jax._src.config import persistent_cache_min_compile_time_secs as least_cached_seconds
from jax.stages import Compiled, Lowered

from jaxdpro._forks import refuse_if_forked
from jaxdpro.runtime.arrays import is_traced
from jaxdpro.runtime.devices import full_precision, on_cpu, require_float64

# A compiled program takes hundreds of memory maps, and Linux ends a process at 65,530 of them.
_MOST_MAPS = 45_000
# Counting them takes up to a tenth of a second, so it is done after every so many new programs.
_NEW_PROGRAMS = itertools.count(1)
_COUNT_EVERY = 16
_LOADED: dict[Hashable, Compiled] = {}
_UNDER_WAY: dict[Hashable, threading.Lock] = {}
# By default, JAX's cache keeps no program that compiles in fewer seconds than this.
_LEAST_BY_DEFAULT = 1.0


def _compiled(lowered: Lowered, options: dict[str, Any] | None) -> Compiled:
    """A test is many quick programs, so a cache that is on keeps them however quick they are."""
    least = least_cached_seconds.value
    with least_cached_seconds(0.0 if least == _LEAST_BY_DEFAULT else least):
        return lowered.compile(options)


def _memory_maps() -> int:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:  # only Linux has the file, and the limit
        return 0


def _forget_if_crowded() -> None:
    """Drop the library's programs, or a loop over a few hundred new models would crash.

    JAX's own caches can keep most of them alive, and are then cleared too.
    """
    if _memory_maps() > _MOST_MAPS:
        _LOADED.clear()
        if _memory_maps() > _MOST_MAPS / 2:
            jax.clear_caches()


def program_for(
    key: Hashable, lower: Callable[[], Lowered], options: Callable[[], Any]
) -> Compiled:
    """The program that `key` and JAX's settings decide. Threads that want the same one share it."""
    settings = tuple(str(value) for value in jax.config.values.values())
    known = (key, settings)
    program = _LOADED.get(known)
    if program is not None:
        return program
    try:
        with _UNDER_WAY.setdefault(known, threading.Lock()):
            program = _LOADED.get(known)
            if program is None:
                if next(_NEW_PROGRAMS) % _COUNT_EVERY == 0:
                    _forget_if_crowded()
                program = _LOADED[known] = _compiled(lower(), options())
    finally:
        _UNDER_WAY.pop(known, None)
    return program


# Up to this many numbers in its largest array, a fit runs in milliseconds however it is compiled.
_SMALL = 2**14


@contextlib.contextmanager
def float64_scope() -> Iterator[None]:
    """Enter the settings that the library is written for, in this thread only.

    They are float64, full-precision matrix products, and jit. The checks that a user may have
    turned on for their own code are off, since ours broadcasts, moves arrays between the host and
    the device, and reports failure as a NaN.
    """
    refuse_if_forked()
    require_float64()
    with (
        jax.enable_x64(True),
        jax.default_matmul_precision(full_precision()),
        jax.disable_jit(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.debug_key_reuse(False),
        jax.check_tracer_leaks(False),
    ):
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


@functools.cache
def _understood(name: str, value: Any) -> bool:
    try:
        _compiled(jax.jit(lambda: ()).lower(), {name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


_NEW_EMITTERS = "xla_cpu_use_fusion_emitters"
_LEVEL = "xla_backend_optimization_level"


def _cpu_options(one_core: bool, quick_compile: bool, optimize: bool) -> dict[str, Any]:
    """Options for speed alone. One that this XLA does not have is left out."""
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # it stops at 256 unless asked
    if not (optimize and quick_compile):
        options[_LEVEL] = 3 * optimize
    if quick_compile and _understood(_NEW_EMITTERS, False):  # the level is then JAX's own
        options[_NEW_EMITTERS] = False
    elif quick_compile and optimize:  # they vectorise by themselves, so a low level is as fast
        options[_LEVEL] = 1
    skipped = ["cpu-parallel-task-assigner"] if one_core else []
    if not optimize:  # it makes two kernels of every sum
        skipped.append("tree_reduction_rewriter")
    if skipped:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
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
    optimize: bool = True,
) -> Callable[..., Any]:
    """Like `jax.jit`, with the platform's compiler options.

    Args:
        function: what is compiled.
        static: the names of its static arguments.
        one_core: for programs that the caller already runs from one thread per core.
        quick_compile: compiles in about half the time, but may vectorise less. It suits programs
            that are short, or that spend their time in matrix products.
        runs_once: for a program that a fit or a test calls once. It compiles quickly, and on small
            arrays is not optimised at all, which would take far longer than it saves.
        optimize: false for a program that is known to have little work, whatever its arrays.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        fixed = {name: given.pop(name) for name in static}
        leaves, tree = jax.tree.flatten(given)
        if is_traced(leaves):
            return function(*args, **kwargs)
        pays = not runs_once or max((getattr(v, "size", 0) for v in leaves), default=0) > _SMALL
        tuning = (one_core, quick_compile or runs_once, optimize and pays)

        def flat(*values: Any) -> Any:
            return function(**jax.tree.unflatten(tree, values), **fixed)

        flat.__name__ = function.__name__  # which a profile shows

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
