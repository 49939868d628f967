"""Systems of moments as researchers write them, each with a true and a wrong version.

Controls are rows of the birthweight data. Unless a model says that its errors are normal, they are
drawn from the residuals of birthweight on those controls, which are skewed and heavy-tailed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, logsumexp, ndtr
from jax.scipy.stats import norm

import jaxdpro as jd

_BIRTHS = jd.datasets.birthweight()
_CONTROLS = _BIRTHS[["mage", "medu", "fbaby"]].to_numpy(float)
_CONTROLS = (_CONTROLS - _CONTROLS.mean(0)) / _CONTROLS.std(0)
_WEIGHTS = _BIRTHS.bweight.to_numpy(float) - _BIRTHS.bweight.mean()
RESIDUALS = _WEIGHTS - _CONTROLS @ np.linalg.lstsq(_CONTROLS, _WEIGHTS)[0]
RESIDUALS /= RESIDUALS.std()

# The designs of more than 400 rows use the cheaper kernel.
_LARGE = {"kernel": "arcsine"}


class Design(NamedTuple):
    """`sample(key, wrong)` gives the model's own data if `wrong` is 0."""

    model: jd.Model
    sample: Callable
    parameter: str
    truth: float
    options: dict[str, Any] = {}  # noqa: RUF012


class Draws:
    def __init__(self, key):
        self._keys = (jax.random.fold_in(key, number) for number in range(99))

    def normal(self, *shape):
        return jax.random.normal(next(self._keys), shape)

    def uniform(self, *shape):
        return jax.random.uniform(next(self._keys), shape)

    def errors(self, *shape):
        return jax.random.choice(next(self._keys), RESIDUALS, shape)

    def controls(self, *shape):
        return jax.random.choice(next(self._keys), _CONTROLS, shape)

    def counts(self, means):
        return jax.random.poisson(next(self._keys), means)


def autoregression(shocks, persistence):
    return jax.lax.scan(lambda last, e: (persistence * last + e,) * 2, 0 * shocks[0], shocks)[1]


def dynamic_panel(n=500, **keywords):
    """Arellano and Bond's, on five periods. The wrong one bends."""

    def sample(key, wrong):
        draw = Draws(key)
        effect = 0.3 * draw.normal(n)
        shocks = draw.errors(5, n) * (0.5 + draw.uniform(n))
        y = [2 * effect + 1.15 * shocks[0]]
        for shock in shocks[1:]:
            y.append(effect + 0.5 * y[-1] + wrong * 0.12 * y[-1] ** 2 + shock)
        return jnp.stack(y, 1), jnp.stack(y[:3], 1)

    def rho(theta, y, x):
        change = jnp.diff(y)
        return {f"period {t + 3}": change[t + 1] - theta * change[t] for t in range(3)}

    def given(x):
        return {f"period {t + 3}": x[: t + 1] for t in range(3)}

    return Design(jd.Moments(rho, 0.0, given=given, **keywords), sample, "theta", 0.5, _LARGE)


def _endogenous(draw, n):
    z = draw.normal(n, 2)
    control = draw.controls(n)[:, 2]
    v = draw.errors(n)
    return z, control, v, 0.6 * z.sum(1) + 0.3 * control + v


def price_in_x(n=250):
    def sample(key, wrong):
        z, control, v, price = _endogenous(draw := Draws(key), n)
        y = 1 - price + control + 0.6 * v + 0.8 * draw.errors(n) + wrong * 0.5 * price**2
        return y, jnp.c_[price, z, control], {"condition_on": jnp.c_[z, control]}

    def rho(theta, y, x):
        return y - theta[0] - theta[1] * x[0] - theta[2] * x[3]

    model = jd.Moments(rho, np.zeros(3), instruments=lambda x: [1, x[1:]])
    return Design(model, sample, "theta[1]", -1)


