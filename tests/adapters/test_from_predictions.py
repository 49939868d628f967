import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.tree import DecisionTreeClassifier

import jaxdpro as jd
from tests.helpers import assert_size, frame, logit_data

pytestmark = pytest.mark.filterwarnings("error::jaxdpro.JaxdproWarning")
DATA = frame()
X = DATA[["a", "b", "c"]]
TRUTH = expit(0.4 * X.sum(axis=1))


@pytest.mark.usefixtures("rescaling_alone")
def test_it_is_the_test_with_no_scores(x64):
    fit = pickle.loads(pickle.dumps(jd.from_predictions(DATA.t, TRUTH, X)))
    kernel = jd.core.projection_kernel(X / X.std(ddof=0))
    e = (DATA.t - TRUTH).to_numpy()
    result = jd.spec_test(fit)
    assert result.statistic == pytest.approx(e @ kernel @ e / 250**2)
    assert (
        result.pvalue
        == jd.core.cvm_test(jax.random.key(0), fit.residuals, fit.scores, kernel).pvalue
    )
    assert fit.loglik == pytest.approx(np.log(np.where(DATA.t, TRUTH, 1 - TRUTH)).sum())
    assert "size of its misfit" in result.to_dict()["notes"][0]
    with pytest.raises(jd.InputError, match="no model"):
        fit.predict(X)


def test_true_predictions_stand_and_overconfident_ones_fall(reps):
    outcomes = np.random.default_rng(0).random((reps, 250)) < TRUTH.to_numpy()

    def test(y, p, r):
        return jd.spec_test(jd.from_predictions(y, p, X), n_boot=199, seed=r).pvalue

    with warnings.catch_warnings(record=True, action="always") as accused:
        assert_size([test(y, TRUTH, r) for r, y in enumerate(outcomes)])
    assert len(accused) <= 0.005 * reps  # of having been made in sample
    bold = expit(1.2 * X.sum(axis=1))
    fits = [jd.from_predictions(y, bold, X) for y in outcomes[:10]]
    assert np.mean(["too confident" in jd.diagnose(fit).advice for fit in fits]) >= 0.8
    assert np.mean([jd.misfit(fit).lower > 0 for fit in fits]) >= 0.6


@pytest.mark.parametrize(
    "learner",
    [
        LogisticRegression(),
        RandomForestClassifier(20, random_state=0),
        GradientBoostingClassifier(n_estimators=50, random_state=0),
    ],
    ids=lambda learner: type(learner).__name__,
)
def test_predictions_made_in_sample_are_told_from_cross_fitted_ones(learner):
    with pytest.warns(jd.JaxdproWarning, match="in sample"):
        jd.from_predictions(DATA.t, learner.fit(X, DATA.t).predict_proba(X), X)
    folds = KFold(4, shuffle=True, random_state=0)
    crossed = cross_val_predict(learner, X, DATA.t, cv=folds, method="predict_proba")
    for given in (folds, folds.split(X), 4, np.arange(250) % 4):
        assert "4 folds" in str(jd.from_predictions(DATA.t, crossed, X, folds=given))


def test_predictions_that_are_all_too_low_are_not_blamed_on_a_term():
    fit = jd.from_predictions(DATA.y, DATA.y.mean() - 1 + X.sum(axis=1) * 1.1, X)
    gap = fit.residuals.mean()
    assert f"No single term explains it. The observed less expected is {gap:.4g}" in (
        jd.diagnose(fit).advice
    )
    assert (jd.misfit(fit).lower > 0.7, jd.misfit(fit).to_dict()["along"]) == (True, None)


