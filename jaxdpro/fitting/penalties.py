"""Penalties, which are added to the mean loss."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError, check_choice, unknown
from jaxdpro.fitting.solver import Objective
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, is_traced, may_hold, static
from jaxdpro.runtime.derivatives import root
from jaxdpro.runtime.tracing import Traced, with_values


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


PenaltyChoice = Shrinkage | Callable[[PyTree], Array] | str | tuple[str, float] | None


def _checked(strength: Any, exclude: Sequence[str]) -> tuple[float, tuple[str, ...]]:
    names = (exclude,) if isinstance(exclude, str) else tuple(exclude)
    if is_traced(strength):
        return strength, names
    strength = (
        np.asarray(strength)[()] if isinstance(strength, jax.Array | np.ndarray) else strength
    )
    if not isinstance(strength, Real) or not 0 <= float(strength) < math.inf:
        raise InputError(f"A penalty's strength must be a number of 0 or more, not {strength!r}.")
    return float(strength), names


def ridge(strength: float, *, exclude: Sequence[str] = ()) -> Shrinkage:
    """The penalty strength/2 · Σθ², added to the mean loss.

    Coefficients are penalised in their own units. A built-in family's intercepts and cut points
    are never penalised.

    Args:
        strength: 0 or more.
        exclude: other parameters, or keys of θ, to leave alone.

    Returns:
        A value for `fit(penalty=...)`.

    References:
        Hoerl and Kennard (1970), <https://doi.org/10.1080/00401706.1970.10488634>.

    Example:
        >>> penalty = jd.ridge(0.01, exclude=["medu"])
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births, penalty=penalty)
        >>> fit.table.estimate.round(2).to_dict()
        {'Intercept': 2.49, 'mage': -0.03, 'medu': -0.25}
    """
    value, names = _checked(strength, exclude)
    return Shrinkage(l2=value, exclude=names)


def lasso(strength: float, *, exclude: Sequence[str] = ()) -> Shrinkage:
    """The penalty strength · Σ|θ|, solved by proximal steps. Otherwise like `ridge`.

    Args:
        strength: 0 or more.
        exclude: other parameters, or keys of θ, to leave alone.

    Returns:
        A value for `fit(penalty=...)`.

    References:
        Tibshirani (1996), <https://doi.org/10.1111/j.2517-6161.1996.tb02080.x>.

    Example:
        >>> formula = "smoker ~ scale(mage) + scale(medu) + fbaby"
        >>> fit = jd.fit(jd.Logit(), formula, births, penalty=jd.lasso(0.03))
        >>> fit.table.query("estimate == 0").index.tolist()  # what the lasso left out
        ['fbaby']
    """
    value, names = _checked(strength, exclude)
    return Shrinkage(l1=value, exclude=names)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Penalty:
    """A penalty on the flat θ. Strengths are data, so changing them compiles nothing."""

    l1: Float[AnyArray, " p"] | None = None
    l2: Float[AnyArray, " p"] | None = None
    function: Callable[[PyTree], Array] | None = static(None)
    only_smooths: bool = static(False)

    @property
    def active(self) -> bool:
        return not (self.l1 is None and self.l2 is None and self.function is None)

    @property
    def shrinks(self) -> bool:
        """Whether it is the user's own, and not just that of the formula's splines."""
        return self.active and not self.only_smooths

    def sparing(self, held: np.ndarray) -> "Penalty":
        """The penalty on the other parameters. It would move those that are held."""
        return jax.tree.map(lambda strengths: strengths * ~held, self)

    def smooth_part(self, theta: Array, unravel: Callable[[Array], PyTree]) -> Array:
        """All of it but the lasso, which is the solver's job."""
        ridge = 0 if self.l2 is None else theta**2 @ self.l2 / 2
        return jnp.asarray(ridge + (self.function(unravel(theta)) if self.function else 0), float)


class Smoothness(NamedTuple):
    """What was chosen for a formula's splines.

    Attributes:
        strengths: of the ridge on each parameter.
        freedom: each curve's effective number of parameters, of which 1 is its straight line.
        unused: the columns that are penalised so heavily that they are made zero.
        idle: how many parameters those have.
    """

    strengths: np.ndarray
    freedom: Mapping[str, float]
    unused: tuple[int, ...] = ()
    idle: int = 0


