import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, LogisticRegression

import jaxdpro as jd
from tests.helpers import INIT, flat, frame, logit_data, propensity

Y, X = logit_data()
SLOPE = 1.0


@pytest.mark.slow
def test_a_users_function_converges_on_raw_units_from_a_bad_start():
    age = 40 + 10 * X[:, 1]
    raw = np.column_stack([30_000 + 20_000 * X[:, 0], age, age**2])
    expected = sm.Logit(Y, sm.add_constant(raw)).fit(disp=0).params
    for start in (0.0, 0.5):
        fit = jd.fit(jd.Propensity(propensity, {"a": start, "b": np.full(3, start)}), y=Y, x=raw)
        assert_allclose(flat(fit.theta), expected, rtol=1e-6)
    assert list(fit.table.index) == ["a", "b[x1]", "b[x2]", "b[x3]"]


def test_a_cubic_in_the_year_converges():
    year = 1990 + 8 * X[:, 0]
    raw, tame = (jd.fit(jd.Logit(), y=Y, x=v[:, None] ** [1, 2, 3]) for v in (year, X[:, 0]))
    assert_allclose(raw.fitted, tame.fitted, atol=1e-5)


def test_any_optimizer_and_a_given_theta():
    expected = jd.fit(jd.Logit(), y=Y, x=X)
    assert_allclose(
        jd.fit(jd.Logit(), y=Y, x=X, optimizer=optax.adam(0.05)).theta, expected.theta, atol=1e-4
    )
    given = jd.fit(jd.Logit(), y=Y, x=X, theta=[0.1, 0.4, 0.4, 0.4])
    assert given.theta.tolist() == [0.1, 0.4, 0.4, 0.4]
    assert given.table.std_error.isna().all()
    with pytest.warns(jd.JaxdproWarning, match="far from"):
        jd.fit(jd.Logit(), y=Y, x=X, theta=[2, -1, 0, 0])


@pytest.mark.slow
def test_a_changed_global_is_not_served_from_the_cache(monkeypatch):
    model = jd.Regression(lambda theta, x: SLOPE * x @ theta, np.zeros(3))
    before = jd.fit(model, y=Y, x=X).theta
    monkeypatch.setitem(globals(), "SLOPE", 2.0)
    assert_allclose(jd.fit(model, y=Y, x=X).theta, before / 2)


@pytest.mark.slow
def test_penalties_match_scikit_learn():
    theirs = LogisticRegression(C=1 / (0.05 * 250), tol=1e-12).fit(X, Y)
    for penalty in (jd.ridge(0.05), lambda theta: 0.025 * (theta[1:] ** 2).sum()):
        ours = jd.fit(jd.Logit(), y=Y, x=X, penalty=penalty)
        assert_allclose(ours.theta, [*theirs.intercept_, *theirs.coef_[0]], atol=1e-6)
    y, shifted = X @ [1, 0.05, 0] + Y, X + np.array([2000, 0, 0])
    theirs = Lasso(0.15, tol=1e-14).fit(shifted, y)
    ours = jd.fit(jd.Linear(), y=y, x=shifted, penalty=jd.lasso(0.15))
    assert_allclose(ours.theta, [theirs.intercept_, *theirs.coef_], rtol=1e-7)
    assert (ours.theta == 0).any()


