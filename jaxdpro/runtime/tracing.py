"""Users' functions as traced programs, which nothing can change afterwards.

`jax.jit` knows a function by its identity and traces it when it must. So a function that reads a
global would compute the old value in a cached program, and the new one in any other. A `Traced`
is traced once, holds its own copy of every constant, and is equal only to one that computes the
same.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import PyTree

from jaxdpro._errors import InputError
from jaxdpro.runtime.compiling import float64_scope
from jaxdpro.runtime.indexing import READS, run_marked


def _programs_in(value: Any) -> Iterator[Any]:
    """The programs in a step's parameter, which may be a tuple of them."""
    if hasattr(value, "eqns"):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _programs_in(item)


def steps_of(jaxpr: Any) -> Iterator[JaxprEqn]:
    """Every step of a program, those of the programs that it calls included."""
    for step in jaxpr.eqns:
        yield step
        for inner in _programs_in(tuple(step.params.values())):
            yield from steps_of(inner)


def _owning(program: Any, constants: list[Any]) -> Any:
    """The program with a copy of each NumPy array in it. Its constants are added to the list."""

    def own(value: Any) -> Any:
        mutable = not isinstance(value, jax.Array) and hasattr(value, "__array__")
        constants.append(np.array(value) if mutable else value)
        return constants[-1]

    def operand(atom: Any) -> Any:
        if not isinstance(atom, Literal):
            return atom
        value = own(atom.val)
        return Literal(value, atom.aval) if isinstance(atom.val, np.ndarray) else atom

    def parameter(value: Any) -> Any:
        if hasattr(value, "eqns"):
            return _owning(value, constants)
        if not any(_programs_in(value)):
            return value
        items = list(map(parameter, value))
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)

    jaxpr = getattr(program, "jaxpr", program)
    steps = [
        step.replace(
            invars=list(map(operand, step.invars)),
            params={name: parameter(value) for name, value in step.params.items()},
        )
        for step in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=steps, outvars=list(map(operand, jaxpr.outvars)))
    if not hasattr(program, "consts"):
        return jaxpr
    return ClosedJaxpr(jaxpr, list(map(own, program.consts)))


def _is_key(value: Any) -> bool:
    return jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _fixed(traced: ClosedJaxpr) -> tuple[ClosedJaxpr, str]:
    """The program with constants of its own, and a digest of all that it computes."""
    constants: list[Any] = []
    program = _owning(traced, constants)
    digest = hashlib.sha256(str(program).encode())
    for constant in constants:
        values = jax.random.key_data(constant) if _is_key(constant) else constant
        digest.update(np.asarray(values).tobytes())
    return program, digest.hexdigest()


def _forward(function: Callable[[PyTree], Any], at: PyTree) -> Any:
    return jax.jvp(function, (at,), (at,))


def _backward(function: Callable[[PyTree], Any], at: PyTree) -> Any:
    value, pull_back = jax.vjp(function, at)
    return pull_back(value)


class Traced:
    """What `function` computes now, for arguments shaped like `args`.

    Attributes:
        shapes: the shapes and dtypes of what it returns.
        lasting_digest: what its programs are known by on disk. It is None unless the function is
            `built_in`, since nothing of a user's is stored.
    """

    @float64_scope()
    def __init__(self, function: Callable[..., Any], *args: PyTree, built_in: bool = False) -> None:
        self._function, self._args = function, args
        program, self.shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        self._program, digest = _fixed(program)
        forward = self._derivative_rules("custom_jvp", _forward)
        self._digest = digest + forward + str(jax.tree.structure((args, self.shapes)))
        # A call to Python is known by its identity alone, which means nothing to another process.
        callbacks = [step.params["callback"] for step in self.steps() if "callback" in step.params]
        self._identity = (self._digest, self._derivative_rules("custom_vjp", _backward), *callbacks)
        self.lasting_digest = self._digest if built_in else None

    def _derivative_rules(self, kind: str, differentiate: Callable[..., Any]) -> str:
        """A custom derivative is traced on its first use. Use it now, and digest it too."""
        if not any(step.primitive.name.startswith(kind) for step in self.steps()):
            return ""
        first, *rest = self._args
        if any(_is_key(v) or np.result_type(v).kind != "f" for v in jax.tree.leaves(first)):
            return ""
        try:
            program = jax.make_jaxpr(lambda a: differentiate(lambda b: self(b, *rest), a))(first)
        except (TypeError, ValueError, NotImplementedError):  # whoever needs one will be told
            return ""
        return _fixed(program)[1]

    def steps(self) -> Iterator[JaxprEqn]:
        return steps_of(self._program)

    def __call__(self, *args: PyTree) -> Any:
        values = jax.core.eval_jaxpr(
            self._program.jaxpr, self._program.consts, *jax.tree.leaves(args)
        )
        return jax.tree.unflatten(jax.tree.structure(self.shapes), values)

    def may_read_past_an_end(self) -> bool:
        return any(step.primitive.name in READS for step in self.steps())

    def marked(self, marker: Any, *args: PyTree) -> Any:
        """The first result, with `marker` added to whatever an index out of range reads."""
        return run_marked(self._program, jax.tree.leaves(args), marker)[0]

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so its function is, and is checked against the digest."""
        built_in = self.lasting_digest is not None
        return _traced_again, (self._function, self._args, self._digest, built_in)


def _refuse_changed(*args: PyTree) -> Any:
    raise InputError(
        "Your function does not compute here what it computed when it was first used. It reads a "
        "variable that has changed or is missing, or JAX is of another version. Give it its "
        "values as arguments, with functools.partial, and start again."
    )


def _traced_again(
    function: Callable[..., Any], args: tuple[PyTree, ...], digest: str, built_in: bool = False
) -> Callable[..., Any]:
    """A built-in function reads no variable of the user's, so it serves under any JAX."""
    try:
        again = Traced(function, *args, built_in=built_in)
    except Exception:  # it is the user's code, in another process
        return _refuse_changed
    return again if built_in or again._digest == digest else _refuse_changed
