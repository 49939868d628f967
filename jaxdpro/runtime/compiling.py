"""How programs are compiled: the numeric scope and the compiler options."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax

# Up to this many numbers in its largest array, a fit runs in milliseconds however it is compiled.
_SMALL = 4096
# A compiled program takes hundreds of memory maps, and Linux ends a process at 65,530 of them.
_MOST_MAPS = 45_000
_JITTED: list[Any] = []
# Counting them takes up to a tenth of a second, so it is done after every so many new programs.
_NEW_PROGRAMS, _COUNT_EVERY = itertools.count(1), 16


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


def _forget_if_crowded() -> None:
    """Drop the library's programs, or a loop over a few hundred new models would crash."""
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS:
            for jitted in _JITTED:
                jitted.clear_cache()


def tuned_jit(
    function: Callable[..., Any],
    *,
    static: tuple[str, ...] = (),
    one_core: bool = False,
    quick_compile: bool = False,
    runs_once: bool = False,
) -> Callable[..., Any]:
    """`jax.jit` with the platform's compiler options, which only an outermost call may carry.

    Args:
        function: what is compiled.
        static: the names of its static arguments.
        one_core: for programs that the caller already runs from one thread per core.
        quick_compile: compiles a third faster but vectorises less. It suits programs that are
            short, or that spend their time in matrix products.
        runs_once: for a program that a fit or a test calls once. It compiles quickly, and on small
            arrays is not optimised at all, which would take far longer than it saves.
    """

    @functools.cache
    def program(optimize: bool) -> Any:
        options = _cpu_options(one_core, quick_compile or runs_once, optimize) if on_cpu() else None
        _JITTED.append(
            jitted := jax.jit(function, static_argnames=static, compiler_options=options)
        )
        return jitted

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        sizes = (getattr(leaf, "size", 0) for leaf in jax.tree.leaves(args))
        jitted = program(not runs_once or max(sizes, default=0) > _SMALL)
        count = getattr(jitted, "_cache_size", int)
        before, result = count(), jitted(*args, **kwargs)
        if count() > before and next(_NEW_PROGRAMS) % _COUNT_EVERY == 0:
            _forget_if_crowded()
        return result

    return call
