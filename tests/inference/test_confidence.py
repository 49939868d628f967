"""Confidence sets: against the test of each value, Anderson and Rubin's set, and known shapes."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.confidence import CARD, DESIGNS, anderson_rubin, card_data, length
from jaxdpro.execution.exact import ExactBootstrap
from jaxdpro.fitting.profile import profiled
from jaxdpro.inference.confidence.inversion import Trial
from jaxdpro.inference.confidence.search import intervals_of
from tests.helpers import assert_coverage, frame
from tests.panels.helpers import fit_of, panel

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
BIRTHS = jd.datasets.birthweight().head(250)


def instrumented(strength=1.0, curve=0.0, direct=0.0, seed=0, n=250):
    """The shape of the docstrings' example, whose programs it shares. The truth is 1."""
    w, z, u, v = np.random.default_rng(seed).normal(size=(4, n))
    d = strength * z + curve * z**2 + 0.3 * w + 0.8 * u + 0.6 * v
    data = pd.DataFrame({"w": w, "z": z, "d": d, "y": d + w + direct * z**2 + u})
    return jd.fit(jd.Linear(), "y ~ w | d ~ z", data), data


def covers(found, value):
    return any(lower <= value <= upper for lower, upper in found.intervals)


@pytest.mark.parametrize("method", ["exact", pytest.param("approximate", marks=pytest.mark.slow)])
def test_each_value_has_the_test_of_the_regression_that_is_left(method):
    fit, data = instrumented()
    grid = np.linspace(0.7, 1.3, 25)
    table = jd.confidence_set(fit, "d", grid=grid, seed=2, method=method).table
    assert_allclose(table.value, grid)
    for value, statistic, pvalue in table[["value", "statistic", "pvalue"]].to_numpy()[::3]:
        left = jd.fit(jd.Linear(), "y ~ w", data.assign(y=data.y - value * data.d))
        expected = jd.spec_test(left, condition_on="z", seed=2, method=method)
        assert (statistic, pvalue) == pytest.approx((expected.statistic, expected.pvalue))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "count", "logit", "instruments"])
def test_under_effects_a_value_has_the_test_with_that_offset(kind):
    data = panel()
    fit = fit_of(kind, data)
    name = "d" if kind == "instruments" else "x"
    grid = fit.table.estimate[name] + fit.table.std_error[name] * np.linspace(-3, 3, 21)
    # An IV's scores go through its influence function, so its draws have no floor for leverage.
    options = {"condition_on": ["x", "c", "z"], "n_boot": 199, "calibrate": kind != "instruments"}
    table = jd.confidence_set(fit, name, grid=grid, **options).table
    model, formula = {
        "linear": (jd.Linear, "y ~ c + offset(held) | unit + year"),
        "count": (jd.Poisson, "count ~ c + offset(held) | unit + year"),
        "logit": (jd.Logit, "event ~ c + offset(held) | unit"),
        "instruments": (jd.Linear, "s ~ x + c + offset(held) | unit + year"),
    }[kind]
    for value, statistic, pvalue in table[["value", "statistic", "pvalue"]].to_numpy()[3::7]:
        held = jd.fit(model(), formula, data.assign(held=value * data[name]))
        expected = jd.spec_test(held, **options)
        assert (statistic, pvalue) == pytest.approx((expected.statistic, expected.pvalue), 1e-5)


