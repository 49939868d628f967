"""`serial` with a `time`: rows in any order, with gaps, or several to a period."""

import json
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from scipy.stats import binom
from typer.testing import CliRunner

import jaxdpro as jd
from benchmarks import dependence
from jaxdpro.cli.main import app
from jaxdpro.core.serial import Serial
from tests.helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
FORMULA = "y ~ a + b + c"
SERIES = frame().assign(year=1700 + np.arange(250))
WITH_GAPS = SERIES.assign(year=1600 + np.random.default_rng(0).permutation(400)[:250])
PANEL = SERIES.assign(unit=np.arange(250) // 50, year=1950 + np.arange(250) % 50)
PANEL["y"] += np.sin(PANEL.year)


def fitted(data, **options):
    return jd.fit(jd.Linear(), FORMULA, data, **{"serial": 2, **options})


@pytest.mark.usefixtures("usual_errors")
@pytest.mark.parametrize("data", [WITH_GAPS, PANEL, PANEL[PANEL.year % 7 > 1]])
def test_the_covariance_pairs_the_rows_within_the_lag(data):
    fit = fitted(data, time="year")
    x = np.c_[np.ones(len(data)), data[["a", "b", "c"]]]
    influence = fit.residuals * x @ np.linalg.inv(x.T @ x)
    are_related = np.abs(np.subtract.outer(*[data.year.to_numpy()] * 2)) <= 2
    assert_allclose(fit.covariance, influence.T @ are_related @ influence, rtol=1e-6)


@pytest.mark.parametrize("data", [SERIES, PANEL])
def test_the_order_of_the_rows_changes_nothing(data):
    ordered, shuffled = (
        fitted(d, time="year") for d in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose(shuffled.table, ordered.table, rtol=1e-6)
    assert_allclose(jd.spec_test(shuffled).draws, jd.spec_test(ordered).draws, rtol=1e-6)


def test_a_series_in_order_needs_no_time():
    told, untold = fitted(SERIES, time="year"), fitted(SERIES)
    assert_allclose(told.table, untold.table)
    assert jd.spec_test(told).pvalue == jd.spec_test(untold).pvalue


STEPS = WITH_GAPS.year.to_numpy() - 1600
MONTHS = pd.period_range("1980-01", periods=400, freq="M")[STEPS]


@pytest.mark.parametrize(
    "time",
    [
        5 * STEPS,
        1.0 * STEPS - 200,
        MONTHS,
        pd.to_timedelta(7 * STEPS, "D"),
        MONTHS.to_timestamp(how="end"),
        MONTHS.to_timestamp().tz_localize("Europe/Paris"),
        MONTHS.to_timestamp().date,
        MONTHS.strftime("%Y-%m"),
        pd.date_range("2000", periods=400, freq="W", tz="Europe/Paris")[STEPS],
        pd.Categorical(STEPS, range(400), ordered=True),
    ],
)
def test_any_way_to_write_the_periods_keeps_their_gaps(time):
    expected = fitted(WITH_GAPS, time="year").table
    assert_allclose(fitted(WITH_GAPS.assign(when=time), time="when").table, expected)


@pytest.mark.parametrize(
    "time",
    [
        pd.bdate_range("2020", periods=250),
        pd.period_range("2000-01", periods=250, freq="M").strftime("%Y%m").astype(int),
        1950 + np.arange(250) // 4 + (1 + np.arange(250) % 4) / 10,
    ],
)
def test_a_weekend_or_a_codes_new_year_is_no_gap(time):
    assert_allclose(fitted(SERIES.assign(when=time), time="when").table, fitted(SERIES).table)


def test_dates_in_the_index_are_the_time():
    assert_allclose(fitted(WITH_GAPS.set_axis(MONTHS)).table, fitted(WITH_GAPS, time="year").table)
    dated = PANEL.set_index(["unit", pd.to_datetime(PANEL.year, format="%Y")])
    assert_allclose(fitted(dated).table, fitted(PANEL, time="year").table)
    assert fitted(dated).to_dict()["periods"] == 50


def test_no_lag_makes_the_periods_clusters():
    ours, theirs = fitted(PANEL, serial=0, time="year"), fitted(PANEL, serial=None, clusters="year")
    assert_allclose(ours.table, theirs.table)


def test_rows_that_are_dropped_leave_their_gap():
    lacking = SERIES.assign(z=SERIES.a.where(SERIES.year % 5 > 0))
    later = jd.spec_test(fitted(lacking, time="year"), condition_on=["z", "b"])
    at_once = fitted(SERIES.assign(year=SERIES.year.where(SERIES.year % 5 > 0)), time="year")
    assert at_once.n_dropped == 50
    assert later.pvalue == jd.spec_test(at_once, condition_on=["a", "b"]).pvalue
    assert_allclose(pickle.loads(pickle.dumps(at_once)).table, at_once.table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"serial": None}, "`time` needs `serial`"),
        ({"time": "g"}, "numbers, or dates.*'(north|south)'"),
        ({"serial": 20}, "80 periods at the very least, and this has 50"),
        ({"clusters": "unit", "time": None}, "`serial` cannot go with `clusters`"),
    ],
)
def test_what_cannot_be_used_is_named(options, message):
    with pytest.raises(jd.InputError, match=message):
        fitted(PANEL, **{"time": "year", **options})


