"""Section 6 of the paper."""

import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.core.kernels.base import shared_kernels
from tests.helpers import COVARIATES

MODELS = {
    "logit": (jd.Logit(), "smoker", -1604.61157),
    "ordered": (jd.OrderedLogit(), "msmoke", -2317.45276),
    "multinomial": (jd.MultinomialLogit(), "msmoke", -2297.21217),
}


@pytest.fixture(scope="module")
def fits(births):
    with shared_kernels():
        yield {
            name: jd.fit(model, f"{t} ~ {COVARIATES}", births)
            for name, (model, t, _) in MODELS.items()
        }


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "levels", "standardize", "statistic", "pvalue"),
    [
        ("logit", "all", False, 0.01619479, 0.180),
        ("ordered", "cumulative", False, 0.04686427, 0.076),
        ("multinomial", "non_base", False, 0.01164788, 0.728),
        ("ordered", "all", False, 0.03780509, 0.117),
        ("multinomial", "all", False, 0.02438605, 0.344),
        ("logit", "all", True, 0.01683462, 0.084),
        ("ordered", "all", True, 0.03479046, 0.109),
        ("multinomial", "all", True, 0.02501622, 0.029),
    ],
)
def test_statistics_and_pvalues(fits, name, levels, standardize, statistic, pvalue):
    result = jd.spec_test(
        fits[name], levels=levels, standardize=standardize, calibrate=False, n_boot=3999
    )
    assert fits[name].loglik == pytest.approx(MODELS[name][2], abs=1e-5)
    assert result.statistic == pytest.approx(statistic, rel=1e-6)
    assert result.pvalue == pytest.approx(
        pvalue, abs=3.5 * (2 * pvalue * (1 - pvalue) / 9999) ** 0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "estimates", "errors"),
    [
        ("logit", [-269.98], [28]),
        ("ordered", [-278.98, -244.38, -278.95], [59, 46, 39]),
        ("multinomial", [-250.39, -241.43, -267.27], [49, 49, 42]),
    ],
)
def test_effects(fits, name, estimates, errors):
    table = jd.treatment_effects(fits[name], "bweight", n_boot=999).table
    assert_allclose(table.estimate, estimates, atol=0.01)
    assert_allclose(table.std_error, errors, rtol=0.1)
