"""Overlap weights, trimming and the doubly robust estimate."""

import jax
import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from statsmodels.treatment.treatment_effects import TreatmentEffect

import jaxdpro as jd
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.effects.study import make_task
from jaxdpro.inference.effects.weighting import jitter
from tests.helpers import assert_coverage, frame

BIRTHS = jd.datasets.birthweight().head(250).rename(columns={"smoker": "t", "bweight": "y"})
RIGHT, DATA = "mage + medu + nprenatal", frame()
ALL = {"estimand": "ato", "trim": (0.05, 0.9), "outcome_model": jd.Linear()}


def by_statsmodels(data, estimand="ate", trim=(0, 1), outcome_model=None, weights=1.0, family=None):
    s, t, y = weights * np.ones(len(data)), data.t, data.y
    p = smf.glm(f"t ~ {RIGHT}", data, family=sm.families.Binomial(), var_weights=s).fit().predict()
    kept = s * (trim[0] <= p) * (p <= trim[1])
    tilt = kept * {"ate": 1, "att": p, "ato": p * (1 - p)}[estimand]
    means = []
    for arm, chance in ((t, p), (1 - t, 1 - p)):
        m = 0 * y
        if outcome_model is not None:
            right = outcome_model if isinstance(outcome_model, str) else RIGHT
            m = (
                smf.glm(f"y ~ {right}", data, family=family, var_weights=s * arm + 1e-30)
                .fit()
                .predict()
            )
        people = kept * t if estimand == "att" else tilt
        means.append(np.average(m, weights=people) + np.average(y - m, weights=tilt * arm / chance))
    return means[0] - means[1]


@pytest.mark.slow
def test_each_draw_refits_both_models_and_trims_again(x64, monkeypatch):
    monkeypatch.setattr(
        "jaxdpro.inference.effects.study.ramps_for", lambda floors, *others: 0 * floors
    )  # so no jitter
    fit = jd.fit(jd.Logit(), f"t ~ {RIGHT}", BIRTHS)
    result = jd.treatment_effects(fit, "y", n_boot=3, **ALL)
    assert result.table.estimate.item() == pytest.approx(by_statsmodels(BIRTHS, **ALL))
    assert result.n_trimmed == (fit.fitted < 0.05).sum() == result.overlap.trimmed.sum() > 0
    task, rows = make_task(inside(fit), BIRTHS.y.to_numpy(float), 0, np.ones(1))
    for b, draw in enumerate(result.draws[:, 0]):
        times = np.bincount(
            rows, task.weights * task.dependence.resample(jax.random.fold_in(jax.random.key(0), b))
        )
        data = BIRTHS.loc[np.repeat(BIRTHS.index, times.astype(int))]
        assert draw == pytest.approx(by_statsmodels(data, **ALL), abs=0.5)


def test_the_jitter_of_trimming_is_the_formula():
    fit = jd.fit(jd.Logit(), "t ~ a + b + c", DATA)
    task, _ = make_task(inside(fit), DATA.y.to_numpy(), 0, np.ones(1))
    task, p = task._replace(floors=np.array([0.0, 0.3]), ramps=np.array([0.0, 0.2])), fit.fitted

    def effect(kept):
        arms = (kept * DATA.t / p, kept * (1 - DATA.t) / (1 - p))
        return np.average(DATA.y, weights=arms[0]) - np.average(DATA.y, weights=arms[1])

    found = np.subtract(*jitter(task, "ate"))
    assert found.item() == pytest.approx(
        effect(p >= 0.3) - effect(np.interp(p, [0.2, 0.4], [0, 1]))
    )


@pytest.fixture
def no_draws(monkeypatch):
    """Each kind of bootstrap is a program to compile, and these tests are of the estimates."""
    monkeypatch.setattr(
        "jaxdpro.inference.effects.study.bootstrap_arms",
        lambda m, task, n, *_: np.ones((n, 2, len(task.others))),
    )


@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "ato"},
        {"trim": (0.1, 0.9)},
        {"outcome_model": jd.Linear()},
        {"outcome_model": "mage + fbaby + I(mage**2)", "estimand": "att", "trim": (0.1, 0.9)},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
