"""Penalised splines, against SciPy's smoothing spline and against mgcv."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

import jaxdpro as jd
from benchmarks import splines
from jaxdpro.data.formula import splines as basis
from tests.helpers import assert_size

FORMULA = splines.FORMULA
OPTIONS = {"n_boot": 199, "kernel": "gaussian"}
GENTLE = splines.DESIGNS["linear, gentle curves"]
DATA = GENTLE.frame(0)


def freedom(fit):
    return fit.to_dict()["effective_parameters"]


def test_a_ridge_on_the_columns_is_the_smoothing_spline():
    generator = np.random.default_rng(0)
    x = np.sort(generator.lognormal(size=30))
    y = np.sin(x) + generator.normal(size=30)
    state = {}
    curves = np.column_stack(list(basis.s(x, k=30, _state=state).values()))
    columns = np.column_stack([np.ones(30), x, curves])
    gram = columns.T @ columns
    assert_allclose(gram[2:], np.diag(np.diag(gram))[2:], atol=1e-8)
    grid = np.linspace(x[0], x[-1], 200_001)
    first = basis.s(grid, _state=state)[1]
    roughness = (np.diff(first, 2) ** 2).sum() / (grid[1] - grid[0]) ** 3
    theta = np.linalg.solve(gram + np.diag([0, 0, *[0.5 * roughness] * 28]), columns.T @ y)
    assert_allclose(columns @ theta, make_smoothing_spline(x, y, lam=0.5)(x), atol=1e-4)


def test_a_logit_agrees_with_mgcv():
    """Its gam by REML, with cubic splines on 20 and 12 knots."""
    fit = jd.fit(jd.Logit(), "smoker ~ s(mage) + s(medu) + fbaby", jd.datasets.birthweight())
    assert_allclose(list(freedom(fit).values()), [1.00, 6.61], atol=0.3)
    assert fit.table.estimate["fbaby"] == pytest.approx(-0.3263, abs=0.002)
    mothers = pd.DataFrame({"mage": 25, "medu": [8, 10, 12, 14, 16], "fbaby": 1})
    assert_allclose(fit.predict(mothers), [0.1868, 0.4359, 0.1877, 0.0985, 0.0505], atol=0.004)


def test_the_smoothness_follows_the_curve_and_not_the_units():
    rough = jd.fit(jd.Linear(), FORMULA, GENTLE._replace(curves=splines.rough).frame(0))
    gentle = jd.fit(jd.Linear(), FORMULA, DATA)
    assert 2 < freedom(gentle)["s(age)"] < 8 < freedom(rough)["s(age)"]
    other = DATA.assign(y=1e-5 * DATA.y, age=1e4 * DATA.age + 1e6)
    assert_allclose(1e5 * jd.fit(jd.Linear(), FORMULA, other).fitted, gentle.fitted, atol=1e-5)


def test_the_null_is_additive():
    design = splines.DESIGNS["linear, rough curves, uneven variance"]
    true = jd.spec_test(jd.fit(jd.Linear(), FORMULA, design.frame(0)), **OPTIONS)
    assert true.to_dict()["details"]["conditioned on"] == ["age", "served", "alcohol", "black"]
    lines = jd.fit(jd.Linear(), "y ~ age + served + alcohol + black", design.frame(0))
    assert true.statistic < jd.spec_test(lines, **OPTIONS).statistic / 2
    wrong = jd.fit(jd.Linear(), FORMULA, design.frame(0, product=0.8))
    diagnosis = jd.diagnose(wrong, **OPTIONS)
    assert "age:alcohol" in diagnosis.advice
    assert (diagnosis.table.query("term in ['age', 'served']").pvalue == 1).all()


def test_new_rows_go_through_the_fitted_curve_which_goes_straight_on():
    fit = pickle.loads(pickle.dumps(jd.fit(jd.Linear(), FORMULA, DATA)))
    assert_allclose(fit.predict(DATA[:3]), fit.fitted[:3])
    beyond = fit.predict(DATA[:1].loc[[0] * 3].assign(age=[10, 20, 30]))
    assert np.diff(beyond, 2) == pytest.approx(0, abs=1e-8)
    ends = [fit.predict(DATA.assign(age=DATA.age + step)).mean() for step in (-1e-4, 1e-4)]
    assert fit.marginal_effects().estimate["age"] == pytest.approx(np.diff(ends) / 2e-4, rel=1e-4)
    assert "s(age)[1]" in fit.table.index
    assert "s(age)[1]" not in str(fit)


def test_an_offset_and_a_collinear_column_are_as_without_splines():
    fit = jd.fit(jd.Linear(), FORMULA, DATA)
    shifted = DATA.assign(y=DATA.y + DATA.index, known=DATA.index, twice=2 * DATA.black)
    with pytest.warns(jd.JaxdproWarning, match="'twice'. Their coefficients are fixed at 0"):
        again = jd.fit(jd.Linear(), f"{FORMULA} + twice + offset(known)", shifted)
    assert_allclose(again.residuals, fit.residuals, atol=1e-6)


def test_more_columns_than_rows_are_no_obstacle():
    generator = np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(200, 10))).add_prefix("x")
    formula = "y ~ " + " + ".join(f"s({name})" for name in frame)
    fit = jd.fit(jd.Linear(), formula, frame.assign(y=frame.x0**2 + generator.normal(size=200)))
    found = list(freedom(fit).values())
    assert len(fit.theta) > fit.n
    assert found[0] > 3.5 > np.median(found) + 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "outcome", "curves"),
    [
        (jd.Quantile(0.5), "y", ["s(age)"]),
        (jd.MeanVariance(), "y", ["log_variance: s(age)", "mean: s(age)"]),
        (jd.MultinomialLogit(), "I(1 * (y > 0) + (y > 1))", ["1: s(age)", "2: s(age)"]),
        (jd.Poisson(), "np.exp(y)", ["s(age)"]),
    ],
)
def test_each_index_of_a_family_has_its_own_smoothness(model, outcome, curves):
    data = GENTLE._replace(rows=1000, noise=0.5).frame(0)
    fit = jd.fit(model, f"{outcome} ~ s(age) + served + alcohol", data, weights=2 + data.black)
    assert sorted(freedom(fit)) == curves
    assert 3 < freedom(fit)[curves[-1]] < 14


@pytest.mark.slow
def test_splines_in_the_score_or_the_outcome_remove_a_curves_confounding():
    generator = np.random.default_rng(0)
    x = generator.uniform(-2, 2, 1500)
    treated = generator.logistic(size=1500) < 1.5 * np.cos(3 * x)
    data = pd.DataFrame({"x": x, "t": treated})
    data["y"] = treated + 2 * np.cos(3 * x) + generator.normal(size=1500)

    def effect(formula, **options):
        fit = jd.fit(jd.Logit(), formula, data)
        return jd.treatment_effects(fit, "y", n_boot=99, **options).table.iloc[0]

    assert effect("t ~ x").lower > 1.5
    for found in (effect("t ~ s(x)"), effect("t ~ x", outcome_model="s(x)")):
        assert found.lower < 1 < found.upper
        assert 0.04 < found.std_error < 0.12


@pytest.mark.slow
def test_the_balance_and_the_shift_see_a_splines_variable_and_not_its_columns():
    data = splines.DESIGNS["logit, rough curves"].frame(0).eval("outcome = y + age * served")
    fit = jd.fit(jd.Logit(), FORMULA, data)
    balance = jd.treatment_effects(fit, "outcome", n_boot=19).balance
    assert balance.covariate.tolist() == ["age", "served", "alcohol", "black"]
    moved = jd.effect_shift(fit, "outcome", n_boot=19).table.iloc[0]
    assert moved["effect"] - moved["shift"] == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_refine_takes_one_once_its_largest_fixed_spline_is_too_stiff():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(generator.uniform(-2, 2, (600, 2)), columns=["x", "z"])
    truth = np.sin(8 * data.x) + data.z
    data["y"] = truth + 0.3 * generator.normal(size=600)
    refined = jd.refine(jd.fit(jd.Linear(), "y ~ x + z", data), n_boot=199)
    assert refined.formula.endswith(" + s(x)")
    assert "cr(" not in refined.formula
    assert np.std(refined.fit.fitted - truth) < 0.1


def test_too_few_knots_bring_a_warning():
    data = splines.DESIGNS["linear, rough curves, little noise"].frame(0)
    with pytest.warns(jd.JaxdproWarning, match="its 8 knots"):
        jd.fit(jd.Linear(), "y ~ s(age, k=8)", data.assign(y=np.sin(3 * data.age) + data.y / 50))


def test_a_function_or_column_of_the_users_may_be_called_s():
    def s(values):
        return values**2

    data = DATA.assign(s=DATA.served)
    assert list(jd.fit(jd.Linear(), "y ~ s(age) + s", data).table.index[1:]) == ["s(age)", "s"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(three)", "4 distinct values or more, and 'three' has 3"),
        ("s(label)", "one column of numbers"),
        ("s(age, served)", "one variable"),
        ("s(age, df=4)", "one variable"),
        ("s(age, k=2)", "k"),
        ("s(age):s(served)", "two splines"),
        ("I(2 * s(age))", "inside another function"),
        ("s(age) | served ~ black", "without instruments"),
    ],
)
def test_bad_input_is_named(right, message):
    data = DATA.assign(three=DATA.index % 3, label=[*"abcde"] * 60)
    with pytest.raises(jd.InputError, match=message):
        jd.fit(jd.Linear(), f"y ~ {right}", data)


def test_size_with_rough_curves(reps):
    design = splines.DESIGNS["linear, rough curves, uneven variance"]
    fits = (jd.fit(jd.Linear(), FORMULA, design.frame(r)) for r in range(reps))
    options = {"n_boot": 199, "kernel": "arcsine"}
    assert_size([jd.spec_test(fit, seed=r, **options).pvalue for r, fit in enumerate(fits)])
