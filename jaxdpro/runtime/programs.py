"""Find a compiled program: in this process, on disk, or else by compiling it.

JAX's own persistent cache is one setting for the whole process, so a library cannot turn it on
without changing its user's. Ours holds only programs that have nothing of the user's in them, and
stands aside where JAX's is on.
"""

import contextlib
import functools
import itertools
import pickle
import re
import threading
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled, Lowered

from jaxdpro.runtime import fingerprints, store

# A compiled program takes hundreds of memory maps, and Linux ends a process at 65,530 of them.
_MOST_MAPS = 45_000
# Counting them takes up to a tenth of a second, so it is done after every so many new programs.
_NEW_PROGRAMS, _COUNT_EVERY = itertools.count(1), 16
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
    if (content := store.read(folder, name)) is None:
        return None
    try:
        _link_lapack()
        payload, in_tree, out_tree, ids = pickle.loads(zlib.decompress(content))
        devices = {device.id: device for device in jax.local_devices()}
        on = [devices[number] for number in ids]
        return deserialize_and_load(payload, in_tree, out_tree, execution_devices=on)
    except Exception:  # whatever is wrong with it, compiling puts right
        return None


def _save(folder: Path, name: str, program: Compiled) -> None:
    with contextlib.suppress(Exception):  # not every program can be stored
        ids = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
        content = pickle.dumps((*serialize(program), ids))
        if fingerprints.sources_are_as_imported():
            store.write(folder, name, zlib.compress(content, 1))


def _stored_name(key: Hashable, settings: Hashable) -> str | None:
    """What a program is known by on disk. It is None if the key holds anything of the user's."""
    try:
        return fingerprints.fingerprint(key) + fingerprints.installation() + repr(settings)
    except fingerprints.NotOursError:
        return None


def _obtain(
    key: Hashable, settings: Hashable, lower: Callable[[], Lowered], options: Callable[[], Any]
) -> Compiled:
    folder = store.folder()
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
    """`key` and JAX's settings decide the program. Threads that want the same one share it."""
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
