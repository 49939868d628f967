"""Bollerslev's (1986) GARCH(1, 1) for five years of daily returns on the S&P 500.

The squared return over its variance should have mean 1, whatever the last returns were. It has
not: falls raise the variance more than rises do. The data are from the `arch` package.
"""

import jax
import jax.numpy as jnp
import pandas as pd
from arch.data import sp500

import jaxdpro as jd

returns = 100 * sp500.load()["Adj Close"].pct_change().loc["2014":]
days = pd.DataFrame({"r": returns, "r1": returns.shift(1), "r2": returns.shift(2)}).dropna()


def variances(theta, y):
    def tomorrow(variance, r):
        return theta["omega"] + theta["alpha"] * r**2 + theta["beta"] * variance, variance

    return jax.lax.scan(tomorrow, y.var(), y)[1]


def rho(theta, y, x, present):
    return y**2 / variances(theta, y) - 1


def loss(theta, y, x, present):
    return jnp.log(variances(theta, y)) + y**2 / variances(theta, y)


model = jd.GroupMoments(rho, {"omega": 0.05, "alpha": 0.1, "beta": 0.8}, loss)
fit = jd.fit(model, "r ~ r1 + r2", days)
print(fit, jd.spec_test(fit), sep="\n\n")
