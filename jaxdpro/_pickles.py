"""The one way in which a result is pickled, and the loader that every such pickle names.

A stored class or function of ours is found by its name, in whichever module now has it. So moving
one costs nothing. Renaming one, or changing its fields, needs a new format, and an upgrade of the
older ones. The name and the arguments of `load` never change.
"""

import collections
import contextlib
import functools
import importlib
import io
import operator
import pickle
import re
import sys
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from jaxdpro._errors import InputError

PICKLE_FORMAT = 3
# What had another name before format 3.
RENAMED = {"Estimate": "Optimum"}
_PACKAGE = Path(__file__).parent


def pickled(make: Callable[..., Any], *args: Any) -> tuple[Any, ...]:
    """What `__reduce__` returns for a result that `make(*args)` makes again.

    It goes through cloudpickle, which can store a lambda or a notebook's class.
    """
    import cloudpickle

    return load, (PICKLE_FORMAT, sys.version_info[:2], cloudpickle.dumps((make, args)))


def load(version: int, python: tuple[int, int], content: bytes) -> Any:
    if version > PICKLE_FORMAT:
        raise InputError(
            f"This pickle has format version {version}, and this jaxdpro reads up to "
            f"{PICKLE_FORMAT}. Upgrade jaxdpro."
        )
    make, args = Unpickler(content, python == sys.version_info[:2], version).result()
    return make(*args)


def with_fields(kind: type, fields: Mapping[str, Any]) -> Any:
    """An instance that has these attributes, made without calling its class."""
    instance: Any = object.__new__(kind)
    vars(instance).update(fields)
    return instance


@functools.cache
def _homes() -> dict[str, list[str]]:
    """The modules that define each of our classes and functions, read without running them."""
    homes = collections.defaultdict(list)
    for path in _PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(_PACKAGE.parent).with_suffix("").parts)
        for name in re.findall(r"^(?:class|def) (\w+)", path.read_text("utf-8"), re.MULTILINE):
            homes[name].append(module.removesuffix(".__init__"))
    return homes


def find_stored(module: str, name: str) -> Any:
    """One of our classes or functions, which was in `module` when it was stored."""
    with contextlib.suppress(ImportError, ValueError):
        home = importlib.import_module(module)
        if name.partition(".")[0] in vars(home):
            return operator.attrgetter(name)(home)
    homes = _homes().get(name.partition(".")[0], [])
    if len(homes) != 1:
        raise AttributeError(f"jaxdpro has nothing that was stored as {module}.{name}")
    return operator.attrgetter(name)(importlib.import_module(homes[0]))


class _SystemOfFormat1:
    """Its third field marked the columns of x that the equations' own instruments leave out."""

    def __new__(cls, has: Any, given: Any, unread: Any) -> Any:
        is_plain = has is None and given is None and not unread.any()
        return None if is_plain else find_stored("", "System")(has, given)


class _Bytecode(tuple[Any, ...]):
    """The fields of a code object. It is not built yet, since another Python's would crash."""

    def built(self) -> types.CodeType:
        def part(value: Any) -> Any:
            if isinstance(value, _Bytecode):
                return value.built()
            return tuple(map(part, value)) if isinstance(value, tuple) else value

        return types.CodeType(*map(part, self))


class Unpickler(pickle.Unpickler):
    """An unpickler that finds our names wherever they are, and loads JAX's arrays in float64."""

    def __init__(
        self, content: bytes, same_python: bool = True, version: int = PICKLE_FORMAT
    ) -> None:
        super().__init__(io.BytesIO(content))
        self._version = version
        self._same_python = same_python

    def result(self) -> Any:
        import jax

        with jax.enable_x64(True):
            return self.load()

    def find_class(self, module: str, name: str) -> Any:
        if module.partition(".")[0] == "jaxdpro":
            is_older = self._version == 1 and name == "System"
            name = RENAMED.get(name, name) if self._version < 3 else name
            return _SystemOfFormat1 if is_older else find_stored(module, name)
        found = super().find_class(module, name)
        step = name if module.startswith("cloudpickle") else None
        if step == "_builtin_type":
            return lambda kind: (
                (lambda *code: _Bytecode(code)) if kind == "CodeType" else found(kind)
            )
        if step == "_make_function":
            return functools.partial(self._function, found)
        if step == "_function_setstate":
            return lambda made, state: None if made is _not_runnable else found(made, state)
        return found

    def _function(self, make: Any, code: _Bytecode, scope: dict[str, Any], *rest: Any) -> Any:
        return (
            make(code.built(), scope, *rest)
            if self.runs_code_of(str(scope.get("__name__")))
            else _not_runnable
        )

    def runs_code_of(self, module: str) -> bool:
        """Whether a function that was stored as bytecode is built. If not, it refuses to run."""
        return self._same_python


def _not_runnable(*args: Any, **keywords: Any) -> Any:
    raise InputError(
        "A function of yours was pickled under another version of Python, and cannot run in this "
        "one. Fit the model again."
    )
