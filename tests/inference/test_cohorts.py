"""Each level's mean, ratios, the weights, censoring, given outcomes, and the shift."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxdpro as jd
from benchmarks import effects, shift
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.effects.study import make_task, percentile_table
from tests.helpers import assert_coverage, frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA = frame().set_axis([f"id{k}" for k in range(250)])
DATA["ill"] = 1 * (DATA.y > 1)
DATA["seen"] = 1 * (np.random.default_rng(5).random(250) < expit(1.5 + DATA.a - 0.5 * DATA.t))
DATA["recorded"] = DATA.y.where(DATA.seen == 1)
SCORE = "t ~ a + b + c"


def chances(formula, data, weights=None):
    return (
        smf.glm(formula, data, family=sm.families.Binomial(), var_weights=weights).fit().predict()
    )


def score(data=DATA, **options):
    return jd.fit(jd.Logit(), SCORE, data, **options)


def follow_up(data=DATA, left="seen", **options):
    return jd.fit(jd.Logit(), f"{left} ~ t + a + b", data, **options)


def means_under(weights, values, levels=DATA.t):
    return [np.average(values[levels == t], weights=weights[levels == t]) for t in (0, 1)]


@pytest.mark.parametrize("estimand", ["ate", pytest.param("att", marks=pytest.mark.slow)])
def test_the_weights_are_on_the_users_labels_and_give_the_means(estimand):
    data = DATA.assign(a=DATA.a.mask(DATA.index == "id3"))
    found = jd.treatment_effects(score(data, weights="w"), "y", estimand=estimand, n_boot=19)
    data = data.drop("id3")
    p = chances(SCORE, data, data.w)
    weights = data.w * (p if estimand == "att" else 1) / np.where(data.t, p, 1 - p)
    pd.testing.assert_series_equal(found.weights, weights.rename("weight"), rtol=1e-6)
    assert_allclose(found.means[[0, 1]], means_under(weights, data.y, data.t), rtol=1e-6)
    assert found.table.estimate.item() == pytest.approx(found.means[1] - found.means[0])


@pytest.mark.parametrize(
    ("scale", "link"), [("ratio", sm.families.links.Log), ("odds_ratio", sm.families.links.Logit)]
)
@pytest.mark.filterwarnings("ignore:The Log link")
def test_a_ratio_is_that_of_a_marginal_structural_model(scale, link):
    found = jd.treatment_effects(score(), "ill", scale=scale, n_boot=199)
    model = smf.glm("ill ~ t", DATA, family=sm.families.Binomial(link()), var_weights=found.weights)
    theirs = model.fit(cov_type="HC0")
    assert found.table.estimate.item() == pytest.approx(np.exp(theirs.params["t"]))
    assert 0.6 < np.log(found.draws).std() / theirs.bse["t"] < 1.1  # theirs ignores the score's fit
    assert scale.replace("_", " ") + "s" in repr(found).splitlines()[0]


def test_a_draw_without_events_widens_a_ratios_interval():
    rare = DATA.ill.where((DATA.t == 1) | (DATA.ill * (1 - DATA.t)).cumsum().le(2), 0)
    with pytest.warns(jd.JaxdproWarning, match="Level 0 has only 2 event"):
        found = jd.treatment_effects(score(), rare, scale="ratio", n_boot=199)
    assert (found.n_failed, found.table.upper.item()) == (0, np.inf)
    assert np.isfinite(found.table.lower.item())
    assert found.to_dict()["table"][0]["upper"] is None


def test_percentiles_of_finite_draws_are_numpys():
    draws = np.random.default_rng(0).normal(size=(99, 2)) * [1, 1e100]
    table = percentile_table(np.zeros(2), draws, 0.1)
    assert_allclose(table.upper, np.quantile(draws, 0.95, axis=0, method="weibull"))
    assert_allclose(table.std_error, draws.std(0, ddof=1))


@pytest.mark.parametrize(
    ("outcome", "options", "message"),
    [
        ("y", {"scale": "ratio"}, "from 0 up"),
        ("w", {"scale": "odds_ratio"}, "from 0 to 1"),
        ("ill", {"scale": "odds_ratio", "estimand": "qte"}, "compares risks"),
        ("ill", {"scale": "risk"}, "Unknown scale"),
        (DATA.ill * DATA.t, {"scale": "ratio"}, "no events"),
        ("recorded", {"censoring": "seen"}, "fitted binary model"),
        ("y", {"outcome_model": DATA.a}, "1 column.s. of predictions"),
        ("y", {"outcome_model": {"ml_l": DATA.a}}, "'ml_g0' and 'ml_g1'"),
        ("y", {"outcome_model": ["a", "recorded"]}, "missing"),
        ("y", {"outcome_model": np.zeros((9, 2))}, "Mismatched lengths"),
    ],
)
def test_bad_arguments_are_named(outcome, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.treatment_effects(score(), outcome, n_boot=19, **options)


@pytest.mark.slow
@pytest.mark.parametrize("estimand", ["ate", "att", "qte"])
def test_three_levels_have_a_mean_each_in_each_population(estimand):
    fit = jd.fit(jd.MultinomialLogit(), "level ~ a + b + c", DATA)
    found = jd.treatment_effects(fit, "y", estimand=estimand, tau=[0.25, 0.5], n_boot=19)
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()
    weights, means = found.weights, found.means
    if estimand == "att":
        weights, means = weights["2 vs 0"], means["2 vs 0"]
    for t in means.index:
        assert means[t] == pytest.approx(np.average(DATA.y, weights=weights * (DATA.level == t)))
    values = found.by_level.estimate
    last = values[2, 0.5] - values[0, 0.5] if estimand == "qte" else means[2] - means[0]
    assert found.table.estimate.iloc[-1] == pytest.approx(last)


def censored_by_statsmodels(data, robust=False, estimand="ate"):
    p = chances(SCORE, data)
    weights = data.seen / chances("seen ~ t + a + b", data) / np.where(data.t, p, 1 - p)
    weights *= p if estimand == "att" else 1
    people = data.t if estimand == "att" else None
    means = []
    for t in (0, 1):
        own = (data.t == t).to_numpy()
        m = smf.ols("recorded ~ a + b + c", data[own]).fit().predict(data) * robust
        means.append(np.average(m, weights=people) + np.average(data.y - m, weights=weights * own))
    return means[1] - means[0]


@pytest.mark.parametrize(
    ("robust", "estimand"), [(False, "ate"), pytest.param(True, "att", marks=pytest.mark.slow)]
)
def test_each_draw_refits_the_model_of_censoring(robust, estimand):
    options = {"outcome_model": jd.Linear() if robust else None, "estimand": estimand}
    found = jd.treatment_effects(score(), "recorded", censoring=follow_up(), n_boot=3, **options)
    assert found.table.estimate.item() == pytest.approx(
        censored_by_statsmodels(DATA, robust, estimand)
    )
    assert list(found.weights == 0) == list(DATA.seen == 0)
    filled = DATA.recorded.fillna(DATA.recorded.dropna().iloc[0]).to_numpy()
    task, rows = make_task(inside(score()), filled, 0, np.ones(1))
    for b, draw in enumerate(found.draws[:, 0]):
        key = jax.random.fold_in(jax.random.key(0), b)
        times = np.bincount(rows, task.weights * task.dependence.resample(key)).astype(int)
        data = DATA.iloc[np.repeat(np.arange(250), times)].reset_index(drop=True)
        assert draw == pytest.approx(censored_by_statsmodels(data, robust, estimand), abs=2e-3)


def test_the_model_of_censoring_may_be_of_either_event_and_in_any_order():
    expected = censored_by_statsmodels(DATA)
    lost = follow_up(DATA.assign(lost=1 - DATA.seen).iloc[::-1], "lost")
    found = jd.treatment_effects(score(), DATA.recorded.to_numpy(), censoring=lost, n_boot=19)
    assert found.table.estimate.item() == pytest.approx(expected)
    assert found.to_dict()["details"]["seen where"] == "lost = 0"
    with pytest.warns(jd.JaxdproWarning, match="taken as seen where seen = 1"):
        found = jd.treatment_effects(score(), "y", censoring=follow_up(), n_boot=19)
    assert found.table.estimate.item() == pytest.approx(expected)


def test_a_model_of_censoring_that_is_not_of_the_same_study_is_refused():
    for fit, censoring, message in (
        (score(DATA[DATA.seen == 1]), follow_up(), "the censored ones included"),
        (score(), follow_up(DATA.iloc[5:]), "lacks 5 of the score's rows"),
        (score(weights="w"), follow_up(), "different `weights`"),
        (score(), follow_up(left="ill"), "must mark all of them"),
    ):
        with pytest.raises(jd.InputError, match=message):
            jd.treatment_effects(fit, "recorded", censoring=censoring, n_boot=19)


@pytest.mark.slow
def test_weighting_for_quitting_and_censoring_is_that_of_statsmodels():
    data = shift.nhefs().assign(seen=lambda f: 1 * f.wt82_71.notna())
    squared = ("age", "smokeintensity", "smokeyrs", "wt71")
    right = "sex + race + C(education) + C(exercise) + C(active) + "
    right += " + ".join(f"{name} + I({name}**2)" for name in squared)
    formulas = (f"qsmk ~ {right}", f"seen ~ qsmk + {right}")
    fit, censoring = (jd.fit(jd.Logit(), formula, data) for formula in formulas)
    found = jd.treatment_effects(fit, "wt82_71", censoring=censoring, n_boot=199)
    p, seen = (chances(formula, data.astype({"wt71": float})) for formula in formulas)
    weights = data.seen / seen / np.where(data.qsmk, p, 1 - p)
    assert_allclose(found.weights, weights, rtol=1e-5)
    assert_allclose(found.means, means_under(weights, data.wt82_71.fillna(0), data.qsmk), 1e-5)
    theirs = smf.wls("wt82_71 ~ qsmk", data, weights=weights).fit(cov_type="HC0")
    assert found.table.estimate.item() == pytest.approx(theirs.params["qsmk"], 1e-5)
    assert_allclose(found.table[["lower", "upper"]], theirs.conf_int().loc[["qsmk"]], atol=0.15)


M0, M1 = DATA.a + DATA.b, 1 + DATA.a + DATA.c
REPEATED = [np.stack([m - 1, m + 1], 1)[..., None] for m in (M0, M1)]


@pytest.mark.parametrize(
    "given",
    [
        np.column_stack([M0, M1]),
        pd.DataFrame({1: M1, 0: M0}).iloc[::-1],
        [M0, M1.to_numpy()],
        ["m0", "m1"],
        {"1": M1, "0": "m0"},
        {"ml_m": None, "ml_g0": REPEATED[0], "ml_g1": REPEATED[1]},
        {"t": {"ml_g0": REPEATED[0][..., 0], "ml_g1": REPEATED[1][..., 0]}},
    ],
    ids=["array", "frame", "list", "names", "dict", "DoubleML", "DoubleML's external"],
)
def test_given_outcomes_make_the_doubly_robust_estimate(given):
    fit = score(DATA.assign(m0=M0, m1=M1))
    found = jd.treatment_effects(fit, "y", outcome_model=given, n_boot=19)
    weights = 1 / np.where(DATA.t, fit.fitted, 1 - fit.fitted)
    left = means_under(weights, DATA.y - np.where(DATA.t, M1, M0))
    assert_allclose(found.means, np.add(left, [M0.mean(), M1.mean()]))
    assert "hold the outcome's predictions fixed" in " ".join(found.to_dict()["notes"])


@pytest.mark.parametrize("weights", [None, DATA.w])
def test_given_predictions_show_their_calibration(weights):
    odds = 0.3 + DATA.a + DATA.b
    x = DATA[["a", "b", "c"]]
    fit = jd.from_predictions(DATA.t, expit(odds).to_numpy()[:, None, None], x, weights=weights)
    model = sm.GLM(DATA.t, sm.add_constant(odds), sm.families.Binomial(), var_weights=weights)
    slope = model.fit().params.iloc[1]
    ratio = np.average(DATA.t, weights=weights) / np.average(expit(odds), weights=weights)
    values = fit.to_dict()
    assert (values["observed_expected"], values["calibration_slope"]) == pytest.approx(
        (ratio, slope)
    )
    assert f"calibration slope        {slope:.4g}" in repr(fit)
    assert f"the calibration slope is {slope:.4g}" in inside(fit).own_advice("link")


def test_a_frame_of_predictions_is_read_by_its_labels_in_any_order():
    p = expit(DATA.a)
    given = pd.concat([p, 1 - p], axis=1).set_axis(pd.RangeIndex(1, -1, -1), axis=1)
    assert_allclose(jd.from_predictions(DATA.t, given, DATA[["a", "b", "c"]]).fitted, p)


def test_the_calibration_of_a_mean_of_levels_and_of_certain_predictions():
    x = DATA[["a", "b", "c"]]
    values = jd.from_predictions(DATA.y, M0, x).to_dict()
    assert values["calibration_slope"] == pytest.approx(np.polyfit(M0, DATA.y, 1)[0])
    assert values["observed_less_expected"] == pytest.approx((DATA.y - M0).mean())
    values = jd.from_predictions(DATA.level, np.tile([0.5, 0.25, 0.25], (250, 1)), x).to_dict()
    assert values["observed_expected"]["0"] == pytest.approx(2 * (DATA.level == 0).mean())
    assert values["calibration_slope"]["0"] is None
    certain = expit(DATA.a).mask(DATA.a > 2, 1)
    values = jd.from_predictions(DATA.t, certain, x).to_dict()
    rest = DATA[DATA.a <= 2]
    assert values["calibration_slope"] == pytest.approx(smf.logit("t ~ a", rest).fit().params["a"])
    assert values["slope_leaves_out"].startswith(f"{250 - len(rest)} ")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["made up, harmless", "made up, harmful", "survey, harmful"])
def test_the_shift_is_near_the_true_bias_and_beside_the_effect(name):
    population = shift.DESIGNS[name]()
    fit = population.fit(0)
    found = jd.effect_shift(fit, "y", n_boot=99)
    effect, moved, lower, upper = found.table.loc["1 vs 0"]
    assert effect == jd.treatment_effects(fit, "y", n_boot=19).table.estimate.item()
    assert abs(moved - population.bias()) < upper - lower < 0.5
    assert (lower > 0) == ("harmful" in name)


def test_a_shift_says_its_size_and_what_it_cannot_see():
    found = jd.effect_shift(score(), "y", n_boot=99)
    moved, lower, upper = found.table.iloc[0, 1:]
    assert f"effect on y by {moved:.2f} ({lower:.2f} to {upper:.2f})." in repr(found)
    assert "cannot see a confounder" in found.to_markdown()
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()
    rescaled = jd.effect_shift(score(), 1000 * DATA.y + 5, n_boot=99)
    assert_allclose(rescaled.table, 1000 * found.table, rtol=1e-2)
    with pytest.raises(jd.InputError, match="cannot serve"):
        jd.effect_shift(score(), "y", estimand="qte")


@pytest.mark.slow
def test_a_shift_takes_levels_censoring_and_given_predictions():
    levels = jd.fit(jd.OrderedLogit(), "level ~ a + b + c", DATA)
    found = jd.effect_shift(levels, "y", estimand="att", n_boot=19)
    assert "for 1 vs 0, and by" in found.to_dict()["verdict"]
    # A constant score balances nothing, so the shift is the whole of the confounding.
    constant = jd.from_predictions("t", np.full(250, 0.5), ["a", "b", "c"], data=DATA)
    found = jd.effect_shift(constant, "recorded", censoring=follow_up(), n_boot=99).table.iloc[0]
    assert found.lower > 0.3
    assert found.effect - found["shift"] == pytest.approx(1, abs=0.35)


@pytest.mark.slow
def test_a_score_without_covariates_has_no_shift():
    found = jd.effect_shift(jd.fit(jd.Logit(), "t ~ 1", DATA), "y", n_boot=19)
    assert_allclose(found.table[["shift", "lower", "upper"]], 0, atol=1e-3)


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["births, harmless", "births, harmful"])
def test_the_shifts_interval_covers_the_bias(name):
    population = shift.DESIGNS[name]()
    fits = map(population.fit, range(200))
    found = pd.concat(jd.effect_shift(f, "y", n_boot=199, seed=r).table for r, f in enumerate(fits))
    bias = population.bias()
    assert ((found.lower <= bias) & (bias <= found.upper)).mean() >= 0.92


def test_a_risk_ratio_under_censoring_covers(reps):
    untreated, treated = effects.risks(effects.smokers(), 0).mean(0)
    covered = []
    for r in range(reps):
        data = effects.cohort(r, n=500)
        fit = jd.fit(jd.Logit(), f"t ~ {effects.COVARIATES}", data)
        found = jd.treatment_effects(
            fit, scale="ratio", n_boot=99, seed=r, **effects.censored(data)
        )
        covered.append(found.table.lower.item() <= treated / untreated <= found.table.upper.item())
    assert_coverage(covered)
