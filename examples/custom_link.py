"""A skewed logit: P(T = 1 | x) = sigmoid(index) ** shape, with the shape estimated too."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpro as jd

generator = np.random.default_rng(0)
x = generator.normal(size=(1500, 2))
treated = generator.random(1500) < (1 + np.exp(-2 * x.sum(1))) ** -0.3


def index(theta, x):
    return theta["a"] + x @ theta["b"]


def propensity(theta, x):
    return jnp.exp(jnp.exp(theta["log_shape"]) * jax.nn.log_sigmoid(index(theta, x)))


model = jd.Propensity(propensity, {"a": 0.0, "b": jnp.zeros(2), "log_shape": 0.0}, index=index)
fit = jd.fit(model, y=treated, x=x)
print(fit, jd.link_test(fit), sep="\n\n")
