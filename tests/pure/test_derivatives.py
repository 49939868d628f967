"""The derivatives of θ̂ and of the statistic, against formulas and central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro import core
from jaxdpro.runtime.tracing import steps_of
from tests.helpers import iv_data, iv_rho, logit_data

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.slow]
Y, X = logit_data(n=80)
RANDOM = np.random.default_rng(1)
NOISE, OTHER = RANDOM.normal(size=(2, 80))
SHIFT = RANDOM.normal(size=X.shape)
LINE = X @ [1, 0.5, 0] + NOISE
COUNT = 1.0 * RANDOM.poisson(np.exp(0.3 * X[:, 0]))
IV = iv_data(n=80)[0]
KEY = jax.random.key(0)


def rooted(power):
    """A mean that only forward mode can differentiate: Newton's square root, in a loop."""

    def mean(b, x):
        square = power + jnp.exp(x @ b)
        return jax.lax.while_loop(
            lambda r: abs(r * r - square) > 1e-14 * square, lambda r: (r + square / r) / 2, square
        )

    return jd.Regression(mean, np.zeros(3))


# Each gives, for a number t, the arguments of the fit and those of the test.
CASES = {
    "y, x and weights, under the paper's kernel": lambda t: (
        (jd.Linear(), LINE + t * OTHER, X + t * SHIFT),
        {"weights": jnp.exp((0.3 + t) * OTHER), "clusters": np.arange(80) // 2},
        {},
    ),
    "a rare treatment's x and ridge": lambda t: (
        (jd.Logit(), 1 * (LINE > 1.8), X + t * SHIFT),
        {"penalty": jd.ridge(0.02 + t)},
        {"kernel": "arcsine"},
    ),
    "a lasso, and a kernel's own width": lambda t: (
        (jd.Linear(), LINE, X),
        {"penalty": jd.lasso(0.2 + t)},
        {"kernel": lambda a, b: jnp.exp(-(1 + t) * ((a - b) ** 2).sum())},
    ),
    "a count's offset, and a penalty that closes over a value": lambda t: (
        (jd.Poisson(), COUNT, X + t * SHIFT),
        {"offset": t * OTHER, "penalty": lambda b: (0.05 + t) * b[1] ** 2},
        {"kernel": "energy"},
    ),
    "a given theta": lambda t: (
        (jd.Probit(), Y, np.column_stack([X, np.ones(80)])),
        {"theta": np.array([0.1, 0.3, 0.2, 0.4, 0]) + t * np.arange(5)},
        {"kernel": "gaussian"},
    ),
    "two-step GMM": lambda t: (
        (
            jd.Moments(iv_rho, np.zeros(2), weighting="optimal"),
            {**IV, "p": IV["p"] + t * OTHER},
            X + t * SHIFT,
        ),
        {},
        {"kernel": "gaussian"},
    ),
    "a value inside a loop": lambda t: (
        (rooted(1 + t), 2 + LINE / 3, X),
        {},
        {"kernel": "gaussian"},
    ),
    "a count's distribution": lambda t: (
        (jd.NegativeBinomial(), COUNT * (1 + 2 * Y), X + t * SHIFT),
        {},
        {"kernel": "gaussian"},
    ),
    "a censored outcome": lambda t: (
        (jd.Tobit(), (1 + t * OTHER) * LINE.clip(0), X),
        {},
        {"kernel": "gaussian"},
    ),
    "a quantile": lambda t: (
        (jd.Quantile(0.4), LINE + t * OTHER, X),
        {},
        {"kernel": "gaussian"},
    ),
    "a whole distribution": lambda t: (
        (jd.Normal(), LINE + t * OTHER, X),
        {},
        {"kernel": "gaussian"},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_gradient_is_that_of_central_differences(name):
    def outputs(t):
        data, of_fit, of_test = CASES[name](t)
        estimate = core.fit(*data, **of_fit)
        statistic = core.spec_test(KEY, estimate, n_boot=9, **of_test).statistic
        return jnp.append(jax.flatten_util.ravel_pytree(estimate.theta)[0], statistic)

    def with_slopes(t):
        values, pull_back = jax.vjp(outputs, t)
        return values, jax.lax.map(pull_back, jnp.eye(len(values)))[0]

    run = jax.jit(with_slopes)
    expected = (run(1e-4)[0] - run(-1e-4)[0]) / 2e-4
    assert abs(expected[-1]) > 1e-6
    assert_allclose(run(0.0)[1], expected, rtol=2e-3, atol=2e-4 * np.abs(expected).max())


def test_least_squares_has_the_derivative_of_its_formula_and_not_of_the_loop():
    def slopes(y):
        return core.fit(jd.Linear(), y, X).theta

    expected = np.linalg.pinv(np.column_stack([np.ones(80), X]))
    assert_allclose(jax.jit(jax.jacfwd(slopes))(LINE), expected, atol=1e-9)

    def loops(function):
        steps = steps_of(jax.make_jaxpr(function)(LINE).jaxpr)
        return [len(step.outvars) for step in steps if step.primitive.name == "while"]

    assert loops(lambda y: jax.jvp(slopes, (y,), (y,))) == loops(slopes)


def test_the_bare_statistic_has_a_derivative_in_theta():
    kernel = np.exp(-((X[:, None] - X) ** 2).sum(2))

    def probability(theta):
        return jax.nn.sigmoid(X @ theta)

    def by_formula(theta):
        e, g = Y - probability(theta), jax.jacfwd(probability)(theta)
        w = e - g @ jnp.linalg.solve(g.T @ g, g.T @ e)
        return w @ kernel @ w / 80**2

    def ours(theta):
        e, g = Y - probability(theta), jax.jacfwd(probability)(theta)
        return core.cvm_test(
            KEY, e[:, None], jnp.hstack([g, g, 0 * g])[:, None], kernel, 9
        ).statistic

    theta = np.array([0.1, 1.0, 0.2])
    for derivative in (jax.grad, jax.hessian):
        expected = jax.jit(derivative(by_formula))(theta)
        assert_allclose(jax.jit(derivative(ours))(theta), expected, rtol=1e-6, atol=1e-12)
