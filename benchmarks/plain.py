"""The yardstick: a binary model's test as a user would write it in plain JAX, with no checks.

It has Fisher's scoring, the arcsine kernel, and draws that are rescaled to their length.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree


def pvalue(propensity: Callable[..., Array], init: Any, draws: int, key: Array, data: Any) -> Array:
    y, x = data
    flat, unravel = ravel_pytree(init)

    def chances(theta: Array) -> Array:
        return jax.vmap(lambda row: propensity(unravel(theta), row))(x)

    def score(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        theta, _, rounds = state
        p = chances(theta)
        slopes = jax.jacfwd(chances)(theta)
        weighted = slopes.T / (p * (1 - p))
        move = jnp.linalg.solve(weighted @ slopes, weighted @ (y - p))
        return theta + move, abs(move).max(), rounds + 1

    start: Any = (flat, jnp.inf, 0)
    theta = jax.lax.while_loop(lambda state: (state[1] > 1e-9) & (state[2] < 100), score, start)[0]
    scores = jnp.linalg.qr(jax.jacfwd(chances)(theta)).Q
    points = (x - x.mean(0)) / (x.std(0) * x.shape[1] ** 0.5)
    points = jnp.pad(points, ((0, 0), (1, 0)), constant_values=1)
    points /= jnp.linalg.norm(points, axis=1, keepdims=True)
    kernel = jnp.arcsin((points @ points.T).clip(-1, 1)) / (2 * jnp.pi) + 1 / 4
    signs = jax.random.rademacher(key, (len(y), draws), float)
    w = jnp.pad(signs, ((0, 0), (1, 0)), constant_values=1) * (y - chances(theta))[:, None]
    w -= scores @ (scores.T @ w)
    forms = (w * (kernel @ w)).sum(0) / (w**2).sum(0)
    return (forms >= forms[0]).mean()


def study(
    propensity: Callable[..., Array], init: Any, draws: int, sample: Callable[[Array], Any]
) -> Callable[[Any], Array]:
    """From the replications' numbers to their p-values."""
    key = jax.random.key(0)

    def once(number: Array) -> Array:
        return pvalue(propensity, init, draws, key, sample(jax.random.fold_in(key, number)))

    return jax.jit(lambda numbers: jax.lax.map(once, numbers))
