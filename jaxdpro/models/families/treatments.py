"""The built-in propensity scores: binary, multinomial and ordered."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logit, ndtri
from jaxtyping import Array, PyTree

from jaxdpro.models.base import TreatmentModel, level_shares
from jaxdpro.models.families.index import SingleIndex, TwoIndexes, linear_index, offset_in
from jaxdpro.models.pytrees import INTERCEPT

# Beyond this index the square of exp(index) would overflow in a derivative.
_LARGEST_INDEX = 300


class Logit(SingleIndex, TreatmentModel):
    """P(T = 1 | x) = 1 / (1 + exp(-θ₀ - xᵀθ₁)). θ is (intercept, slopes).

    References:
        With absorbed effects: Chamberlain (1980), <https://doi.org/10.2307/2297110>.

    Example:
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(3)
                   estimate  std_error
        parameter
        Intercept     2.486      0.312
        mage         -0.033      0.009
        medu         -0.249      0.026
    """

    outcome = "binary"

    def log_probabilities(self, theta: Array, x: Array) -> Array:
        return jax.nn.log_sigmoid(linear_index(theta, x) * jnp.array([-1.0, 1.0]))

    def loss(self, theta: Array, y: Array, x: Array) -> Array:
        """Minus the log probability of the observed level alone, which halves a refit's work."""
        return -jax.nn.log_sigmoid((2 * y - 1) * linear_index(theta, x))


class Probit(SingleIndex, TreatmentModel):
    """P(T = 1 | x) = Φ(θ₀ + xᵀθ₁). θ is (intercept, slopes).

    Example:
        >>> fit = jd.fit(jd.Probit(), "smoker ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(3)
                   estimate  std_error
        parameter
        Intercept     1.378      0.169
        mage         -0.018      0.005
        medu         -0.144      0.013
    """

    outcome = "binary"

    def log_probabilities(self, theta: Array, x: Array) -> Array:
        return log_ndtr(linear_index(theta, x) * jnp.array([-1.0, 1.0]))


class Cloglog(SingleIndex, TreatmentModel):
    """P(T = 1 | x) = 1 - exp(-exp(θ₀ + xᵀθ₁)). θ is (intercept, slopes).

    Example:
        >>> fit = jd.fit(jd.Cloglog(), "smoker ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(3)
                   estimate  std_error
        parameter
        Intercept     1.480      0.228
        mage         -0.036      0.008
        medu         -0.172      0.016
    """

    outcome = "binary"

    def log_probabilities(self, theta: Array, x: Array) -> Array:
        hazard = jnp.exp(jnp.clip(linear_index(theta, x), -_LARGEST_INDEX, _LARGEST_INDEX))
        return jnp.stack([-hazard, jnp.log(-jnp.expm1(-hazard))])


class HetProbit(TwoIndexes, TreatmentModel):
    """P(T = 1 | x) = Φ((β₀ + xᵀβ₁) / exp(xᵀγ)).

    θ is {"mean": (β₀, β₁), "log_scale": γ}. The scale has no intercept, which β would absorb.

    References:
        The form of the scale: Harvey (1976), <https://doi.org/10.2307/1913974>.

    Example:
        >>> fit = jd.fit(jd.HetProbit(), "smoker ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(2)
                         estimate  std_error
        parameter
        log_scale: mage      0.02       0.01
        log_scale: medu     -0.11       0.02
        mean: Intercept      0.34       0.28
        mean: mage          -0.01       0.01
        mean: medu          -0.03       0.02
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


class MultinomialLogit(SingleIndex, TreatmentModel):
    """P(T = t | x) ∝ exp(θ[0, t] + xᵀθ[1:, t]), with the first level as the base.

    θ has a row for the intercept and each covariate, and a column for each level but the first.

    Example:
        >>> fit = jd.fit(jd.MultinomialLogit(), "msmoke ~ mage + medu", births)
        >>> fit.fitted[0].round(2).tolist()  # the first mother's chance of each level
        [0.86, 0.04, 0.05, 0.05]
    """

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros((1 + columns, levels - 1))

    def start(self, theta: Array, y: Array, x: Array, weights: Array) -> Array:
        logs = jnp.log(level_shares(y, weights, theta.shape[1] + 1))
        return theta.at[0].set(logs[1:] - logs[0])

    def log_probabilities(self, theta: Array, x: Array) -> Array:
        return jax.nn.log_softmax(jnp.pad(linear_index(theta, x), (1, 0)))

    def parameter_names(
        self, theta: PyTree, columns: Sequence[str], levels: Sequence[object]
    ) -> list[str]:
        return [f"{level}: {name}" for name in (INTERCEPT, *columns) for level in levels[1:]]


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
        """Minus the log probability of the observed level, which is much cheaper than all."""
        cuts = theta[len(x) - self._offsets :]
        index = self.index(theta, x)
        lower, upper = ((y == jnp.arange(len(cuts)) + k) @ cuts - index for k in (1, 0))
        first = y == 0
        last = y == len(cuts)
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

    References:
        McCullagh (1980), <https://doi.org/10.1111/j.2517-6161.1980.tb01109.x>.

    Example:
        >>> fit = jd.fit(jd.OrderedLogit(), "msmoke ~ mage + medu", births)
        >>> fit.table[["estimate", "std_error"]].round(2)
                   estimate  std_error
        parameter
        mage          -0.03       0.01
        medu          -0.25       0.03
        cut 0 | 1     -2.44       0.30
        cut 1 | 2     -2.15       0.30
        cut 2 | 3     -1.40       0.30
    """

    _log_cdf = staticmethod(jax.nn.log_sigmoid)
    _inverse_cdf = staticmethod(logit)


class OrderedProbit(_Ordered):
    """P(T ≤ t | x) = Φ(cut_t - xᵀβ). θ is (slopes, increasing cut points).

    References:
        McCullagh (1980), <https://doi.org/10.1111/j.2517-6161.1980.tb01109.x>.

    Example:
        >>> fit = jd.fit(jd.OrderedProbit(), "msmoke ~ mage + medu", births)
        >>> jd.spec_test(fit, projection="joint").pvalue  # this also sees unequal slopes
        0.001
    """

    _log_cdf = staticmethod(log_ndtr)
    _inverse_cdf = staticmethod(ndtri)
