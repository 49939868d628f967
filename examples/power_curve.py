"""A power curve as one JAX program: a vmap over the strength of the fault, which compiles once."""

import jax
import jax.numpy as jnp

import jaxdpro as jd


def pvalue(strength, key):  # the logit is true where the strength is 0
    of_x, of_y, of_draws = jax.random.split(key, 3)
    x = jax.random.normal(of_x, (200, 3))
    index = x.sum(1) / 2 + strength * x[:, 0] * x[:, 1]
    estimate = jd.core.fit(jd.Logit(), jax.random.logistic(of_y, (200,)) < index, x)
    return jd.core.spec_test(of_draws, estimate, n_boot=199, kernel="arcsine").pvalue


def power(strength):
    keys = jax.random.split(jax.random.key(0), 200)
    pvalues = jax.lax.map(lambda key: pvalue(strength, key), keys)  # in turn, to spare memory
    return jnp.mean(pvalues <= 0.05, where=~jnp.isnan(pvalues))  # a failed fit gives NaN


strengths = jnp.array([0, 0.4, 0.8, 1.2])
for strength, rate in zip(strengths, jax.jit(jax.vmap(power))(strengths), strict=True):
    print(f"At strength {strength:.1f} the logit is rejected {rate:.0%} of the time.")
