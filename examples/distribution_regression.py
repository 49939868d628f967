"""A logit for P(birth weight ≤ c | x) at three thresholds, tested jointly."""

import jax
import jax.numpy as jnp
import optax

import jaxdpro as jd

THRESHOLDS = jnp.array([2500.0, 3200.0, 3800.0])


def indexes(theta, x):
    return theta["a"] + x @ theta["b"]


def rho(theta, y, x):
    return (y <= THRESHOLDS) - jax.nn.sigmoid(indexes(theta, x))


def loss(theta, y, x):
    return optax.sigmoid_binary_cross_entropy(indexes(theta, x), y <= THRESHOLDS).sum()


model = jd.Moments(rho, {"a": jnp.zeros(3), "b": jnp.zeros((3, 3))}, loss=loss)
fit = jd.fit(model, "bweight ~ smoker + mage + fbaby", jd.datasets.birthweight())
print(jd.spec_test(fit))
