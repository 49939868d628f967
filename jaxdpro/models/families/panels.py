"""What a family becomes under a formula that absorbs effects or has instruments."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.models.base import Instruments, Model, TwoStep, has_distribution, is_built_in
from jaxdpro.models.families.means import Linear, Poisson
from jaxdpro.models.families.treatments import Logit
from jaxdpro.models.pytrees import INTERCEPT
from jaxdpro.runtime.arrays import AnyArray


class Roles(NamedTuple):
    """What x's columns are. Those that are neither endogenous nor excluded are controls.

    Attributes:
        columns: how many there are, not counting an offset.
        excluded: the places of the instruments that have no coefficient.
        factors: how many are absorbed.
        offset: whether x has an offset, as its last column.
    """

    columns: int
    endogenous: tuple[int, ...] = ()
    excluded: tuple[int, ...] = ()
    factors: int = 0
    intercept: bool = True
    offset: bool = False


class InstrumentedLinear(Model):
    """E[y - θ₀ - xᵀθ₁ | controls and instruments] = 0, by two-stage least squares."""

    def __init__(self, roles: Roles, weighting: TwoStep = None) -> None:
        places = np.arange(roles.columns)
        self._width = roles.columns
        self._regressors = np.delete(places, roles.excluded)
        self._exogenous = np.delete(places, roles.endogenous)
        self._intercept = int(roles.intercept and not roles.factors)
        self._given = self._of_exogenous
        self._weighting = weighting

    def __repr__(self) -> str:
        return f"Linear, by {'two-step GMM' if self._weighting else 'two-stage least squares'}"

    def _of_exogenous(self, x: Array) -> Array:
        return x[self._exogenous]

    def _with_one(self, values: Array) -> Array:
        return jnp.concatenate([jnp.ones(self._intercept), values])

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(self._intercept + len(self._regressors))

    def predict(self, theta: Array, x: Array) -> Array:
        return self._with_one(x[self._regressors]) @ theta + x[self._width :].sum()

    def index(self, theta: Array, x: Array) -> Array:
        return self.predict(theta, x)

    def residuals(self, theta: Array, y: Array, x: Array) -> Array:
        return y - self.predict(theta, x)

    def instruments(self) -> Instruments:
        return lambda x: self._with_one(x[self._exogenous])

    def penalized(self, theta: PyTree, columns: int) -> PyTree:
        return np.arange(len(theta)) >= self._intercept

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return [INTERCEPT] * self._intercept + [columns[j] for j in self._regressors.tolist()]

    def equation_names(self, count: int) -> list[str]:
        return ["the structural error"]


# No logit's index needs to be further out than this.
_FAR = 25


def balancing_effects(
    index: Float[Array, " n"], y: Array, totals: Callable[[Array], AnyArray], halvings: int
) -> Float[Array, " n"]:
    """Each row's unit's effect, under which the unit's probabilities add up to its outcomes.

    `totals` gives each row the sum of its unit's values.
    """

    def halve(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        effects, step = state
        return effects + step * jnp.sign(totals(y - jax.nn.sigmoid(index + effects))), step / 2

    start = (jnp.zeros_like(index), (jnp.abs(index).max() + _FAR) / 2)
    return jax.lax.fori_loop(0, halvings, halve, start)[0]


# By Hoeffding's bound, a total lies so many √T from its mean with a chance below 1e-17.
_SPAN = 4.5
# The effects only have to keep the observed total likely.
_HALVINGS = 20


class ConditionalLogit(Model):
    """Chamberlain's (1980) logit given each unit's total, which removes the unit's effect.

    The residual is y - E[y | the unit's total and x]. The chance of a total is a discrete Fourier
    transform of its characteristic function, which takes about T^1.5 steps for T rows.
    """

    likelihood = True
    _sees_groups = True

    def __repr__(self) -> str:
        return "conditional Logit"

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(columns)

    def index(self, theta: Array, x: Array) -> Array:
        return x[..., :-1] @ theta + x[..., -1]

    def predict(self, theta: Array, x: Array) -> Array:
        return jax.nn.sigmoid(self.index(theta, x))

    def _given_total(
        self, theta: Array, y: Array, x: Array, present: Bool[Array, " rows"]
    ) -> tuple[Array, Array, Array]:
        """An index under which the unit's total is likely, that total's chance, and E[y | it]."""
        index = self.index(theta, x)
        fixed = jax.lax.stop_gradient(index)
        index += balancing_effects(fixed, y, lambda gaps: gaps @ present, _HALVINGS)
        chances = jnp.where(present, jax.nn.sigmoid(index), 0)[:, None]
        count = min(len(y) + 1, math.ceil(_SPAN * len(y) ** 0.5)) | 1  # odd, so no factor is zero
        angles = 2 * np.pi * np.arange(count // 2 + 1) / count
        raised = chances * np.exp(1j * angles)
        factors = 1 - chances + raised
        terms = factors.prod(0) * jnp.exp(-1j * angles * (1.0 * y @ present))
        terms *= np.where(angles > 0, 2, 1) / count  # the other half are their conjugates
        of_total = terms.sum().real
        return index, of_total, (raised / factors @ terms).real / of_total

    def residuals(self, theta: Array, y: Array, x: Array, *present: Array) -> Array:
        return y - self._given_total(theta, y, x, *present)[2]

    def loss(self, theta: Array, y: Array, x: Array, *present: Array) -> Array:
        index, of_total, _ = self._given_total(theta, y, x, *present)
        return jnp.log(of_total) - jax.nn.log_sigmoid((2 * y - 1) * index) @ present[0]

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return list(columns)

    def equation_names(self, count: int) -> list[str]:
        return ["probability given the unit's total"]


_LIMITS: dict[type, tuple[float, ...]] = {
    Linear: (),
    InstrumentedLinear: (),
    Poisson: (0,),
    Logit: (0, 1),
    ConditionalLogit: (0, 1),
}


def can_absorb(model: Model) -> bool:
    return type(model) in _LIMITS and not has_distribution(model)


def exact_limits(model: Model) -> tuple[float, ...]:
    """The outcomes that an infinite effect fits exactly. A model that absorbs none is refused."""
    if not can_absorb(model):
        raise InputError(
            f"{model!r} cannot absorb effects. With many small units, their estimates make its "
            "other parameters inconsistent (the incidental parameters problem), and a true model "
            "would be rejected. Linear(), Poisson() and Logit() are free of that. With few large "
            "levels, write the factor as dummies, as in C(year)."
        )
    return _LIMITS[type(model)]


def reads_no_first_step(model: Model) -> bool:
    """Whether it is a built-in family, which a first step can reach only through a regressor."""
    return is_built_in(model) or type(model) in _LIMITS


def is_conditional(model: Model) -> bool:
    """Whether absorbing effects makes it a conditional logit."""
    return type(model) in (Logit, ConditionalLogit)


def family_for(model: Model, roles: Roles) -> Model:
    """The model for columns with these roles. Under absorbed effects, x's last is their offset."""
    found: Model
    if roles.endogenous:
        if type(model) not in (Linear, InstrumentedLinear):
            raise InputError(
                f"Instruments in a formula are for Linear(), not {model!r}, for which two stages "
                "would be inconsistent. Write its moment condition as Moments."
            )
        found = InstrumentedLinear(roles, model._weighting)
    elif not exact_limits(model) or not is_conditional(model):
        found = type(model)()
    elif roles.factors > 1:
        raise InputError(
            "Logit() can absorb one factor, since its likelihood is conditional on each unit's "
            "total. Write the others as dummies, as in 'y ~ x + C(year) | person'."
        )
    else:
        found = ConditionalLogit()
    found._offsets = int(roles.offset or bool(roles.factors))
    return found
