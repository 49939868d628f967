import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.helpers import iv_data, iv_rho

Y, X = iv_data()
IV = jd.Moments(iv_rho, np.zeros(2))


@pytest.mark.slow
def test_a_jacobian_of_x_alone_gives_the_papers_projection():
    moments = jd.Moments(lambda theta, y, x: y - theta[0] - x @ theta[1:], np.zeros(4))
    ours, linear = (jd.spec_test(jd.fit(model, y=Y["y"], x=X)) for model in (moments, jd.Linear()))
    assert_allclose(ours.draws, linear.draws, rtol=1e-7)


@pytest.mark.slow
def test_a_known_score_gives_the_instrumental_variables_estimate():
    model = jd.Moments(iv_rho, np.zeros(2), score=lambda theta, x: -jnp.array([1, x.sum()]))
    fit = jd.fit(model, y=Y, x=X)
    z, w = (np.column_stack([np.ones(250), column]) for column in (X.sum(1), Y["p"]))
    influence = np.linalg.solve(z.T @ w, z.T)
    assert_allclose(fit.theta, influence @ Y["y"], rtol=1e-7)
    assert_allclose(
        fit.table.std_error, np.linalg.norm(influence * (Y["y"] - w @ fit.theta), axis=1), rtol=1e-6
    )


@pytest.mark.slow
def test_no_equation_drowns_another():
    def rho(theta, y, x):
        return y - theta[:2] - theta[2:] * x[0]

    y, model = (
        np.column_stack([Y["y"] - 2 * Y["p"], X[:, 0] + X[::-1, 1]]),
        jd.Moments(rho, np.zeros(4)),
    )
    plain, scaled = (
        jd.spec_test(jd.fit(model, y=y * units, x=X)) for units in ([1, 1], [1e6, 1e-3])
    )
    assert_allclose(scaled.draws, plain.draws, rtol=1e-6)


@pytest.mark.slow
def test_weak_instruments_are_named_beside_a_given_theta():
    y, x = iv_data(strength=0.1)
    with pytest.warns(jd.JaxdproWarning, match="weakly"):
        jd.fit(IV, y=y, x=x, theta=[1, 2])


@pytest.mark.slow
def test_two_estimators_statistics_approach_each_other():
    """That is so under the paper's projection. The oblique one follows the estimator."""

    def mean(theta, x):
        return jnp.exp(theta[0] + theta[1] * x[0])

    gaps = []
    for n in (250, 16_000):
        pairs = []
        for seed in range(8):
            generator = np.random.default_rng(seed)
            x = generator.normal(size=n)
            y = generator.poisson(np.exp(0.5 * x))
            fits = (
                jd.fit(model, y=y, x=x)
                for model in (jd.Poisson(), jd.Regression(mean, np.zeros(2)))
            )
            pairs.append([jd.spec_test(fit, n_boot=3, oblique=False).statistic for fit in fits])
        gaps.append(np.abs(np.diff(np.log(pairs))).mean())
    assert 0 < gaps[1] < gaps[0] / 3
