"""Steps in θ, several optima, fixed parameters, and functions with one mode of autodiff."""

import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import jaxdpro as jd
from benchmarks import system_designs as designs
from tests.helpers import iv_data, iv_rho, logit_data

T, X = logit_data()
NOISE = np.random.default_rng(1).normal(size=250)


def regimes(theta, x):
    return theta["a"] + theta["b"] * x[1] + jnp.where(x[0] > theta["g"], theta["d"], 0)


ZEROS = dict.fromkeys("abdg", 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [jd.Regression(regimes, ZEROS), jd.Moments(lambda t, y, x: y - regimes(t, x), ZEROS)]
)
def test_a_threshold_is_that_of_a_full_search_even_from_a_start_off_the_data(model):
    x = X * [10, 1, 1] + [500, 0, 0]
    y = 1 + x[:, 1] + 1.5 * (x[:, 0] > 505) + 0.5 * NOISE
    fit = jd.fit(model, y=y, x=x)
    fits = [
        sm.OLS(y, np.c_[np.ones(250), x[:, 1], x[:, 0] > g]).fit() for g in np.sort(x[:, 0])[:-1]
    ]
    best = min(fits, key=lambda found: found.ssr)
    assert_allclose(fit.table.estimate[:3], best.params, rtol=1e-6)
    assert_allclose(fit.table.std_error, [*best.HC0_se, np.nan], rtol=1e-5)
    assert not fit.scores[..., 3].any()
    assert fit.to_dict()["thresholds"] == ["g"]
    assert pickle.loads(pickle.dumps(fit))._fitted.model == fit._fitted.model


@pytest.mark.slow
def test_a_quantile_written_as_a_step_is_quantile_regression_in_any_units():
    food = sm.datasets.engel.load_pandas().data
    model = jd.Moments(lambda t, y, x: (y <= t[0] + t[1] * x[0]) - 0.25, np.zeros(2))
    fit = jd.fit(model, "foodexp ~ income", food)
    theirs = jd.fit(jd.Quantile(0.25), "foodexp ~ income", food).table
    assert (np.abs(fit.theta - theirs.estimate) < 0.5 * theirs.std_error).all()
    assert_allclose(fit.table.std_error, theirs.std_error, rtol=0.4)
    assert not fit.notes


@pytest.mark.slow
def test_a_score_beside_a_step_is_only_the_instruments_and_the_user_is_told(x64):
    model, sample, *_ = designs.DESIGNS["IV median, a guessed `score`"]()
    y, x = sample(jax.random.key(0), 0)
    with pytest.warns(jd.JaxdproWarning, match="`score` serves only as the instruments"):
        fit = jd.fit(model, y=y, x=x)
    assert (np.abs(fit.theta - 1) < 3 * fit.table.std_error).all()


@pytest.mark.slow
def test_a_wrong_score_serves_as_instruments_and_a_right_one_is_projected_out():
    y, x = iv_data()
    right, wrong = (
        jd.fit(
            jd.Moments(iv_rho, np.zeros(2), lambda t, x, at=at: -jnp.array([1, x @ at])), y=y, x=x
        )
        for at in (np.ones(3), np.eye(3)[0])
    )
    assert_allclose(right.scores[:, 0, 1], -x.sum(1))
    assert_allclose(wrong.scores[:, 0, 1], -y["p"])


@pytest.mark.slow
def test_a_step_that_can_be_neither_searched_nor_smoothed_is_refused():
    model = jd.Regression(lambda t, x: t[0] * x[1] + jnp.floor(x[0] + t[1]), [0.0, 0.0])
    with pytest.raises(jd.InputError, match=r"step in 'theta\[1\]' that can be neither"):
        jd.fit(model, y=NOISE, x=X)


@pytest.mark.slow
def test_a_mixture_that_starts_at_zeros_reaches_the_optimum_near_the_truth(x64):
    model, sample, *_ = designs.mixture()
    y, x = sample(jax.random.key(0), 0)
    fit = jd.fit(model, y=y, x=x)
    truth = {
        "w": 0.4,
        "a": jnp.array([3.0, 0]),
        "b": jnp.array([-0.5, 1]),
        "c": 0.5,
        "s": jnp.zeros(2),
    }
    start, unravel = jax.flatten_util.ravel_pytree(truth)

    @jax.jit
    @jax.value_and_grad
    def loss(at):
        return -jax.vmap(lambda y, x: designs.Mixture(unravel(at), x).log_prob(y))(y, x).sum()

    assert_allclose(fit.loglik, -optimize.minimize(loss, start, jac=True).fun, atol=1e-3)


@pytest.mark.slow
def test_further_starts_find_a_better_optimum():
    y = np.sin(4 * X[:, 0]) + 0.3 * NOISE
    model = jd.Regression(lambda theta, x: jnp.sin(theta * x[0]), 0.5)
    assert abs(jd.fit(model, y=y, x=X, starts=[0.4]).theta - 4) > 1
    fit = jd.fit(model, y=y, x=X, starts=[3.7])
    assert abs(fit.theta - 4) < 0.1
    assert fit.to_dict()["starts"] == 2


