"""A row's prediction depends neither on the other new rows, nor on dtypes, nor on a name."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA = frame().assign(
    income=lambda d: np.exp(d.a),
    gappy=lambda d: d.b.mask(d.index % 9 == 4),
    answer=lambda d: d.g.mask(d.index % 7 == 3),
    flag=lambda d: d.c > 0,
    dose=lambda d: d.c.round(1),
    when=lambda d: pd.Timestamp("2022-05-02", tz="Asia/Tokyo") + pd.to_timedelta(d.index * 7, "h"),
    shift=lambda d: pd.Timestamp("2022-05-02") + pd.to_timedelta(d.index % 3 * 12, "h"),
    years=lambda d: 1 + d.index % 5,
)
TERMS = [
    *("a", "g", "flag", "C(w)", "g:b", "bs(b, df=4)", "cr(c, df=3, constraints='center')"),
    *("poly(a, 2)", "scale(np.log(income))", "I(c - c.mean())", "I(b / b.std())", "C(shift)"),
    *("np.minimum(income, income.quantile(0.95))", "I(a > np.median(a))", "I(dose > 0.2)"),
    *("gappy.fillna(gappy.mean())", "gappy.isna()", "answer.fillna('none')", "I(w**-1)"),
    *("pd.cut(b, b.quantile([0, 0.3, 1]) + [-1, 0, 1])", "I(when.dt.hour >= 12)", "C(years // 2)"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_rows_predicted_one_at_a_time_equal_rows_predicted_together(seed):
    generator = np.random.default_rng(seed)
    terms = generator.permutation(TERMS[seed::8] + TERMS[(seed + 3) % 8 :: 8])
    fit = jd.fit(jd.Linear(), "y ~ " + " + ".join(terms), DATA)
    rows = np.array([3, 4, DATA.income.argmax(), *generator.choice(250, 4)])
    assert_allclose(fit.predict(DATA.iloc[rows]), fit.fitted[rows])
    new = DATA.iloc[rows].assign(a=generator.normal(size=7), income=generator.lognormal(1, 2, 7))
    new.iloc[-1] = new.iloc[-1].mask(new.columns == "a")
    alone = [fit.predict(new.iloc[[row]])[0] for row in range(7)]
    assert_allclose(alone, fit.predict(new))


def test_a_summary_keeps_its_value_in_the_fit():
    fit, cap = jd.fit(jd.Linear(), "y ~ np.minimum(a, a.quantile(0.9))", DATA), DATA.a.quantile(0.9)
    line = np.polyfit(DATA.a.clip(upper=cap), DATA.y, 1)
    assert_allclose(fit.predict({"a": [0, 5, 6]}), np.polyval(line, [0, cap, cap]))


def capped(values):
    return values.clip(upper=values.quantile(0.95))


def unless_far(values):
    return values * (values.max() < 50)


@pytest.mark.parametrize(
    "term", ["capped(a)", "unless_far(a)", "a.rank()", "I(a.groupby(g).transform('mean'))"]
)
def test_what_depends_on_other_rows_is_refused(term):
    fits = [jd.fit(jd.Linear(), f"y ~ {term}", DATA)]
    fits.append(jd.from_statsmodels(smf.ols(f"y ~ {term}", DATA).fit()))
    for fit in fits:
        with pytest.raises(jd.InputError, match="depend on all rows together"):
            fit.predict(DATA.head(2).assign(a=[1.0, 99.0]))


@pytest.mark.parametrize(
    "retyped",
    [
        lambda d: d.astype({"dose": "float32", "w": "int8", "g": "category", "flag": int}),
        lambda d: d.astype({"w": float, "g": object, "flag": object}),
        lambda d: d.assign(when=d.when.dt.tz_convert("UTC")),
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        pl.from_pandas,
    ],
    ids=["narrow", "wide", "another zone", "nullable", "arrow", "polars"],
)
def test_the_new_rows_dtypes_do_not_matter(retyped):
    fit = jd.fit(jd.Linear(), "y ~ I(dose > 0.2) + C(w) + g + flag + I(when.dt.hour >= 12)", DATA)
    assert_allclose(fit.predict(retyped(DATA)), fit.fitted)


def test_a_sources_narrow_types_neither_wrap_nor_round_across_a_threshold():
    narrow = DATA.astype({"w": "int8", "dose": "float32"})
    source = smf.ols("y ~ w + I(dose > 0.2) + a", narrow).fit()
    fit, new = jd.from_statsmodels(source), DATA.assign(w=DATA.w + 300)
    assert_allclose(fit.predict(new), source.predict(new))
    assert_allclose(fit.predict(narrow), source.fittedvalues)


def test_a_column_that_is_named_like_a_word_of_the_formula_is_not_needed():
    data = DATA.assign(df=np.nan, south=np.nan)
    source = smf.ols("y ~ cr(a, df=3) + np.square(b) + C(g, Treatment('south')) - 1", data).fit()
    assert_allclose(jd.from_statsmodels(source).predict(data), source.fittedvalues)


def test_an_offset_is_found_whatever_the_columns_are_called():
    data = DATA.assign(offset=DATA.c / 3)
    source = smf.poisson("w ~ a + b", data, offset=data.offset, exposure=data.years).fit(disp=0)
    assert_allclose(jd.from_statsmodels(source).predict(data), source.predict())
    source = smf.poisson("w ~ a + offset", data, exposure=data.years + 1).fit(disp=0)
    fit = jd.from_statsmodels(source)
    with pytest.raises(jd.InputError, match="Give the new rows a column 'total offset'"):
        fit.predict(data)
    assert_allclose(fit.predict({**data, "total offset": np.log(data.years + 1)}), source.predict())
    source = smf.poisson("w ~ a + b", DATA, exposure=DATA.years).fit(disp=0)
    fit = jd.from_statsmodels(source)
    assert_allclose(fit.predict(DATA.assign(offset=0.0)), source.predict() / DATA.years)
    assert_allclose(fit.predict(DATA), source.predict())


def test_a_constant_is_never_taken_for_a_covariate():
    x = np.column_stack([DATA.flag, DATA.a, np.ones(250)])
    source, row = sm.OLS(DATA.y.to_numpy(), x).fit(), x[DATA.flag][:1]
    assert_allclose(jd.from_statsmodels(source).predict(row), source.predict(row))
    with pytest.raises(jd.InputError, match="several are all 1"):
        jd.fit(jd.Linear(), y=DATA.y, x=x[:, :2]).predict(row)
    source = sm.Poisson(DATA.w.to_numpy(), x, exposure=DATA.years.to_numpy()).fit(disp=0)
    fit = jd.from_statsmodels(source)
    with pytest.raises(jd.InputError, match="lack the offset"):
        fit.predict(x)
    assert_allclose(fit.predict(np.column_stack([x, np.log(DATA.years)])), source.predict())
    with pytest.raises(jd.InputError, match="must have the 1 column"):
        jd.from_statsmodels(smf.ols("y ~ np.log(income)", DATA).fit()).predict(x[:, :0:-1])


def test_names_that_we_made_up_do_not_reorder_a_frame():
    table = DATA[["a", "b"]].set_axis(["x2", "x1"], axis=1)
    with pytest.raises(jd.InputError, match="those names in another order"):
        jd.fit(jd.Linear(), y=DATA.y, x=table.to_numpy()).predict(table)
