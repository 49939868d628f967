"""Lags and shifts in a formula, what may be an instrument, and a refusal's advice."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.panels.helpers import panel

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA = panel().sort_values("year", kind="stable")
DATA.loc[[5, 17], "y"] = np.nan
DATA.loc[30, "x"] = np.nan
BY_UNIT = DATA.groupby("unit").x


@pytest.mark.parametrize(
    ("code", "values"),
    [
        ("lag(x)", DATA.x.shift()),
        ("lag(x, 2)", DATA.x.shift(2)),
        ("x.diff()", DATA.x.diff()),
        ("x.rolling(3).mean()", DATA.x.rolling(3).mean()),
        ("I(x - x.shift(-1))", DATA.x - DATA.x.shift(-1)),
        ("center(lag(x))", DATA.x.shift()),
        ("x.shift().fillna(0)", DATA.x.shift().fillna(0)),
        ("x.groupby(unit).shift()", BY_UNIT.shift()),
        ("x.groupby(unit).transform(lambda v: v.shift())", BY_UNIT.shift()),
    ],
)
def test_a_shift_is_made_before_any_row_is_dropped(code, values):
    fit = jd.fit(jd.Linear(), f"y ~ c + {code}", DATA)
    right = jd.fit(jd.Linear(), "y ~ c + made", DATA.assign(made=values))
    assert fit.n == right.n
    assert_allclose(fit.table.iloc[1:], right.table.iloc[1:], rtol=1e-6)
    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.predict(DATA), right.predict(DATA.assign(made=values)), rtol=1e-6)


def test_a_shift_within_units_goes_with_their_effects_and_through_a_refinement():
    data = DATA.assign(y=DATA.y + BY_UNIT.shift() ** 2)
    fit = jd.fit(jd.Linear(), "y ~ x + c + x.groupby(unit).shift() | unit", data)
    right = jd.fit(jd.Linear(), "y ~ x + c + made | unit", data.assign(made=BY_UNIT.shift()))
    assert_allclose(fit.marginal_effects(), right.marginal_effects(), rtol=1e-6)
    refined, expected = (jd.refine(one, n_boot=199, max_terms=1) for one in (fit, right))
    assert len(refined.steps) == 1
    assert "`" not in refined.formula
    assert_allclose(refined.fit.fitted, expected.fit.fitted, rtol=1e-6)


def test_a_lagged_factor_and_a_differenced_outcome():
    fit = jd.fit(jd.Linear(), "s.diff() ~ C(lag(region))", DATA)
    made = DATA.assign(change=DATA.s.diff(), last=DATA.region.shift())
    assert_allclose(fit.table, jd.fit(jd.Linear(), "change ~ C(last)", made).table)


@pytest.mark.parametrize(("rest", "options"), [(" | unit", {}), ("", {"clusters": "unit"})])
def test_a_lag_that_would_cross_units_is_refused(rest, options):
    with pytest.raises(jd.InputError, match=r"groupby\(firm\).shift"):
        jd.fit(jd.Linear(), f"y ~ lag(x){rest}", DATA, **options)


@pytest.mark.parametrize("formula", ["s ~ 0 + c + [d ~ 1 + z]", "s ~ c - 1 | d ~ z + 1"])
def test_a_one_among_the_instruments_is_an_instrument(formula):
    data = DATA.assign(d=DATA.d + 1)
    z = np.column_stack([np.ones(240), data.c, data.z])
    first = z @ np.linalg.lstsq(z, data[["c", "d"]])[0]
    fit = jd.fit(jd.Linear(), formula, data)
    assert_allclose(fit.table.estimate, np.linalg.lstsq(first, data.s)[0], rtol=1e-7)
    assert_allclose(fit.predict(data[["c", "d"]]), fit.fitted)
    assert jd.spec_test(fit).to_dict()["details"]["conditioned on"] == ["c", "z"]


@pytest.mark.parametrize("rest", ["", " | unit"])
def test_beside_an_intercept_or_effects_it_adds_nothing(rest):
    fits = [jd.fit(jd.Linear(), f"s ~ c{rest} | d ~ {side}", DATA) for side in ("z", "1 + z")]
    assert_allclose(*(fit.table for fit in fits))
    assert fits[0].notes == fits[1].notes
    assert_allclose(fits[0].predict(DATA.assign(z=np.nan)), fits[0].fitted)


@pytest.mark.parametrize("instrument", ["s", "z + s", "I(s**2)", "s:z", "copy"])
def test_the_outcome_is_not_its_own_instrument(instrument):
    with pytest.raises(jd.InputError, match="is the outcome"):
        jd.fit(jd.Linear(), f"s ~ c | d ~ {instrument}", DATA.assign(copy=2 * DATA.s))


def test_its_lag_may_be_one():
    fit = jd.fit(jd.Linear(), "s ~ c | d ~ z + s.groupby(unit).shift()", DATA)
    assert fit.n == 180


@pytest.mark.parametrize("rest", ["", " | unit"])
@pytest.mark.parametrize(
    ("outcome", "advice"),
    [
        (DATA.year / 4, "FractionalLogit"),
        ((DATA.w - 0.5) / 1.5, "FractionalLogit"),
        (DATA.year, "MultinomialLogit"),
        (DATA.unit, "Poisson"),
        (DATA.s.round(1).clip(-2, 2), "Linear or MeanVariance"),
    ],
)
def test_a_logit_of_another_outcome_names_the_family_for_it(outcome, advice, rest):
    with pytest.raises(jd.InputError, match=advice) as caught:
        jd.fit(jd.Logit(), f"v ~ c{rest}", DATA.assign(v=outcome))
    assert ("Multinomial" in str(caught.value)) == ("Multinomial" in advice)
