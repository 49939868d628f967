"""What researchers get wrong in a model of their own is said, never quietly fitted."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.reference import vectorised_kernel
from tests.helpers import INIT, frame

DATA = frame()
FORMULA = "y ~ a + b + c"


@pytest.mark.parametrize(
    "mean",
    [
        lambda t, x: t[0] + t[1] * x[1] + t[2] * x[3],
        lambda t, x: t[0] + t[1] * x[0] + t[3] * x[1],
        lambda t, x: t[0] + t[1] * x[-4],
        lambda t, x: t @ jnp.exp(x)[jnp.array([1, 2, 3])],
        lambda t, x: t[(x[0] > 0) + (x[1] > 0) * 2],
    ],
    ids=["x", "theta", "before the start", "several at once", "chosen by the data"],
)
def test_an_index_past_the_end(mean):
    model = jd.Regression(mean, np.zeros(3))
    with pytest.raises(jd.InputError, match=r"`mean` reads past the end.*3 column"):
        jd.fit(model, FORMULA, DATA)
    with pytest.raises(jd.InputError, match="reads past the end"):
        jd.spec_test_batch(model, DATA.y.to_numpy()[None], DATA[["a", "b", "c"]].to_numpy()[None])


def test_a_read_that_is_masked_is_let_be():
    def mean(theta, x):
        cell = (x[0] > 0) + (x[1] > 0) * 2
        return jnp.where(cell < 3, theta[cell], 0)

    expected = DATA.y.groupby((DATA.a > 0) + (DATA.b > 0) * 2).mean()[:3]
    assert_allclose(jd.fit(jd.Regression(mean, np.zeros(3)), FORMULA, DATA).theta, expected)


def test_a_parameter_that_runs_off():
    model = jd.Regression(lambda t, x: t[0] + t[1] * x[0] + jnp.exp(t[2]) * x[1], np.zeros(3))
    assert jd.fit(model, FORMULA, DATA).notes == ()
    with pytest.warns(jd.JaxdproWarning, match=r"'theta\[2\]' run off to infinity"):
        jd.fit(model, FORMULA, DATA.assign(b=-DATA.b))


def test_parameters_that_run_off_together():
    model = jd.Regression(lambda t, x: t[0] * x[0] / (t[1] + x[0]), np.ones(2))
    dose, noise = np.exp(DATA.a), 0.1 * DATA.b
    assert jd.fit(model, y=30 * dose / (9 + dose) + noise, x=dose).notes == ()
    with pytest.warns(jd.JaxdproWarning, match=r"'theta\[0\]', 'theta\[1\]' run off"):
        jd.fit(model, y=dose + 0.02 * dose**2 + noise, x=dose)


@pytest.mark.slow
def test_an_outcome_that_is_missing_by_design():
    model = jd.Moments(lambda t, y, x: jnp.array([y[0] - t[0], y[0] * (y[1] - t[1])]), [0.5, 0.0])
    data = DATA.assign(y=DATA.y.where(DATA.t == 1))
    said = f"'y' is missing on {(DATA.t == 0).sum()} of 250 rows, all of them where 't' is 0"
    with pytest.raises(jd.InputError, match=said):
        jd.fit(model, "t + y ~ a + b + c", data)
    with pytest.raises(jd.InputError, match=said):
        jd.fit(model, y=data[["t", "y"]], x=data[["a", "b", "c"]])
    assert jd.fit(model, "t + y ~ a + b + c", data.fillna(0)).n == 250


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mean", "right", "names"),
    [
        (lambda t, x: jnp.tanh(t["a"] + x @ t["b"] / 9) * 9, "a + b + c", ["b[a]", "b[b]", "b[c]"]),
        (lambda t, x: t["a"] + x[::-1] @ t["b"], "a + b + c", ["b[0]", "b[1]", "b[2]"]),
        (lambda t, x: t["a"] + x @ t["b"], "a", ["b[a]"]),
        (lambda t, x: t["a"] + x**3 @ t["b"], "a", ["b[0]"]),
    ],
)
def test_a_coefficient_has_a_columns_name_only_if_it_multiplies_it(mean, right, names):
    model = jd.Regression(mean, {**INIT, "b": np.zeros(len(names))})
    assert list(jd.fit(model, f"y ~ {right}", DATA).table.index) == ["a", *names]


def test_a_null_with_no_free_parameter():
    x = DATA[["a", "b", "c"]].to_numpy()
    treated = np.random.default_rng(5).random(250) < 0.3
    known, e = jd.Propensity(lambda theta, x: 0.3, {}), treated - 0.3
    fit = jd.fit(known, y=treated, x=x)
    result = jd.spec_test(fit, n_boot=199)
    assert result.statistic == pytest.approx(e @ vectorised_kernel(x / x.std(0)) @ e / 250**2)
    assert (fit.table.empty, "Fit of y" in str(fit), fit.scores.shape) == (True, True, (250, 1, 0))
    assert jd.diagnose(jd.fit(known, y=DATA.t, x=x)).pvalue < 0.01
    effect = jd.treatment_effects(fit, DATA.y, n_boot=19).table.estimate.item()
    assert effect == pytest.approx(DATA.y[treated].mean() - DATA.y[~treated].mean())
    as_moments = jd.Moments(lambda theta, y, x: y - 0.3, [])
    batch = jd.spec_test_batch(as_moments, treated[None], x[None], n_boot=199)
    assert batch.pvalues[0] == pytest.approx(result.pvalue)
