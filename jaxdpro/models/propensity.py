"""Models for the probabilities of a treatment's levels."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdpro._errors import InputError
from jaxdpro.models.base import Model, as_parameters, require_functions


class Discrete(Model):
    """Estimated by maximum likelihood. A built-in family gives `_log_probabilities` alone."""

    _discrete = True
    _binary: ClassVar[bool] = False

    def _check(self, y: PyTree, x: np.ndarray) -> None:
        if self._binary and self._levels != 2:
            raise InputError(
                f"{self!r} needs a treatment with two levels, and this one has {self._levels}. "
                "Use MultinomialLogit or OrderedLogit, or recode the treatment."
            )

    def _log_probabilities(self, theta: PyTree, x: Array) -> Float[Array, " levels"]:
        raise NotImplementedError

    def _probabilities(self, theta: PyTree, x: Array) -> Float[Array, " levels"]:
        return jnp.exp(self._log_probabilities(theta, x))

    def _predict(self, theta: PyTree, x: Array) -> Array:
        probabilities = self._probabilities(theta, x)
        return probabilities[1] if self._binary else probabilities

    def _residuals(self, theta: PyTree, y: Array, x: Array) -> Array:
        residuals = (y == jnp.arange(self._levels)) - self._probabilities(theta, x)
        return residuals[1:] if self._levels == 2 else residuals  # the other is its mirror image

    def _loss(self, theta: PyTree, y: Array, x: Array) -> Array:
        return -jnp.where(y == jnp.arange(self._levels), self._log_probabilities(theta, x), 0).sum()

    def _stabilized(self, theta: PyTree, y: Array, x: Array) -> Array:
        return 2 * jnp.exp(self._log_probabilities(theta, x) / 2)

    def _loglik(self, losses: np.ndarray, y: PyTree, weights: np.ndarray) -> float:
        return -float(weights @ losses)

    def _shares(self, y: Array, weights: Array) -> Float[Array, " levels"]:
        return weights @ jax.nn.one_hot(y, self._levels, dtype=weights.dtype) / weights.sum()


class Propensity(Discrete):
    """A propensity score written as a JAX function, estimated by maximum likelihood.

    Args:
        q: `q(theta, x)` for one row: P(T = 1 | x), or the vector of all levels' probabilities.
        init: starting values for `theta`; any pytree.
        index: `index(theta, x)`, the model's index or vector of indexes, for `link_test`.
    """

    def __init__(
        self,
        q: Callable[[PyTree, Array], Array],
        init: PyTree,
        *,
        index: Callable[[PyTree, Array], Array] | None = None,
    ) -> None:
        require_functions(q=q, index=index)
        self._q, self._init, self._index = q, as_parameters(init), index

    def _check(self, y: PyTree, x: np.ndarray) -> None:
        size = self._pin_array("q", x)
        if max(size, 2) != self._levels:
            raise InputError(
                f"The function `q` returns shape ({size},) for a row, but the treatment has "
                f"{self._levels} levels. Return one probability per level, or P(T = 1 | x) for two."
            )

    def _predict(self, theta: PyTree, x: Array) -> Array:
        return jnp.asarray(self._q(theta, x), float).squeeze()

    def _probabilities(self, theta: PyTree, x: Array) -> Array:
        q = self._predict(theta, x)
        return q if q.ndim else jnp.stack([1 - q, q])

    def _log_probabilities(self, theta: PyTree, x: Array) -> Array:
        probabilities = self._probabilities(theta, x)
        positive = probabilities > 1e-150  # below it, derivatives of the logarithm overflow
        return jnp.where(positive, jnp.log(jnp.where(positive, probabilities, 1)), -jnp.inf)