def control_function(stacked, noise=0.44, n=250):
    """In the wrong one an instrument also enters the outcome."""

    def sample(key, wrong):
        z, control, v, w = _endogenous(draw := Draws(key), n)
        y = 1 + w + control + 0.9 * v + noise * draw.errors(n) + wrong * 0.3 * z[:, 0]
        exogenous = jnp.c_[z, control]
        return y, jnp.c_[exogenous, w], {} if stacked else {"first_step": (w, exogenous)}

    def rho(theta, y, x):
        v = x[3] - theta["first_step"] @ jnp.append(1, x[:3])
        return {"first": v, "second": y - theta["b"] @ jnp.array([1, x[3], x[2], v])}

    if stacked:
        init = {"first_step": np.full(4, 0.1), "b": np.zeros(4)}
        model = jd.Moments(rho, init, given=lambda x: {"first": x[:3], "second": x})
        return Design(model, sample, "b[1]", 1)
    model = jd.Moments(lambda *row: rho(*row)["second"], {"b": np.zeros(4)})
    return Design(model, sample, "b[1]", 1, {"first_step": jd.Linear()})


def iv_quantile(tau, spread, score=None, n=250):
    """The errors' scale is exp(spread · z)."""

    def sample(key, wrong):
        draw = Draws(key)
        z = draw.normal(n, 2)
        v = draw.normal(n)
        d = z.sum(1) + v
        u = 0.6 * v + 0.8 * draw.normal(n) - norm.ppf(tau)
        return jnp.c_[1 + d + wrong * 0.5 * d**2 + jnp.exp(spread * z[:, 0]) * u, d], z

    def rho(theta, y, x):
        return (y[0] <= theta[0] + theta[1] * y[1]) - tau

    return Design(
        jd.Moments(rho, np.zeros(2), score), sample, "theta[1]", 1, _LARGE if n > 400 else {}
    )


def overlapping(periods, n=400):
    """Returns over several periods on a persistent predictor, seen every period."""

    def sample(key, wrong):
        draw = Draws(key)
        x = autoregression(0.44 * draw.normal(n + 50, 2), 0.9)[50:]
        sums = jnp.convolve(draw.errors(n + periods - 1), jnp.ones(periods), "valid")
        return 0.3 * x[:, 0] + wrong * 0.4 * x[:, 0] ** 2 + sums / periods**0.5, x

    return Design(
        jd.Linear(), sample, "x1", 0.3, {"serial": periods - 1, **(_LARGE if n > 400 else {})}
    )


def padded_panel(told, last=(125, 5), n=250):
    """Later periods have only the `last` so many units. Unless `told`, rho masks the rest."""
    has = np.arange(n)[:, None] < np.array([n, *last])

    def sample(key, wrong):
        draw = Draws(key)
        x = draw.normal(n, 3) * has
        return (1 + x + wrong * 0.3 * x**2 + draw.errors(n, 3)) * has, {"x": x, "has": 1.0 * has}

    def rho(theta, y, x):
        return (y - theta[0] - theta[1] * x["x"]) * (1 if told else x["has"])

    model = jd.Moments(rho, np.zeros(2), where=(lambda y, x: x["has"]) if told else None)
    return Design(model, sample, "theta[1]", 1)


def threshold(jump=1.5, n=250):
    def sample(key, wrong):
        draw = Draws(key)
        x = jnp.c_[draw.normal(n, 2), draw.controls(n)[:, 2]]
        mean = 1 + x[:, 1] + jump * (x[:, 0] > 0.5) + wrong * 0.15 * x[:, 1] ** 2
        return mean + 0.5 * draw.errors(n), x

    def mean(theta, x):
        return theta["a"] + theta["b"] @ x[1:] + theta["d"] * (x[0] > theta["g"])

    model = jd.Regression(mean, {"a": 0.0, "b": np.zeros(2), "d": 0.0, "g": 0.0})
    return Design(model, sample, "b[0]", 1)


class Mixture:
    """Two regressions with normal errors, and one slope in common."""

    def __init__(self, theta, x):
        self.logs = jax.nn.log_softmax(jnp.append(0, theta["w"]))
        self.means = theta["a"] + theta["b"] * x[0] + theta["c"] * x[1]
        self.scales = jnp.exp(theta["s"])

    def log_prob(self, y):
        return logsumexp(self.logs + norm.logpdf(y, self.means, self.scales))

    def cdf(self, y):
        return jnp.exp(self.logs) @ norm.cdf(y, self.means, self.scales)


