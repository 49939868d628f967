"""Users' functions as traced programs, which nothing can change afterwards.

`jax.jit` knows a function by its identity and traces it when it must. So a function that reads a
global would compute the old value in a cached program, and the new one in any other. A `Traced`
is traced once, holds its own copy of every constant, and is equal only to one that computes the
same.
"""

import contextlib
import contextvars
import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError
from jaxdpro.runtime.arrays import is_traced
from jaxdpro.runtime.compiling import float64_scope, random_settings, scope_like
from jaxdpro.runtime.derivatives import Mode, by_jacobian

READS = ("dynamic_slice", "gather")
# The steps that one mode of autodiff, or both, may not get through.
_ONE_MODE = ("while", "custom_vjp", "pure_callback", "io_callback", "ffi_call", "call_hi")

# From a program's step and its operands, to a result in the place of its own, or None.
Rule = Callable[[Any, Sequence[Any]], Array | None]


def _read(step: Any, values: Sequence[Any], marker: Array) -> Array:
    """What the step reads, with `marker` added wherever it is out of range."""
    result = step.primitive.bind(*values, **step.params)
    source, *starts = values
    if step.primitive.name == "dynamic_slice":
        room = jnp.array(jnp.shape(source)) - jnp.array(step.params["slice_sizes"])
        outside = ((jnp.array(starts) < 0) | (jnp.array(starts) > room)).any()
    elif step.params["mode"] == jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS:
        filling = {**step.params, "mode": jax.lax.GatherScatterMode.FILL_OR_DROP, "fill_value": 1}
        outside = step.primitive.bind(jnp.zeros(jnp.shape(source)), *starts, **filling) > 0
    else:  # the user has said what such an index means
        return result
    if not jnp.issubdtype(result.dtype, jnp.number):
        return result
    return result + (outside * marker).astype(result.dtype)


def _called_by(step: Any) -> Any:
    """The program of a plain call; None for any other step."""
    return step.params.get("jaxpr" if step.primitive.name in ("jit", "pjit") else "call_jaxpr")


