"""Estimate θ by minimising the statistic, where GMM on the usual instruments has several answers.

The model is Domínguez and Lobato's (2004) second example: E[y | x] = θ²x + θx², with θ = 5/4 and x
normal with mean 1. Its optimal instrument is the score 2θx + x², and that moment condition also
holds at θ = -5/4 and θ = -3. The statistic uses every function of x, and has only one zero.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxdpro as jd


def mean(theta, x):
    return theta**2 * x[0] + theta * x[0] ** 2


generator = np.random.default_rng(0)
x = generator.normal(1, 1, (500, 1))
y = mean(1.25, x.T) + generator.normal(size=500)


def statistic(theta):
    """The model has no parameters of its own, so no score is projected out."""
    known = jd.Moments(lambda none, y, x: y - mean(theta, x), init=[])
    return jd.core.spec_test(jax.random.key(0), jd.core.fit(known, y, x), n_boot=1).statistic


def minimised(theta):
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, 300))

    def step(carry, _):
        theta, state = carry
        updates, state = optimizer.update(jax.grad(statistic)(theta), state)
        return (optax.apply_updates(theta, updates), state), None

    theta = jax.lax.scan(step, (theta, optimizer.init(theta)), length=300)[0][0]
    return theta, statistic(theta)


starts = [-3.0, 0.5]
for start in starts:
    by_score = jd.Moments(
        lambda theta, y, x: y - mean(theta, x), start, score=lambda theta, x: -2 * theta * x - x**2
    )
    print(f"From {start}, the optimal instrument gives {jd.fit(by_score, y=y, x=x).theta:.2f}.")

with jax.enable_x64():  # derivatives need it
    thetas, values = jax.jit(jax.vmap(minimised))(jnp.array(starts))
    print(f"From the same starts, the least statistic is at {thetas[values.argmin()]:.2f}.")