def test_estimates_match_an_independent_computation(options, no_draws):
    weights = 1 + BIRTHS.birthmonth % 3
    fit = jd.fit(jd.Logit(), f"t ~ {RIGHT}", BIRTHS, weights=weights)
    ours = jd.treatment_effects(fit, "y", **options | ({"trim": 0.1} if "trim" in options else {}))
    assert ours.table.estimate.item() == pytest.approx(
        by_statsmodels(BIRTHS, **options, weights=weights)
    )


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
def test_beside_statsmodels_own_augmented_estimate(no_draws):
    """Theirs does not normalise the weights, which moves it by a little."""
    score = smf.logit(f"t ~ {RIGHT}", BIRTHS).fit(disp=0)
    theirs = TreatmentEffect(
        smf.ols(f"y ~ {RIGHT}", BIRTHS), BIRTHS.t.to_numpy(), results_select=score
    )
    ours = jd.treatment_effects(
        jd.fit(jd.Logit(), f"t ~ {RIGHT}", BIRTHS), "y", outcome_model=f"y ~ {RIGHT}"
    )
    assert ours.table.estimate.item() == pytest.approx(theirs.aipw(return_results=False)[0], abs=3)


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
def test_a_binary_outcome_in_any_coding_and_a_covariate_with_gaps(no_draws):
    data = BIRTHS.assign(y=1.0 * (BIRTHS.y < 3300), gap=BIRTHS.mage.mask(BIRTHS.index < 3))
    fit = jd.fit(jd.Logit(), f"t ~ {RIGHT}", data)
    ours = jd.treatment_effects(
        fit, 1 + 2 * data.y, outcome_model=(jd.Logit(), "gap + fbaby + medu")
    )
    wanted = by_statsmodels(
        data[3:], outcome_model="gap + fbaby + medu", family=sm.families.Binomial()
    )
    assert ours.table.estimate.item() == pytest.approx(2 * wanted)
    assert "Dropped 3 of 250" in ours.to_dict()["notes"][0]


def test_overlap_weights_balance_a_logit_exactly_and_extend_to_several_levels(no_draws):
    fit = jd.fit(jd.Logit(), f"t ~ {RIGHT}", BIRTHS)
    assert_allclose(jd.treatment_effects(fit, "y", estimand="ato").balance.after, 0, atol=1e-6)
    fit = jd.fit(jd.MultinomialLogit(), "level ~ a + b + c", DATA)
    weights = np.eye(3)[DATA.level] / fit.fitted / (1 / fit.fitted).sum(1, keepdims=True)
    means = DATA.y.to_numpy() @ weights / weights.sum(0)
    assert_allclose(
        jd.treatment_effects(fit, "y", estimand="ato").table.estimate, means[1:] - means[0]
    )


