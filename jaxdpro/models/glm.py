"""Generalised linear models as other libraries lay them out, for the adapters."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, xlogy
from jaxtyping import Array, Float, PyTree

from jaxdpro.models.regression import Regression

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


class Coefficients(NamedTuple):
    """A linear index's coefficients, where they are not the parameters that were estimated."""

    shift: np.ndarray
    matrix: Float[np.ndarray, "coefficients p"]

    def of(self, theta: PyTree) -> PyTree:
        return self.shift + (self.matrix @ theta).reshape(self.shift.shape)


@dataclasses.dataclass(frozen=True)
class LinearIndex:
    """link⁻¹(index). An offset is x's last column."""

    intercept: bool
    offset: bool = False
    coefficients: Coefficients | None = None
    link: str = "identity"

    def __call__(self, theta: Array, x: Array) -> Array:
        theta = theta if self.coefficients is None else self.coefficients.of(theta)
        slopes = theta[int(self.intercept) :]
        index = x[: len(slopes)] @ slopes + (theta[0] if self.intercept else 0)
        return INVERSE_LINKS[self.link](index + (x[-1] if self.offset else 0))


@dataclasses.dataclass(frozen=True)
class Variance:
    """V(μ) = μ^power · (1 + curve · μ). With a `curve`, the power is 1.

    The curve is α for the negative binomial, and -1 for the binomial.
    """

    power: float
    curve: float = 0.0

    def __call__(self, mean: Array) -> Array:
        return mean**self.power * (1 + self.curve * mean)

    def half_deviance(self, y: Array, mean: Array) -> Array:
        """∫ (y - t) / V(t) dt from the mean to y."""
        power, safe = self.power, jnp.where(y > 0, y, 1)
        if power == 0:
            return (y - mean) ** 2 / 2
        if power == 1 and self.curve:
            rest, of_mean = 1 + self.curve * y, jnp.log1p(self.curve * mean)
            return y * jnp.log(safe / mean) - (xlogy(rest, rest) - rest * of_mean) / self.curve
        if power == 1:
            return y * jnp.log(safe / mean) - y + mean
        if power == 2:
            return y / mean - jnp.log(safe / jnp.abs(mean)) - 1
        first, second = 1 - power, 2 - power
        return y * (safe**first / second - mean**first) / first + mean**second / second


class GeneralizedLinear(Regression):
    """A mean that is estimated by quasi-likelihood."""

    def __init__(self, mean: LinearIndex, init: PyTree, variance: Variance) -> None:
        super().__init__(mean, init, index=dataclasses.replace(mean, link="identity"))
        self._variance = variance
        if mean.link not in ("identity", "sqrt") and 0 < variance.power < 2:
            self._limits = (0.0, 1.0 if variance.curve < 0 else math.inf)

    def loss(self, theta: PyTree, y: Array, x: Array) -> Array:
        return self._variance.half_deviance(y, jnp.asarray(self.predict(theta, x)))

    def curvature(self, theta: PyTree, y: Array, x: Array) -> Array:
        mean = jnp.asarray(self.predict(theta, x))
        return mean * jax.lax.stop_gradient(jax.lax.rsqrt(self._variance(mean)))