def mixture(n=250):
    """It starts at zeros, where the components are the same."""

    def sample(key, wrong):
        draw = Draws(key)
        x = draw.normal(n, 2)
        mean = jnp.where(draw.uniform(n) < 0.4, 3 - 0.5 * x[:, 0], x[:, 0]) + 0.5 * x[:, 1]
        return mean + wrong * x[:, 1] ** 2 + draw.normal(n), x

    init = {"w": 0.0, "a": np.zeros(2), "b": np.zeros(2), "c": 0.0, "s": np.zeros(2)}
    return Design(jd.Likelihood(Mixture, init), sample, "c", 0.5, {"starts": 8})


def by_loop(a):
    """The v for which v = a + tanh(v) / 2."""

    def going(state):
        return jnp.abs(state[0] - state[1]) > 1e-12

    start = (0 * a, 0 * a + 1)
    return jax.lax.while_loop(going, lambda s: (a + jnp.tanh(s[0]) / 2, s[0]), start)[0]


@jax.custom_vjp
def by_rule(a):
    return by_loop(a)


by_rule.defvjp(
    lambda a: (by_rule(a),) * 2, lambda v, pull: (pull / (1 - (1 - jnp.tanh(v) ** 2) / 2),)
)


def by_ode(a):
    """v(1), where v' = a - tanh(v) and v(0) = 0."""
    import diffrax

    term = diffrax.ODETerm(lambda t, v, a: a - jnp.tanh(v))
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.25, 0 * a, a, max_steps=8).ys[0]


def inner_solver(solve, n=250):
    def mean(theta, x):
        return solve(theta[0] + theta[1:] @ x)

    def sample(key, wrong):
        draw = Draws(key)
        x = jnp.c_[draw.normal(n), draw.controls(n)[:, 0]]
        means = jax.vmap(mean, (None, 0))(jnp.array([0.2, 0.5, 0.3]), x)
        return means + wrong * 0.25 * x.prod(1) + draw.errors(n), x

    return Design(jd.Regression(mean, np.zeros(3)), sample, "theta[1]", 0.5)


def garch(errors, n=1000):
    """The wrong one has leverage. Both condition on the last two returns."""

    def sample(key, wrong):
        def step(h, e):
            r = jnp.sqrt(h) * e
            return 0.1 + (0.1 - wrong * 0.1 * jnp.sign(r)) * r**2 + 0.8 * h, r

        r = jax.lax.scan(step, 1.0, errors(Draws(key), n + 102))[1][100:]
        return r[2:], jnp.c_[r[1:-1], r[:-2]]

    def variances(theta, y):
        def step(h, r):
            return jnp.exp(theta[0]) + theta[1] * r**2 + theta[2] * h, h

        return jax.lax.scan(step, y.var(), y)[1]

    def rho(theta, y, x, present):
        return y**2 / variances(theta, y) - 1

    def loss(theta, y, x, present):
        return jnp.log(variances(theta, y)) + y**2 / variances(theta, y)

    return Design(jd.GroupMoments(rho, [-2.0, 0.05, 0.8], loss), sample, "theta[1]", 0.1, _LARGE)


def random_effects_probit(n=150):
    """Units are seen for 1 to 6 periods."""
    unit = np.repeat(np.arange(n), 1 + np.arange(n) % 6)
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)

    def sample(key, wrong):
        draw = Draws(key)
        x = jnp.c_[draw.normal(len(unit)), draw.controls(n)[unit, ::2]]
        index = -0.5 + x @ jnp.array([0.7, 0.3, 0.2]) + wrong * 0.4 * x[:, 0] ** 2
        return (
            1.0 * (index + draw.normal(n)[unit] + draw.normal(len(unit)) > 0),
            x,
            {"groups": unit},
        )

    def rho(theta, y, x, present):
        return y - ndtr((theta["a"] + x @ theta["b"]) / jnp.hypot(1, theta["s"]))

    def loss(theta, y, x, present):
        index = theta["a"] + x @ theta["b"] + theta["s"] * nodes[:, None]
        return -logsumexp(log_ndtr((2 * y - 1) * index) @ present, b=weights)

    init = {"a": 0.0, "b": np.zeros(3), "s": 0.5}
    return Design(jd.GroupMoments(rho, init, loss), sample, "b[0]", 0.7, _LARGE)


