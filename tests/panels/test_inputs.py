"""What a panel's fit says of its rows and columns, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.panels.helpers import fit_of, panel, quietly


def test_singletons_are_dropped_until_none_is_left_and_are_counted():
    chain = pd.DataFrame({"unit": [100, 101, 101], "year": [0, 1, 9], "x": 1.0, "c": 0.0, "y": 5.0})
    with pytest.warns(jd.JaxdproWarning, match="Dropped 3 of 243 rows .*singletons"):
        fit = jd.fit(jd.Linear(), "y ~ x + c | unit + year", pd.concat([panel(), chain]))
    assert (fit.n, fit.n_dropped) == (240, 3)
    assert_allclose(fit.table, fit_of("linear", panel()).table)


def test_a_counts_groups_of_zeros_are_dropped_and_counted():
    data = panel()
    data.loc[data.unit < 2, "count"] = 0
    with pytest.warns(jd.JaxdproWarning, match="Dropped 8 of 240 rows .*'count' is always 0"):
        assert jd.fit(jd.Poisson(), "count ~ x + c | unit + year", data).n == 232


def test_a_missing_level_drops_its_row_with_a_warning():
    data = panel().astype({"year": float})
    data.loc[0, "year"] = np.nan
    with pytest.warns(jd.JaxdproWarning, match="Dropped 1 of 240.*year"):
        assert jd.fit(jd.Linear(), "y ~ x + c | unit + year", data).n == 239


@pytest.mark.parametrize(("model", "outcome"), [(jd.Linear, "y"), (jd.Poisson, "count")])
@pytest.mark.parametrize("absorbed", ["region", "age"])
def test_a_regressor_that_the_effects_absorb_is_named(model, outcome, absorbed):
    data = panel().eval("age = 0.1 * unit + year")
    with pytest.warns(jd.JaxdproWarning, match=f"fixed effects absorb.*'{absorbed}'"):
        fit = jd.fit(model(), f"{outcome} ~ x + {absorbed} | unit + year", data)
    assert np.isnan(fit.table.std_error[absorbed])
    without = jd.fit(model(), f"{outcome} ~ x | unit + year", data)
    assert_allclose(fit.table.loc[["x"]], without.table, rtol=1e-6)


def test_every_result_says_where_the_clusters_came_from():
    fit = fit_of("linear", panel())
    for result in (fit, jd.spec_test(fit, n_boot=99)):
        assert "unit, the first absorbed factor" in str(result)
    own = fit_of("linear", panel().eval("pair = unit // 2"), clusters="pair")
    assert own.to_dict()["clusters"] == 30
    assert "first absorbed factor" not in str(own)


def test_a_first_factor_with_few_levels_is_warned_of_with_the_remedy():
    with pytest.warns(jd.JaxdproWarning, match="4 clusters.*'year'.*put their factor first"):
        jd.fit(jd.Linear(), "y ~ x + c | year + unit", panel())


def test_text_with_hundreds_of_levels_gets_advice_to_absorb_it():
    data = panel(units=600, periods=2)
    data["firm"] = "firm " + data.unit.astype(str)
    with pytest.raises(jd.InputError, match=r"600.*\| firm"):
        jd.fit(jd.Linear(), "y ~ x + firm", data)
    with pytest.warns(jd.JaxdproWarning, match="'firm' has 100 levels.*Absorb it"):
        jd.fit(jd.Linear(), "y ~ x + firm", data[data.unit < 100])


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        (jd.Probit(), "event ~ x | unit", {}, "incidental parameters"),
        (jd.Poisson(distribution=True), "count ~ x | unit", {}, "cannot absorb"),
        (jd.Logit(), "event ~ x | unit + year", {}, "one factor"),
        (jd.Logit(), "region ~ x | unit", {}, "two levels"),
        (jd.Logit(), "event ~ x | unit", {"weights": "w"}, "`weights` differ within"),
        (jd.Poisson(), "count ~ x | d ~ z", {}, "for Linear"),
        (jd.Linear(), "y ~ x | unit[year]", {}, "Varying slopes"),
        (jd.Linear(), "y ~ x | firm", {}, "firm"),
        (jd.Linear(), "y ~ x | unit | year", {}, "must have one of the forms"),
        (jd.Linear(), "y ~ region | unit", {}, "no regressor varies"),
        (jd.Linear(), "y ~ x | w", {}, "leave no row"),
        (jd.Linear(), "s ~ x | d + c ~ z", {}, "one instrument for each"),
        (jd.Linear(), "s ~ x | unit | d ~ region", {}, "one instrument for each.*'region'"),
        (jd.Linear(), "s ~ x + d | d ~ z", {}, "both endogenous and exogenous"),
        (jd.Linear(), "y ~ x | unit", {"serial": 2}, "`serial` cannot go"),
        (jd.Linear(), "y ~ x | unit", {"strata": "year"}, "several `strata`"),
    ],
)
def test_what_cannot_be_honoured_is_refused_with_the_reason(model, formula, options, message):
    with pytest.raises(jd.InputError, match=message):
        quietly(jd.fit, model, formula, panel(), **options)


def test_a_factor_in_the_frames_index_is_said_to_be_there():
    with pytest.raises(jd.InputError, match=r"'unit' is in the frame's index.*reset_index"):
        jd.fit(jd.Linear(), "y ~ x | unit", panel().set_index(["unit", "year"]))


def test_a_control_that_is_made_from_an_endogenous_variable_is_warned_of():
    with pytest.warns(jd.JaxdproWarning, match="made from an endogenous variable"):
        jd.fit(jd.Linear(), "s ~ x + d:x | d ~ z", panel())


def test_a_bar_inside_brackets_is_still_an_or():
    fit = jd.fit(jd.Linear(), "y ~ x + I((c > 0) | (z > 0))", panel())
    assert len(fit.table) == 3
    assert fit.to_dict()["clusters"] is None
