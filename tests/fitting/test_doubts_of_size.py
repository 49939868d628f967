"""Warnings of rows that repeat as a panel's."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxdpro as jd
from tests.helpers import COVARIATES, frame, logit_data

PANEL = "repeat as a panel's do"


def notes_of(*arguments, **options):
    with warnings.catch_warnings(action="ignore", category=jd.JaxdproWarning):
        return " ".join(jd.fit(*arguments, **options).notes)


def long(data, periods):
    rows = data.loc[data.index.repeat(periods)].reset_index(names="unit")
    return rows.assign(now=np.random.default_rng(0).normal(size=len(rows))).sample(
        frac=1, random_state=0
    )


@pytest.mark.parametrize("periods", [2, 5, np.arange(250) % 4 + 1], ids=["2", "5", "unbalanced"])
@pytest.mark.parametrize(
    ("model", "formula"),
    [(jd.Logit(), "t ~ a + b"), (jd.Logit(), "t ~ a + now"), (jd.Linear(), "y ~ a + g")],
)
def test_a_long_panel_is_warned_of_unless_it_has_clusters(model, formula, periods):
    data = long(frame(), periods)
    with pytest.warns(jd.JaxdproWarning, match=PANEL):
        jd.fit(model, formula, data)
    assert not notes_of(model, formula, data, clusters="unit")


def test_a_panel_of_discrete_rows_is_known_by_its_counts(births):
    assert PANEL in notes_of(jd.Logit(), "smoker ~ mage + fbaby", long(births.head(500), 3))


@pytest.mark.parametrize("right", [COVARIATES, "mage + medu", "mage", "fbaby + alcohol"])
@pytest.mark.parametrize(
    ("model", "outcome"),
    [(jd.Logit(), "smoker"), (jd.Logit(), "lbweight"), (jd.Linear(), "bweight")],
)
def test_discrete_data_are_not_warned_of_in_any_order(births, model, outcome, right):
    assert PANEL not in notes_of(model, f"{outcome} ~ {right}", births.sort_values(outcome))


def test_replicates_of_a_badly_fitted_experiment_are_no_panel():
    doses = np.repeat(np.linspace(-2, 2, 50), 5)
    y = doses**2 + 0.01 * np.random.default_rng(0).normal(size=250)
    assert PANEL not in notes_of(jd.Linear(), y=y, x=doses)


@pytest.mark.slow
def test_a_large_panel_is_seen_in_a_sample_of_its_units():
    t, x = logit_data(n=60_000)
    assert not notes_of(jd.Logit(), y=t, x=x.round(1))
    rows = np.random.default_rng(0).permutation(np.arange(120_000) // 2)
    assert PANEL in notes_of(jd.Logit(), y=t[rows], x=pd.DataFrame(x[rows]))


@pytest.mark.slow
def test_a_batch_has_the_same_doubt():
    y, x = logit_data()
    twice = np.arange(250) // 2
    y, x = np.stack([y, y[twice]]), np.stack([x, x[twice]])
    single = [PANEL in notes_of(jd.Logit(), y=one, x=rows) for one, rows in zip(y, x, strict=True)]
    with pytest.warns(jd.JaxdproWarning, match=f"1 of 2 .*{PANEL}"):
        jd.spec_test_batch(jd.Logit(), y, x, n_boot=19, kernel="arcsine")
    assert single == [False, True]
