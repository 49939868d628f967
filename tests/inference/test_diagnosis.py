import numpy as np
import pytest

import jaxdpro as jd
from tests.helpers import iv_data, iv_rho, logit_data


@pytest.mark.parametrize(
    ("departure", "term", "advice"),
    [
        (lambda x: x[:, 0] * x[:, 1], "x1:x2", "interaction x1:x2"),
        (lambda x: 0.7 * (x[:, 2] ** 2 - 1), "x3", "flexible form of x3"),
        (lambda x: 1.2 * np.sin(3 * x[:, 0]), "x1", "flexible form of x1"),
        (lambda x: 0.15 * x.sum(1) ** 2 + 0.3 * x.sum(1) - 1, "link", "link function"),
    ],
)
def test_names_the_term(departure, term, advice):
    y, x = logit_data(n=1000, d=4, departure=departure)
    result = jd.diagnose(jd.fit(jd.Logit(), y=y, x=x))
    assert (result.table.term[0], result.pvalue) == (term, result.table.adjusted_pvalue[0])
    assert result.pvalue < 0.01
    assert advice in result.advice
    axes = result.plot().axes[0]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(axes.lines[1].get_ydata()).max() > band.max()


def test_fifty_covariates_exactly_and_approximately():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(500, 50))
    fit = jd.fit(
        jd.Linear(), y=x.sum(1) / 7 + 0.5 * x[:, 6] * x[:, 40] + generator.normal(size=500), x=x
    )
    for method in ("exact", "approximate"):
        result = jd.diagnose(fit, method=method, n_boot=199)
        assert (len(result.table), result.table.term[0], result.method) == (1278, "x7:x41", method)
        assert result.pvalue <= 0.01


def test_moments_have_no_link():
    y, x = iv_data()
    y["y"] = y["y"] + x[:, 1] ** 2
    table = jd.diagnose(jd.fit(jd.Moments(iv_rho, np.zeros(2)), y=y, x=x)).table
    assert table.term[0] == "x2"
    assert "link" not in set(table.term)
