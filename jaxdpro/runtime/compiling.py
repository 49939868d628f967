"""Compile a function with the platform's options, unless it is in memory or on disk already.

JAX's own persistent cache is one setting for the whole process, so a library cannot turn it on
without changing its user's. Ours holds only programs that have nothing of the user's in them, and
stands aside where JAX's is on.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import inspect
import itertools
import os
import pickle
import platform
import re
import sys
import threading
import types
import uuid
import zlib
from collections.abc import Callable, Hashable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from jaxdpro._forks import refuse_if_forked
from jaxdpro.runtime.devices import devices, on_cpu, require_float64

_PACKAGE = Path(__file__).parents[1]


class NotOursError(Exception):
    """A value holds something of the user's, such as a function, a class or an optimizer."""


def _sources() -> str:
    digest = hashlib.sha256()
    with contextlib.suppress(OSError):
        for path in sorted(_PACKAGE.rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()


_AT_IMPORT = _sources()


def sources_are_as_imported() -> bool:
    """Whether our files can be read and are unchanged, as they are not after an upgrade."""
    return _sources() == _AT_IMPORT != hashlib.sha256().hexdigest()


def _processor() -> str:
    """A home folder may serve machines that have different instructions."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as stream:
        for line in stream:
            if line.startswith(("flags", "Features")):
                return line
    return platform.node()


@functools.cache
def installation() -> str:
    """The library, what it is built on, and the machine."""
    versions = []
    for name in ("jax", "jaxlib", "optax", "numpy"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions.append(metadata.version(name))
    machine = platform.machine(), _processor(), os.environ.get("XLA_FLAGS")
    return repr((_AT_IMPORT, sys.version, jax.__version__, versions, machine))


def _is_ours(thing: Any) -> bool:
    return thing.__module__.startswith("jaxdpro.") and "<" not in thing.__qualname__


def _of_tree(tree: jax.tree_util.PyTreeDef) -> str:
    if (node := tree.node_data()) is None:
        return "*"
    kind, data = node
    if not (kind.__module__ == "builtins" or _is_ours(kind)):
        raise NotOursError
    return f"{kind.__qualname__}[{fingerprint(data)}]({','.join(map(_of_tree, tree.children()))})"


def fingerprint(value: Any) -> str:
    """Equal for two values only if they lead to the same program. It raises for a user's value."""
    if value is None or isinstance(value, str | int | float | np.generic | np.dtype | enum.Enum):
        return repr(value)
    if isinstance(value, tuple | list):
        return f"({','.join(map(fingerprint, value))})"
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _of_tree(value)
    if isinstance(value, functools.partial):
        return fingerprint((value.func, value.args, sorted(value.keywords.items())))
    if isinstance(value, type | types.FunctionType):
        if _is_ours(value) or value.__module__ == "builtins":
            return f"{value.__module__}.{value.__qualname__}"
    elif _is_ours(type(value)) and dataclasses.is_dataclass(value):
        fields = (field.name for field in dataclasses.fields(value) if field.compare)
        return fingerprint((type(value), *(getattr(value, name) for name in fields)))
    raise NotOursError


MOST_BYTES = 2**29
_OURS = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32})?\.program")
_CHECK = hashlib.sha256().digest_size


def cache_folder() -> Path | None:
    """JAXDPRO_CACHE names it, or if empty turns it off. It is made if it is not there."""
    try:
        if (named := os.environ.get("JAXDPRO_CACHE")) is None:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            named = os.path.join(home, "jaxdpro")
        if not named:
            return None
        (path := Path(os.path.expanduser(named))).mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # it cannot be made, or there is no home
        return None
    return path


def _path(within: Path, key: str) -> Path:
    """A stored program's file. Each user has files of their own in a shared folder."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return within / f"{hashlib.sha256(f'{user} {key}'.encode()).hexdigest()}.program"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """A program is code, so one that another user could have written is never run."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def read_stored(within: Path, key: str) -> bytes | None:
    path = _path(within, key)
    try:
        with path.open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                return None
            check = stream.read(_CHECK)
            content = stream.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if check == _checksum(key, content) else None


