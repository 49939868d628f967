"""Columns of zeros, added so that a new term compiles nothing, change no number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.helpers import flat

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.normal(size=(200, 3)), columns=["a", "b", "c"]).assign(
    real=lambda f: f.a + RANDOM.normal(size=200) * np.exp(0.3 * f.b),
    level=lambda f: np.digitize(f.real, [-0.5, 0.5]),
    counted=lambda f: RANDOM.poisson(np.exp(0.5 * f.a) * RANDOM.gamma(2, size=200)),
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (jd.MultinomialLogit(), "level ~ a + b"),
        (jd.OrderedLogit(), "level ~ a + b + offset(c)"),
        (jd.MeanVariance(), "real ~ a + b"),
        (jd.NegativeBinomial(), "counted ~ a + b + offset(0.1 * c)"),
    ],
)
def test_each_layout_of_theta(model, formula, monkeypatch):
    wide = jd.fit(model, formula, DATA)
    monkeypatch.setattr("jaxdpro.fitting.running._MOST_ROWS", 0)
    plain = jd.fit(model, formula, DATA)
    assert_allclose(flat(wide.theta), flat(plain.theta), rtol=1e-6)
    pd.testing.assert_frame_equal(wide.table, plain.table, rtol=1e-5)
    assert_allclose(*(jd.spec_test(fit, n_boot=19).draws for fit in (wide, plain)), rtol=1e-5)


@pytest.mark.slow
def test_a_function_said_to_be_linear_is_not_taken_for_a_family():
    estimates = []
    for scale in (1, 2):
        model = jd.Regression(lambda b, x, scale=scale: scale * (b[0] + x @ b[1:]), [0, 0, 0])
        model.linear_indexes = True
        estimates.append(jd.fit(model, "real ~ a + b", DATA).theta)
    assert_allclose(estimates[0], 2 * estimates[1], rtol=1e-6)
