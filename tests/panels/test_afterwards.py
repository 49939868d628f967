"""Everything after the verdict, on fits with absorbed effects or instruments."""

import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from typer.testing import CliRunner

import jaxdpro as jd
from jaxdpro.cli.main import app
from tests.panels.helpers import KINDS, fit_of, panel, quietly

A_CURVE_IN_X = r"I\(x \*\* 2\)|cr\(x,"


def bent(units=120):
    """The square of x is left out of each model."""
    data = panel(units=units)
    generator = np.random.default_rng(1)
    square = data.x**2 - 1
    return data.assign(
        y=data.y + 0.5 * square,
        s=data.s + 0.6 * square,
        count=generator.binomial(data["count"], np.exp(-0.3 * data.x**2)),
        event=1 * (generator.random(len(data)) < expit(1.5 * data.x - 1.5 * square)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_omitted_square_is_named_measured_and_added(kind):
    fit = fit_of(kind, bent())
    diagnosis = quietly(jd.diagnose, fit, n_boot=199)
    assert diagnosis.pvalue <= 0.05
    assert "x" in diagnosis.advice.replace(",", " ").replace(".", " ").split()
    refined = quietly(jd.refine, fit, n_boot=199)
    assert re.search(A_CURVE_IN_X, refined.formula)
    assert refined.formula.count("|") == 1 + (kind == "instruments")
    assert quietly(jd.misfit, fit).table["lower"].iloc[0] > 0


@pytest.mark.slow
def test_refine_instruments_the_square_of_an_endogenous_regressor():
    data = panel(units=120).eval("s = s + 0.5 * d**2")
    fit = fit_of("instruments", data)
    assert "effect of d is not one constant slope" in jd.diagnose(fit, n_boot=199).advice
    refined = jd.refine(fit, n_boot=199, holdout=0.3)
    assert refined.formula.endswith("| unit + year | d + I(d ** 2) ~ z + I(z ** 2)")
    assert refined.fit.table.estimate["I(d ** 2)"] == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_predictions_for_the_fits_rows_are_its_fitted_values_even_after_pickling(kind):
    data = panel()
    fit = fit_of(kind, data)
    loaded = pickle.loads(pickle.dumps(fit))
    predicted = quietly(loaded.predict, data)
    assert_allclose(predicted[~np.isnan(predicted)], fit.fitted, rtol=1e-6)
    assert quietly(jd.spec_test, loaded).pvalue == quietly(jd.spec_test, fit).pvalue
    assert json.loads(json.dumps(fit.to_dict()))["n"] == fit.n


@pytest.mark.parametrize(("model", "outcome"), [(jd.Linear, "y"), (jd.Poisson, "count")])
def test_new_rows_and_marginal_effects_are_those_of_dummies(model, outcome):
    data = panel(units=12, periods=12)
    seen = data.sample(120, random_state=0)
    absorbed = quietly(jd.fit, model(), f"{outcome} ~ x + c | unit + year", seen)
    dummies = quietly(jd.fit, model(), f"{outcome} ~ x + c + C(unit) + C(year)", seen)
    new = data.drop(seen.index)
    assert_allclose(absorbed.predict(new), dummies.predict(new), rtol=1e-6)
    effects = dummies.marginal_effects().estimate[["x", "c"]]
    assert_allclose(absorbed.marginal_effects().estimate, effects, rtol=1e-6)


def test_a_new_level_or_an_unconnected_pair_has_no_prediction():
    data = panel()
    data["year"] += 10 * (data.unit >= 30)
    new = pd.DataFrame({"unit": [0, 0, 99], "year": [1, 11, 1], "x": 0.0, "c": 0.0})
    with pytest.warns(jd.JaxdproWarning, match="no effect for 2 row"):
        predicted = fit_of("linear", data).predict(new)
    assert np.isnan(predicted).tolist() == [False, True, True]


@pytest.mark.parametrize("kind", ["linear", "count", "logit"])
def test_a_lead_is_tested_on_the_rows_that_have_one(kind):
    data = panel()
    data["lead"] = data.groupby("unit").x.shift(-1)
    found = quietly(jd.spec_test, fit_of(kind, data), condition_on="lead")
    expected = quietly(jd.spec_test, fit_of(kind, data.dropna()), condition_on="lead")
    assert (found.to_dict()["n"], found.pvalue) == (expected.to_dict()["n"], expected.pvalue)


def test_a_lead_finds_feedback_from_the_error():
    data = panel(units=120)
    data["x"] += (data.y - 0.5 * data.x).groupby(data.unit).shift(1).fillna(0)
    data["lead"] = data.groupby("unit").x.shift(-1)
    assert quietly(jd.spec_test, fit_of("linear", data), condition_on="lead").pvalue < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "count", "logit"])
def test_the_link_test_finds_a_bend_in_the_index(kind):
    assert quietly(jd.link_test, fit_of(kind, bent(240)), n_boot=199).pvalue <= 0.05


def in_a_batch(kind, sets, **options):
    def stacked(names):
        return np.stack([data[names].to_numpy() for data in sets])

    model, formula = KINDS[kind]
    if "unit" in formula:
        options["absorb"] = stacked(["unit", "year"] if "year" in formula else "unit")
    if "~ z" in formula:
        options |= {"endogenous": stacked("d"), "instruments": stacked("z")}
    y = stacked(formula.split()[0])
    return quietly(jd.spec_test_batch, model(), y, stacked(["x", "c"]), **options)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["spec_test", "diagnose"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_is_a_loop_of_single_tests(kind, test):
    sets = [panel(seed) for seed in range(2)]
    sets[1].loc[0, "unit"] = 99
    batch = in_a_batch(kind, sets, test=test, n_boot=199)
    fits = [fit_of(kind, data) for data in sets]
    singles = [quietly(getattr(jd, test), fit, n_boot=199).pvalue for fit in fits]
    assert_allclose(batch.pvalues, singles)
    assert_allclose(batch.statistics, [quietly(jd.spec_test, fit).statistic for fit in fits], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_approximation_follows_the_exact_test(kind):
    fit = fit_of(kind, panel())
    exact, close = (quietly(jd.spec_test, fit, method=way) for way in ("exact", "approximate"))
    assert close.statistic == pytest.approx(exact.statistic, rel=0.15)
    assert np.corrcoef(close.draws, exact.draws)[0, 1] > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("clusters", [None, "row"])
def test_draws_that_are_written_out_are_those_of_low_rank(clusters, monkeypatch):
    fit = fit_of("count", panel().assign(row=range(240)), clusters=clusters)
    of_low_rank = quietly(jd.spec_test, fit, method="approximate")
    monkeypatch.setattr("jaxdpro.core.absorption._MOST_DIRECTIONS", 0)
    written = quietly(jd.spec_test, fit, method="approximate")
    assert written.statistic == pytest.approx(of_low_rank.statistic, rel=1e-3)
    assert_allclose(written.draws, of_low_rank.draws, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_command_line_writes_a_whole_report(kind, tmp_path):
    model, formula = KINDS[kind]
    bent().to_csv(tmp_path / "panel.csv", index=False)
    command = ["test", str(tmp_path / "panel.csv"), formula, "--model", model.__name__.lower()]
    command += ["--n-boot", "199", "--refine", "--report", str(tmp_path / "report.html")]
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 0, result.output
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.search(A_CURVE_IN_X, page)
    assert ("first absorbed factor" in page) == ("unit" in formula)
    assert ("first-stage F" in page) == ("~ z" in formula)
