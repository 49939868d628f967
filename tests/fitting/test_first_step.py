"""A first step's error, against the two steps stacked into one set of estimating equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.helpers import iv_data

Y, Z = iv_data()
DATA = pd.DataFrame(Z, columns=["a", "b", "c"]).assign(
    **Y, w=1 + np.arange(250) % 3, school=np.arange(250) // 5
)
X = DATA[["a", "b", "c", "p"]].to_numpy()
FORMULA = "y ~ a + b + c + p"


def regressors(first, x):
    return jnp.array([1, x[3], x[3] - first @ jnp.append(1, x[:3])])


def mean(theta, x):
    return theta["second"] @ regressors(theta["first_step"], x)


MODEL = jd.Regression(mean, {"second": np.zeros(3)})


@pytest.fixture(scope="module")
def first():
    return jd.fit(jd.Linear(), "p ~ a + b + c", DATA)


@pytest.mark.slow
def test_errors_and_draws_are_those_of_the_stacked_estimator(x64):
    sampling = {"weights": "w", "clusters": "school"}
    first = jd.fit(jd.Linear(), "p ~ a + b + c", DATA, **sampling)
    fit = jd.fit(MODEL, FORMULA, DATA, first_step=first, **sampling)
    assert list(fit.theta) == ["second"]
    assert fit.scores.shape == (250, 1, 3)

    def residual(theta, y, x):
        return y - theta[4:] @ regressors(theta[:4], x)

    def stacked(theta, y, x, w):
        own = regressors(theta[:4], x)
        return w * jnp.append(jnp.append(1, x[:3]) * own[2], own * residual(theta, y, x))

    def by_row(function, *more):
        return jax.vmap(function, (None, 0, 0, *[0] * len(more)))(theta, Y["y"], X, *more)

    theta = np.append(first.theta, fit.theta["second"])
    slopes = by_row(jax.jacfwd(stacked), DATA.w.to_numpy()).sum(0)
    influence = -np.linalg.solve(slopes, by_row(stacked, DATA.w.to_numpy()).T).T
    totals = influence.reshape(50, 5, 7).sum(1)
    assert_allclose(fit.covariance, (totals.T @ totals)[4:, 4:] * 50 / 49, rtol=1e-6)

    result = jd.spec_test(fit, n_boot=199, calibrate=False)
    outside = jd.from_moments(
        by_row(residual),
        X,
        scores=by_row(jax.grad(residual)),
        influence=influence,
        weights=DATA.w,
        clusters=DATA.school,
    )
    theirs = jd.spec_test(outside, n_boot=199, calibrate=False)
    assert_allclose(result.statistic, theirs.statistic, rtol=1e-6)
    assert_allclose(result.draws.mean(), theirs.draws.mean(), rtol=0.01)

    arrays = {name: DATA[column].to_numpy()[None] for name, column in sampling.items()}
    earlier = (jd.Linear(), Y["p"][None], Z[None])
    batch = jd.spec_test_batch(
        MODEL, Y["y"][None], X[None], first_step=earlier, n_boot=199, calibrate=False, **arrays
    )
    assert_allclose(batch.pvalues, result.pvalue)


@pytest.mark.slow
def test_rows_are_matched_by_label(first):
    fit, shuffled = (
        jd.fit(MODEL, FORMULA, rows, first_step=first)
        for rows in (DATA, DATA.sample(frac=1, random_state=0))
    )
    assert_allclose(shuffled.covariance, fit.covariance, rtol=1e-6)
    assert jd.diagnose(fit, n_boot=199).pvalue > 0.05
    with pytest.raises(jd.InputError, match="no coefficient for a new term"):
        jd.refine(fit)


def test_what_cannot_be_carried_over_is_refused(first):
    with pytest.raises(jd.InputError, match=r"10 row\(s\) that this fit lacks.*where="):
        jd.fit(MODEL, FORMULA, DATA[10:], first_step=first)
    with pytest.raises(jd.InputError, match="reset_index"):
        jd.fit(MODEL, FORMULA, DATA[::-1].reset_index(drop=True), first_step=first)
    with pytest.raises(jd.InputError, match="is a dict"):
        jd.fit(jd.Linear(), FORMULA, DATA, first_step=first)
    with pytest.raises(jd.InputError, match="pass `first_step`"):
        jd.fit(MODEL, FORMULA, DATA)
    clustered = jd.fit(jd.Linear(), "p ~ a + b + c", DATA, clusters="school")
    with pytest.raises(jd.InputError, match="Give this fit the same"):
        jd.fit(MODEL, FORMULA, DATA, first_step=clustered)
    with pytest.raises(jd.InputError, match="a first step of its own"):
        jd.spec_test_batch(MODEL, Y["y"][None], X[None], first_step=first)


@pytest.mark.parametrize("as_arrays", [False, True])
def test_rows_in_another_order_go_by_label_and_are_refused_without_one(as_arrays):
    def errors(frame):
        given = {"y": frame.p, "x": frame[["a", "b", "c"]]}
        given = given if as_arrays else {"formula": "p ~ a + b + c", "data": frame}
        return jd.fit(MODEL, FORMULA, DATA, first_step=jd.fit(jd.Linear(), **given)).table.std_error

    within_schools = DATA.sort_values(["school", "a"])
    assert_allclose(errors(within_schools), errors(DATA))
    one_pair_swapped = DATA.iloc[[0, 2, 1, *range(3, 250)]]
    for frame in (within_schools, one_pair_swapped):
        with pytest.raises(jd.InputError, match="`first_step` have this fit's labels"):
            errors(frame.reset_index(drop=True))


def with_residual(first, frame=DATA):
    return frame.assign(v=first.residuals[:, 0])


@pytest.mark.slow
def test_a_familys_generated_regressor_is_carried_as_a_functions_is(first):
    own = jd.fit(MODEL, FORMULA, DATA, first_step=first)
    family = jd.fit(jd.Linear(), "y ~ p + v", with_residual(first), first_step=first)
    assert_allclose(family.covariance, own.covariance, rtol=1e-6)
    ours, theirs = (jd.spec_test(fit, condition_on=["a", "b", "c", "p"]) for fit in (family, own))
    assert_allclose(ours.draws, theirs.draws, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("by_function", [True, False])
def test_each_group_has_a_first_step_of_its_own(first, by_function):
    model, formula = (MODEL, FORMULA) if by_function else (jd.Linear(), "y ~ p + v")
    table = jd.spec_test_by(model, formula, with_residual(first), "w", first_step=first, n_boot=99)
    for place, (_, group) in enumerate(DATA.groupby("w")):
        own = jd.fit(jd.Linear(), "p ~ a + b + c", group)
        fit = jd.fit(model, formula, with_residual(own, group), first_step=own)
        result = jd.spec_test(fit, n_boot=99)
        assert_allclose(
            table.loc[place, ["statistic", "pvalue"]], [result.statistic, result.pvalue]
        )


@pytest.mark.slow
@pytest.mark.parametrize("holdout", [0, 0.3])
def test_a_refined_model_keeps_its_first_step(first, holdout):
    data = with_residual(first).eval("y = y + a**2")
    fit = jd.fit(jd.Linear(), "y ~ a + p + v", data, first_step=first)
    found = jd.refine(fit, n_boot=199, max_terms=1, holdout=holdout, families=["covariates"])
    assert found.formula == "y ~ a + p + v + I(a ** 2)"
    by_hand = jd.fit(jd.Linear(), found.formula, data, first_step=first)
    assert_allclose(found.fit.covariance, by_hand.covariance, rtol=1e-6)
    assert (found.pvalue > 0.01) and not np.isnan(found.pvalue)


@pytest.mark.slow
def test_an_effects_draws_have_the_spread_of_refitting_both_steps():
    generator = np.random.default_rng(3)
    a, v, noise = generator.normal(size=(3, 250))
    treated = generator.logistic(size=250) < 2.5 * v
    data = pd.DataFrame({"a": a, "p": a + v, "t": treated, "y": 3 * a + noise})

    def effect(n_boot):
        first = jd.fit(jd.Linear(), "p ~ a", data)
        rows = with_residual(first, data)
        own = jd.Propensity(
            lambda theta, x: jax.nn.sigmoid(
                theta["b"] @ jnp.array([1, x[1] - theta["first_step"] @ jnp.array([1, x[0]])])
            ),
            {"b": np.zeros(2)},
        )
        fits = (
            jd.fit(jd.Logit(), "t ~ v", rows, first_step=first),
            jd.fit(own, "t ~ a + p", rows, first_step=first),
            jd.fit(jd.Logit(), "t ~ v", rows),
        )
        return [
            jd.treatment_effects(f, "y", estimand="ato", n_boot=n_boot).table.std_error.item()
            for f in fits
        ]

    def by_hand(rows):
        first = sm.OLS(rows.p, sm.add_constant(rows.a)).fit()
        q = sm.Logit(rows.t, sm.add_constant(first.resid)).fit(disp=0).predict()
        return np.average(rows.y, weights=rows.t * (1 - q)) - np.average(
            rows.y, weights=~rows.t * q
        )

    resamples = (data.sample(frac=1, replace=True, random_state=b) for b in range(800))
    expected = np.std([by_hand(rows.reset_index(drop=True)) for rows in resamples])
    family, function, naive = effect(1999)
    assert family == pytest.approx(function, rel=1e-3)
    assert family == pytest.approx(expected, rel=0.07)
    assert naive != pytest.approx(expected, rel=0.15)
