"""A new null model, taken to a table of bias, coverage, size and power beside a RESET test."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpro as jd


def mean(theta, x):  # the null model: a softplus mean, for one row
    return jax.nn.softplus(theta["a"] + x @ theta["b"])


def design(n, bend):  # the model is true where bend is 0
    def sample(key):
        x, noise = jnp.split(jax.random.normal(key, (n, 3)), [2], axis=1)
        return jax.nn.softplus(1 + x.sum(1) / 2 + bend * x[:, 0] ** 2) + noise[:, 0], x

    return jd.Regression(mean, init={"a": 0.0, "b": np.zeros(2)}), sample


def reset(key, y, x, theta):  # Ramsey's test, as n R² with the fitted mean's square and cube
    fitted, scores = jax.vmap(jax.value_and_grad(mean), (None, 0))(theta, x)
    columns = jnp.column_stack([scores["a"], scores["b"], fitted**2, fitted**3])
    explained = columns @ jnp.linalg.lstsq(columns, y - fitted)[0]
    return jax.scipy.stats.chi2.sf((explained**2).sum() / ((y - fitted) ** 2).mean(), 2)


grid = {"n": [250], "bend": [0, 0.15, 0.3]}
known = {"null": {"bend": 0}, "truth": {"b": [0.5, 0.5]}}
study = jd.simulate_grid(design, grid, reps=200, n_boot=199, rivals={"RESET": reset}, **known)
print(study)  # publish with reps=2000; study.to_latex() has the same tables
study.plot().savefig("power.png")