def test_a_fixed_parameter_stays_and_the_rest_are_those_of_the_smaller_model():
    fit = jd.fit(jd.Logit(), y=T, x=X, fixed=["x2"])
    theirs = sm.Logit(T, sm.add_constant(X[:, ::2])).fit(disp=0, cov_type="HC0")
    assert_allclose(fit.theta, np.insert(theirs.params, 2, 0), atol=1e-7)
    assert_allclose(fit.table.std_error, np.insert(theirs.bse, 2, np.nan), rtol=1e-6)
    smaller = jd.fit(jd.Logit(), y=T, x=X[:, ::2])
    assert_allclose(jd.spec_test(fit).draws, jd.spec_test(smaller, condition_on=X).draws, rtol=1e-6)


@pytest.mark.slow
def test_a_pytree_says_what_is_fixed_and_a_penalty_does_not_move_it():
    model = jd.Regression(lambda t, x: t["a"] + x @ t["b"], {"a": 0.0, "b": [0.0, 2.0, 0.0]})
    fixed = {"b": [False, True, False]}
    fit = jd.fit(model, y=X.sum(1) + NOISE, x=X, fixed=fixed, penalty=jd.ridge(1e-3))
    assert fit.theta["b"][1] == 2
    assert_allclose(fit.theta["b"][::2], 1, atol=0.3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fixed": {"c": True}}, "Unknown parameter 'c'"),
        ({"fixed": ["slope"]}, "Unknown parameter 'slope'"),
        ({"fixed": {"b": 2.5}}, "values come from `init`"),
        ({"starts": 0}, "starts must be a whole number"),
        ({"starts": [{"a": 1.0}]}, "`starts` must have shapes"),
    ],
)
def test_slips_in_fixed_and_starts_are_named(keywords, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(jd.Regression(regimes, ZEROS), y=NOISE, x=X, **keywords)


def by_scan(a):
    return jax.lax.scan(lambda v, _: (a + jnp.tanh(v) / 2, None), 0 * a, length=45)[0]


@pytest.mark.slow
def test_an_inner_fixed_point_gives_one_fit_in_whichever_mode_it_supports():
    y = X @ [0.5, 0.3, 0] + NOISE
    both, *others = (
        jd.fit(jd.Regression(lambda t, x, solve=solve: solve(t @ x), np.full(3, 0.1)), y=y, x=X)
        for solve in (by_scan, designs.by_loop, designs.by_rule)
    )
    for fit in others:
        assert_allclose(fit.table, both.table, rtol=1e-4)


@pytest.mark.slow
def test_an_ode_under_diffraxs_default_adjoint_is_its_closed_form():
    import diffrax

    def solved(theta, x):
        decay = diffrax.ODETerm(lambda t, v, rate: -rate * v)
        rate = theta * x[0] ** 2
        return diffrax.diffeqsolve(decay, diffrax.Tsit5(), 0, 1, 0.25, 1.0, rate, max_steps=4).ys[0]

    y = np.exp(-0.3 * X[:, 0] ** 2) + 0.1 * NOISE
    numerical, exact = (
        jd.fit(jd.Regression(mean, 0.1), y=y, x=X).table
        for mean in (solved, lambda theta, x: jnp.exp(-theta * x[0] ** 2))
    )
    assert_allclose(numerical.iloc[:, :2], exact.iloc[:, :2], rtol=1e-4)


def test_a_function_with_no_derivative_is_told_what_to_use():
    def mean(theta, x):
        return jax.pure_callback(np.tanh, jax.ShapeDtypeStruct((), float), theta @ x)

    with pytest.raises(jd.InputError, match=r"`mean` in neither.*custom_jvp"):
        jd.fit(jd.Regression(mean, np.zeros(3)), y=NOISE, x=X)


@pytest.mark.slow
def test_an_equinox_module_serves_as_theta():
    import equinox as eqx

    network = eqx.nn.MLP(3, "scalar", 2, 1, jnp.tanh, key=jax.random.key(0))
    model = jd.Regression(lambda theta, x: theta(x), network)
    fixed = eqx.tree_at(
        lambda net: net.layers[1].bias, jax.tree.map(lambda _: False, network), True
    )
    y = np.tanh(X[:, 0]) + 0.1 * NOISE
    fit = jd.fit(model, y=y, x=X, penalty=jd.ridge(1e-4), fixed=fixed)
    assert fit.theta.layers[1].bias == network.layers[1].bias
    assert isinstance(fit.theta, eqx.nn.MLP)
    assert_allclose(jax.vmap(fit.theta)(X), fit.fitted, atol=1e-5)
    assert np.std(fit.residuals) < 0.11


@pytest.mark.slow
def test_a_fit_that_has_not_converged_says_so_before_it_blames_the_cdf():
    def shifted(theta, x):
        return types.SimpleNamespace(
            log_prob=lambda y: -((y - theta) ** 2) / 2, cdf=lambda y: jax.nn.sigmoid(y - theta)
        )

    with pytest.raises(jd.FitError, match=r"^The fit did not converge"):
        jd.fit(jd.Likelihood(shifted, 3.0), y=NOISE, x=X, optimizer=optax.sgd(1e-12))


@pytest.mark.slow
def test_a_penalty_does_not_pull_a_threshold_towards_zero():
    y = 1 + X[:, 1] + 1.5 * (X[:, 0] > 0.5) + 0.5 * NOISE
    fit = jd.fit(jd.Regression(regimes, ZEROS), y=y, x=X, penalty=jd.ridge(1e-3))
    assert abs(fit.theta["g"] - 0.5) < 0.1