@pytest.mark.slow
def test_a_nonlinear_models_values_are_its_tests_with_the_parameter_fixed():
    design = DESIGNS["exponential, F = 100"]()
    data = design.data(0).assign(village=np.arange(400) // 4, s=1 + np.arange(400) % 3)
    sampling = {"clusters": "village", "weights": "s"}
    fit = jd.fit(design.model, design.formula, data, **sampling)
    options = {"condition_on": list("uvwz"), "n_boot": 199}
    table = jd.confidence_set(fit, "slope", grid=np.linspace(0, 0.6, 61), **options).table
    for value, statistic, pvalue in table[["value", "statistic", "pvalue"]].to_numpy()[3::9]:
        init = {"a": 0.0, "slope": value, "b": np.zeros(3)}
        model = jd.Moments(design.model.residuals, init, instruments="linear")
        held = jd.fit(model, design.formula, data, fixed="slope", **sampling)
        expected = jd.spec_test(held, **options)
        assert (statistic, pvalue) == pytest.approx((expected.statistic, expected.pvalue), 1e-5)


@pytest.mark.usefixtures("rescaling_alone")
def test_a_hundred_values_of_a_linear_model_need_few_bootstraps(monkeypatch):
    runs = []
    run = ExactBootstrap.__call__
    monkeypatch.setattr(ExactBootstrap, "__call__", lambda *a: runs.append(a[0]) or run(*a))
    jd.confidence_set(instrumented()[0], "d", grid=np.linspace(0, 2, 100))
    assert (len(runs) <= 5, len(set(map(id, runs)))) == (True, 1)


@pytest.mark.slow
def test_a_rare_or_collinear_control_stays_out_of_the_kernel():
    data = instrumented(n=1000)[1].assign(rare=lambda f: 1 * f.index.isin([1, 2, 4]))
    fit = jd.fit(jd.Linear(), "y ~ w + I(2 * w) + rare | d ~ z", data)
    found = jd.confidence_set(fit, "d", grid=[1], n_boot=199)
    assert found.to_dict()["details"]["kernel on"] == ["z"]


def test_the_search_finds_the_ends_that_a_fine_grid_has():
    fit, data = instrumented()
    found = jd.confidence_set(fit, "d")
    on_grid = jd.confidence_set(fit, "d", grid=np.linspace(0.7, 1.3, 301))
    assert_allclose(found.intervals, on_grid.intervals, atol=1e-3)
    assert length(found.intervals) < 1.2 * length(anderson_rubin(data, "y", "d", ["z"], ["w"]))
    assert [covers(found, v) for v in found.table.value] == list(~found.table.rejected)
    narrower = jd.confidence_set(fit, "d", alpha=0.3)
    assert length(narrower.intervals) < 0.7 * length(found.intervals)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_set_follows_the_outcomes_units(unit):
    fit, data = instrumented()
    scaled = jd.fit(jd.Linear(), "y ~ w | d ~ z", data.assign(y=unit * data.y))
    expected = unit * np.array(jd.confidence_set(fit, "d").intervals)
    assert_allclose(jd.confidence_set(scaled, "d").intervals, expected, rtol=1e-3)


def test_an_unbounded_set_is_told_from_one_that_runs_off_the_grid():
    with pytest.warns(jd.JaxdproWarning, match="`confidence_set` gives an interval"):
        fit, _ = instrumented(strength=0)
    found = jd.confidence_set(fit, "d")
    assert (found.intervals[0][0], found.intervals[-1][1]) == (-np.inf, np.inf)
    assert "It is unbounded" in found.to_dict()["verdict"]
    with pytest.warns(jd.JaxdproWarning, match="runs off the grid"):
        cut = jd.confidence_set(instrumented()[0], "d", grid=np.linspace(1, 2, 11))
    assert cut.intervals[0][0] == 1
    assert (cut.to_dict()["unbounded"], cut.to_dict()["runs_off_the_grid"]) == (False, True)


@pytest.mark.parametrize("seed", range(3))
def test_a_u_shaped_first_stage_gives_a_short_set_wherever_the_estimate_is(seed):
    found = jd.confidence_set(instrumented(strength=0, curve=1, seed=seed)[0], "d")
    assert 0 < length(found.intervals) < 1
    assert abs(np.mean(found.intervals) - 1) < 0.4


def test_an_empty_set_rejects_the_model_unless_a_grid_may_have_missed_it():
    found = jd.confidence_set(instrumented(direct=1)[0], "d")
    assert found.intervals == []
    assert "so the model is rejected" in found.to_dict()["verdict"]
    missed = jd.confidence_set(instrumented()[0], "d", grid=[-5, 5])
    assert "lies off the grid" in missed.to_dict()["verdict"]
    assert found.plot().axes[0].get_ylabel() == "p-value"


@pytest.mark.slow
def test_a_value_that_cannot_be_fitted_is_shown_and_not_rejected():
    def mean(theta, x):
        return theta["a"] + jnp.sqrt(theta["b"]) * x[0] + x[1:] @ theta["c"]

    model = jd.Regression(mean, {"a": 0.0, "b": 1.0, "c": np.zeros(2)})
    fit = jd.fit(model, "y ~ a + b + c", frame())
    with pytest.warns(jd.JaxdproWarning, match="2 value.s., from -2 to -1, could not be tested"):
        found = jd.confidence_set(fit, "b", grid=[-2, -1, 0.01, 1.2, 9])
    assert list(found.table.pvalue.isna()) == list(found.table.reason.notna()) == [1, 1, 0, 0, 0]
    assert [covers(found, v) for v in found.table.value] == [True, True, False, True, False]
    assert "Could not be tested" in [text.get_text() for text in found.plot().legends[0].texts]
    searched = jd.confidence_set(fit, "b")
    assert 0.3 < length(searched.intervals) < 1.5
    with pytest.raises(jd.FitError, match="No value could be tested"):
        jd.confidence_set(fit, "b", grid=[-1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "outcome"),
    [(jd.Logit(), "smoker"), (jd.Poisson(), "nprenatal"), (jd.Quantile(0.5), "bweight")],
    ids=repr,
)
def test_a_well_identified_parameter_has_one_interval_near_the_usual_one(model, outcome):
    fit = jd.fit(model, f"{outcome} ~ mage + medu + fbaby", jd.datasets.birthweight().head(600))
    estimate, error = fit.table.loc["medu"].iloc[:2]
    found = jd.confidence_set(fit, "medu")
    ends = np.ravel(found.intervals)[[0, -1]]
    assert_allclose((ends - estimate) / error, [-2, 2], atol=2.2)


@pytest.mark.slow
def test_a_model_with_one_parameter_needs_no_other():
    _, data = instrumented()
    model = jd.Moments(lambda theta, y, x: y[0] - theta["b"] * y[1] - x[0], {"b": 0.0})
    found = jd.confidence_set(jd.fit(model, "y + d ~ w + z", data), "b")
    ((lower, upper),) = found.intervals
    for end in (lower, upper):
        left = (data.y - end * data.d - data.w).to_numpy()
        given = jd.from_moments(left, data[["z"]])
        assert jd.spec_test(given).pvalue == pytest.approx(0.05, abs=0.003)


@pytest.mark.slow
def test_a_threshold_is_tested_on_the_column_that_it_cuts():
    data = frame()
    data["y"] = 3 * (data.a > 0.4) + data.c
    model = jd.Regression(
        lambda theta, x: theta["a"] + theta["b"] * (x[0] > theta["cut"]),
        {"a": 0.0, "b": 1.0, "cut": 0.0},
    )
    found = jd.confidence_set(jd.fit(model, "y ~ a + b", data), "cut", n_boot=199)
    assert "kernel on" not in found.to_dict()["details"]
    assert_allclose(np.ravel(found.intervals)[[0, -1]], 0.4, atol=0.4)


@pytest.mark.slow
def test_one_equations_control_is_an_instrument_of_another():
    def rho(theta, y, x):
        first = y[1] - theta[0] - theta[1] * x[0] - theta[2] * x[1]
        return {"first": first, "second": y[0] - theta[3] - theta[4] * x[0] - theta[5] * y[1]}

    model = jd.Moments(rho, np.zeros(6), given=lambda x: {"first": x, "second": x[::-1]})
    _, data = instrumented()
    found = jd.confidence_set(jd.fit(model, "y + d ~ w + z", data), "theta[5]", n_boot=199)
    assert found.to_dict()["details"]["kernel on"] == ["w", "z"]  # the first has both, the second z
    assert_allclose(found.intervals, anderson_rubin(data, "y", "d", ["z"], ["w"]), atol=0.1)


@pytest.mark.slow
def test_another_weakly_identified_parameter_is_warned_of():
    with pytest.warns(jd.JaxdproWarning, match="identify the others only weakly"):
        jd.confidence_set(instrumented(strength=0.05)[0], "Intercept", grid=[-1, 0, 1])


@pytest.mark.slow
def test_cards_return_to_schooling_is_near_the_set_of_ivmodels():
    of_ivmodels = [(0.0249, 0.2847)]  # `inverse_anderson_rubin_test` in its release 0.10
    men = card_data()
    assert_allclose(anderson_rubin(men, "lwage", "educ", ["nearc4"], CARD), of_ivmodels, atol=2e-4)
    fit = jd.fit(jd.Linear(), f"lwage ~ {' + '.join(CARD)} | educ ~ nearc4", men)
    assert_allclose(jd.confidence_set(fit, "educ").intervals, of_ivmodels, atol=0.01)


def test_intervals_end_where_the_statistic_crosses_its_critical_value():
    excesses = {0: -0.5, 1: 1.5, 2: 1, 3: -1, 4: 0.25}
    trials = [Trial(v, excess=e, rejected=e > 0) for v, e in excesses.items()]
    assert_allclose(intervals_of(trials, (-np.inf, np.inf)), [(-np.inf, 0.25), (2.5, 3.8)], 1e-12)


def test_a_set_prints_pickles_and_keeps_a_users_text():
    _, data = instrumented()
    fit = jd.fit(jd.Linear(), "y ~ w | `<b>$d` ~ z", data.rename(columns={"d": "<b>$d"}))
    found = jd.confidence_set(fit, fit.table.index[-1])
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()
    assert "<b>" not in found._repr_html_()
    assert found.to_dict()["details"]["kernel on"] == ["z"]
    assert "usual interval" in found.to_latex()
    assert found.plot()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameter": "D"}, "Did you mean 'd'"),
        ({"grid": [0, np.nan]}, "finite values"),
        ({"grid": 100}, "finite values"),
        ({"n_boot": 9}, "Raise n_boot"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"kernel": "propensity"}, "no meaning"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(jd.InputError, match=message):
        jd.confidence_set(instrumented()[0], **{"parameter": "d", **arguments})


def test_given_predictions_have_no_parameter():
    fit = jd.from_predictions(BIRTHS.bweight, 3000 + 10 * BIRTHS.mage, BIRTHS[["mage"]])
    with pytest.raises(jd.InputError, match="no parameters"):
        jd.confidence_set(fit, "mage")


@pytest.mark.parametrize("name", ["linear, F = 1", "exponential, F = 1", "euler, F = 1"])
def test_a_set_covers_under_weak_instruments(name, reps):
    design = DESIGNS[name]()
    options = {"grid": [design.truth], "n_boot": 199}
    fits = (design.fit(design.data(r)) for r in range(reps))
    found = [jd.confidence_set(f, design.parameter, seed=r, **options) for r, f in enumerate(fits)]
    assert_coverage([bool(one.intervals) for one in found])


def test_a_linear_models_values_need_three_fits_and_have_their_own_tests(monkeypatch):
    fit, data = instrumented(n=1500)
    asked = []

    def counting(fitted, place, values):
        asked.extend(values)
        return profiled(fitted, place, values)

    monkeypatch.setattr("jaxdpro.inference.confidence.inversion.profiled", counting)
    table = jd.confidence_set(fit, "d", grid=np.linspace(0.9, 1.1, 12), n_boot=199).table
    assert len(asked) == 3
    for value, statistic, pvalue in table[["value", "statistic", "pvalue"]].to_numpy()[1::4]:
        left = jd.fit(jd.Linear(), "y ~ w", data.assign(y=data.y - value * data.d))
        expected = jd.spec_test(left, condition_on="z", n_boot=199)
        assert (statistic, pvalue) == pytest.approx((expected.statistic, expected.pvalue))
    asked.clear()
    curved = jd.fit(jd.Logit(), "I(y > 0) ~ w + z", data)
    jd.confidence_set(curved, "z", grid=np.linspace(0.5, 1.5, 6), n_boot=19)
    assert len(asked) == 6


@pytest.mark.slow
def test_on_many_rows_the_set_is_approximate_and_as_the_exact_one():
    fit, _ = instrumented(n=25_000)
    auto, exact = (jd.confidence_set(fit, "d", method=method) for method in ("auto", "exact"))
    assert auto.to_dict()["method"] == "approximate"
    assert_allclose(auto.intervals, exact.intervals, atol=0.1 * np.ptp(exact.intervals))
