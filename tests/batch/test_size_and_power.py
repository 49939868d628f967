"""Small versions of configs/size.toml and configs/power.toml."""

import jax
import numpy as np
import pytest

import jaxdpro as jd
from configs import designs
from tests.helpers import assert_size


def is_wrong(key):
    return jax.random.key_data(key)[0] % 10 == 0


def study(design, reps, **options):
    model, sample, *of_fit = design
    return jd.simulate(model, sample, reps=reps, n_boot=199, **dict(*of_fit), **options)


@pytest.mark.parametrize(
    ("name", "strength"),
    [
        ("multinomial", 4),
        ("linear", 2),
        ("poisson", 1.5),
        ("mean_variance", 3),
        ("quantile_25", 3),
        ("invalid_instrument", 0.4),
        ("nonlinear_iv", 1),
        ("weighted", 4),
        ("clustered", 2),
    ],
)
def test_true_models_stand_and_wrong_ones_fall(reps, name, strength):
    design = getattr(designs, name)
    n = 250 if name == "mean_variance" else 192  # a variance takes more rows to see
    (model, true), (_, wrong) = (design(n, 3, wrong=size) for size in (0, strength))

    def sample(key):
        """One program serves both: a tenth of the data sets are wrong, by their key."""
        return jax.lax.cond(is_wrong(key), wrong, true, key)

    count = max(352, reps * 8 // 7)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(count))
    are_wrong = np.array(jax.vmap(is_wrong)(keys))
    pvalues = study((model, sample), count).pvalues
    assert_size(pvalues[~are_wrong])
    assert np.mean(pvalues[are_wrong] <= 0.05) > 0.5


def test_calibration_mends_the_papers_bootstrap_with_many_covariates(reps):
    design = designs.linear(200, 20)
    assert study(design, max(reps, 320)).rejection_rate() < 0.09
    assert study(design, 64, calibrate=False).rejection_rate() > 0.3
