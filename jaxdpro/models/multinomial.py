"""The multinomial logit."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxdpro.models.base import INTERCEPT
from jaxdpro.models.index import linear_index
from jaxdpro.models.propensity import Discrete


class MultinomialLogit(Discrete):
    """P(T = t | x) ∝ exp(θ[0, t] + xᵀθ[1:, t]), with the first level as the base.

    θ has a row for the intercept and each covariate, and a column for each level but the first.
    """

    _built_in = True
    _index = staticmethod(linear_index)

    def _zeros(self, columns: int) -> np.ndarray:
        return np.zeros((1 + columns, self._levels - 1))

    def _start(self, init: Array, y: Array, weights: Array) -> Array:
        logs = jnp.log(self._shares(y, weights))
        return init.at[0].set(logs[1:] - logs[0])

    def _log_probabilities(self, theta: Array, x: Array) -> Array:
        return jax.nn.log_softmax(jnp.pad(linear_index(theta, x), (1, 0)))

    def _parameter_names(self, columns: Sequence[str], levels: Sequence[object]) -> list[str]:
        return [f"{level}: {name}" for name in (INTERCEPT, *columns) for level in levels[1:]]

    def _slopes(self) -> np.ndarray:
        return np.indices(self._init.shape)[0] > 0
