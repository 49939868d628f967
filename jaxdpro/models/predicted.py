"""Predictions from elsewhere, as models with no parameter. Their x is the prediction itself."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxdpro.models.base import Model
from jaxdpro.models.treatment import TreatmentModel


class PredictedMean(Model):
    def __repr__(self) -> str:
        return "given predictions"

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(0)

    def predict(self, theta: PyTree, x: Array) -> Array:
        return x[0]


class PredictedLevels(TreatmentModel):
    def __repr__(self) -> str:
        return "given predictions"

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(0)

    def log_probabilities(self, theta: PyTree, x: Array) -> Array:
        return jnp.log(x)

    def probabilities(self, theta: PyTree, x: Array) -> Array:
        return x
