"""The calibration against its formula, what it promises, and its size where variance is uneven."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.real_designs import HARD
from jaxdpro._options import PLAIN_FAMILIES, Options
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.asking import Variables, conditioned
from tests.helpers import drawn_multipliers, frame, logit_data

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")


def uneven(seed=0):
    """25 firms in 10 years, with skewed errors whose scale is exp(a)."""
    generator = np.random.default_rng(seed)
    data = frame(seed).assign(row=np.arange(250), firm=np.arange(250) % 25)
    errors = np.exp(data.a) * (generator.lognormal(0, 0.7, 250) - 1.28)
    effects = generator.normal(size=25)[data.firm]
    counts = generator.poisson(np.exp(1 + 0.5 * data.a + 0.3 * effects))
    return data.assign(year=data.row // 25, y=data.a + data.b + effects + errors, count=counts)


def test_the_draws_are_the_formula(x64):
    raised = []
    for seed in range(4):
        data = uneven(seed)
        x = data[["a", "b", "c"]].to_numpy()
        fit = jd.fit(jd.Linear(), y=data.y, x=x)
        asked = conditioned(inside(fit), Options(), "x", Variables(x, list("abc")))
        sizes = np.sqrt(asked.sets[0].hypothesis.expected_squares[0, :250])
        g = np.column_stack([np.ones(250), x])
        e = fit.residuals[:, 0]
        efficient = e - g @ np.linalg.lstsq(g / sizes[:, None], e / sizes)[0]
        kernel = np.asarray(jd.core.projection_kernel(x / x.std(0))) / 250**2

        def rescaled(errors, g=g, e=e, kernel=kernel):
            w = errors[:, None] * drawn_multipliers(0, 250, 199)
            w -= g @ np.linalg.lstsq(g, w)[0]
            return (kernel @ w * w).sum(0) * (e @ e) / (w**2).sum(0)

        draws = rescaled(efficient)
        growth = rescaled(np.copysign(sizes, efficient))[:124].mean() / draws[:124].mean()
        squared = np.mean((efficient / sizes) ** 3) ** 2 / np.mean((efficient / sizes) ** 2) ** 3
        squared *= (sizes**4).sum() / (sizes**2).sum() ** 2
        raised.append(
            (squared > 0.03) * 1.5 * squared**2 / (squared**2 + 0.09) * max(growth - 1, 0)
        )
        result = jd.spec_test(fit, n_boot=199)
        assert_allclose(result.statistic, e @ kernel @ e, rtol=1e-6)
        assert_allclose(result.draws, draws * (1 + raised[-1]), rtol=1e-5)
    assert max(raised) > 0.02


def test_the_modelled_variance_follows_the_true_one(x64):
    data = uneven()
    x = data[["a", "b", "c"]].to_numpy()
    y = np.exp(x[:, 0]) * np.random.default_rng(1).normal(size=250)
    fitted = inside(jd.fit(jd.Linear(), y=y, x=x))
    part = conditioned(fitted, Options(), "x", Variables(x, list("abc"))).sets[0]
    slope = np.polyfit(x[:, 0], np.log(part.hypothesis.expected_squares[0, :250]), 1)[0]
    assert slope == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(("clusters", "years"), [("firm", 10), ("row", 10), ("firm", 4)])
@pytest.mark.parametrize(("model", "outcome"), [(jd.Linear(), "y"), (jd.Poisson(), "count")])
def test_effects_give_one_test_whether_absorbed_or_written_out(model, outcome, clusters, years):
    data = uneven().assign(year=lambda data: data.year % years)
    fits = [
        jd.fit(model, f"{outcome} ~ a + b {effects}", data, clusters=clusters)
        for effects in ("| firm + year", "+ C(firm) + C(year)", "+ C(year) | firm")
    ]
    for test in (jd.spec_test, jd.link_test):
        absorbed, *others = (test(fit, n_boot=199) for fit in fits)
        for written in others:
            assert_allclose(written.statistic, absorbed.statistic, rtol=1e-5)
            assert_allclose(written.draws, absorbed.draws, rtol=1e-4)


def test_a_small_factor_stays_in_the_kernel_of_a_model_without_many_effects(x64):
    data = uneven().assign(year=lambda data: data.year % 4)
    fit = jd.fit(jd.Linear(), "y ~ a + C(year)", data)
    x = np.column_stack([data.a, np.eye(4)[data.year, 1:]])
    e = fit.residuals[:, 0]
    expected = e @ jd.core.projection_kernel(x / x.std(0)) @ e / 250**2
    assert_allclose(jd.spec_test(fit, n_boot=199).statistic, expected, rtol=1e-6)


def test_dummies_that_are_chosen_or_are_instruments_stay_in_the_kernel():
    data = uneven().assign(year=lambda data: data.year % 4)
    data["d"] = data.year + data.c
    chosen = jd.spec_test(
        jd.fit(jd.Linear(), "y ~ a + C(year) | firm", data), condition_on="a + C(year)", n_boot=199
    )
    instrumented = jd.spec_test(jd.fit(jd.Linear(), "y ~ a | firm | d ~ C(year)", data), n_boot=199)
    default = jd.spec_test(jd.fit(jd.Linear(), "y ~ a + C(year) | firm", data), n_boot=199)
    left_out = ["leaves out 3 dummies" in str(own) for own in (chosen, instrumented, default)]
    assert left_out == [False, False, True]


def test_a_terms_own_pvalue_does_not_depend_on_the_other_families():
    fit = jd.fit(jd.Linear(), "y ~ a + b + c", uneven())
    alone, beside = (
        jd.diagnose(fit, n_boot=199, families=families).table.set_index("term").pvalue
        for families in (["covariates"], ["covariates", "kernel", "directions"])
    )
    assert alone[["a", "b", "c"]].tolist() == beside[["a", "b", "c"]].tolist()


def test_too_few_clusters_are_refused_by_a_test_and_not_by_the_fit():
    y, x = logit_data()
    five, six = (jd.fit(jd.Logit(), y=y, x=x, clusters=np.arange(250) % g) for g in (5, 6))
    for test in (jd.spec_test, jd.link_test, jd.diagnose):
        with pytest.raises(jd.InputError, match="at least 6 clusters"):
            test(five)
    assert 0 < jd.spec_test(six).pvalue <= 1


def test_a_column_that_is_all_but_the_index_is_advised_before_the_link():
    data = frame()
    index = data.a + 0.15 * data.b
    data["y"] = index + 0.3 * index**2 + 0.1 * np.random.default_rng(0).normal(size=250)
    diagnosis = jd.diagnose(jd.fit(jd.Linear(), "y ~ a + b + c", data), families=PLAIN_FAMILIES)
    assert diagnosis.table.term[0] == "link"
    assert "flexible form of a," in diagnosis.advice


def test_the_terms_of_two_dominant_covariates_get_more_of_the_level():
    generator = np.random.default_rng(0)
    x = pd.DataFrame(generator.normal(size=(250, 6)), columns=list("abcdef"))
    adjusted = {}
    for strong in ("a + b", "c + d"):
        y = x.eval(strong) + 0.17 * x.a * x.b + np.random.default_rng(1).normal(size=250)
        table = jd.diagnose(jd.fit(jd.Linear(), y=y, x=x)).table.set_index("term")
        adjusted[strong] = table.adjusted_pvalue["a:b"]
    assert adjusted["a + b"] < adjusted["c + d"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Linear(), dummies, slope 1", "Linear(), slope 1, σ = 0.7"])
def test_size_under_very_uneven_variance(name):
    """Of 400, a test of size 3% to 7% rejects 4 to 42 in all but 3 of 1,000 runs."""
    fits = map(HARD[name]().fit, range(400))
    pvalues = [
        [test(fit, seed=r, n_boot=199).pvalue for test in (jd.spec_test, jd.link_test)]
        for r, fit in enumerate(fits)
    ]
    rejected = (np.array(pvalues) <= 0.05).sum(0)
    assert 4 <= rejected.min() <= rejected.max() <= 42


def test_a_product_of_two_dummies_that_is_one_noisy_row_is_not_tested():
    data = frame().assign(d=np.arange(250) < 20, e=np.arange(250) % 20 == 0)
    data.loc[0, "y"] += 40
    table = jd.diagnose(jd.fit(jd.Linear(), "y ~ a + I(1 * d) + I(1 * e)", data), n_boot=199).table
    assert table.set_index("term").pvalue["I(1 * d):I(1 * e)"] == 1
