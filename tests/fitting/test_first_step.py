"""A first step's error, against the two steps stacked into one set of estimating equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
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
    with pytest.raises(jd.InputError, match="first_step"):
        jd.refine(fit)


def test_what_cannot_be_carried_over_is_refused(first):
    with pytest.raises(jd.InputError, match=r"10 row\(s\) that this fit lacks.*where="):
        jd.fit(MODEL, FORMULA, DATA[10:], first_step=first)
    with pytest.raises(jd.InputError, match="reset_index"):
        jd.fit(MODEL, FORMULA, DATA[::-1].reset_index(drop=True), first_step=first)
    with pytest.raises(jd.InputError, match="must be a dict"):
        jd.fit(jd.Linear(), FORMULA, DATA, first_step=first)
    with pytest.raises(jd.InputError, match="pass `first_step`"):
        jd.fit(MODEL, FORMULA, DATA)
    clustered = jd.fit(jd.Linear(), "p ~ a + b + c", DATA, clusters="school")
    with pytest.raises(jd.InputError, match="Give this fit the same"):
        jd.fit(MODEL, FORMULA, DATA, first_step=clustered)
    with pytest.raises(jd.InputError, match="a first step of its own"):
        jd.spec_test_batch(MODEL, Y["y"][None], X[None], first_step=first)
    with pytest.raises(jd.InputError, match="cannot go with `by`"):
        jd.spec_test_by(MODEL, FORMULA, DATA, "w", first_step=first)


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
