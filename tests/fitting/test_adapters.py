import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn import linear_model as linear
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxdpro as jd
from tests.helpers import frame

DATA = frame()
X, RIGHT = DATA[["a", "b", "c"]], " ~ a + b + c"
LOG = sm.families.links.Log()


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: smf.probit("t" + RIGHT, DATA).fit(disp=0),
        lambda: sm.Logit(DATA.t, X).fit(disp=0),
        lambda: sm.Logit(DATA.t, sm.add_constant(X, prepend=False)).fit_regularized(
            alpha=1, disp=0
        ),
        lambda: smf.mnlogit("level" + RIGHT, DATA).fit(disp=0),
        lambda: OrderedModel(DATA.level, X, distr="logit").fit(method="bfgs", disp=0),
        lambda: smf.glm(
            "w" + RIGHT, DATA, family=sm.families.Gamma(LOG), var_weights=DATA.t + 1
        ).fit(),
        lambda: smf.poisson("level" + RIGHT, DATA, exposure=DATA.w, offset=DATA.t / 9).fit(disp=0),
        lambda: smf.quantreg("y" + RIGHT, DATA).fit(0.3),
    ],
)
def test_statsmodels_fitted_values_are_kept(fitted):
    results = fitted()
    assert_allclose(
        jd.from_statsmodels(results).fitted,
        results.model.predict(np.asarray(results.params)),
        rtol=1e-9,
    )


def test_statsmodels_weights_and_clusters_reach_the_test():
    groups = np.arange(250) // 4
    results = smf.wls("y" + RIGHT, DATA, weights=DATA.w).fit(
        cov_type="cluster", cov_kwds={"groups": groups}
    )
    native = jd.fit(jd.Linear(), "y" + RIGHT, DATA, weights="w", clusters=groups)
    assert_allclose(
        jd.spec_test(jd.from_statsmodels(results)).draws, jd.spec_test(native).draws, rtol=1e-6
    )


@pytest.mark.parametrize(
    ("estimator", "outcome"),
    [
        (linear.LogisticRegression(C=0.3), "g"),
        (linear.LogisticRegression(), "level"),
        (make_pipeline(StandardScaler(), linear.Lasso(0.01)), "y"),
        (linear.PoissonRegressor(alpha=0.01), "w"),
    ],
)
def test_sklearn_fitted_values_are_kept(estimator, outcome):
    estimator.fit(X, DATA[outcome])
    expected = getattr(estimator, "predict_proba", estimator.predict)(X)
    fit = jd.from_sklearn(estimator, X, DATA[outcome])
    assert_allclose(fit.fitted, expected[:, 1] if outcome == "g" else expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("adapt", "message"),
    [
        (
            lambda: jd.from_sklearn(DecisionTreeClassifier().fit(X, DATA.t), X, DATA.t),
            "DecisionTree",
        ),
        (lambda: jd.from_sklearn(linear.Ridge(), X, DATA.y), "not been fitted"),
        (
            lambda: jd.from_sklearn(
                linear.LogisticRegression(class_weight="balanced").fit(X, DATA.t), X, DATA.t
            ),
            "class_weight",
        ),
        (lambda: jd.from_statsmodels(smf.rlm("y ~ a", DATA).fit()), "RLM"),
        (
            lambda: jd.from_statsmodels(smf.glm("y ~ a", DATA, freq_weights=DATA.w).fit()),
            "Frequency",
        ),
        (
            lambda: jd.from_statsmodels(
                smf.glm(
                    "w ~ a",
                    DATA,
                    family=sm.families.Poisson(sm.families.links.Power(0.3), check_link=False),
                ).fit()
            ),
            "Power",
        ),
    ],
)
def test_what_is_not_supported_is_named(adapt, message):
    with pytest.raises(jd.InputError, match=message):
        adapt()
