"""Designs for whole distributions. Each is `design(n, d) -> (model, sample)`; v = Σx / √d."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, random
from jax.scipy.special import gammaln, ndtr

import jaxdpro as jd

Design = tuple[Any, ...]
Outcome = Callable[[Array, Array, Array], Array]  # of a key, v and x


def normal_covariates(key: Array, n: int, d: int) -> Array:
    return random.normal(key, (n, d))


@cache
def _mothers() -> np.ndarray:
    names = ["mage", "nprenatal", "fbaby", "alcohol", "medu", "deadkids"]
    x = jd.datasets.birthweight()[names].to_numpy(float)
    return (x - x.mean(0)) / np.where(x.max(0) > 1, x.std(0), 1)


def real_covariates(key: Array, n: int, d: int) -> Array:
    """Mothers of the birthweight study. The third column is a dummy, and the fourth a 3% one."""
    return jnp.asarray(_mothers())[random.randint(key, (n,), 0, len(_mothers())), :d]


def design(
    model: Any,
    outcome: Outcome,
    n: int,
    d: int,
    covariates: Callable[..., Array] = normal_covariates,
) -> Design:
    def sample(key: Array) -> tuple[Array, Array]:
        for_x, for_y = random.split(key)
        x = covariates(for_x, n, d)
        return outcome(for_y, x.sum(1) / d**0.5, x), x

    return model, sample


def gaussian(key: Array, v: Array, x: Array) -> Array:
    return v + random.normal(key, v.shape)


def skewed(key: Array, v: Array, x: Array, r_squared: float = 0.2) -> Array:
    """Gamma(6) errors."""
    return v * (r_squared / (1 - r_squared)) ** 0.5 + random.gamma(key, 6, v.shape) / 6**0.5


def counts(
    key: Array, v: Array, x: Array, level: float = 0.5, size: float = 0, zeros: float = 0
) -> Array:
    """Poisson with mean exp(level + 0.4v), mixed by a gamma of that size, with extra zeros."""
    for_count, for_mean, for_zero = random.split(key, 3)
    mean = jnp.exp(level + 0.4 * v) * (random.gamma(for_mean, size, v.shape) / size if size else 1)
    return random.poisson(for_count, mean) * (random.uniform(for_zero, v.shape) >= zeros)


def gamma(key: Array, v: Array, x: Array) -> Array:
    return jnp.exp(0.4 * v) * random.gamma(key, 2, v.shape)


def censored(key: Array, v: Array, x: Array) -> Array:
    return jnp.maximum(0.3 + gaussian(key, v, x), 0)


def share(key: Array, v: Array, x: Array) -> Array:
    """Of five trials, so that it is sometimes 0 or 1."""
    return (random.logistic(key, (5, len(v))) < 0.7 * v).mean(0)


def duration(key: Array, v: Array, x: Array) -> Array:
    return jnp.exp(0.4 * v) * random.exponential(key, v.shape) ** (1 / 1.5)


class Weibull:
    """A user's own distribution, which knows nothing of its support or its quantiles."""

    def __init__(self, theta: dict[str, Array], x: Array) -> None:
        self.scale, self.shape = jnp.exp(theta["a"] + x @ theta["b"]), jnp.exp(theta["log_shape"])

    def log_prob(self, y: Array) -> Array:
        hazard = (y / self.scale) ** self.shape
        return jnp.log(self.shape * hazard / y) - hazard

    def cdf(self, y: Array) -> Array:
        return -jnp.expm1(-((y / self.scale) ** self.shape))


def weibull(n: int, d: int, covariates: Callable[..., Array] = normal_covariates) -> Design:
    model = jd.Likelihood(Weibull, {"a": 0.0, "b": np.zeros(d), "log_shape": 0.0})
    return design(model, duration, n, d, covariates)


def clustered(n: int, d: int, count: bool = False) -> Design:
    """60 clusters, with half of each covariate's variance and of the normal score's."""
    clusters, values = jnp.arange(n) % 60, jnp.arange(60.0)[:, None]

    def sample(key: Array) -> tuple[Any, ...]:
        between, within = random.split(key)
        z = (
            random.normal(between, (60, d + 1))[clusters] + random.normal(within, (n, d + 1))
        ) / 2**0.5
        error, x = z[:, 0], z[:, 1:]
        v = x.sum(1) / d**0.5
        if not count:
            return v + error, x, {"clusters": clusters}
        index = 0.5 + 0.4 * v
        cdf = jnp.exp(values * index - jnp.exp(index) - gammaln(values + 1)).cumsum(0)
        return (ndtr(error) > cdf).sum(0), x, {"clusters": clusters}

    return jd.Poisson(distribution=True) if count else jd.Normal(), sample


def weighted(n: int, d: int) -> Design:
    """Large outcomes are three times as likely to enter, so the model holds only with weights."""

    def sample(key: Array) -> tuple[Any, ...]:
        for_population, for_entry = random.split(key)
        y, x = normal(5 * n, d)[1](for_population)
        chance = jnp.where(y > 1, 0.9, 0.3)
        chosen = jnp.nonzero(jax.random.bernoulli(for_entry, chance), size=n)[0]
        return y[chosen], x[chosen], {"weights": 1 / chance[chosen]}

    return jd.Normal(), sample


_POISSON = jd.Poisson(distribution=True)

normal = partial(design, jd.Normal(), gaussian)
gamma_family = partial(design, jd.Gamma(), gamma)
tobit = partial(design, jd.Tobit(), censored)
poisson = partial(design, _POISSON, counts)
negative_binomial = partial(design, jd.NegativeBinomial(), partial(counts, size=2))
zero_inflated = partial(design, jd.ZeroInflatedPoisson(), partial(counts, level=1, zeros=0.25))
fractional = partial(design, jd.FractionalLogit(), share)

rare_counts = partial(design, _POISSON, partial(counts, level=-1.5))
large_counts = partial(design, _POISSON, partial(counts, level=5))
no_dispersion = partial(design, jd.NegativeBinomial(), counts)
no_inflation = partial(design, jd.ZeroInflatedPoisson(), counts)
clustered_counts = partial(clustered, count=True)

skewed_errors = partial(design, jd.Normal(), skewed)
skewed_errors_tight_fit = partial(design, jd.Normal(), partial(skewed, r_squared=0.9))
overdispersed = partial(design, _POISSON, partial(counts, size=4))
extra_zeros = partial(design, _POISSON, partial(counts, zeros=0.15))
