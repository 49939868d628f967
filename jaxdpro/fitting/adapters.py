"""What the adapters share: turn outside coefficients into a `Fit`, and check it against them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array

from jaxdpro._errors import InputError, warn
from jaxdpro.data.design import Design
from jaxdpro.fitting.fit import fit_design
from jaxdpro.fitting.result import Fit, Recipe
from jaxdpro.models.base import Model
from jaxdpro.models.binary import Cloglog, Logit, Probit
from jaxdpro.models.poisson import Poisson
from jaxdpro.models.propensity import Propensity
from jaxdpro.models.regression import Linear, Regression

INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "identity": lambda v: v,
    "log": jnp.exp,
    "logit": jax.nn.sigmoid,
    "probit": ndtr,
    "cloglog": lambda v: -jnp.expm1(-jnp.exp(v)),
    "loglog": lambda v: jnp.exp(-jnp.exp(-v)),
    "cauchy": lambda v: 0.5 + jnp.arctan(v) / jnp.pi,
    "sqrt": jnp.square,
    "inversepower": jnp.reciprocal,
    "inversesquared": jax.lax.rsqrt,
    "softmax": lambda v: jax.nn.softmax(jnp.pad(v, (1, 0))),
}
_BUILT_IN: dict[tuple[str, str], Callable[[], Model]] = {
    ("binary", "logit"): Logit,
    ("binary", "probit"): Probit,
    ("binary", "cloglog"): Cloglog,
    ("gaussian", "identity"): Linear,
    ("poisson", "log"): Poisson,
}


@dataclasses.dataclass(frozen=True)
class LinearIndex:
    """link⁻¹(index), for the layouts that no built-in family has. An offset is x's last column."""

    intercept: bool
    offset: bool = False
    link: str = "identity"

    def __call__(self, theta: Array, x: Array) -> Array:
        slopes = theta[int(self.intercept) :]
        index = x[: len(slopes)] @ slopes + (theta[0] if self.intercept else 0)
        return INVERSE_LINKS[self.link](index + (x[-1] if self.offset else 0))


def index_model(family: str, link: str, theta: np.ndarray, intercept: bool, offset: bool) -> Model:
    """The built-in family where there is one, so that names and standard errors come with it."""
    if intercept and not offset and (family, link) in _BUILT_IN:
        return _BUILT_IN[family, link]()
    wrapper = Propensity if family in ("binary", "multinomial") else Regression
    return wrapper(
        LinearIndex(intercept, offset, link), theta, index=LinearIndex(intercept, offset)
    )


def adopt(recipe: Recipe, design: Design, their_fitted: Any, tolerance: float = 1e-6) -> Fit:
    """The fit at the source's θ, provided that it gives the source's own fitted values."""
    result = fit_design(recipe, design)
    ours, theirs = np.asarray(result.fitted), np.asarray(their_fitted, float)[design.rows.kept]
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > tolerance * np.abs(theirs).max():
        raise InputError(
            f"The fitted values of {recipe.source} cannot be reproduced from its coefficients, so "
            "it uses a feature that is not supported. Write it as a Propensity or Regression."
        )
    warn(result.notes)
    return result
