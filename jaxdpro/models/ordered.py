"""Ordered treatments: P(T ≤ t | x) = F(cut_t - xᵀβ)."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logit, ndtri
from jaxtyping import Array, PyTree

from jaxdpro.models.index import offset_in
from jaxdpro.models.treatment import TreatmentModel, level_shares

# Stands for log 0, whose derivative would be NaN.
_LOG_OF_NOTHING = -1000.0


class _Ordered(TreatmentModel):
    outcome = "ordered"
    linear_indexes = True
    _log_cdf: Callable[[Array], Array]
    _inverse_cdf: Callable[[Array], Array]

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(columns + levels - 1)

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        columns = x.shape[1] - self._offsets
        shares = level_shares(y, weights, len(theta) - columns + 1)
        cuts = self._inverse_cdf(jnp.cumsum(shares)[:-1])
        return theta.at[columns:].set(cuts + jnp.mean(offset_in(x, columns)))

    def index(self, theta: Array, x: Array) -> Array:
        return x @ jnp.pad(theta[: len(x) - self._offsets], (0, self._offsets), constant_values=1)

    def loss(self, theta: Array, y: Array, x: Array) -> Array:
        """Of the observed level alone, which is much cheaper than all of them."""
        cuts, index = theta[len(x) - self._offsets :], self.index(theta, x)
        lower, upper = ((y == jnp.arange(len(cuts)) + k) @ cuts - index for k in (1, 0))
        first, last = y == 0, y == len(cuts)
        # Take the difference in the tail where it keeps its digits. Crossed cuts give NaN, which
        # the line search steps back from.
        mirrored = last | (~first & (lower + upper > 0))
        larger = self._log_cdf(jnp.where(mirrored, -lower, upper))
        smaller = self._log_cdf(jnp.where(mirrored, -upper, lower))
        log_ratio = jnp.where(first | last, _LOG_OF_NOTHING, smaller - larger)
        return -larger - jnp.log(-jnp.expm1(log_ratio))

    def log_probabilities(self, theta: Array, x: Array) -> Array:
        levels = jnp.arange(len(theta) - len(x) + self._offsets + 1)
        return -jax.vmap(self.loss, (None, 0, None))(theta, levels, x)

    def penalized(self, theta: PyTree, columns: int) -> PyTree:
        return np.arange(len(theta)) < columns

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return [*columns, *(f"cut {low} | {high}" for low, high in pairwise(levels))]


class OrderedLogit(_Ordered):
    """P(T ≤ t | x) = 1 / (1 + exp(xᵀβ - cut_t)). θ is (slopes, increasing cut points).

    Example:
        >>> list(jd.fit(jd.OrderedLogit(), "dose ~ mage + medu + nprenatal", births).table.index)
        ['mage', 'medu', 'nprenatal', 'cut 0 | 1', 'cut 1 | 2']
    """

    _log_cdf = staticmethod(jax.nn.log_sigmoid)
    _inverse_cdf = staticmethod(logit)


class OrderedProbit(_Ordered):
    """P(T ≤ t | x) = Φ(cut_t - xᵀβ). θ is (slopes, increasing cut points).

    Example:
        >>> jd.fit(jd.OrderedProbit(), "dose ~ mage + medu + nprenatal", births).fitted.shape
        (250, 3)
    """

    _log_cdf = staticmethod(log_ndtr)
    _inverse_cdf = staticmethod(ndtri)
