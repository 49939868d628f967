"""What fixed effects hold, what they leave, and the errors that follow."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.core.absorption import Factors
from tests.panels.helpers import panel

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA = panel().assign(row=np.arange(240), pair=lambda d: d.unit // 2, union=lambda d: d.unit % 2)


@pytest.mark.parametrize("seed", range(10))
def test_the_levels_of_two_factors_are_the_rank_of_their_dummies(seed):
    generator = np.random.default_rng(seed)
    codes = [pd.factorize(generator.integers(size, size=40))[0] for size in (30, 3 + 4 * seed)]
    dummies = np.hstack([np.eye(own.max() + 1)[own] for own in codes])
    present = np.ones(40, bool)
    found = Factors.of(codes, 40).levels_across(present, [np.arange(40)])
    assert found + 1 == np.linalg.matrix_rank(dummies)


@pytest.mark.parametrize("clusters", ["row", "unit"])
@pytest.mark.parametrize(
    ("plain", "redundant"),
    [
        ("unit + year", "pair + unit + year"),
        ("unit + year", "unit + year + region + union"),
        ("unit + region^year", "unit + year + region^year"),
    ],
)
def test_a_redundant_factor_changes_no_error(plain, redundant, clusters):
    fits = [
        jd.fit(jd.Linear(), f"y ~ x + c | {factors}", DATA, clusters=clusters)
        for factors in (plain, redundant)
    ]
    assert_allclose(fits[1].table, fits[0].table, rtol=1e-6)


def test_with_rows_as_clusters_the_errors_are_those_of_the_dummies_in_a_fit_and_a_batch():
    right = smf.ols("y ~ x + c + C(unit) + C(year)", DATA).fit(cov_type="HC1").bse[["x", "c"]]
    fit = jd.fit(jd.Linear(), "y ~ x + c | pair + unit + year", DATA, clusters="row")
    assert_allclose(fit.table.std_error, right, rtol=0.01)
    y, x, absorb, rows = (
        DATA[names].to_numpy()[None] for names in ("y", ["x", "c"], ["pair", "unit", "year"], "row")
    )
    batch = jd.spec_test_batch(jd.Linear(), y, x, absorb=absorb, clusters=rows, n_boot=19)
    assert_allclose(batch.std_errors[0], fit.table.std_error, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "formula", "lost"),
    [
        (jd.Linear(), "y ~ x + x:C(union) | unit + year", "union[T.1]"),
        (jd.Linear(), "y ~ x + x:union | unit + year", "union"),
        (jd.Linear(), "y ~ x + I(age**2) | unit + year", "age"),
        (jd.Poisson(), "count ~ x + x:union | unit + year", "union"),
    ],
)
def test_an_absorbed_variable_has_no_marginal_effect(model, formula, lost):
    fit = jd.fit(model, formula, DATA.assign(age=20 + DATA.unit % 7 + DATA.year))
    with pytest.warns(jd.JaxdproWarning, match="absorb the variable itself"):
        table = fit.marginal_effects()
    assert table.loc[lost].isna().all()
    assert table.loc["x"].notna().all()


@pytest.mark.parametrize("formula", ["count ~ x * C(high) | unit + year", "count ~ x + c | unit"])
@pytest.mark.usefixtures("usual_errors")
def test_with_rows_as_clusters_a_poisson_effects_error_is_that_of_the_dummies(formula):
    data = DATA.assign(high=DATA.c > 0, count=DATA["count"] + 1)
    absorbed = jd.fit(jd.Poisson(), formula, data, clusters="row").marginal_effects()
    main, factors = formula.split(" | ")
    dummies = " + ".join(f"C({name})" for name in factors.split(" + "))
    written = jd.fit(jd.Poisson(), f"{main} + {dummies}", data).marginal_effects()
    levels = 59 + 3 * ("year" in factors)
    expected = written.loc[absorbed.index].std_error * (240 / 239 * 240 / (240 - levels)) ** 0.5
    assert_allclose(absorbed.std_error, expected, rtol=1e-5)


@pytest.mark.parametrize("periods", [4, 2])
def test_a_poisson_effects_error_has_the_noise_of_effects_within_clusters(periods):
    """With the regressors and effects held fixed, the error is the estimate's own spread."""
    data = panel(units=240 // periods, periods=periods)
    generator = np.random.default_rng(0)
    data["x"] = generator.uniform(-1, 1, 240)
    means = np.exp(3 + 2.5 * data.x + 0.2 * np.sin(data.unit))
    fits = (
        jd.fit(jd.Poisson(), "y ~ x + c | unit + year", data.assign(y=generator.poisson(means)))
        for _ in range(100)
    )
    found = pd.DataFrame([fit.marginal_effects().loc["x"] for fit in fits])
    assert found.std_error.mean() == pytest.approx(found.estimate.std(), rel=0.2)


@pytest.mark.parametrize("factor", ["unit", "year"])
@pytest.mark.parametrize(("model", "outcome"), [(jd.Linear(), "y"), (jd.Poisson(), "count")])
def test_large_levels_of_a_regressor_change_nothing(model, outcome, factor):
    formula = f"{outcome} ~ x + c | unit + year"
    data = DATA.drop(index=range(0, 240, 7))
    moved = data.assign(x=data.x + 1e8 * np.cos(data[factor]))
    assert_allclose(*(jd.fit(model, formula, d).table.iloc[:, :2] for d in (moved, data)), 1e-5)


def test_large_levels_of_the_outcome_or_of_whole_numbers_change_nothing():
    data = DATA.assign(x=(5 * DATA.x).round())
    moved = data.assign(
        x=data.x + 1_700_000_000 + 3_000_000 * data.unit, y=data.y + 1e7 * data.pair
    )
    fits = [jd.fit(jd.Linear(), "y ~ x + c | unit + year", d) for d in (moved, data)]
    assert_allclose(*(fit.table.iloc[:, :2] for fit in fits), rtol=1e-6)


@pytest.mark.parametrize("stored", ["float64", "float32", "float32 as text"])
def test_a_column_that_is_absorbed_but_for_its_rounding_is_absorbed(stored):
    age = 40 + 15 * np.sin(DATA.unit) + 1.1 * DATA.year
    age = age.astype(stored[:7])
    data = DATA.assign(age=age.astype(str).astype(float) if "text" in stored else age)
    fit = jd.fit(jd.Linear(), "y ~ x + age | unit + year", data.drop(index=range(0, 240, 7)))
    assert fit.table.estimate["age"] == 0
    assert any("fixed effects absorb" in note for note in fit.notes)


def test_effects_alone_are_fitted_and_can_be_tested_against_other_columns():
    fit = jd.fit(jd.Linear(), "y ~ 1 | unit + year", DATA)
    assert fit.table.empty
    assert_allclose(fit.predict(DATA), smf.ols("y ~ C(unit) + C(year)", DATA).fit().fittedvalues)
    with pytest.raises(jd.InputError, match="condition_on"):
        jd.spec_test(fit)
    assert jd.spec_test(fit, condition_on="x").pvalue < 0.01
    assert "Fit" in str(fit)
    assert fit.marginal_effects().empty
    rates = jd.fit(jd.Poisson(), "count ~ offset(log(w)) | unit", DATA)
    totals = DATA.groupby("unit")[["count", "w"]].transform("sum")
    assert_allclose(rates.predict(DATA), DATA.w * totals["count"] / totals.w, rtol=1e-6)
    logit = jd.fit(jd.Logit(), "event ~ 1 | unit", DATA)
    shares = DATA.groupby("unit").event.transform("mean")
    assert_allclose(logit.fitted, shares[(shares > 0) & (shares < 1)], rtol=1e-6)


@pytest.mark.parametrize("scale", [1, 1000])
def test_a_weighted_mean_has_the_log_likelihood_of_weighted_least_squares(scale):
    fit = jd.fit(jd.Linear(), "y ~ x + c", DATA, weights=scale * DATA.w)
    assert fit.loglik == pytest.approx(smf.wls("y ~ x + c", DATA, weights=DATA.w).fit().llf)