@dataclasses.dataclass(frozen=True)
class PenaltyRule:
    """The user's `penalty`, read against a model.

    Attributes:
        shrunk: 1 for each parameter that `shrinkage` applies to.
        per_row: whether its strength is still to be divided by the number of rows.
        unknown: whether θ came with a penalty that cannot be known, and so has no errors.
    """

    shrinkage: Shrinkage | None = None
    shrunk: np.ndarray | None = None
    per_row: bool = False
    function: Callable[[PyTree], Array] | None = None
    function_name: str | None = None
    unknown: bool = False
    smoothness: Smoothness | None = None

    def _shrinkage(self, n: int) -> Shrinkage | None:
        if self.shrinkage is None or not self.per_row:
            return self.shrinkage
        return Shrinkage(self.shrinkage.l1 / n, self.shrinkage.l2 / n)

    def for_rows(self, n: int) -> Penalty:
        """A spline's coefficients have their own penalty in the place of a ridge or lasso."""
        own = self._of_user(n)
        if self.smoothness is None:
            return own
        strengths = self.smoothness.strengths
        own = own.sparing(strengths > 0)
        l2 = strengths if own.l2 is None else own.l2 + strengths
        return dataclasses.replace(own, l2=l2, only_smooths=not own.active)

    def _of_user(self, n: int) -> Penalty:
        shrinkage = self._shrinkage(n)
        if shrinkage is None or self.shrunk is None:
            return Penalty(function=self.function)
        strengths = (shrinkage.l1, shrinkage.l2)
        l1, l2 = (size * self.shrunk if may_hold(size) else None for size in strengths)
        return Penalty(l1, l2)

    def name(self, n: int) -> str | None:
        return self.function_name if self.shrinkage is None else repr(self._shrinkage(n))


def read_penalty(given: Any, model: BoundModel) -> PenaltyRule:
    """The bare names "ridge" and "lasso" have strength 1/n."""
    if given is None:
        return PenaltyRule()
    per_row = isinstance(given, str)
    if per_row:
        given = (given, 1)
    if isinstance(given, tuple | list) and len(given) == 2:
        check_choice("penalty", given[0], ("ridge", "lasso"))
        given = (ridge if given[0] == "ridge" else lasso)(given[1])
    if isinstance(given, Shrinkage):
        with_values((given.l1, given.l2))
        shrunk = model.penalized.copy()
        names = model.parameter_names
        for name in given.exclude:
            matches = [name in (full, full.partition("[")[0]) for full in names]
            for places, by_column in model.named_by_column.items():
                if name in by_column:
                    matches[places[by_column.index(name)]] = True
            if not any(matches):
                raise unknown("parameter", name, chain(*model.named_by_column.values(), names))
            shrunk[np.array(matches)] = 0
        return PenaltyRule(given, shrunk, per_row)
    if not callable(given):
        raise InputError("`penalty` must be ridge(...), lasso(...) or a function of theta.")
    try:
        function = Traced(given, model.init)
    except Exception as error:
        raise InputError(f"The function `penalty` failed on theta: {error}") from error
    if getattr(function.shapes, "shape", None) != ():
        raise InputError("The function `penalty` must return one number.")
    return PenaltyRule(function=function, function_name=getattr(given, "__name__", "a function"))


def penalized(base: Objective, penalty: Penalty, unravel: Callable[[Array], PyTree]) -> Objective:
    """The objective with the smooth part of the penalty."""

    def value(theta: Array, tuning: PyTree, shares: Array) -> Array:
        return base.value(theta, tuning, shares) + penalty.smooth_part(theta, unravel)

    def hessian_root(theta: Array, tuning: PyTree) -> Array:
        extra = jnp.diag(
            jnp.zeros_like(theta) if penalty.l2 is None else root(jnp.asarray(penalty.l2))
        )
        if penalty.function is not None:
            hessian = jax.hessian(penalty.smooth_part)(theta, unravel)
            values, vectors = linalg.eigh(jnp.nan_to_num(hessian))
            extra = jnp.sqrt(jnp.abs(values))[:, None] * vectors.T
        return jnp.vstack([base.hessian_root(theta, tuning), extra])

    return base._replace(value=value, hessian_root=hessian_root)
