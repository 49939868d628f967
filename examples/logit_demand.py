"""Logit demand with a random coefficient on sugar, by Berry's (1994) inner fixed point.

The function sees one market. The data are Nevo's (2000) artificial cereal sales, 24 brands
in 94 markets, from the `pyblp` package.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyblp

import jaxdpro as jd

nodes, weights = np.polynomial.hermite_e.hermegauss(9)


def rho(theta, y, x, present):
    def contraction(state):
        utilities = jnp.exp(state[0][:, None] + theta["sigma"] * x[:, :1] * nodes)
        shares = utilities / (1 + present @ utilities) @ weights / weights.sum()
        return state[0] + jnp.log(y[:, 0] / shares), state[0]

    def is_moving(state):
        return jnp.abs(state[0] - state[1]).max() > 1e-12

    delta, _ = jax.lax.while_loop(is_moving, contraction, (jnp.log(y[:, 0]), y[:, 0]))
    return delta - theta["a"] - x[:, :2] @ theta["b"] - theta["price"] * y[:, 1]


cereals = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION)
instruments = " + ".join(f"demand_instruments{j}" for j in range(20))
model = jd.GroupMoments(rho, {"a": 0.0, "b": np.zeros(2), "price": 0.0, "sigma": 0.1})
fit = jd.fit(
    model, f"shares + prices ~ sugar + mushy + {instruments}", cereals, groups="market_ids"
)
print(fit, jd.spec_test(fit, kernel="arcsine"), sep="\n\n")
