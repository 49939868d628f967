"""Departures that need weights or a search, on 500 rows of normal covariates."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import jaxdpro as jd

N = 500
Design = Callable[[np.random.Generator, float], jd.Fit]


def _logit(generator: np.random.Generator, odds: np.ndarray, x: np.ndarray) -> jd.Fit:
    return jd.fit(jd.Logit(), y=generator.logistic(size=len(x)) < odds, x=x)


def uneven_variance(generator: np.random.Generator, wrong: float) -> jd.Fit:
    x = generator.normal(size=(N, 5))
    errors = np.exp(x[:, 0]) * generator.normal(size=N)
    return jd.fit(jd.Linear(), y=x.sum(1) + wrong * 0.4 * np.sin(2 * x[:, 1]) + errors, x=x)


def _demand(theta: jnp.ndarray, y: jnp.ndarray, x: jnp.ndarray) -> jnp.ndarray:
    return y[0] - theta[0] - theta[1] * y[1] - x[1:] @ theta[2:]


def instrumented(generator: np.random.Generator, wrong: float) -> jd.Fit:
    """One instrument z and two controls, with errors in proportion to |z|."""
    x = generator.normal(size=(N, 3))
    error, other = generator.normal(size=(2, N))
    price = x[:, 0] + 0.5 * x[:, 1] + 0.6 * error + 0.8 * other
    demand = 1 - price + x[:, 2] + wrong * 0.15 * np.sign(x[:, 0]) + np.abs(x[:, 0]) * error
    return jd.fit(jd.Moments(_demand, np.zeros(4)), y=np.column_stack([demand, price]), x=x)


def subgroup(generator: np.random.Generator, wrong: float, cut: float = 0.5) -> jd.Fit:
    x = generator.normal(size=(N, 10))
    inside = (x[:, 0] < -cut) & (x[:, 3] > cut)
    return _logit(generator, -0.5 + 0.5 * x[:, :3].sum(1) + wrong * 3 * inside, x)


def ridge(generator: np.random.Generator, wrong: float) -> jd.Fit:
    x = generator.normal(size=(N, 10))
    u = x @ (-1.0) ** np.arange(10) / 10**0.5
    return _logit(generator, 0.7 * x.sum(1) / 10**0.5 + wrong * 1.2 * np.cos(2 * u), x)


def thirty_covariates(generator: np.random.Generator, wrong: float) -> jd.Fit:
    lags = np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    x = generator.normal(size=(N, 30)) @ np.linalg.cholesky(0.6**lags).T
    return _logit(generator, x[:, :3].sum(1) + wrong * 0.5 * x[:, 0] ** 2, x)


# What the right advice says of each.
ADVICE = {
    "uneven_variance": "form of x2",
    "instrumented": "form of x1",
    "subgroup": "subgroup with x1 <=",
    "ridge": "bend along",
    "thirty_covariates": "form of x1",
}
