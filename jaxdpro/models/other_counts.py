"""Count distributions as statsmodels lays them out, for its adapter."""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jaxtyping import Array, PyTree

from jaxdpro.models import negative_binomial, zero_inflated
from jaxdpro.models.base import Model
from jaxdpro.models.glm import LinearIndex


class _Counts(Model):
    outcome = "count"
    _limits = (0.0, np.inf)
    _names: list[str]

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(len(self._names))

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return self._names

    @abc.abstractmethod
    def index(self, theta: Array, x: Array) -> Array: ...


class PowerNegativeBinomial(_Counts):
    """The variance is μ + αμ^power. θ ends with α, unless it is geometric and α is 1."""

    def __init__(self, index: LinearIndex, names: list[str], power: float | None) -> None:
        self._index, self._power = index, power
        self._names = names if power is None else [*names, "alpha"]

    def floors(self, theta: np.ndarray) -> np.ndarray:
        least = -np.inf if self._power is None else negative_binomial.LEAST_ALPHA
        return np.append(np.full(len(theta) - 1, -np.inf), least)

    def index(self, theta: Array, x: Array) -> Array:
        return self._index(theta if self._power is None else theta[:-1], x)

    def predict(self, theta: Array, x: Array) -> Array:
        return jnp.exp(self.index(theta, x))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        index = self.index(theta, x)
        alpha = 1.0 if self._power is None else theta[-1] * jnp.exp((self._power - 2) * index)
        return negative_binomial.log_probability(y, index, jnp.asarray(alpha))


class InflatedByCovariates(_Counts):
    """A zero-inflated Poisson whose θ starts with the coefficients of the inflation.

    Args:
        count: the index of the count, on the first columns of x and any offset.
        columns: for each coefficient of the inflation, its column of x, or None for a constant.
    """

    def __init__(
        self, count: LinearIndex, columns: list[int | None], names: list[str], probit: bool
    ) -> None:
        self._count, self._columns, self._names = count, columns, names
        self._log_cdf = log_ndtr if probit else jax.nn.log_sigmoid

    def floors(self, theta: np.ndarray) -> np.ndarray:
        """A lone constant has one, where the chance of an extra zero is about 10⁻⁹."""
        floors = np.full(len(theta), -np.inf)
        if self._columns == [None]:
            floors[0] = -6.0 if self._log_cdf is log_ndtr else -21.0
        return floors

    def index(self, theta: Array, x: Array) -> Array:
        inflation = sum(
            theta[j] * (1 if at is None else x[at]) for j, at in enumerate(self._columns)
        )
        return jnp.stack([self._count(theta[len(self._columns) :], x), inflation])

    def predict(self, theta: Array, x: Array) -> Array:
        count, inflation = self.index(theta, x)
        return jnp.exp(count + self._log_cdf(-inflation))

    def log_density(self, theta: Array, y: Array, x: Array) -> Array:
        count, inflation = self.index(theta, x)
        return zero_inflated.log_probability(
            y, count, self._log_cdf(inflation), self._log_cdf(-inflation)
        )
