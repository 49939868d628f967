"""Simulation designs. Each is `design(n, d) -> (model, sample)`, with options of `fit` if needed.

Covariates are standard normal unless the name says otherwise, and v = Σx / √d. A design whose name
ends in `_wrong` adds to the truth a term that the model lacks.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, random

import jaxdpro as jd

Design = tuple[Any, ...]


def normal(key: Array, n: int, d: int) -> Array:
    return random.normal(key, (n, d))


def skewed(key: Array, n: int, d: int) -> Array:
    """Exponential, with mean 0 and variance 1."""
    return random.exponential(key, (n, d)) - 1


def mixed(key: Array, n: int, d: int) -> Array:
    """In turn a normal, a 30% dummy and a whole number from -2 to 2."""
    z = normal(key, n, d)
    kinds = jnp.arange(d) % 3
    return jnp.select([kinds == 0, kinds == 1], [z, (z > 0.524) - 0.3], jnp.clip(z.round(), -2, 2))


def index(x: Array) -> Array:
    return x.sum(1) / x.shape[1] ** 0.5


def none(x: Array) -> Array:
    return jnp.zeros(len(x))


def product(x: Array) -> Array:
    return 0.7 * x[:, 0] * x[:, 1]


def square(x: Array) -> Array:
    return 0.45 * (x[:, 0] ** 2 - 1)


def bend(x: Array) -> Array:
    return 0.3 * (index(x) ** 2 - 1)


def wave(x: Array) -> Array:
    return 0.8 * jnp.sin(3 * x[:, 0])


def oblique(x: Array) -> Array:
    """A bend along neither a covariate nor the model's index."""
    return 0.4 * (index(x * (-1) ** jnp.arange(x.shape[1])) ** 2 - 1)


def kink(x: Array) -> Array:
    """A corner along a direction a little off the model's index."""
    return 0.5 * (jnp.abs(index(x) + 0.5 * x[:, 0]) - 1)


def bowl(x: Array) -> Array:
    return 0.1 * ((x**2).sum(1) - x.shape[1])


def triple(x: Array) -> Array:
    return 1.1 * x[:, :3].prod(1)


def ripple(x: Array) -> Array:
    return 1.5 * jnp.sin(2.5 * x[:, :2]).prod(1)


def _simple(
    model: Any,
    outcome: Callable[..., Any],
    n: int,
    d: int,
    covariates: Callable[..., Array] = normal,
) -> Design:
    def sample(key: Array) -> tuple[Any, Array]:
        for_x, for_y = random.split(key)
        x = covariates(for_x, n, d)
        return outcome(for_y, x), x

    return model, sample


def logit(
    n: int,
    d: int,
    departure: Callable[[Array], Array] = none,
    covariates: Callable[..., Array] = normal,
) -> Design:
    def outcome(key: Array, x: Array) -> Array:
        return random.bernoulli(key, jax.nn.sigmoid(0.7 * index(x) + departure(x)))

    return _simple(jd.Logit(), outcome, n, d, covariates)


def ridge_logit(n: int, d: int, departure: Callable[[Array], Array] = none) -> Design:
    return *logit(n, d, departure), {"penalty": jd.ridge(5 / n)}


def ordered(n: int, d: int, wrong: float = 0) -> Design:
    def outcome(key: Array, x: Array) -> Array:
        latent = 0.7 * index(x) + wrong * bend(x) + random.logistic(key, (n,))
        return jnp.digitize(latent, jnp.array([-0.7, 0.7]))

    return _simple(jd.OrderedLogit(), outcome, n, d)


def multinomial(n: int, d: int, wrong: float = 0) -> Design:
    def outcome(key: Array, x: Array) -> Array:
        logits = [none(x), 0.7 * index(x) + wrong * bend(x), 0.5 * (x[:, 0] - x[:, 1])]
        return random.categorical(key, jnp.stack(logits, 1))

    return _simple(jd.MultinomialLogit(), outcome, n, d)


def _heteroskedastic(wrong: float, key: Array, x: Array) -> Array:
    return (
        index(x)
        + wrong * bend(x)
        + (0.5 + 0.5 * jnp.abs(x[:, 0])) * random.normal(key, x.shape[:1])
    )


def linear(n: int, d: int, wrong: float = 0) -> Design:
    return _simple(jd.Linear(), partial(_heteroskedastic, wrong), n, d)


def poisson(n: int, d: int, wrong: float = 0) -> Design:
    def outcome(key: Array, x: Array) -> Array:
        return random.poisson(key, jnp.exp(0.5 + 0.4 * index(x) - wrong * bend(x)))

    return _simple(jd.Poisson(), outcome, n, d)


def mean_variance(n: int, d: int, wrong: float = 0) -> Design:
    """When wrong, it is the variance alone that is."""

    def outcome(key: Array, x: Array) -> Array:
        spread = jnp.exp((0.5 * x[:, 0] - wrong * bend(x)) / 2)
        return index(x) + spread * random.normal(key, (n,))

    return _simple(jd.MeanVariance(), outcome, n, d)


def quantile(n: int, d: int, tau: float, wrong: float = 0) -> Design:
    def outcome(key: Array, x: Array) -> Array:
        errors = random.normal(key, (n,)) - jax.scipy.special.ndtri(tau)
        return index(x) + wrong * bend(x) + jnp.exp(0.4 * x[:, 0]) * errors

    return _simple(jd.Quantile(tau), outcome, n, d)