def production(firms=150, years=3):
    """Wooldridge's (2009) system, with materials as the proxy. The wrong one is translog."""

    def sample(key, wrong):
        draw = Draws(key)
        shape = (years + 11, firms)
        omega = autoregression(0.3 * draw.errors(*shape), 0.7)
        k = autoregression(0.3 * jnp.roll(omega, 1, 0) + 0.4 * draw.normal(*shape), 0.8)
        labour = 0.3 * k + omega + autoregression(0.4 * draw.normal(*shape), 0.6)
        m = omega + 0.5 * k
        y = 1 + 0.6 * labour + 0.3 * k + omega + 0.3 * draw.errors(*shape)
        y += wrong * 0.1 * labour * k
        inputs = jnp.stack([labour, k, m], -1)
        x = jnp.concatenate([inputs[11:], inputs[10:-1]], -1).reshape(-1, 6)
        return y[11:].ravel(), x, {"clusters": np.tile(np.arange(firms), years)}

    def rho(theta, y, x):
        rest = y - theta["labour"] * x[0] - theta["capital"] * x[1]
        now, before = (theta["proxy"] @ inputs for inputs in (x[1:3], x[4:6]))
        return {
            "output": rest - theta["a"] - now,
            "motion": rest - theta["c"] - theta["r"] * before,
        }

    def given(x):
        return {"output": x, "motion": [x[1], x[3:]]}

    init = {"labour": 0.5, "capital": 0.5, "proxy": np.array([0, 0.5]), "a": 0, "c": 0, "r": 0.5}
    return Design(jd.Moments(rho, init, given=given), sample, "capital", 0.3, _LARGE)


def demand(markets=100):
    """Logit demand with a random coefficient, in markets of 3 to 7 products."""
    market = np.repeat(np.arange(markets), 3 + np.arange(markets) % 5)
    together = market[:, None] == market
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    weights = weights / weights.sum()

    def shares(delta, sigma, size, rivals):
        utilities = jnp.exp(delta[:, None] + sigma * size[:, None] * nodes)
        return utilities / (1 + rivals @ utilities) @ weights

    def sample(key, wrong):
        draw = Draws(key)
        size, cost = draw.normal(2, len(market))
        xi = 0.3 * draw.errors(len(market))
        price = 2 + 0.5 * cost + xi + 0.2 * draw.normal(len(market))
        delta = -1 + size - price + xi + wrong * 0.25 * (price - 2) ** 2
        near = (together & (jnp.abs(size[:, None] - size) < 1)).sum(1)
        x = jnp.c_[size, cost, near, together @ size - size]
        return jnp.c_[shares(delta, 1, size, together), price], x, {"groups": market}

    def rho(theta, y, x, present):
        def contraction(state):
            found = shares(state[0], theta["sigma"], x[:, 0], 1.0 * present)
            return state[0] + present * jnp.log(y[:, 0] / found), state[0]

        def going(state):
            return jnp.abs(state[0] - state[1]).max() > 1e-11

        delta = jax.lax.while_loop(going, contraction, (jnp.log(y[:, 0]), 0 * y[:, 0]))[0]
        return delta - theta["a"] - theta["b"] * x[:, 0] - theta["price"] * y[:, 1]

    init = {"a": 0.0, "b": 0.0, "price": 0.0, "sigma": 0.5}
    model = jd.GroupMoments(rho, init, instruments=lambda x: [1, x, x[0] ** 2])
    return Design(model, sample, "price", -1, _LARGE)


