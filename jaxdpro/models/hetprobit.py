"""The heteroskedastic probit."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PyTree

from jaxdpro.models.index import TwoIndexes, linear_index
from jaxdpro.models.propensity import Discrete


def _indexes(theta: PyTree, x: Array) -> Array:
    return jnp.stack([linear_index(theta["mean"], x), x @ theta["log_scale"]])


class HetProbit(TwoIndexes, Discrete):
    """P(T = 1 | x) = Φ((β₀ + xᵀβ₁) / exp(xᵀγ)).

    θ is {"mean": (β₀, β₁), "log_scale": γ}. The scale has no intercept, which β would absorb.
    """

    _binary = True
    _index = staticmethod(_indexes)

    def _zeros(self, columns: int) -> PyTree:
        return {"mean": np.zeros(1 + columns), "log_scale": np.zeros(columns)}

    def _log_probabilities(self, theta: PyTree, x: Array) -> Array:
        mean, log_scale = _indexes(theta, x)
        return log_ndtr(mean * jnp.exp(-log_scale) * jnp.array([-1.0, 1.0]))