def _instrumented(key: Array, x: Array) -> tuple[Array, Array]:
    """An error, and a regressor whose own error has correlation 0.6 with it."""
    error, other = random.normal(key, (2, len(x)))
    return error, index(x) + 0.6 * error + 0.8 * other


def linear_iv(n: int, d: int, wrong: float = 0) -> Design:
    def outcome(key: Array, x: Array) -> dict[str, Array]:
        error, price = _instrumented(key, x)
        return {"demand": 1 - price + wrong * bend(price[:, None]) + error, "price": price}

    def rho(theta: Array, y: dict[str, Array], x: Array) -> Array:
        return y["demand"] - theta[0] - theta[1] * y["price"]

    return _simple(jd.Moments(rho, jnp.zeros(2)), outcome, n, d)


def invalid_instrument(n: int, d: int, wrong: float = 0.2) -> Design:
    """The linear IV model, with a first instrument that also moves demand directly."""
    model, valid = linear_iv(n, d)

    def sample(key: Array) -> tuple[Any, Array]:
        y, x = valid(key)
        return {**y, "demand": y["demand"] + wrong * x[:, 0]}, x

    return model, sample


def nonlinear_iv(n: int, d: int, wrong: float = 0) -> Design:
    def outcome(key: Array, x: Array) -> dict[str, Array]:
        error, price = _instrumented(key, x)
        demand = jnp.exp(0.5 + 0.4 * price) + wrong * 0.3 * (x[:, 0] - x[:, 1]) + error
        return {"demand": demand, "price": price}

    def rho(theta: Array, y: dict[str, Array], x: Array) -> Array:
        return y["demand"] - jnp.exp(theta[0] + theta[1] * y["price"])

    return _simple(jd.Moments(rho, jnp.zeros(2)), outcome, n, d)


def euler(n: int, d: int) -> Design:
    def outcome(key: Array, x: Array) -> dict[str, Array]:
        surprise, error = random.normal(key, (2, n))
        growth = jnp.exp(0.02 + 0.03 * index(x) + 0.02 * surprise)
        return {"growth": growth, "return": growth**2 / 0.96 * (1 + 0.05 * error)}

    def rho(theta: Array, y: dict[str, Array], x: Array) -> Array:
        return theta[0] * y["growth"] ** -theta[1] * y["return"] - 1

    return _simple(jd.Moments(rho, jnp.ones(2)), outcome, n, d)


def weighted(n: int, d: int, wrong: float = 0) -> Design:
    """Rows enter with a chance that depends on y and x, so the model holds only with weights."""

    def sample(key: Array) -> tuple[Any, ...]:
        for_population, for_entry = random.split(key)
        y, x = logit(5 * n, d, lambda x: wrong * bend(x))[1](for_population)
        chance = jnp.where(y & (jnp.abs(index(x)) > 0.7), 0.9, 0.3)
        chosen = jnp.nonzero(random.bernoulli(for_entry, chance), size=n)[0]
        return y[chosen], x[chosen], {"weights": 1 / chance[chosen]}

    return jd.Logit(), sample


def clustered(
    n: int, d: int, wrong: float = 0, shared: float = 0.5, binary: bool = False
) -> Design:
    """60 clusters, with `shared` of each covariate's variance and half of the error's."""
    clusters = jnp.arange(n) % 60

    def sample(key: Array) -> tuple[Any, ...]:
        between, within = random.split(key)
        share = jnp.array([0.5] + [shared] * d)
        z = share**0.5 * normal(between, 60, d + 1)[clusters] + (1 - share) ** 0.5 * normal(
            within, n, d + 1
        )
        x = z[:, 1:]
        y = 0.5 * index(x) + wrong * bend(x) + z[:, 0]
        return y > 0 if binary else y, x, {"clusters": clusters}

    return jd.Probit() if binary else jd.Linear(), sample


logit_skewed = partial(logit, covariates=skewed)
logit_mixed = partial(logit, covariates=mixed)
quantile_25 = partial(quantile, tau=0.25)
quantile_50 = partial(quantile, tau=0.5)
clustered_probit = partial(clustered, binary=True)
cluster_level_covariates = partial(clustered, shared=1.0)

logit_product = partial(logit, departure=product)
logit_square = partial(logit, departure=square)
logit_bend = partial(logit, departure=bend)
logit_wave = partial(logit, departure=wave)
ridge_logit_wrong = partial(ridge_logit, departure=bend)
ordered_wrong = partial(ordered, wrong=1)
multinomial_wrong = partial(multinomial, wrong=1.5)
linear_wrong = partial(linear, wrong=1)
poisson_wrong = partial(poisson, wrong=0.5)
mean_variance_wrong = partial(mean_variance, wrong=1.5)
quantile_25_wrong = partial(quantile_25, wrong=1)
quantile_50_wrong = partial(quantile_50, wrong=1)
linear_iv_wrong = partial(linear_iv, wrong=1)
nonlinear_iv_wrong = partial(nonlinear_iv, wrong=0.5)
weighted_wrong = partial(weighted, wrong=1.5)
clustered_wrong = partial(clustered, wrong=1)