def test_a_conditional_logit_takes_no_time():
    with pytest.raises(jd.InputError, match="`time` or `location` differ within a level"):
        jd.fit(jd.Logit(), "t ~ a | unit", PANEL, serial=2, time="year")


def test_a_lag_does_not_run_across_a_panels_units():
    with pytest.raises(jd.InputError, match="next unit's first"):
        jd.fit(jd.Linear(), "y ~ lag(a)", PANEL, serial=2, time="year")


@pytest.mark.usefixtures("usual_errors")
def test_statsmodels_lag_and_time_carry_over_and_give_its_uniform_kernel():
    for kind, data, more in (
        ("HAC", SERIES, {}),
        ("hac-groupsum", PANEL, {"time": PANEL.year.to_numpy() - 1950}),
    ):
        flat = {"maxlags": 2, "use_correction": False, "weights_func": lambda h: np.ones(h + 1)}
        source = smf.ols(FORMULA, data).fit(cov_type=kind, cov_kwds=flat | more)
        assert_allclose(jd.from_statsmodels(source).covariance, source.cov_params(), rtol=1e-6)


def test_the_panel_libraries_lag_and_time_carry_over():
    expected = jd.fit(jd.Linear(), f"{FORMULA} | unit", PANEL, serial=2, time="year")
    assert expected.to_dict()["clusters"] is None
    model = PanelOLS.from_formula(f"{FORMULA} + EntityEffects", PANEL.set_index(["unit", "year"]))
    ours = jd.from_linearmodels(model.fit(cov_type="kernel", bandwidth=2))
    assert_allclose(ours.table, expected.table, rtol=1e-6)
    chosen = jd.from_linearmodels(model.fit(cov_type="kernel")).to_dict()["serial"]
    assert_allclose(
        model.fit(cov_type="kernel", bandwidth=chosen).cov, model.fit(cov_type="kernel").cov
    )
    assert jd.from_linearmodels(model.fit(cov_type="autocorrelated")).to_dict()["clusters"] == 5

    feols = pytest.importorskip("pyfixest").feols
    settings = {"time_id": "year", "panel_id": "unit", "lag": 2}
    across, within = (
        jd.from_pyfixest(feols(f"{FORMULA} | unit", PANEL, vcov=kind, vcov_kwargs=settings))
        for kind in ("DK", "NW")
    )
    assert_allclose(across.table, expected.table, rtol=1e-6)
    assert within.to_dict()["clusters"] == 5


def test_the_command_line_reads_dates(tmp_path):
    WITH_GAPS.assign(month=MONTHS.to_timestamp()).to_csv(tmp_path / "series.csv", index=False)
    flags = "--model linear --serial 2 --time month --json"
    ran = CliRunner().invoke(app, ["test", str(tmp_path / "series.csv"), FORMULA, *flags.split()])
    expected = jd.spec_test(fitted(WITH_GAPS, time="year")).pvalue
    assert json.loads(ran.stdout)["results"][0]["pvalue"] == expected


@pytest.mark.slow
@pytest.mark.parametrize("absorbs", [False, True])
def test_every_path_gives_one_test(absorbs, x64):
    data = PANEL.assign(w=PANEL.w * (PANEL.year % 9 > 0)).sample(frac=1, random_state=0)
    y, x, time, weights = (data[name].to_numpy() for name in ("y", ["a", "b", "c"], "year", "w"))
    formula = f"{FORMULA} | unit" if absorbs else FORMULA
    fit = jd.fit(jd.Linear(), formula, data, serial=2, time="year", weights="w")
    exact = jd.spec_test(fit, n_boot=199)
    rough = jd.spec_test(fit, n_boot=199, method="approximate")
    assert np.corrcoef(exact.draws, rough.draws)[0, 1] > 0.98
    stacked = {"time": [time], "weights": [weights], "absorb": [data.unit] if absorbs else None}
    batch = jd.spec_test_batch(jd.Linear(), [y], [x], serial=2, n_boot=199, **stacked)
    assert_allclose(batch.pvalues, exact.pvalue)
    assert_allclose(batch.std_errors[0], fit.table.std_error, rtol=1e-6)
    if absorbs:
        return

    def pvalue(time, count=None):
        options = {"weights": weights, "serial": 2, "time": time, "n_periods": count}
        estimate = jd.core.fit(jd.Linear(), y, x, **options)
        return jd.core.spec_test(jax.random.key(0), estimate, n_boot=199).pvalue

    assert jax.jit(pvalue, static_argnums=1)(time, fit.to_dict()["periods"]) == exact.pvalue
    with pytest.raises(jd.InputError, match="n_periods"):
        jax.jit(pvalue)(time)


@pytest.mark.parametrize("name", ["a series with gaps", "10 units in 40 periods"])
def test_a_true_model_is_rejected_at_the_level(name, reps):
    low, high = binom.interval(0.994, reps, 0.05)
    assert low <= np.sum(dependence.study(name, reps).pvalues <= 0.05 + 1e-12) <= high


@pytest.mark.parametrize("lag", [1, 7, 240])
def test_the_totals_are_moving_sums_under_a_sines_arch(lag):
    values = np.random.default_rng(lag).normal([0, 50], size=(1000, 2))
    serial = Serial.of(np.arange(1000), lag)
    arch = np.sin(np.pi * np.arange(1, serial.window + 1) / (serial.window + 1))
    expected = [np.convolve(column, arch / np.linalg.norm(arch)) for column in values.T]
    assert_allclose(serial.totals(values).T, expected, atol=1e-9)
