"""Without `given`, each equation is conditioned on its own instruments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.conditioning import dynamic_panel
from jaxdpro.fitting.fit import inside
from tests.helpers import assert_size, iv_data, iv_rho


def panel(seed, **options):
    return dynamic_panel(np.random.default_rng(seed), 0.0, **options)


def test_the_test_is_that_of_the_same_model_with_given():
    fit = panel(0, levels=True)
    fitted = inside(fit)
    own = fitted.model.family
    explicit = jd.Moments(
        own.residuals,
        0.0,
        instruments=own.instruments(),
        given=lambda x: {"third": x[:1], "fourth": x, "level": x[1] - x[0]},
    )
    y, x = fitted.design.y, fitted.design.x
    right = jd.spec_test(jd.fit(explicit, y=y, x=x), n_boot=199)
    found = jd.spec_test(fit, n_boot=199)
    assert (found.statistic, found.pvalue) == pytest.approx((right.statistic, right.pvalue))
    assert found.to_dict()["details"]["conditioned on"] == {
        "third": ["x1"],
        "fourth": ["x1", "x2"],
        "level": ["instrument 1 of level"],
    }
    assert found.to_dict()["notes"] == list(fit.notes)
    batch = jd.spec_test_batch(own, y[None], x[None], n_boot=199)
    assert_allclose([batch.statistics[0], batch.pvalues[0]], [right.statistic, right.pvalue], 1e-6)


@pytest.mark.parametrize(
    ("instruments", "names"),
    [
        (lambda x: [1, x[0], x[1], x[2], x[0] ** 2], ["x1", "x2", "x3"]),
        (lambda x: [1, x[2], x[0]], ["x3", "x1"]),
    ],
)
def test_instruments_that_span_x_leave_the_test_on_x(instruments, names):
    y, x = iv_data()
    fit = jd.fit(jd.Moments(iv_rho, [0, 0], instruments=instruments), y=y, x=x)
    assert jd.spec_test(fit).to_dict()["details"]["conditioned on"] == names


def test_a_constant_alone_says_nothing_of_what_is_exogenous():
    y, x = iv_data()
    mean = jd.Moments(lambda theta, y, x: y - theta, 0.0, instruments=lambda x: [1])
    assert jd.spec_test(jd.fit(mean, y=y["p"], x=x)).pvalue == 0.001


@pytest.mark.parametrize("levels", [False, True])
def test_the_size(levels, reps):
    assert_size([jd.spec_test(panel(r, levels=levels), n_boot=199).pvalue for r in range(reps)])
