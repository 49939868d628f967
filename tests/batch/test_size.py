"""The default test's size, on enough replications that a true 8% fails 997 times in 1,000."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import binom

import jaxdpro as jd
from configs import designs, distribution_designs
from tests.helpers import assert_size

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
REPS = 2000
N = 200


def rates():
    """Over-dispersed events, with time at risk as an offset."""

    def sample(key):
        of_x, of_time, of_frailty, of_events = jax.random.split(key, 4)
        x = designs.mixed(of_x, N, 3)
        time = jax.random.uniform(of_time, (N,), minval=0.5, maxval=5)
        frailty = jax.random.gamma(of_frailty, 2.0, (N,)) / 2
        events = jax.random.poisson(of_events, time * frailty * jnp.exp(0.2 * x.sum(1)))
        return events, x, {"offset": jnp.log(time)}

    return jd.Poisson(), sample


def panel():
    """Fifty units over four years, with effects that go with x and errors that persist."""
    unit, year = np.indices((N // 4, 4)).reshape(2, -1)

    def sample(key):
        x, errors, effects = jnp.split(jax.random.normal(key, (N, 5)), [3, 4], axis=1)
        effects = effects[4 * unit]
        x = x + 0.5 * effects
        y = x.sum(1) + effects[:, 0] + 0.3 * year + errors.reshape(-1, 4).cumsum(1).ravel()
        return y, x, {"absorb": np.column_stack([unit, year])}

    return jd.Linear(), sample


def grouped(doses, most):
    """A dose-response, as a row of deaths and a row of survivors for each group."""

    def sample(key):
        of_x, of_sizes, of_deaths = jax.random.split(key, 3)
        x = jax.random.normal(of_x, (doses, 2))
        sizes = jax.random.randint(of_sizes, (doses,), 1, most + 1)
        deaths = jax.random.binomial(of_deaths, sizes, jax.nn.sigmoid(x[:, 0] - 0.5 * x[:, 1]))
        counts = jnp.concatenate([deaths, sizes - deaths])
        return np.repeat([1, 0], doses), jnp.vstack([x, x]), {"counts": counts}

    return jd.Logit(), sample


def rare():
    def sample(key):
        of_x, of_y = jax.random.split(key)
        x = designs.skewed(of_x, 2 * N, 3)
        return jax.random.logistic(of_y, (2 * N,)) < 0.4 * x[:, 0] - 2.3, x

    return jd.Logit(), sample


DESIGNS = {
    "a logit": lambda: designs.logit(N, 3),
    "a rare treatment": rare,
    "a multinomial logit": lambda: designs.multinomial(N, 3),
    "an ordered logit": lambda: designs.ordered(N, 3),
    "uneven variance": lambda: designs.linear(N, 3),
    "rates": rates,
    "a quantile": lambda: designs.quantile(N, 3, 0.25),
    "instruments": lambda: designs.linear_iv(N, 3),
    "sampling weights": lambda: designs.weighted(N, 3),
    "clusters": lambda: designs.clustered(N, 3),
    "two-way effects": panel,
    "a whole distribution": lambda: distribution_designs.design(
        jd.Normal(), distribution_designs.gaussian, N, 3
    ),
    "few large groups": lambda: grouped(10, 200),
    "many small groups": lambda: grouped(N // 2, 4),
}


def test_the_check_fails_a_true_size_of_eight_percent():
    assert binom.cdf(binom.interval(0.994, REPS, 0.05)[1], REPS, 0.08) < 0.004
    with pytest.raises(AssertionError, match="at or below 5%"):
        assert_size(np.linspace(0, 1, REPS) ** (np.log(0.05) / np.log(0.08)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kernel"), [("a logit", "projection"), *((name, "arcsine") for name in DESIGNS)]
)
def test_a_true_model_is_rejected_one_time_in_twenty(name, kernel):
    model, sample, *of_fit = DESIGNS[name]()
    study = jd.simulate(model, sample, reps=REPS, n_boot=199, kernel=kernel, **dict(*of_fit))
    assert_size(study.pvalues)
