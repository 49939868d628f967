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
from jaxdpro.adapters.base import Variance
from jaxdpro.fitting.fit import inside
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


ROBUST, FAMILIES = {"cov_type": "HC0"}, sm.families


@pytest.mark.parametrize(
    "fitted",
    [
        lambda: smf.glm("w" + RIGHT, DATA, family=FAMILIES.Gamma(LOG)).fit(**ROBUST),
        lambda: smf.glm("level" + RIGHT, DATA, family=FAMILIES.NegativeBinomial(alpha=0.5)).fit(
            **ROBUST
        ),
        lambda: smf.glm("t" + RIGHT, DATA, family=FAMILIES.Binomial()).fit_constrained(
            ["a = b", "c = 0.3"], **ROBUST
        ),
    ],
)
def test_statsmodels_names_estimates_and_errors(fitted):
    results = fitted()
    fit = jd.from_statsmodels(results)
    assert (list(fit.table.index), fit.notes) == (list(results.params.index), ())
    assert_allclose(fit.theta, results.params, rtol=1e-9)
    assert_allclose(fit.covariance, results.cov_params(), rtol=1e-4, atol=1e-12)
    assert np.linalg.matrix_rank(fit.scores[:, 0], 1e-8) == results.df_model + 1


@pytest.mark.parametrize(
    ("family", "variance"),
    [
        (FAMILIES.Gaussian(), Variance(0)),
        (FAMILIES.Poisson(), Variance(1)),
        (FAMILIES.Binomial(), Variance(1, -1)),
        (FAMILIES.NegativeBinomial(alpha=0.5), Variance(1, 0.5)),
        (FAMILIES.Tweedie(var_power=1.4), Variance(1.4)),
        (FAMILIES.Gamma(), Variance(2)),
        (FAMILIES.InverseGaussian(), Variance(3)),
    ],
)
def test_each_familys_loss_is_half_its_deviance(family, variance, x64):
    y, mean = np.array([0.4 * (variance.power >= 2), 0.3, 1]), np.array([0.2, 0.9, 0.6])
    assert_allclose(variance.half_deviance(y, mean), family.resid_dev(y, mean) ** 2 / 2, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("labels", "contrast"),
    [([False, True], "True vs False"), (["untreated", "treated"], "treated vs untreated")],
)
@pytest.mark.filterwarnings("ignore:'untreated' was taken")
def test_a_glm_models_the_first_label_and_the_effect_is_for_the_treated(labels, contrast):
    data = DATA.assign(t=np.array(labels)[DATA.t])
    results = smf.glm("t" + RIGHT, data, family=FAMILIES.Binomial()).fit()
    fit, native = jd.from_statsmodels(results), jd.fit(jd.Logit(), "t" + RIGHT, DATA)
    assert_allclose(fit.fitted.mean(), np.mean(data.t == fit.levels[1]))
    ours, right = (jd.treatment_effects(f, "y", estimand="att", n_boot=19) for f in (fit, native))
    assert list(ours.table.index) == [contrast]
    assert_allclose(ours.table, right.table, rtol=1e-4)


@pytest.mark.parametrize("kind", ["cluster", "cluster-crv3", "cluster-jk", "hac-panel"])
def test_clusters_under_every_covariance_type(kind):
    settings = {"groups": np.arange(250) // 5, **({"maxlags": 2} if "hac" in kind else {})}
    results = smf.ols("y" + RIGHT, DATA).fit(cov_type=kind, cov_kwds=settings)
    assert jd.from_statsmodels(results).to_dict()["clusters"] == 50


def test_statsmodels_penalties():
    lasso = smf.logit("t" + RIGHT, DATA).fit_regularized(alpha=[0, 9, 9, 3], disp=0)
    assert inside(jd.from_statsmodels(lasso)).estimate.distance < 1e-6
    with pytest.warns(jd.JaxdproWarning, match="does not record its penalty"):
        ridge = jd.from_statsmodels(smf.ols("y" + RIGHT, DATA).fit_regularized(alpha=0.01, L1_wt=0))
    assert ridge.table.std_error.isna().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "outcome"),
    [
        (linear.LogisticRegression(C=0.05, solver="liblinear", intercept_scaling=0.5), "t"),
        (linear.LogisticRegressionCV(Cs=[0.01, 0.02]), "t"),
        (linear.LogisticRegression(C=0.05), "level"),
        (linear.LogisticRegression(), "t"),
        (linear.LogisticRegression(C=0.05, l1_ratio=0.5, solver="saga", max_iter=9999), "t"),
        (linear.Ridge(90), "y"),
        (linear.BayesianRidge(), "y"),
        (linear.LassoCV(alphas=[0.2, 0.3]), "y"),
        (linear.PoissonRegressor(), "level"),
    ],
)
def test_sklearn_coefficients_are_the_optimum_under_its_penalty(estimator, outcome):
    estimator.set_params(tol=1e-10).fit(X, DATA[outcome], sample_weight=DATA.w)
    fit = jd.from_sklearn(estimator, X, DATA[outcome], weights=DATA.w)
    assert inside(fit).estimate.distance < 1e-8


@pytest.mark.system
@pytest.mark.skipif(
    "l1_ratio" not in linear.PoissonRegressor().get_params(), reason="needs scikit-learn 1.10"
)
@pytest.mark.parametrize(
    ("kind", "settings", "outcome", "penalty"),
    [
        ("LogisticRegression", {"alpha": 25}, "t", "ridge(0.1)"),
        ("LogisticRegression", {"alpha": 0}, "t", None),
        ("PoissonRegressor", {"alpha": 0.02, "l1_ratio": 1}, "level", "lasso(0.02)"),
        ("GammaRegressor", {"alpha": 0.02, "l1_ratio": 0.5}, "w", "lasso(0.01) + ridge(0.01)"),
    ],
)
def test_the_penalties_of_scikit_learn_1_10(kind, settings, outcome, penalty):
    estimator = getattr(linear, kind)(tol=1e-10, **settings).fit(X, DATA[outcome])
    fit = jd.from_sklearn(estimator, X, DATA[outcome])
    assert fit.to_dict()["penalty"] == penalty
    assert inside(fit).estimate.distance < 1e-8


def test_a_caret_in_a_statsmodels_formula_is_not_silent():
    with pytest.warns(jd.JaxdproWarning, match="exclusive or"):
        jd.from_statsmodels(smf.ols("y ~ a + b + I(w^2)", DATA).fit())


def test_ridge_errors_are_the_textbooks():
    fit = jd.from_sklearn(linear.Ridge(90).fit(X, DATA.y), X, DATA.y)
    x = sm.add_constant(X.to_numpy())
    rows = np.linalg.solve(x.T @ x + np.diag([0, 90, 90, 90]), x.T) * fit.residuals[:, 0]
    assert_allclose(fit.covariance, rows @ rows.T, rtol=1e-8)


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
    assert fit.table.index[-1].split()[-1] == "c"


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
