"""`counts` and `trials` give the results of the rows written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import ks_2samp

import jaxdpro as jd
from jaxdpro.fitting.fit import inside
from tests.helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
TABLE = frame(n=60).assign(n=np.arange(60) % 9, site=np.arange(60) // 2, stratum=np.arange(60) % 3)
ROWS = TABLE.loc[TABLE.index.repeat(TABLE.n)].reset_index(drop=True)
# Bliss (1935): beetles that died of carbon disulphide, at eight log doses.
BEETLES = pd.DataFrame(
    {
        "dose": [1.6907, 1.7242, 1.7552, 1.7842, 1.8113, 1.8369, 1.8610, 1.8839],
        "dead": [6, 13, 18, 28, 52, 53, 61, 60],
        "exposed": [59, 60, 62, 56, 63, 59, 62, 60],
    }
).eval("alive = exposed - dead")
SINGLE = pd.DataFrame(
    {
        "dose": np.repeat(np.tile(BEETLES.dose, 2), [*BEETLES.dead, *BEETLES.alive]),
        "dead": np.repeat([1, 0], [BEETLES.dead.sum(), BEETLES.alive.sum()]),
    }
)


def assert_same(counted, written, test=jd.spec_test, **options):
    pd.testing.assert_frame_equal(counted.table, written.table, rtol=1e-5)
    assert (counted.n, counted.loglik) == pytest.approx((written.n, written.loglik))
    ours, theirs = (test(fit, n_boot=3999, **options) for fit in (counted, written))
    assert (ours.statistic, ours.oblique) == pytest.approx((theirs.statistic, theirs.oblique), 1e-5)
    assert ks_2samp(ours.draws, theirs.draws).pvalue > 0.001


@pytest.mark.parametrize(
    ("model", "formula", "options"),
    [
        (jd.Logit(), "t ~ a + b", {}),
        (jd.Linear(), "y ~ a + b", {"weights": "w", "penalty": "ridge"}),
        (jd.Linear(), "y ~ a + b", {"clusters": "site"}),
        pytest.param(jd.Poisson(), "level ~ a + b | site", {}, marks=pytest.mark.slow),
        pytest.param(jd.Linear(), "y ~ a | t ~ b + c", {}, marks=pytest.mark.slow),
        pytest.param(jd.Normal(), "y ~ a + b", {}, marks=pytest.mark.slow),
    ],
)
def test_a_fit_and_its_test_hold_the_counts(model, formula, options):
    counted = jd.fit(model, formula, TABLE, counts="n", **options)
    written = jd.fit(model, formula, ROWS, **options)
    assert inside(counted).design.n < 60
    assert_same(counted, written)
    for fact in ("first_stage_f", "effective_f", "hansen_j"):
        assert counted.to_dict().get(fact) == pytest.approx(written.to_dict().get(fact))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ scale(a) + bs(b, df=4)", {}),
        ("y ~ a + b", {"strata": "stratum"}),
        ("y ~ a + b", {"serial": 2}),
    ],
)
def test_rows_whose_copies_each_have_a_place_are_written_out(formula, options):
    counted = jd.fit(jd.Linear(), formula, TABLE, counts="n", **options)
    assert_same(counted, jd.fit(jd.Linear(), formula, ROWS, **options))
    assert len(counted.fitted) == (TABLE.n > 0).sum()


def test_what_resamples_or_searches_the_rows_gives_their_very_results():
    counted = jd.fit(jd.Logit(), "t ~ a + b", TABLE, counts="n")
    written = jd.fit(jd.Logit(), "t ~ a + b", ROWS)
    for ask in (
        lambda fit: jd.diagnose(fit, n_boot=99).table,
        lambda fit: jd.misfit(fit).table,
        lambda fit: jd.treatment_effects(fit, "y", n_boot=32).table,
        lambda fit: fit.marginal_effects(),
    ):
        pd.testing.assert_frame_equal(ask(counted), ask(written), rtol=1e-5)


def test_the_approximation_takes_counts():
    counted = jd.fit(jd.Linear(), "y ~ a + b", TABLE, counts="n")
    written = jd.fit(jd.Linear(), "y ~ a + b", ROWS)
    theirs = jd.spec_test(written, method="approximate")
    assert jd.spec_test(counted, method="approximate").statistic == pytest.approx(
        theirs.statistic, rel=0.02
    )
    exact, approximate = (
        jd.spec_test(counted, method=m, kernel="gaussian") for m in ("exact", "approximate")
    )
    assert_allclose(approximate.draws, exact.draws, rtol=0.01)


def test_a_trillion_observations_need_only_their_table():
    table = BEETLES.assign(exposed=10**11, dead=(10**11 / (1 + np.exp(60 - 34 * BEETLES.dose))))
    fit = jd.fit(jd.Logit(), "dead ~ dose", table.round({"dead": 0}), trials="exposed")
    assert_allclose(fit.theta, [-60, 34], rtol=1e-8)
    assert (fit.n, jd.spec_test(fit).pvalue) == (8 * 10**11, 1)
    with pytest.raises(jd.InputError, match="Writing out all 800,000,000,000 observations"):
        jd.diagnose(fit)


def test_successes_of_trials_are_the_single_beetles():
    grouped = jd.fit(jd.Logit(), "dead ~ dose", BEETLES, trials="exposed")
    single = jd.fit(jd.Logit(), "dead ~ dose", SINGLE)
    assert_allclose(grouped.theta, [-60.717, 34.270], atol=1e-3)
    assert_same(grouped, single)
    assert_same(grouped, single, jd.link_test)
    assert_allclose(grouped.residuals[:, 0], BEETLES.dead / BEETLES.exposed - grouped.fitted)
    squared = BEETLES.dose.to_numpy() ** 2
    assert jd.spec_test(grouped, condition_on=squared).statistic == pytest.approx(
        jd.spec_test(grouped).statistic
    )


def test_statsmodels_groups_and_frequencies_carry_over():
    source = smf.glm("dead + alive ~ dose", BEETLES, family=sm.families.Binomial()).fit()
    assert_same(jd.from_statsmodels(source), jd.fit(jd.Logit(), "dead ~ dose", SINGLE))
    source = smf.glm("t ~ a + b", TABLE, family=sm.families.Binomial(), freq_weights=TABLE.n).fit()
    assert_same(jd.from_statsmodels(source), jd.fit(jd.Logit(), "t ~ a + b", ROWS))


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("dead ~ dose", {"counts": "dose"}, "whole numbers of 0 or more.*`weights`"),
        ("dead ~ dose", {"trials": -BEETLES.exposed}, "whole numbers of 0 or more"),
        ("dead ~ dose", {"trials": "alive"}, "has 52 of 11"),
        ("I(dead / exposed) ~ dose", {"trials": "exposed"}, "Multiply a share by its trials"),
        ("dead ~ dose", {"counts": np.zeros(8)}, "count of zero"),
    ],
)
def test_mistakes_are_named(formula, options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.fit(jd.Logit(), formula, BEETLES, **options)


def test_a_missing_count_drops_its_row_aloud():
    with pytest.warns(jd.JaxdproWarning, match="Dropped 1 of 60 rows with missing values"):
        fit = jd.fit(
            jd.Logit(), "t ~ a + b", TABLE.assign(n=TABLE.n.mask(TABLE.index == 1)), counts="n"
        )
    assert fit.n == len(ROWS) - 1
