"""A consumption Euler equation, E[beta · growth^-gamma · return - 1 | information] = 0."""

import numpy as np

import jaxdpro as jd

generator = np.random.default_rng(0)
information = generator.normal(size=(600, 2))
growth = np.exp(0.02 + 0.02 * information.sum(1) + 0.02 * generator.normal(size=600))
gross_return = growth**2 / 0.96 * (1 + 0.05 * generator.normal(size=600))


def euler(theta, y, x):
    return theta["beta"] * y["growth"] ** -theta["gamma"] * y["return"] - 1


model = jd.Moments(euler, init={"beta": 1.0, "gamma": 1.0})
fit = jd.fit(model, y={"growth": growth, "return": gross_return}, x=information)
print(fit, jd.spec_test(fit), sep="\n\n")