def selection(n=600):
    """Heckman's two steps. The wage is seen for about 60%."""

    def sample(key, wrong):
        draw = Draws(key)
        x = jnp.c_[draw.controls(n)[:, 0], draw.normal(n, 2)]
        v = draw.normal(n)
        works = 1.0 * (0.3 + x @ jnp.array([0.3, 0.4, 0.8]) + v > 0)
        wage = 1 + x[:, 0] + x[:, 1] + wrong * 0.2 * x[:, 1] ** 2 + 0.6 * v + 0.8 * draw.errors(n)
        return jnp.c_[works, works * wage], x, {"first_step": (works, x)}

    def rho(theta, y, x):
        index = theta["first_step"] @ jnp.append(1, x)
        mills = jnp.exp(norm.logpdf(index) - log_ndtr(index))
        return y[1] - theta["b"] @ jnp.array([1, x[0], x[1], mills])

    model = jd.Moments(rho, {"b": np.zeros(4)}, where=lambda y, x: y[0] == 1)
    return Design(model, sample, "b[2]", 1, {"first_step": jd.Probit(), **_LARGE})


def moving_average(n=300):
    """A regression with ARMA(1, 1) errors, by conditional least squares."""

    def sample(key, wrong):
        draw = Draws(key)
        e = draw.errors(n + 52)
        x = autoregression(draw.normal(n + 51), 0.5)
        y = (x + wrong * 0.3 * x**2 + autoregression(e[1:] + 0.4 * e[:-1], 0.5))[50:]
        return y[1:], jnp.c_[x[51:], y[:-1]]

    def rho(theta, y, x, present):
        def step(last, u):
            e = u - theta[2] * last[0] - theta[3] * last[1]
            return (u, e), e

        return jax.lax.scan(step, (0.0, 0.0), y - theta[0] - theta[1] * x[:, 0])[1]

    model = jd.GroupMoments(rho, np.zeros(4), lambda *group: rho(*group) ** 2)
    return Design(model, sample, "theta[1]", 1)


def count_panel(n=200, periods=4):
    """Poisson with fixed effects, which are taken out by each unit's mean."""
    unit = np.repeat(np.arange(n), periods)

    def sample(key, wrong):
        draw = Draws(key)
        effect = 0.5 * draw.normal(n)[unit]
        x = effect + draw.normal(len(unit))
        mixing = jnp.exp(0.3 * draw.normal(len(unit)))
        y = draw.counts(jnp.exp(effect + 0.4 * x + wrong * 0.08 * x**2) * mixing)
        means = x.reshape(n, periods).mean(1)[unit]
        return 1.0 * y, jnp.c_[x, means], {"groups": unit}

    def rho(theta, y, x, present):
        return y - y.sum() * jax.nn.softmax(theta * x[:, 0])

    return Design(jd.GroupMoments(rho, 0.0), sample, "theta", 0.4, _LARGE)


def _flat_score(theta, x):
    return 0.4 * jnp.array([1, x.sum()])


DESIGNS = {
    "Arellano–Bond": dynamic_panel,
    "Arellano–Bond, optimal weights": partial(dynamic_panel, weighting="optimal"),
    "IV with the price in x": price_in_x,
    "control function, stacked": partial(control_function, True),
    "control function, `first_step`": partial(control_function, False),
    "a first step that holds most of the noise": partial(control_function, False, 0.05),
    "IV median, a guessed `score`": partial(iv_quantile, 0.5, 1, _flat_score),
    "IV median, no `score`": partial(iv_quantile, 0.5, 1),
    "IV lower quartile": partial(iv_quantile, 0.25, 0.3, n=500),
    "four periods overlap": partial(overlapping, 4),
    "twelve periods overlap": partial(overlapping, 12, 720),
    "padded panel, masked by hand": partial(padded_panel, False),
    "padded panel, `where`": partial(padded_panel, True),
    "threshold": threshold,
    "threshold, a jump of half the errors' spread": partial(threshold, 0.25),
    "mixture from zeros": mixture,
    "fixed point by `while_loop`": partial(inner_solver, by_loop),
    "fixed point by `custom_vjp`": partial(inner_solver, by_rule),
    "differential equation by diffrax": partial(inner_solver, by_ode),
    "GARCH, normal errors": partial(garch, Draws.normal),
    "GARCH, skewed errors": partial(garch, Draws.errors),
    "GARCH, 3,000 days of skewed errors": partial(garch, Draws.errors, 3000),
    "random-effects probit": random_effects_probit,
    "production function": production,
    "logit demand": demand,
    "Heckman selection": selection,
    "ARMA errors": moving_average,
    "fixed-effects Poisson": count_panel,
}
