"""Find a compiled program: in this process, on disk, or else by compiling it."""

import contextlib
import functools
import hashlib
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


@functools.cache
def _link_lapack() -> None:
    """JAX does so when it lowers a decomposition. Without it, a loaded one ends the process."""
    jax.jit(jax.lax.linalg.qr).lower(jax.ShapeDtypeStruct((2, 2), "float32"))


def _load(folder: Path, name: str, out_tree: Any = None) -> Compiled | None:
    if (content := store.read(folder, name)) is None:
        return None
    try:
        _link_lapack()
        payload, in_tree, stored_tree, ids = pickle.loads(zlib.decompress(content))
        devices = {device.id: device for device in jax.local_devices()}
        on = [devices[number] for number in ids]
        return deserialize_and_load(payload, in_tree, out_tree or stored_tree, execution_devices=on)
    except Exception:  # whatever is wrong with it, compiling puts right
        return None


def _save(folder: Path, name: str, program: Compiled, with_tree: bool) -> None:
    with contextlib.suppress(Exception):  # not every program can be stored
        payload, in_tree, out_tree = serialize(program)
        ids = [device.id for device in program.runtime_executable().local_devices()]  # type: ignore[union-attr]
        content = pickle.dumps((payload, in_tree, out_tree if with_tree else None, ids))
        if fingerprints.sources_are_as_imported():
            store.write(folder, name, zlib.compress(content, 1))


def _obtain(
    key: Hashable, settings: Hashable, lower: Callable[[], Lowered], options: Callable[[], Any]
) -> Compiled:
    """A stored program is known by its arguments, which spares tracing it, or else by its text."""
    if (folder := store.folder()) is None:
        return lower().compile(options())
    lowered = None
    try:
        name = fingerprints.fingerprint(key)
    except fingerprints.UnknownError:
        name = hashlib.sha256((lowered := lower()).as_text().encode()).hexdigest() + repr(options())
    name += fingerprints.installation() + repr(settings)
    if (program := _load(folder, name, lowered and lowered.out_tree)) is None:
        program = (source := lowered or lower()).compile(options())
        if not _OF_THIS_PROCESS.search(source.as_text()):
            _save(folder, name, program, lowered is None)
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
