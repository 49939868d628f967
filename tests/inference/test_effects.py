import jax
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import t as student
from statsmodels.treatment.treatment_effects import TreatmentEffect

import jaxdpro as jd
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.effects.study import make_task
from tests.helpers import assert_coverage, frame

DATA = frame()
FORMULA = "t ~ a + b + c"


def weighted_difference(data, weights):
    x = sm.add_constant(data[["a", "b", "c"]])
    q = sm.GLM(data.t, x, sm.families.Binomial(), var_weights=weights).fit().predict()
    return np.average(data.y, weights=weights * data.t / q) - np.average(
        data.y, weights=weights * (1 - data.t) / (1 - q)
    )


@pytest.mark.parametrize(("estimand", "group"), [("ate", "all"), ("att", 1)])
def test_matches_statsmodels(estimand, group):
    x = sm.add_constant(DATA[["a", "b", "c"]].to_numpy())
    theirs = TreatmentEffect(
        sm.OLS(DATA.y.to_numpy(), x),
        DATA.t.to_numpy(),
        results_select=sm.Logit(DATA.t.to_numpy(), x).fit(disp=0),
    )
    ours = jd.treatment_effects(
        jd.fit(jd.Logit(), FORMULA, DATA), "y", estimand=estimand, n_boot=19
    )
    assert ours.table.estimate.item() == pytest.approx(
        theirs.ipw(return_results=False, effect_group=group)[0]
    )


def test_each_draw_refits_on_whole_clusters_with_their_weights(x64):
    clusters = np.arange(250) // 5
    fit = jd.fit(jd.Logit(), FORMULA, DATA, weights="w", clusters=clusters)
    result = jd.treatment_effects(fit, "y", n_boot=3, seed=4)
    assert result.table.estimate.item() == pytest.approx(weighted_difference(DATA, DATA.w))
    task = make_task(inside(fit), DATA.y.to_numpy(), 0, np.array([0.5]))[0]
    for b, draw in enumerate(result.draws[:, 0]):
        times = task.dependence.resample(jax.random.fold_in(jax.random.key(4), b))
        weights = np.asarray(times * task.weights)[DATA.y.rank().astype(int) - 1]
        times = (weights / DATA.w * DATA.w.mean()).round(9).groupby(clusters)
        assert (times.nunique().max(), times.first().sum()) == (1, 50)
        assert draw == pytest.approx(weighted_difference(DATA, weights), abs=1e-3)


@pytest.mark.slow
def test_quantiles_references_and_balance():
    fit = jd.fit(jd.MultinomialLogit(), "level ~ a + b + c", DATA)
    result = jd.treatment_effects(
        fit, DATA.y, estimand="qte", tau=[0.25, 0.5], reference=2, n_boot=19
    )
    weights = np.eye(3)[DATA.level] / fit.fitted
    quantiles = np.array(
        [np.quantile(DATA.y, [0.25, 0.5], weights=w, method="inverted_cdf") for w in weights.T]
    )
    assert_allclose(result.table.estimate, (quantiles[:2] - quantiles[2]).ravel())
    assert result.table.index[0] == "0 vs 2 at tau=0.25"
    assert_allclose(result.overlap.effective_rows, weights.sum(0) ** 2 / (weights**2).sum(0))
    low, high = (DATA.a[DATA.level == level] for level in (0, 2))
    spread = np.sqrt((low.var(ddof=0) + high.var(ddof=0)) / 2)
    after = np.average(DATA.a, weights=weights[:, 0]) - np.average(DATA.a, weights=weights[:, 2])
    assert_allclose(
        result.balance.loc[0, ["before", "after"]].tolist(),
        [(low.mean() - high.mean()) / spread, after / spread],
    )


def test_intervals_cover(reps):
    tables = (
        jd.treatment_effects(jd.fit(jd.Logit(), FORMULA, frame(2 * s)), "y", n_boot=99).table
        for s in range(reps)
    )
    assert_coverage([table.lower.item() <= 1 <= table.upper.item() for table in tables])


def test_failures_extreme_weights_and_missing_outcomes_are_reported():
    with pytest.warns(jd.JaxdproWarning) as caught:
        rare = jd.fit(jd.Logit(), FORMULA, DATA.assign(t=DATA.index < 3))
        result = jd.treatment_effects(rare, "y", n_boot=199)
        steep = DATA.assign(t=(DATA.a > 0) ^ DATA.a.rank().isin([10, 240]))
        jd.treatment_effects(jd.fit(jd.Logit(), FORMULA, steep), "y", n_boot=19)
        holed = jd.treatment_effects(
            jd.fit(jd.Logit(), FORMULA, DATA), DATA.y.mask(DATA.index < 5), n_boot=19
        )
    said = " ".join(str(warning.message) for warning in caught)
    assert all(words in said for words in ("draws failed", "Extreme weights", "Dropped 5"))
    assert 0 < result.n_failed == 199 - len(result.draws)
    assert holed.table.estimate.item() == pytest.approx(weighted_difference(DATA[5:], np.ones(245)))


def test_refusals():
    with pytest.raises(jd.InputError, match="treatment's levels"):
        jd.treatment_effects(jd.fit(jd.Linear(), FORMULA, DATA), "y")
    with pytest.raises(jd.InputError, match="must be numeric"):
        jd.treatment_effects(jd.fit(jd.Logit(), FORMULA, DATA), "g")


def _trial(treated=4):
    data = frame().assign(village=np.arange(250) // 25)
    data = data.assign(t=1 * (data.village < treated), y=np.exp(data.y / 3))
    with pytest.warns(jd.JaxdproWarning, match="clusters"):
        return jd.fit(jd.Propensity(lambda theta, x: 0.5, {}), "t ~ a", data, clusters="village")


@pytest.mark.filterwarnings("ignore:.*bootstrap draws failed")
@pytest.mark.parametrize(("scale", "onto"), [("difference", np.positive), ("ratio", np.log)])
def test_few_clusters_stretch_an_interval_by_students_quantile(scale, onto):
    found = jd.treatment_effects(_trial(), "y", scale=scale, n_boot=199)
    freedom = (1 / 4 + 1 / 6) ** 2 / (1 / 4**2 / 3 + 1 / 6**2 / 5)  # Welch's, for 4 against 6
    stretch = (1 + 1 / freedom) ** 0.5 * student.ppf(0.975, freedom) / student.ppf(0.975, np.inf)
    estimate, _, *ends = found.table.iloc[0]
    plain = np.quantile(found.draws, [0.025, 0.975], method="weibull")
    ratios = (onto(ends) - onto(estimate)) / (onto(plain) - onto(estimate))
    assert ratios == pytest.approx([stretch] * 2, rel=0.01)
    assert (found.by_level.lower > 0).all()


@pytest.mark.filterwarnings("ignore:.*bootstrap draws failed")
def test_one_treated_cluster_gives_no_interval():
    with pytest.warns(jd.JaxdproWarning, match="no interval for '1 vs 0'"):
        found = jd.treatment_effects(_trial(treated=1), "y", n_boot=199)
    assert found.table.isna().to_numpy().tolist() == [[False, True, True, True]]
    assert found.by_level.lower.isna().tolist() == [False, True]
