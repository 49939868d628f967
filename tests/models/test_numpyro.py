"""NumPyro's distributions, where they differ from one that a user would write."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpyro import distributions

import jaxdpro as jd
from tests.helpers import frame

DATA = frame()


@pytest.mark.slow
def test_a_distribution_that_looks_up_its_outcome_gets_an_integer():
    def ordered(theta, x):
        return distributions.OrderedLogistic(x @ theta[:3], theta[3:])

    model = jd.Likelihood(ordered, np.array([0, 0, 0, -1, 1]), counts=True)
    fit, right = (jd.fit(m, "level ~ a + b + c", DATA) for m in (model, jd.OrderedLogit()))
    assert_allclose(fit.theta, right.theta, atol=1e-5)
    assert fit.loglik == pytest.approx(right.loglik)
    assert 0.01 < jd.spec_test(fit).pvalue <= 1
    with pytest.raises(jd.InputError, match="Set counts=True"):
        jd.fit(jd.Likelihood(ordered, np.array([0, 0, 0, -1, 1])), "level ~ a + b + c", DATA)


@pytest.mark.slow
def test_a_mean_that_is_not_a_number_is_never_conditioned_on():
    def cauchy(theta, x):
        return distributions.Cauchy(theta[0] + theta[1] * x[0], jnp.exp(theta[2]))

    model, x = jd.Likelihood(cauchy, np.zeros(3)), DATA[["a"]].to_numpy()
    y = 2 * x[:, 0] ** 2 + np.random.default_rng(0).standard_cauchy(250)
    fit = jd.fit(model, y=y, x=x)
    assert jd.spec_test(fit).pvalue < 0.01
    with pytest.raises(jd.InputError, match="NaN or infinite, as the mean of a Cauchy"):
        jd.spec_test(fit, kernel="propensity")
    with pytest.warns(jd.JaxdproWarning, match="NaN or infinite for 250 complete"):
        fit.predict(x)
    with pytest.warns(jd.JaxdproWarning, match="'x1' has no marginal effect"):
        assert fit.marginal_effects().isna().all(axis=None)
    with pytest.warns(jd.JaxdproWarning, match="1 of 1 tests failed.*Cauchy"):
        batch = jd.spec_test_batch(model, y[None], x[None], kernel="propensity", n_boot=19)
    assert np.isnan(batch.pvalues).all()