def test_other_signs_of_a_slip():
    labels = DecisionTreeClassifier().fit(X, DATA.t).predict(X)
    for words, arguments, options in (
        ("equal the outcomes|0 or 1", (DATA.t, labels, X), {}),
        ("fall as the outcome rises", (DATA.y, -X.sum(axis=1), X), {}),
        (
            "more than one fold",
            (DATA.t, TRUTH, X),
            {"folds": DATA.index % 3, "clusters": DATA.index // 2},
        ),
    ):
        with pytest.warns(jd.JaxdproWarning, match=words):
            jd.from_predictions(*arguments, **options)
    assert jd.from_predictions(DATA.t, expit(0.05 * X.sum(axis=1)), X).notes == ()


def test_columns_go_to_their_levels_and_rows_to_their_labels():
    labels, both = DATA.t.map({0: "a", 1: "B"}), np.column_stack([TRUTH, 1 - TRUTH])
    with pytest.warns(jd.JaxdproWarning, match="taken as the levels 'B', 'a'"):
        by_order = jd.from_predictions(labels, both, X)
    named = jd.from_predictions(labels, pd.DataFrame(both, columns=["B", "a"]), X)
    shuffled = jd.from_predictions(DATA.t, TRUTH.sort_values(), X)
    for fit in (by_order, named, shuffled):
        assert_allclose(fit.fitted, TRUTH)
    three = jd.from_predictions(DATA.level, np.tile([0.35, 0.3, 0.35], (250, 1)), X)
    assert_allclose(three.residuals, np.eye(3)[DATA.level] - [0.35, 0.3, 0.35])
    assert jd.from_predictions(DATA.level, 1 + 0.3 * DATA.a, X).levels == ()


def test_effects_hold_the_predictions_fixed_and_say_so():
    data = DATA.assign(p=TRUTH.mask(DATA.index == 0), y=DATA.y.mask(DATA.index == 1))
    with pytest.warns(jd.JaxdproWarning, match="Dropped 1 of"):
        fit = jd.from_predictions("t", "p", ["a", "b", "c"], data=data)
        result = jd.treatment_effects(fit, "y")
    t, y, p = (data[name][2:] for name in "typ")
    arms = [w / w.sum() for w in (t / p, (1 - t) / (1 - p))]
    assert result.table.estimate.item() == pytest.approx((arms[0] - arms[1]) @ y)
    influence = arms[0] * (y - arms[0] @ y) - arms[1] * (y - arms[1] @ y)
    assert result.table.std_error.item() == pytest.approx(np.linalg.norm(influence), rel=0.1)
    assert list(result.balance.covariate) == ["a", "b", "c"]
    assert "leave out the learner's own variance" in " ".join(result.to_dict()["notes"])


@pytest.mark.parametrize(
    ("y", "predicted", "options", "words"),
    [
        (DATA.t, X.sum(axis=1), {}, "must be probabilities"),
        (DATA.t, TRUTH.to_numpy()[1:], {}, "Mismatched lengths"),
        (DATA.t, TRUTH.mask(DATA.index == 4), {}, "missing"),
        (DATA.t, np.full((250, 2), 0.4), {}, "sum to 0.8"),
        (DATA.level, np.full((250, 2), 0.5), {}, "3 levels"),
        (DATA.t, TRUTH, {"folds": np.zeros(250)}, "single fold"),
        (DATA.t, TRUTH, {"folds": [([0], [1]), ([1], [0])]}, "each of the 250 rows"),
    ],
)
def test_refusals(y, predicted, options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.from_predictions(y, predicted, X, **options)


def test_every_kind_of_splitter_is_read_or_refused_by_name():
    from sklearn import model_selection as splitters

    y, x = logit_data()

    def made(folds, **options):
        return jd.from_predictions(y, 1 / (1 + np.exp(-0.4 * x.sum(1))), x, folds=folds, **options)

    assert "250 folds" in str(made(splitters.LeaveOneOut()))
    assert "5 folds" in str(made(splitters.GroupKFold(5), clusters=np.arange(250) // 2))
    for folds in (
        splitters.LeaveOneOut(),
        splitters.StratifiedKFold(5, shuffle=True, random_state=0),
    ):
        with pytest.warns(jd.JaxdproWarning, match="more than one fold"):
            made(folds, clusters=np.arange(250) // 2)
    with pytest.raises(jd.InputError, match=r"LeaveOneGroupOut, which needs more.*split"):
        made(splitters.LeaveOneGroupOut())
