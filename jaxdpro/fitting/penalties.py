"""Penalties, which are added to the mean loss."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro._errors import InputError, check_choice, unknown
from jaxdpro.core.runtime import pin
from jaxdpro.fitting.problem import flatten
from jaxdpro.models.base import Model


@dataclasses.dataclass(frozen=True)
class Shrinkage:
    """What `ridge` and `lasso` return: l2/2 · |θ|² + l1 · |θ|₁."""

    l1: float = 0.0
    l2: float = 0.0
    exclude: tuple[str, ...] = ()

    def __repr__(self) -> str:
        parts = (("lasso", self.l1), ("ridge", self.l2))
        return (
            " + ".join(f"{name}({strength:.4g})" for name, strength in parts if strength) or "none"
        )


def _checked(strength: Any, exclude: Sequence[str]) -> tuple[float, tuple[str, ...]]:
    if not isinstance(strength, Real) or not 0 <= float(strength) < math.inf:
        raise InputError(f"A penalty's strength must be a number of 0 or more, not {strength!r}.")
    return float(strength), (exclude,) if isinstance(exclude, str) else tuple(exclude)


def ridge(strength: float, *, exclude: Sequence[str] = ()) -> Shrinkage:
    """The penalty strength/2 · Σθ², added to the mean loss, for `fit(penalty=...)`.

    Coefficients are penalised in their own units. A built-in family's intercepts and cut points
    are never penalised; `exclude` names other parameters, or keys of θ, to leave alone.
    """
    value, names = _checked(strength, exclude)
    return Shrinkage(l2=value, exclude=names)


def lasso(strength: float, *, exclude: Sequence[str] = ()) -> Shrinkage:
    """The penalty strength · Σ|θ|, solved by proximal steps. Otherwise like `ridge`."""
    value, names = _checked(strength, exclude)
    return Shrinkage(l1=value, exclude=names)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """A penalty on the flat θ. Strengths are data, so changing them compiles nothing."""

    l1: Any = None
    l2: Any = None
    function: Callable[[PyTree], Array] | None = dataclasses.field(
        default=None, metadata={"static": True}
    )

    @property
    def active(self) -> bool:
        return not (self.l1 is None and self.l2 is None and self.function is None)


def read_penalty(
    given: Any, model: Model, names: Sequence[str], n: int
) -> tuple[Penalty, str | None]:
    """The penalty and its description. "ridge" and "lasso" alone have strength 1/n."""
    if given is None:
        return Penalty(), None
    if isinstance(given, str):
        given = (given, 1 / n)
    if isinstance(given, tuple | list) and len(given) == 2:
        check_choice("penalty", given[0], ("ridge", "lasso"))
        given = (ridge if given[0] == "ridge" else lasso)(given[1])
    if isinstance(given, Shrinkage):
        shrunk = flatten(model._slopes())
        for name in given.exclude:
            matches = [name in (full, full.partition("[")[0]) for full in names]
            if not any(matches):
                raise unknown("parameter", name, names)
            shrunk[np.array(matches)] = 0
        l1, l2 = (strength * shrunk if strength else None for strength in (given.l1, given.l2))
        return Penalty(l1, l2), repr(given)
    if not callable(given):
        raise InputError("`penalty` must be ridge(...), lasso(...) or a function of theta.")
    try:
        function, result = pin(given, model._init)
    except Exception as error:
        raise InputError(f"The function `penalty` failed on theta: {error}") from error
    if getattr(result, "shape", None) != ():
        raise InputError("The function `penalty` must return one number.")
    return Penalty(function=function), getattr(given, "__name__", "a function")
