"""Ordered treatments: P(T ≤ t | x) = F(cut_t - xᵀβ)."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logit, ndtri
from jaxtyping import Array

from jaxdpro.models.propensity import Discrete


def _slope_index(theta: Array, x: Array) -> Array:
    return x @ theta[: len(x)]


class _Ordered(Discrete):
    _built_in = True
    _ordered = True
    _index = staticmethod(_slope_index)
    _log_cdf: Callable[[Array], Array]
    _inverse_cdf: Callable[[Array], Array]

    def _zeros(self, columns: int) -> np.ndarray:
        return np.zeros(columns + self._levels - 1)

    def _start(self, init: Array, y: Array, weights: Array) -> Array:
        cuts = self._inverse_cdf(jnp.cumsum(self._shares(y, weights))[:-1])
        return init.at[1 - self._levels :].set(cuts)

    def _loss(self, theta: Array, y: Array, x: Array) -> Array:
        """Of the observed level alone, which is much cheaper than all of them."""
        cuts, index = theta[len(x) :], _slope_index(theta, x)
        lower, upper = ((y == jnp.arange(len(cuts)) + k) @ cuts - index for k in (1, 0))
        first, last = y == 0, y == len(cuts)
        # Take the difference in the tail where it keeps its digits. Crossed cuts give NaN, which
        # the line search steps back from.
        mirrored = last | (~first & (lower + upper > 0))
        larger = self._log_cdf(jnp.where(mirrored, -lower, upper))
        smaller = self._log_cdf(jnp.where(mirrored, -upper, lower))
        return -larger - jnp.log(-jnp.expm1(jnp.where(first | last, -1e3, smaller - larger)))

    def _log_probabilities(self, theta: Array, x: Array) -> Array:
        return -jax.vmap(self._loss, (None, 0, None))(theta, jnp.arange(self._levels), x)

    def _parameter_names(self, columns: Sequence[str], levels: Sequence[object]) -> list[str]:
        return [*columns, *(f"cut {low} | {high}" for low, high in pairwise(levels))]

    def _slopes(self) -> np.ndarray:
        return np.arange(len(self._init)) <= len(self._init) - self._levels


class OrderedLogit(_Ordered):
    """F is the logistic distribution function. θ is (slopes, increasing cut points)."""

    _log_cdf = staticmethod(jax.nn.log_sigmoid)
    _inverse_cdf = staticmethod(logit)


class OrderedProbit(_Ordered):
    """F is the standard normal distribution function. θ is (slopes, increasing cut points)."""

    _log_cdf = staticmethod(log_ndtr)
    _inverse_cdf = staticmethod(ndtri)
