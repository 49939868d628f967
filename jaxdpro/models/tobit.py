"""The censored normal model."""

import math
from collections.abc import Mapping
from numbers import Real

import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtr
from jax.scipy.stats import norm
from jaxtyping import Array

from jaxdpro._errors import InputError
from jaxdpro.models.normal import Normal


class Tobit(Normal):
    """y is a normal θ₀ + xᵀθ₁ + σε, recorded as the limit where it passes one.

    θ is (intercept, slopes, sigma), and `fitted` is the mean of the censored y.

    Args:
        lower: the lower limit, or None.
        upper: the upper limit, or None.

    Example:
        >>> short = births.assign(bweight=births.bweight.clip(lower=3000))
        >>> jd.fit(jd.Tobit(3000), "bweight ~ mage + medu + nprenatal", short).theta.shape
        (5,)
    """

    _ends: tuple[float, float]

    def __init__(self, lower: float | None = 0, upper: float | None = None) -> None:
        low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
        if not (isinstance(low, Real) and isinstance(high, Real) and low < high):
            raise InputError(
                f"Tobit needs numbers with lower < upper, not {lower!r} and {upper!r}."
            )
        self._ends = self._limits = (float(low), float(high))

    def __repr__(self) -> str:
        shown = ("None" if math.isinf(end) else f"{end:g}" for end in self._ends)
        return "Tobit(lower={}, upper={})".format(*shown)

    def _censored(self) -> list[tuple[float, int]]:
        """Each limit, with the sign of the side that it cuts off."""
        return [
            (end, side)
            for end, side in zip(self._ends, (-1, 1), strict=True)
            if abs(end) < math.inf
        ]

    def masses(self) -> list[float]:
        return [end for end, _ in self._censored()]

    def predict(self, theta: Array, x: Array) -> Array:
        mean = latent = self.index(theta, x)
        for end, side in self._censored():
            z = side * (latent - end) / theta[-1]
            mean -= side * theta[-1] * (z * ndtr(z) + norm.pdf(z))
        return mean

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        log = super().log_density(theta, y, x)
        for end, side in self._censored():
            beyond = log_ndtr(side * (self.index(theta, x) - end) / theta[-1])
            log = jnp.where(y == end, beyond, log)
        return log

    def cdf(self, theta: Array, y: Array, x: Array) -> Array:
        low, high = self._ends
        return jnp.where(y < low, 0, jnp.where(y >= high, 1, super().cdf(theta, y, x)))

    def quantiles(self, theta: Array, levels: Array, x: Array) -> None:
        return None

    def faults(self, theta: Array, y: Array, x: Array) -> Mapping[str, Array]:
        low, high = self._ends
        beyond = f"The outcome has values beyond the limits of {self!r}. Set `lower` and `upper`."
        return {beyond: (y < low) | (y > high), **super().faults(theta, y, x)}