def test_intervals_cover(reps):
    fits = (jd.fit(jd.Logit(), "t ~ a + b + c", frame(2 * seed)) for seed in range(reps))
    tables = [jd.treatment_effects(fit, "y", n_boot=63, **ALL).table for fit in fits]
    assert_coverage([table.lower.item() <= 1 <= table.upper.item() for table in tables])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trim": 0.5}, "below 1/2"),
        ({"trim": True}, "below 1/2"),
        ({"trim": (0.98, 0.99)}, "all of the level"),
        ({"outcome_model": jd.Linear(), "estimand": "qte"}, "cannot serve"),
        ({"outcome_model": "y ~ t + a"}, "take 't' out"),
        ({"outcome_model": "w ~ a"}, "must be of the outcome 'y'"),
        ({"outcome_model": jd.Logit()}, "two values"),
        ({"outcome_model": jd.Linear}, "not yet fitted"),
        ({"outcome_model": jd.Quantile(0.3)}, "model of the mean"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.treatment_effects(jd.fit(jd.Logit(), "t ~ a + b + c", DATA), "y", **options)


@pytest.mark.slow
def test_a_pair_bounds_the_treated_level_however_the_labels_sort():
    data = DATA.assign(arm=np.where(DATA.t, "treated", "untreated"))
    options = {"trim": (0.02, 0.7), "n_boot": 19}
    fit = jd.fit(jd.Logit(), "arm ~ a + b + c", data)
    found = jd.treatment_effects(fit, "y", reference="untreated", **options)
    right = jd.treatment_effects(jd.fit(jd.Logit(), "t ~ a + b + c", data), "y", **options)
    assert found.n_trimmed == right.n_trimmed == (1 - fit.fitted > 0.7).sum()
    assert_allclose(found.table.estimate, right.table.estimate, rtol=1e-6)
    assert "from 0.02 to 0.7 that arm = 'treated'" in str(found)
    assert found.plot("overlap").axes[0].get_xlabel() == "Fitted probability of level treated"


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_scores_that_were_clipped_at_the_threshold_are_not_trimmed(dtype):
    scores = (1 / (1 + np.exp(-DATA.a - DATA.b))).clip(0.1, 0.9).astype("float32").astype(dtype)
    for predicted in (scores, np.column_stack([1 - scores, scores])):
        fit = jd.from_predictions(DATA.t, predicted, DATA[["a", "b", "c"]])
        assert jd.treatment_effects(fit, DATA.y, trim=0.1, n_boot=19).n_trimmed == 0


@pytest.mark.slow
def test_an_outcome_model_keeps_an_offset_that_is_zero_in_one_arm():
    data = DATA.assign(years=np.where(DATA.t, DATA.w + 1.0, 1), visits=DATA.level + DATA.w)
    fit, means = jd.fit(jd.Logit(), "t ~ a + b + c", data), []
    for level, chance in enumerate([1 - fit.fitted, fit.fitted]):
        arm = data[data.t == level]
        model = smf.poisson("visits ~ a", arm, exposure=arm.years).fit(disp=0)
        mean = model.predict(data, exposure=data.years)
        means.append(mean.mean() + np.average(data.visits - mean, 0, (data.t == level) / chance))
    outcome_model = (jd.Poisson(), "a + offset(log(years))")
    found = jd.treatment_effects(fit, "visits", outcome_model=outcome_model, n_boot=19)
    assert found.table.estimate.iloc[0] == pytest.approx(means[1] - means[0], rel=1e-6)


def _from_a_pipeline(data):
    columns = make_column_transformer((OneHotEncoder(drop="first"), ["k"]), remainder="passthrough")
    x = data[["k", "a"]]
    return jd.from_sklearn(make_pipeline(columns, LogisticRegression()).fit(x, data.t), x, data.t)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda data: jd.fit(jd.Logit(), "t ~ a + k", data), "k[x]"),
        (lambda data: jd.fit(jd.Logit(), "t ~ a + C(level, Sum)", data), "C(level, Sum)[0]"),
        (lambda data: jd.fit(jd.Logit(), "t ~ a + C(code // 2)", data), "C(code // 2)[base]"),
        (lambda data: jd.fit(jd.Logit(), y=data.t, x=data[["a", "k"]]), "k[x]"),
        (
            lambda d: jd.from_statsmodels(smf.logit("t ~ a + C(level)", d).fit(disp=0)),
            "C(level)[0]",
        ),
        (_from_a_pipeline, "k[x]"),
    ],
)
def test_the_balance_table_has_a_factors_base_level(make, name):
    data = DATA.assign(k=np.array(list("xyz"))[DATA.level], code=2 * DATA.level + DATA.index % 2)
    balance = jd.treatment_effects(make(data), data.y, n_boot=19).balance.set_index("covariate")
    one, zero = ((data.level == 0)[data.t == level] for level in (1, 0))
    right = (one.mean() - zero.mean()) / np.sqrt((one.var(ddof=0) + zero.var(ddof=0)) / 2)
    assert balance.before[name] == pytest.approx(right)


def test_a_rare_treatment_is_drawn_on_a_logit_scale():
    for t, scale in ((DATA.t, "linear"), (DATA.t * (DATA.index % 7 == 0), "logit")):
        fit = jd.fit(jd.Logit(), "t ~ a + b + c", DATA.assign(t=t))
        (axes,) = jd.treatment_effects(fit, "y", n_boot=19).plot("overlap").axes
        (fitted,) = (a for a in jd.misfit(fit).plot().axes if "fitted value" in a.get_xlabel())
        assert (axes.get_xscale(), fitted.get_xscale()) == (scale, scale)
        assert_allclose(axes.patches[0].get_data().edges[[0, -1]], np.quantile(fit.fitted, [0, 1]))
