"""A row keeps its identity, whatever made the fit and whatever was done to the frame."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxdpro as jd
from jaxdpro.data.design import make_design, read_outcome
from jaxdpro.data.new_rows import read_new_rows
from jaxdpro.fitting.fit import inside
from tests.helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA, NAMES, FORMULA = frame(), ["a", "b", "c"], "t ~ a + b + c"
OTHERS = frame(7, 30).set_axis(range(-30, 0))


def shuffled(data, seed=0):
    return data.sample(frac=1, random_state=seed)


def sklearn(data, *steps):
    estimator = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)
    estimator = make_pipeline(*steps, estimator) if steps else estimator
    return jd.from_sklearn(estimator.fit(data[NAMES], data.t), data[NAMES], data.t)


def arrays(data):
    logit = sm.Logit(data.t, sm.add_constant(data[NAMES]), missing="drop")
    return jd.from_statsmodels(logit.fit(disp=0))


MAKERS = {
    "formula": lambda d: jd.fit(jd.Logit(), FORMULA, d),
    "names": lambda d: jd.fit(jd.Logit(), data=d, y="t", x=NAMES),
    "pandas": lambda d: jd.fit(jd.Logit(), y=d.dropna().t, x=d.dropna()[NAMES]),
    "pytree": lambda d: jd.fit(jd.Logit(), y=d.dropna().t, x={k: d.dropna()[k] for k in NAMES}),
    "statsmodels formula": lambda d: jd.from_statsmodels(smf.logit(FORMULA, d).fit(disp=0)),
    "statsmodels GLM": lambda d: jd.from_statsmodels(
        smf.glm(FORMULA, d.assign(t=d.t == 1), family=sm.families.Binomial()).fit(tol=1e-12)
    ),
    "statsmodels arrays": arrays,
    "scikit-learn": lambda d: sklearn(d.dropna()),
    "pipeline": lambda d: sklearn(d.dropna(), StandardScaler()),
}
CHANGES = {
    "shuffled": shuffled,
    "sorted": lambda d: d.sort_values("y"),
    "filtered": lambda d: shuffled(pd.concat([d, OTHERS])).query("index >= 0"),
    "with holes": lambda d: shuffled(
        pd.concat([d, OTHERS.assign(b=np.nan)]).rename(lambda k: k + 30), 1
    ),
    "text labels": lambda d: shuffled(d.set_axis([f"id{k}" for k in d.index])),
    "two levels": lambda d: d.set_index([d.g.rename("k"), d.index]).sort_index(),
    "repeated labels": lambda d: shuffled(d).set_axis(d.index // 3),
    "reset": lambda d: shuffled(d).reset_index(drop=True),
}


def answers(fit, later):
    test = jd.spec_test(fit, condition_on=later[["a", "w"]], n_boot=199)
    effects = jd.treatment_effects(fit, later.y, n_boot=19)
    return test.statistic, effects.table.estimate.item()


@pytest.mark.slow
@pytest.mark.parametrize("maker", MAKERS)
def test_the_order_and_labels_of_the_rows_change_nothing(maker):
    expected = answers(MAKERS["formula"](DATA), DATA)
    for seed, (name, change) in enumerate(CHANGES.items()):
        data = change(DATA)
        later = shuffled(data, seed) if data.index.is_unique else data
        assert_allclose(answers(MAKERS[maker](data), later), expected, rtol=1e-6, err_msg=name)


def outcome_of(fit, given):
    return read_outcome(inside(fit).design, given).values


def test_statsmodels_frame_gives_columns_by_name_even_if_it_is_sorted_later():
    data = shuffled(DATA)
    results, before = smf.logit(FORMULA, data).fit(disp=0), data.y.to_numpy().copy()
    results.model.data.frame = data.sort_values("w")  # as sorting in place would leave it
    assert_array_equal(outcome_of(jd.from_statsmodels(results), "y"), before)
    results.model.data.frame = data.sort_values("w", ignore_index=True)
    with pytest.raises(jd.InputError, match="no data frame"):
        outcome_of(jd.from_statsmodels(results), "y")


def test_a_missing_outcome_refits_an_adapters_model():
    data = DATA.assign(y=DATA.y.mask(DATA.index < 9))
    ours, native = (MAKERS[name](data) for name in ("statsmodels formula", "formula"))
    tables = [jd.treatment_effects(fit, "y", n_boot=19).table for fit in (ours, native)]
    assert_allclose(*tables, rtol=1e-4)


def test_labels_that_were_reset():
    data = shuffled(DATA)
    assert_array_equal(outcome_of(MAKERS["formula"](data), data.y.reset_index(drop=True)), data.y)
    with pytest.raises(jd.InputError, match="Mismatched lengths"):
        outcome_of(MAKERS["formula"](data), pd.concat([OTHERS, DATA], ignore_index=True).y)
    assert_array_equal(outcome_of(MAKERS["formula"](data), pd.concat([OTHERS, DATA]).y), data.y)
    named = DATA.set_axis(DATA.index + 1000)
    with pytest.warns(jd.JaxdproWarning, match="matched by position"):
        assert_array_equal(outcome_of(arrays(named), DATA.y), DATA.y)
    with pytest.raises(jd.InputError, match="does not match"):
        outcome_of(MAKERS["pandas"](named), DATA.y)


def test_every_series_among_the_inputs_is_matched_by_label():
    y, x = {"y": DATA.y, "z": shuffled(DATA.c)}, {"a": DATA.a, "b": shuffled(DATA.b, 1)}
    for covariates in (x, DATA[["a", "b"]].to_numpy()):
        design = make_design(None, None, y, covariates, discrete=False, weights=shuffled(DATA.w))
        assert_array_equal([design.y["z"], design.x[:, 1], design.weights], DATA[["c", "b", "w"]].T)
    tree = make_design(None, None, y, x, discrete=False)
    assert_array_equal(read_new_rows(tree.encoder, x)[0], DATA[["a", "b"]])


def test_an_adapters_clusters_are_matched_by_label():
    data = CHANGES["with holes"](DATA)
    fit = jd.from_statsmodels(smf.logit(FORMULA, data).fit(disp=0), clusters=data.w.sort_index())
    assert_array_equal(inside(fit).design.dependence.groups, pd.factorize(data.dropna().w)[0])
    assert fit.n_dropped == 30
