"""An effect is the one that was asked for."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.data.outcomes import encode_levels
from tests.helpers import frame

DATA, FORMULA = frame(), "t ~ a + b + c"


def att(data, outcome="y", formula=FORMULA, reference=None, **options):
    fit = jd.fit(jd.Logit(), formula, data, **options)
    return jd.treatment_effects(fit, outcome, estimand="att", n_boot=19, reference=reference)


@pytest.mark.parametrize(
    ("untreated", "treated"),
    [
        ("untreated", "treated"),
        ("No", "yes"),
        ("placebo", "drug"),
        ("Usual care", "Intervention"),
        ("non-smoker", "heavy smoker"),
        ("unvaccinated", "Vaccinated"),
        ("uninsured", "insured"),
        ("a", "b"),
    ],
)
def test_a_guess_from_text_is_sensible_and_doubted(untreated, treated):
    for values in (labels := pd.Series([treated, untreated]), labels.astype("category")):
        control = encode_levels(values, "t").control
        assert control.level == untreated
        assert f"{untreated!r} was taken as the untreated" in control.doubt


def test_an_order_that_was_given_is_kept():
    coded = pd.Series(pd.Categorical(["Yes", "No"], ["Yes", "No"], ordered=True))
    level, doubt = encode_levels(coded, "t").control
    assert (level, "'No' may be meant" in doubt) == ("Yes", True)
    assert encode_levels(coded, "t", ["Yes", "No"]).control == ("Yes", None)


def test_the_effect_for_the_treated_and_its_words():
    data = DATA.assign(t=DATA.t.map({0: "untreated", 1: "treated"}))
    with pytest.warns(jd.JaxdproWarning, match="'untreated' was taken"):
        guessed = att(data)
    told = (att(data, reference="untreated"), att(data, order=["untreated", "treated"]))
    for effects in (guessed, *told):
        assert_allclose(effects.table, att(DATA).table, rtol=1e-4)
    assert [effects.to_dict()["notes"] for effects in told] == [[], []]
    fit = jd.fit(jd.Logit(), FORMULA, data)
    for result in (guessed, fit, jd.spec_test(fit)):
        assert "t = 'treated', against 'untreated'" in str(result)
        assert "the probability that t = 'untreated'" in str(result)
    assert "t = 0, against 1" in str(att(DATA, reference=1))


@pytest.mark.parametrize("outcome", ["c", "C", DATA.c, np.exp(-DATA.c.to_numpy())])
def test_a_covariate_is_no_outcome(outcome):
    with pytest.raises(jd.InputError, match="'c' is also a covariate"):
        att(DATA[["t", "a", "b", "c"]], outcome, "t ~ .")
    with pytest.raises(jd.InputError, match="'c' is also a covariate"):
        att(DATA, outcome, "t ~ a + b + I(c > 0)")


def test_an_outcome_of_two_labels():
    died = 1 * (DATA.y > 1)
    expected = att(DATA, died).table
    ordered = pd.Categorical.from_codes(died, ["well", "dead"], ordered=True)
    for labels, one in ((died.map({0: "no", 1: "Yes"}), "Yes"), (ordered, "dead")):
        with pytest.warns(jd.JaxdproWarning, match=f"is 1 for '{one}'"):
            assert_allclose(att(DATA.assign(died=labels), "died").table, expected)
