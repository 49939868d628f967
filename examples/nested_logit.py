"""Mothers first choose whether to smoke, and smokers then choose how much."""

import jax
import jax.numpy as jnp

import jaxdpro as jd


def nested_logit(theta, x):
    similarity = jnp.exp(theta["log_similarity"])
    utilities = (theta["a"] + x @ theta["b"]) / similarity
    smokes = jax.nn.sigmoid(similarity * jax.nn.logsumexp(utilities))
    return jnp.append(1 - smokes, smokes * jax.nn.softmax(utilities))


init = {"a": jnp.zeros(3), "b": jnp.zeros((3, 3)), "log_similarity": 0.0}
fit = jd.fit(
    jd.Propensity(nested_logit, init),
    "msmoke ~ mage + college + fbaby",
    jd.datasets.birthweight(),
    penalty=lambda theta: 1e-3 * theta["log_similarity"] ** 2,  # the data say little about it
)
print(jd.spec_test(fit))
