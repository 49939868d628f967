"""Models, kernels and designs by name, or from a user's Python file."""

import functools
import inspect
import re
import runpy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jaxdpro
from jaxdpro._errors import InputError, unknown
from jaxdpro._names import FAMILIES
from jaxdpro.models.base import Model, require_model
from jaxdpro.runtime.compiling import float64_scope


def file_of(reference: str | None, base: Path) -> Path | None:
    """The file of a reference like "my_models.py:name"; None for anything else."""
    file = (reference or "").rpartition(":")[0]
    return base / file if file.endswith(".py") else None


@functools.cache
def _run_file(path: Path, modified: int) -> dict[str, Any]:
    with float64_scope():
        return runpy.run_path(str(path))


def load(reference: str, base: Path) -> Any:
    path = file_of(reference, base)
    name = reference.rpartition(":")[2]
    if path is None:
        raise InputError(f"{reference!r} must have the form FILE.py:NAME.")
    try:
        names = _run_file(path.resolve(), path.stat().st_mtime_ns)
    except Exception as error:
        raise InputError(f"Cannot run {str(path)!r}: {type(error).__name__}: {error}") from error
    if name not in names:
        raise unknown(f"name in {path.name}", name, (n for n in names if not n.startswith("_")))
    return names[name]


def call(reference: str, function: Any, /, *args: Any, **keywords: Any) -> Any:
    try:
        with float64_scope():
            return function(*args, **keywords)
    except Exception as error:
        raise InputError(f"{reference!r} failed: {type(error).__name__}: {error}") from error


def _made(make: Any, tau: float, settings: Mapping[str, Any]) -> Model:
    takes = inspect.signature(make).parameters
    for key in settings.keys() - takes.keys():
        raise InputError(f"`{key}` is not a setting of the model {make.__name__}.")
    return make(**settings, **({"tau": tau} if "tau" in takes else {}))


def read_model(name: str, tau: float, base: Path, **settings: Any) -> Model:
    """A family's name in any case, or a file's model, or its class or function that makes one."""
    if ".py" in name:
        for key in settings:
            raise InputError(f"`{key}` is for a built-in family. Set it in {name!r} itself.")
        found = load(name, base)
        return require_model(call(name, found) if callable(found) else found)
    spelt = re.sub("[-_ ]", "", name).lower()
    for family in FAMILIES.values():
        if family.lower() == spelt:
            return _made(getattr(jaxdpro, family), tau, settings)
    raise unknown("model", name, FAMILIES)


def with_kernel(options: dict[str, Any], base: Path) -> dict[str, Any]:
    """The options, with a kernel that names a file replaced by its function."""
    kernel = options.get("kernel")
    return {**options, "kernel": load(kernel, base)} if kernel and ".py" in kernel else options
