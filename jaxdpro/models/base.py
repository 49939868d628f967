"""The contract that every model meets. All hooks are pure, and see one observation unless noted."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.core.runtime import Pinned, pin


class Model:
    """A conditional moment restriction E[ρ(θ, y, x) | x] = 0, and a way to estimate θ.

    A model is a static argument of jitted programs. Equal models share them, so `_init`, which
    equality ignores, is passed to programs as data and never read inside one.
    """

    _discrete: ClassVar[bool] = False  # y is a level, numbered from 0
    _ordered: ClassVar[bool] = False
    _relative_loss: ClassVar[bool] = False  # the loss has the units of y, not of a log-likelihood
    _built_in = False  # linear indexes in x, each with its own intercept
    _levels = 0
    _init: PyTree = None
    _index: Callable[[PyTree, Array], Array] | None = None

    def _identity(self) -> tuple[Any, ...]:
        return type(self), *sorted((k, v) for k, v in vars(self).items() if k != "_init")

    def __hash__(self) -> int:
        return hash(self._identity())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._identity() == other._identity()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @property
    def _name(self) -> str:
        return repr(self).removesuffix("()")

    def _bound(self, y: PyTree, columns: int, levels: int) -> Self:
        """A copy for data like these, with its functions checked and pinned."""
        bound = copy.copy(self)
        bound._levels = levels
        if self._built_in:
            bound._init = bound._zeros(columns)
        bound._check(jax.tree.map(lambda leaf: leaf[0], y), np.zeros(columns))
        if not self._built_in and self._index is not None:
            bound._pin_array("index", np.zeros(columns))
        return bound

    def _check(self, y: PyTree, x: np.ndarray) -> None:
        """Refuse an outcome or a function of the wrong shape."""
        if not isinstance(y, np.generic):
            raise InputError(f"{self!r} takes one outcome column. For several, use Moments.")

    def _pin(self, name: str, *args: Any) -> Any:
        """Pin the user's function held as `_name`; return the shapes of its result."""
        function = getattr(self, f"_{name}")
        function = function.function if isinstance(function, Pinned) else function
        try:
            pinned, shapes = pin(function, self._init, *args)
        except Exception as error:
            cause = (str(error).strip().splitlines() or [""])[0]
            raise InputError(
                f"The function `{name.removeprefix('given_')}` failed on one observation "
                "with x of shape "
                f"{args[-1].shape}: {type(error).__name__}: {cause} It must be pure JAX, see a "
                "single row (which has no intercept column), and match the shapes in `init`."
            ) from error
        setattr(self, f"_{name}", pinned)
        return shapes

    def _pin_array(self, name: str, *args: Any, size: int | None = None) -> int:
        """Pin a function that returns a number or a vector; return the vector's length."""
        shapes = self._pin(name, *args)
        if isinstance(shapes, tuple | list) and all(getattr(s, "shape", 0) == () for s in shapes):
            shapes = np.zeros(len(shapes))
        shape = getattr(shapes, "shape", None)
        if shape is None or len(shape) > 1 or shapes.size != (size or max(shapes.size, 1)):
            wanted = "one number" if size == 1 else "a number or a vector"
            got = f"a {type(shapes).__name__}" if shape is None else f"shape {shape}"
            name = name.removeprefix("given_")
            raise InputError(f"The function `{name}` must return {wanted} for a row, not {got}.")
        return int(shapes.size)

    def _zeros(self, columns: int) -> PyTree:
        """A built-in family's parameters, all zero."""
        raise NotImplementedError

    def _start(self, init: PyTree, y: PyTree, weights: Float[Array, " n"]) -> PyTree:
        """Starting values, from the whole sample."""
        return init

    def _accepts(self, y: PyTree) -> Array:
        """Whether the outcome is in the model's range."""
        return jnp.array(True)

    def _predict(self, theta: PyTree, x: Array) -> Array | None:
        raise NotImplementedError

    def _residuals(self, theta: PyTree, y: PyTree, x: Array) -> Float[Array, " equations"]:
        """ρ: by default, the outcome less its prediction."""
        return jnp.reshape(y - self._predict(theta, x), 1)

    def _loss(self, theta: PyTree, y: PyTree, x: Array) -> Float[Array, ""]:
        return self._residuals(theta, y, x)[0] ** 2 / 2

    def _stabilized(self, theta: PyTree, y: PyTree, x: Array) -> Array:
        """A vector whose Jacobian J gives the loss's expected curvature as JᵀJ."""
        return self._residuals(theta, y, x)

    def _loglik(self, losses: np.ndarray, y: PyTree, weights: np.ndarray) -> float | None:
        """The whole sample's log-likelihood, from each row's loss; None if there is none."""
        return None

    def _equation_names(self) -> list[str]:
        """A treatment's equations are named after its levels instead."""
        return ["mean"]

    def _parameter_names(self, columns: Sequence[str], levels: Sequence[object]) -> list[str]:
        """In the order of `ravel_pytree`."""
        names = []
        for path, leaf in jax.tree_util.tree_flatten_with_path(self._init)[0]:
            stem = jax.tree_util.keystr(path, simple=True, separator=".") or "theta"
            for place in np.ndindex(leaf.shape):
                where = columns[place[0]] if leaf.shape == (len(columns),) else str(place)[1:-1]
                names.append(f"{stem}[{where.rstrip(',')}]" if place else stem)
        return names

    def _slopes(self) -> PyTree:
        """Which parameters a ridge or lasso penalty shrinks."""
        return jax.tree.map(np.ones_like, self._init)


INTERCEPT = "Intercept"


def as_parameters(values: PyTree, what: str = "init") -> PyTree:
    """A pytree of finite float64 NumPy arrays. A list of numbers is taken as a vector."""

    def is_vector(node: Any) -> bool:
        return isinstance(node, list) and all(isinstance(item, int | float) for item in node)

    try:
        tree = jax.tree.map(lambda leaf: np.array(leaf, float), values, is_leaf=is_vector)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{what}` must be a pytree of numbers: {error}.") from error
    leaves = jax.tree.leaves(tree)
    if not sum(leaf.size for leaf in leaves):
        raise InputError(f"`{what}` holds no parameters.")
    if not all(np.isfinite(leaf).all() for leaf in leaves):
        raise InputError(f"`{what}` has NaN or infinite values.")
    return tree


def require_functions(**functions: object) -> None:
    """The first must be a function; the others may be left out."""
    for place, (name, function) in enumerate(functions.items()):
        if not callable(function) and (place == 0 or function is not None):
            raise InputError(f"`{name}` must be a function, not {type(function).__name__}.")
