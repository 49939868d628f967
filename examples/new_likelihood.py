"""A new likelihood in ten lines, and a study of the test's size and power on it.

Durations are log-logistic, and follow-up ends at time 3, where the cdf therefore has a step.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpro as jd


class CensoredLogLogistic:
    def __init__(self, theta, x):
        self.median, self.shape = jnp.exp(theta["a"] + x @ theta["b"]), jnp.exp(theta["log_shape"])

    def cdf(self, y):
        return jnp.where(y < 3, 1 / (1 + (self.median / y) ** self.shape), 1)

    def log_prob(self, y):
        odds = (y / self.median) ** self.shape
        return jnp.where(y < 3, jnp.log(self.shape * odds / y) - jnp.log1p(odds), 0) - jnp.log1p(
            odds
        )


model = jd.Likelihood(CensoredLogLogistic, {"a": 0.0, "b": np.zeros(3), "log_shape": 0.0})


def sample(key):
    for_x, for_y = jax.random.split(key)
    x = jax.random.normal(for_x, (250, 3))
    return jnp.minimum(jnp.exp(x.mean(1) + jax.random.logistic(for_y, (250,)) / 2), 3), x


def weibull_sample(key):
    for_x, for_y = jax.random.split(key)
    x = jax.random.normal(for_x, (250, 3))
    return jnp.minimum(jnp.exp(x.mean(1) - jax.random.gumbel(for_y, (250,)) / 2), 3), x


for name, truth in (("log-logistic", sample), ("Weibull", weibull_sample)):
    rate = jd.simulate(model, truth, reps=32, n_boot=199).rejection_rate()  # publish with 2,000
    print(f"With {name} durations it is rejected at the 5% level {rate:.0%} of the time.")
