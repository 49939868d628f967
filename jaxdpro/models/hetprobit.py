"""The heteroskedastic probit."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PyTree

from jaxdpro.models.index import TwoIndexes, linear_index
from jaxdpro.models.treatment import TreatmentModel


class HetProbit(TwoIndexes, TreatmentModel):
    """P(T = 1 | x) = Φ((β₀ + xᵀβ₁) / exp(xᵀγ)).

    θ is {"mean": (β₀, β₁), "log_scale": γ}. The scale has no intercept, which β would absorb.

    Example:
        >>> sorted(jd.fit(jd.HetProbit(), "fbaby ~ mage + medu + nprenatal", births).theta)
        ['log_scale', 'mean']
    """

    outcome = "binary"

    def initial(self, columns: int, levels: int) -> PyTree:
        return {"mean": np.zeros(1 + columns), "log_scale": np.zeros(columns)}

    def index(self, theta: PyTree, x: Array) -> Array:
        scale = theta["log_scale"]
        return jnp.stack([linear_index(theta["mean"], x), x[: len(scale)] @ scale])

    def log_probabilities(self, theta: PyTree, x: Array) -> Array:
        mean, log_scale = self.index(theta, x)
        return log_ndtr(mean * jnp.exp(-log_scale) * jnp.array([-1.0, 1.0]))
