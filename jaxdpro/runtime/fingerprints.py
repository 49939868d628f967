"""Text that says, in any process, all that a compiled program depends on."""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import os
import platform
import sys
import types
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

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
    """Not after an upgrade under a running notebook, nor where there are no files to read."""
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
    devices = [(d.id, d.device_kind, d.client.platform_version) for d in jax.local_devices()]
    machine = platform.machine(), _processor(), devices, os.environ.get("XLA_FLAGS")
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
    elif _is_ours(type(value)):
        if dataclasses.is_dataclass(value):
            fields = (field.name for field in dataclasses.fields(value) if field.compare)
            return fingerprint((type(value), *(getattr(value, name) for name in fields)))
        if lasting := getattr(value, "lasting_digest", None):
            return lasting
    raise NotOursError