def interpret(program: Any, arguments: Sequence[Any], rule: Rule) -> list[Any]:
    """The program's results, with any step's own replaced by what the rule gives for it.

    Loops and branches inside the program run as they are.
    """
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def value_of(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for step in jaxpr.eqns:
        values = list(map(value_of, step.invars))
        called = _called_by(step)
        if called is not None:
            results = interpret(called, values, rule)
        else:
            replaced = rule(step, values)
            found: Any = (
                step.primitive.bind(*values, **step.params) if replaced is None else replaced
            )
            results = found if step.primitive.multiple_results else [found]
        known.update(zip(step.outvars, results, strict=True))
    return list(map(value_of, jaxpr.outvars))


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


def _steps_from(program: Any, sources: Sequence[bool]) -> Iterator[JaxprEqn]:
    """The steps that the arguments marked as `sources` may reach, outside any loop or branch."""
    jaxpr = getattr(program, "jaxpr", program)
    reached = set(itertools.compress(jaxpr.invars, sources))
    for step in jaxpr.eqns:
        operands = [not isinstance(atom, Literal) and atom in reached for atom in step.invars]
        if any(operands):
            reached.update(step.outvars)
            called = _called_by(step)
            yield from [step] if called is None else _steps_from(called, operands)


_NO_VALUES = (
    "This needs values, and was given a JAX tracer, as under jax.jit, jax.vmap or jax.grad. There, "
    "use jaxdpro.core.fit and jaxdpro.core.spec_test, which are pure functions."
)
# What becomes of a tracer where a value is needed.
_FOR_TRACERS: contextvars.ContextVar[Callable[[Any], Any] | None] = contextvars.ContextVar(
    "for_tracers", default=None
)


@contextlib.contextmanager
def tracers_become(replace: Callable[[Any], Any]) -> Iterator[None]:
    """Within the block, `with_values` puts `replace(tracer)` in each one's place."""
    token = _FOR_TRACERS.set(replace)
    try:
        yield
    finally:
        _FOR_TRACERS.reset(token)


def with_values(tree: PyTree) -> PyTree:
    """The pytree, which is refused if it holds a tracer, unless `tracers_become` something."""
    if not is_traced(tree):
        return tree
    replace = _FOR_TRACERS.get()
    if replace is None:
        raise InputError(_NO_VALUES)
    return jax.tree.map(lambda leaf: replace(leaf) if is_traced(leaf) else leaf, tree)


def _owning(program: Any, constants: list[Any]) -> Any:
    """The program with a copy of each NumPy array in it. Its constants are added to the list."""

    def own(value: Any) -> Any:
        value = with_values(value)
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
        values = id(constant) if is_traced(constant) else constant
        values = jax.random.key_data(values) if _is_key(values) else values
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
        digest: of all that it computes, under this version of JAX.
        only_mode: the mode of autodiff that `make_differentiable` has built the other from.
    """

    @float64_scope()
    def __init__(self, function: Callable[..., Any], *args: PyTree) -> None:
        self._function = function
        self._args = args
        self._random = random_settings()
        program, self.shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        self._program, digest = _fixed(program)
        self._run: Callable[..., Any] = self._evaluate
        self.only_mode: Mode | None = None
        forward = self._derivative_rules("custom_jvp", _forward)
        self.digest = digest + forward + str(jax.tree.structure((args, self.shapes)))
        # A call to Python is known by its identity alone, which means nothing to another process.
        callbacks = [step.params["callback"] for step in self.steps() if "callback" in step.params]
        self._identity = (
            self.digest,
            self._derivative_rules("custom_vjp", _backward),
            self._random,
            *callbacks,
        )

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

    @property
    def can_be_vmapped(self) -> bool:
        """Whether `vmap` gives what a loop does. A call to Python, or RBG's draws, may not."""
        names = {step.primitive.name for step in self.steps()}
        calls_out = any("callback" in name or name == "ffi_call" for name in names)
        return not calls_out and self._random[0] == "threefry2x32"

    def steps_from_first_argument(self) -> Iterator[JaxprEqn]:
        first = len(jax.tree.leaves(self._args[0]))
        return _steps_from(
            self._program, [k < first for k in range(len(jax.tree.leaves(self._args)))]
        )

    def make_differentiable(self, prefer_forward: bool = False) -> bool:
        """Give it both modes of autodiff in its first argument, if it has one. Say if it has.

        Forward mode keeps a NaN in a branch of `jnp.where` that is not taken out of the gradient.
        """
        in_doubt = any(step.primitive.name.startswith(_ONE_MODE) for step in self.steps())
        forward = not in_doubt or self._supports(_forward)
        reverse = not in_doubt or self._supports(_backward)
        if forward != reverse or (forward and prefer_forward):
            self.only_mode = "forward" if forward else "reverse"
            self._run = by_jacobian(self._evaluate, self.only_mode)
        return forward or reverse

    def _supports(self, differentiate: Callable[..., Any]) -> bool:
        first, *rest = self._args
        try:
            program = jax.make_jaxpr(lambda a: differentiate(lambda b: self(b, *rest), a))(first)
        except Exception:  # each library refuses a mode in its own way
            return False
        # Forward mode through a `custom_vjp` leaves a step that fails only when it is compiled.
        return not any(step.primitive.name == "custom_lin" for step in steps_of(program))

    @property
    def tracers(self) -> list[Any]:
        """Its constants, with None for each that has a value."""
        return [constant if is_traced(constant) else None for constant in self._program.consts]

    def __call__(self, *args: PyTree) -> Any:
        return self.closing_over(None, *args)

    def closing_over(self, tracers: list[Any] | None, *args: PyTree) -> Any:
        """Its value, with any `tracers` of the same function in the place of its own constants."""
        return self._run(self.tracers if tracers is None else tracers, *args)

    def _evaluate(self, tracers: list[Any], *args: PyTree) -> Any:
        """Any tracers that it closes over are arguments, so that a custom derivative sees them."""
        pairs = zip(tracers, self._program.consts, strict=True)
        constants = [own if tracer is None else tracer for tracer, own in pairs]
        values = jax.core.eval_jaxpr(self._program.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.shapes), values)

    def may_read_past_an_end(self) -> bool:
        return any(step.primitive.name in READS for step in self.steps())

    def marked(self, marker: Any, *args: PyTree) -> Any:
        """The first result, with `marker` added to whatever an index out of range reads."""

        def rule(step: Any, values: Sequence[Any]) -> Array | None:
            return _read(step, values, marker) if step.primitive.name in READS else None

        return self.under(rule, *args)

    def under(self, rule: Rule, *args: PyTree) -> Any:
        """The first result, when the program is `interpret`ed under a rule."""
        return interpret(self._program, jax.tree.leaves(args), rule)[0]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._identity == other._identity

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so its function is, and is checked against the digest."""
        return traced_again, (self._function, self._args, self.digest, self._random)


HAS_CHANGED = (
    "Your function does not compute here what it computed when it was first used. It reads a "
    "variable that has changed or is missing, or JAX or Python is of another version. Give it its "
    "values as arguments, with functools.partial, and start again."
)


@dataclasses.dataclass(frozen=True)
class Untraced:
    """Stands for a function that was stored, and has not been seen to compute what it did."""

    digest: str | None

    def __call__(self, *args: PyTree) -> Any:
        raise InputError(HAS_CHANGED)


def traced_again(
    function: Callable[..., Any],
    args: tuple[PyTree, ...],
    digest: str,
    random: tuple[str, bool] | None = None,
) -> Callable[..., Any]:
    """The `random` settings decide what a traced program draws, but are not in its text."""
    try:
        with scope_like(random or random_settings()):
            again = Traced(function, *args)
    except Exception:  # it is the user's code, in another process
        return Untraced(digest)
    return again if again.digest == digest else Untraced(digest)