def test_weights_and_clusters_match_statsmodels():
    data = frame().assign(school=np.arange(250) // 4)
    fit = jd.fit(jd.Linear(), "y ~ a + b + c", data, weights="w", clusters="school")
    theirs = sm.WLS(data.y, sm.add_constant(data[["a", "b", "c"]]), data.w)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": data.school})
    assert_allclose(fit.theta, theirs.params)
    assert_allclose(fit.table.std_error, theirs.bse * np.sqrt(246 / 249))


def _with(array, value):
    changed = array.astype(float)
    changed[7] = value
    return changed


def _user(function):
    return {"model": jd.Propensity(function, INIT)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": _with(X, np.nan)}, "'x1' has 1 missing .* row 7"),
        ({"y": _with(Y, np.inf)}, "infinite"),
        ({"y": Y[:-1]}, "Mismatched lengths"),
        ({"y": 0 * Y}, "only one level"),
        ({"y": np.arange(250) % 3}, "two levels"),
        ({"y": X[:, 0]}, "250 levels"),
        ({"weights": _with(Y, -1)}, "negative"),
        ({"clusters": 0 * Y}, "single cluster"),
        ({"theta": np.zeros(3)}, "must have shapes"),
        ({"penalty": "rigde"}, "Did you mean 'ridge'"),
        ({"model": jd.Logit}, "not its class"),
        ({"y": Y[:4], "x": X[:4], "model": jd.Linear()}, "nothing to test"),
        ({"y": X.sum(1), "model": jd.Linear()}, "nothing to test"),
        ({"y": Y - 0.5, "model": jd.Poisson()}, "negative counts"),
        ({"model": jd.Quantile(0.3)}, "not continuous"),
        (_user(lambda theta, x: 2 * propensity(theta, x) + 0.1), r"outside \[0, 1\]"),
        (_user(lambda theta, x: jnp.array([0.3, 0.9]) * propensity(theta, x)), "sum to 1"),
        (_user(lambda theta, x: jax.nn.softmax(x)), r"shape \(3,\)"),
        (_user(lambda theta, x: jnp.outer(x, x)), r"shape \(3, 3\)"),
        (_user(lambda theta, x: np.exp(x @ theta["b"])), "pure JAX"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(**{"model": jd.Logit(), "y": Y, "x": X, **change})


def test_failed_fits_are_named():
    with pytest.raises(jd.FitError, match="did not converge"):
        jd.fit(jd.Logit(), y=Y, x=X, optimizer=optax.sgd(1e-9))
    for model in (jd.Logit(), jd.Propensity(propensity, INIT)):
        with pytest.raises(jd.FitError, match=r"Complete separation.*'x2'"):
            jd.fit(model, y=X[:, 1] > 0, x=X)


def network(theta, x):
    return jax.nn.sigmoid(jnp.tanh(x @ theta["w"] + theta["b"]) @ theta["v"])


def test_a_saturated_network_that_does_not_converge_is_advised_a_penalty():
    start = np.random.default_rng(0).normal(size=(5, 4))
    model = jd.Propensity(network, {"w": 1e5 * start[:3], "b": 1e5 * start[3], "v": start[4]})
    with pytest.raises(jd.FitError, match=r"did not converge.*acts as a step.*penalty"):
        jd.fit(model, y=Y, x=X, optimizer=optax.sgd(0.0))


@pytest.mark.parametrize("seed", range(4))
def test_a_network_that_saturates_gets_the_same_advice_whether_or_not_it_converges(seed):
    """Its path is chaotic, so which of the two happens differs between processors."""
    start = 0.3 * np.random.default_rng(seed).normal(size=(5, 4))
    model = jd.Propensity(network, {"w": start[:3], "b": start[3], "v": start[4]})
    with (
        warnings.catch_warnings(action="error", category=jd.JaxdproWarning),
        pytest.raises((jd.JaxdproWarning, jd.FitError), match=r"acts as a step.*penalty"),
    ):
        jd.fit(model, y=Y, x=X)


@pytest.mark.parametrize(
    ("optimizer", "words"),
    [
        (optax.chain(optax.add_decayed_weights(1.0), optax.sgd(0.3)), "weight decay.*ridge"),
        (optax.adamw(optax.linear_schedule(0, 0.1, 100), weight_decay=0.01), "weight decay"),
        (optax.chain(optax.adam(0.05), optax.keep_params_nonnegative()), "constraint"),
        (optax.masked(optax.set_to_zero(), {"a": True, "b": False}), "holds 'a' fixed"),
    ],
)
def test_an_optimizer_that_would_move_the_optimum_is_refused(optimizer, words):
    with pytest.raises(jd.InputError, match=words):
        jd.fit(jd.Propensity(propensity, INIT), y=Y, x=X, optimizer=optimizer)


def test_the_default_decay_of_adamw_is_said_to_do_nothing():
    with pytest.warns(jd.JaxdproWarning, match="weight decay of `optimizer` has no effect"):
        fit = jd.fit(jd.Logit(), y=Y, x=X, optimizer=optax.adamw(0.05))
    assert_allclose(fit.theta, jd.fit(jd.Logit(), y=Y, x=X).theta, atol=1e-4)


def test_doubtful_fits_warn():
    data = frame()
    data["rare"] = (data.t == 1) & (data.index < 12)
    with pytest.warns(jd.JaxdproWarning, match="Quasi-separation.*'rare'"):
        assert 0 < jd.spec_test(jd.fit(jd.Logit(), "t ~ a + b + rare", data)).pvalue <= 1
    with pytest.warns(jd.JaxdproWarning, match="Level 1 of 'y' has only 4"):
        jd.fit(jd.Logit(), y=(np.arange(250) < 4) * 1, x=X)
    with pytest.warns(jd.JaxdproWarning, match="5 clusters"):
        jd.fit(jd.Logit(), y=Y, x=X, clusters=np.arange(250) % 5)