def _trim(within: Path) -> None:
    """Drop the programs that were used longest ago. No other file is touched."""
    found = []
    total = 0
    for entry in os.scandir(within):
        with contextlib.suppress(OSError):
            if _OURS.fullmatch(entry.name):
                found.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    for _, size, path in sorted(found, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def write_stored(within: Path, key: str, content: bytes) -> None:
    if len(content) > MOST_BYTES / 4:
        return
    path = _path(within, key)
    scratch = path.with_suffix(f".{uuid.uuid4().hex}.program")
    with contextlib.suppress(OSError):
        try:
            with open(scratch, "xb", opener=lambda name, how: os.open(name, how, 0o600)) as stream:
                stream.write(_checksum(key, content) + content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
        _trim(within)


# A compiled program takes hundreds of memory maps, and Linux ends a process at 65,530 of them.
_MOST_MAPS = 45_000
# Counting them takes up to a tenth of a second, so it is done after every so many new programs.
_NEW_PROGRAMS = itertools.count(1)
_COUNT_EVERY = 16
# Calls to Python, or to code that only lowering makes ready.
_OF_THIS_PROCESS = re.compile(r"custom_call @\w*(callback|hybrid)")
_LOADED: dict[Hashable, Compiled] = {}
_UNDER_WAY: dict[Hashable, threading.Lock] = {}
# Once JAX has opened its cache, it goes on reading it even if the setting is taken back.
_JAX_HAS_USED_ITS_CACHE = threading.Event()


def _note_a_use(event: str, **details: Any) -> None:
    if event.endswith(("compilation_cache/cache_hits", "compilation_cache/cache_misses")):
        _JAX_HAS_USED_ITS_CACHE.set()


jax.monitoring.register_event_listener(_note_a_use)


def _jax_caches() -> bool:
    """Whether JAX's cache is in use. A program from it lacks its machine code if stored again."""
    settings = jax.config.values
    is_on = settings["jax_compilation_cache_dir"] and settings["jax_enable_compilation_cache"]
    return bool(is_on) or _JAX_HAS_USED_ITS_CACHE.is_set()


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it lowers a decomposition. Without it, a loaded one ends the process."""
    jax.jit(jax.lax.linalg.qr).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _load(folder: Path, name: str) -> Compiled | None:
    if (content := read_stored(folder, name)) is None:
        return None
    try:
        _link_lapack()
        payload, in_tree, out_tree, ids = pickle.loads(zlib.decompress(content))
        by_number = {device.id: device for device in devices()}
        on = [by_number[number] for number in ids]
        return deserialize_and_load(payload, in_tree, out_tree, on[0].client, execution_devices=on)
    except Exception:  # whatever is wrong with it, compiling puts right
        return None


def _save(folder: Path, name: str, program: Compiled) -> None:
    with contextlib.suppress(Exception):  # not every program can be stored
        ids = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
        content = pickle.dumps((*serialize(program), ids))
        if sources_are_as_imported():
            write_stored(folder, name, zlib.compress(content, 1))


def _stored_name(key: Hashable, settings: Hashable) -> str | None:
    """What a program is known by on disk. It is None if the key holds anything of the user's."""
    in_use = [(d.id, d.device_kind, d.client.platform_version) for d in devices()]
    try:
        return fingerprint(key) + installation() + repr((in_use, settings))
    except NotOursError:
        return None


def _obtain(
    key: Hashable, settings: Hashable, lower: Callable[[], Lowered], options: Callable[[], Any]
) -> Compiled:
    folder = cache_folder()
    if folder is None or _jax_caches() or (name := _stored_name(key, settings)) is None:
        return lower().compile(options())
    if (program := _load(folder, name)) is None:
        lowered = lower()
        program = lowered.compile(options())
        if not (_jax_caches() or _OF_THIS_PROCESS.search(lowered.as_text())):
            _save(folder, name, program)
    return program


def _forget_if_crowded() -> None:
    """Drop the library's programs, or a loop over a few hundred new models would crash."""
    with contextlib.suppress(OSError):
        if Path("/proc/self/maps").read_bytes().count(b"\n") > _MOST_MAPS:
            _LOADED.clear()


def program_for(
    key: Hashable, lower: Callable[[], Lowered], options: Callable[[], Any]
) -> Compiled:
    """The program that `key` and JAX's settings decide. Threads that want the same one share it."""
    settings = tuple(str(value) for value in jax.config.values.values())
    if (program := _LOADED.get(known := (key, settings))) is not None:
        return program
    try:
        with _UNDER_WAY.setdefault(known, threading.Lock()):
            if (program := _LOADED.get(known)) is None:
                if next(_NEW_PROGRAMS) % _COUNT_EVERY == 0:
                    _forget_if_crowded()
                named = sorted(zip(jax.config.values, settings, strict=True))
                program = _LOADED[known] = _obtain(key, named, lower, options)  # type: ignore[arg-type]
    finally:
        _UNDER_WAY.pop(known, None)
    return program


# Up to this many numbers in its largest array, a fit runs in milliseconds however it is compiled.
_SMALL = 2**14


@contextlib.contextmanager
def float64_scope() -> Iterator[None]:
    """Enter float64 and full-precision matrix products, for this thread only.

    A compiled program cannot be called where the user has turned jit off, so it is turned on.
    """
    refuse_if_forked()
    require_float64()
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
    optimize: bool = True,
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
        optimize: false for a program that is known to have little work, whatever its arrays.
    """
    signature = inspect.signature(function)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        given = signature.bind(*args, **kwargs).arguments
        fixed = {name: given.pop(name) for name in static}
        leaves, tree = jax.tree.flatten(given)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*args, **kwargs)
        pays = not runs_once or max((getattr(v, "size", 0) for v in leaves), default=0) > _SMALL
        tuning = (one_core, quick_compile or runs_once, optimize and pays)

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
