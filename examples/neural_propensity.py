"""A small network finds an interaction that a logit misses."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpro as jd

generator = np.random.default_rng(0)
x = generator.normal(size=(800, 2))
treated = generator.logistic(size=800) < x[:, 0] + np.tanh(x[:, 0]) * x[:, 1] * 1.5


def network(theta, x):
    hidden = jnp.tanh(x @ theta["w1"] + theta["b1"])
    return jax.nn.sigmoid(hidden @ theta["w2"] + theta["b2"])


shapes = {"w1": (2, 4), "b1": 4, "w2": 4, "b2": ()}
init = {name: 0.5 * generator.normal(size=shape) for name, shape in shapes.items()}
fit = jd.fit(jd.Propensity(network, init), y=treated, x=x, penalty=jd.ridge(1e-3))
print("logit p-value:", jd.spec_test(jd.fit(jd.Logit(), y=treated, x=x)).pvalue)
print(jd.spec_test(fit))
