"""Draws where the scores depend on the outcome, against the formulas and in small studies."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks import moment_designs as designs
from benchmarks.moments import replicate
from benchmarks.reference import vectorised_kernel
from tests.helpers import assert_size, drawn_multipliers

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
IV, DURATION = designs.linear_iv(250, 1, 2, 60), designs.weibull(250)
ONES = np.ones(250)


def drawn(design):
    return design.sample(np.random.default_rng(0), np.random.default_rng(1), 0)


def transcription(x, e, scores, influence, of_x=None, weights=ONES):
    """The statistic and 19 draws: w = P (V∘e + G Σᵢ Vᵢ ψᵢ), rescaled."""
    v, s = np.column_stack([ONES, drawn_multipliers(0, 250, 19)]), weights[:, None] / weights.mean()
    w = s * (e[:, None] * v + scores @ (influence.T @ v))
    if of_x is not None:
        w -= s * of_x @ np.linalg.solve(of_x.T @ (s * of_x), of_x.T @ w)
    w *= np.linalg.norm(w[:, 0]) / np.linalg.norm(w, axis=0)
    return np.diag(w.T @ vectorised_kernel(x / x.std(0)) @ w) / 250**2


def found(fit, **options):
    result = jd.spec_test(fit, n_boot=19, **options)
    return [result.statistic, *result.draws]


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
def test_two_stage_least_squares(weighted):
    y, x = drawn(IV).values()
    weights = 1 + (x[:, 0] > 0) if weighted else ONES
    fit = jd.fit(IV.model, y=y, x=x, weights=weights if weighted else None)
    z, regressors = np.c_[ONES, x], np.c_[ONES, x[:, :2], y[:, 1]]
    inverse = np.linalg.solve(z.T * weights @ regressors, z.T * weights).T
    e = y[:, 0] - regressors @ (inverse.T @ y[:, 0])
    expected = transcription(x, e, -regressors, inverse * e[:, None], regressors[:, :3], weights)
    assert_allclose(found(fit), expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"penalty": jd.ridge(0.01)}, {"theta": [0.1, 1, 1, 0.9]}])
def test_a_penalised_or_given_theta_takes_a_step_that_is_exact_for_a_linear_model(options):
    plain, other = (jd.spec_test(jd.fit(IV.model, **drawn(IV), **more)) for more in ({}, options))
    assert other.statistic == pytest.approx(plain.statistic, rel=1e-6)
    assert np.corrcoef(other.draws, plain.draws)[0, 1] > 0.9


@pytest.mark.slow
def test_maximum_likelihood():
    y, x = drawn(DURATION).values()
    fit, (time, event) = jd.fit(DURATION.model, y=y, x=x), y.T
    shape, columns = fit.theta["shape"], np.c_[ONES, x, np.log(time)]
    hazard = np.exp(fit.theta["a"] + x @ fit.theta["b"]) * time**shape
    gradients, hessian = (hazard - event)[:, None] * columns, columns.T * hazard @ columns
    gradients[:, -1] -= event / shape
    hessian[-1, -1] += event.sum() / shape**2
    influence = -gradients @ np.linalg.inv(hessian)
    expected = transcription(x, event - hazard, -hazard[:, None] * columns, influence)
    assert_allclose(found(fit), expected, rtol=1e-6)
    assert fit.notes == ()


@pytest.mark.slow
@pytest.mark.usefixtures("rescaling_alone")
def test_a_loss_with_no_hessian_takes_a_step_to_gmm():
    def rho(theta, y, x):
        return y[0] * jnp.exp(-theta[0] - theta[1] * x[0]) - 1

    y, x = drawn(DURATION).values()
    model = jd.Moments(
        rho, [0.0, 0.0], loss=lambda t, y, x: jnp.abs(jnp.log(y[0]) - t[0] - t[1] * x[0])
    )
    fit = jd.fit(model, y=y, x=x, theta=[-0.6, -0.3])
    e, scores, z = fit.residuals[:, 0], fit.scores[:, 0], np.c_[ONES, x]
    fitted = z @ np.linalg.lstsq(z, scores)[0]
    influence = -e[:, None] * fitted @ np.linalg.inv(fitted.T @ fitted)
    assert_allclose(found(fit), transcription(x, e, scores, influence), rtol=1e-6)


@pytest.mark.slow
def test_the_approximation_has_the_same_influence():
    fit = jd.fit(IV.model, **drawn(IV))
    exact, approximate = (jd.spec_test(fit, method=method) for method in ("exact", "approximate"))
    assert np.corrcoef(exact.draws, approximate.draws)[0, 1] > 0.95


@pytest.mark.parametrize(
    ("design", "tests"),
    [
        (designs.linear_iv(250, 1, 5, 100), [jd.spec_test]),
        (DURATION, [jd.spec_test, jd.link_test]),
        (designs.clustered_iv(250), [jd.spec_test]),
        (designs.arch(250), [jd.spec_test]),
    ],
    ids=["IV with controls", "Weibull and its link", "clusters", "autoregression"],
)
def test_size_coverage_and_power(reps, design, tests):
    *pvalues, covered, _ = replicate(design, reps, 0, *tests).T
    for of_one_test in pvalues:
        assert_size(of_one_test)
    assert (len(covered), covered.mean()) == (reps, pytest.approx(0.95, abs=0.05))
    assert (replicate(design, 20, 3, *tests)[:, :-2] <= 0.05).mean(0).min() > 0.5
