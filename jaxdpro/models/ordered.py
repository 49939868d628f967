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

    def _log_probabilities(self, theta: Array, x: Array) -> Array:
        gaps = theta[len(x) :] - _slope_index(theta, x)
        below, above = self._log_cdf(gaps), self._log_cdf(-gaps)
        # Take each difference in the tail where it keeps its digits. Crossed cuts give NaN, which
        # the line search steps back from.
        upper_tail = gaps[:-1] + gaps[1:] > 0
        larger = jnp.where(upper_tail, above[:-1], below[1:])
        smaller = jnp.where(upper_tail, above[1:], below[:-1])
        middle = larger + jnp.log(-jnp.expm1(smaller - larger))
        return jnp.concatenate([below[:1], middle, above[-1:]])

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
