"""Small versions of configs/size.toml and configs/power.toml."""

import jax
import numpy as np
import pytest

import jaxdpro as jd
from configs import designs
from tests.helpers import assert_size


def is_wrong(key):
    return jax.random.key_data(key)[0] % 10 == 0


WRONG = np.array(
    jax.vmap(lambda r: is_wrong(jax.random.fold_in(jax.random.key(0), r)))(np.arange(352))
)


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
def test_true_models_stand_and_wrong_ones_fall(name, strength):
    design = getattr(designs, name)
    n = 250 if name == "mean_variance" else 192  # a variance takes more rows to see
    (model, true), (_, wrong) = (design(n, 3, wrong=size) for size in (0, strength))

    def sample(key):
        """One program serves both: a tenth of the data sets are wrong, by their key."""
        return jax.lax.cond(is_wrong(key), wrong, true, key)

    pvalues = study((model, sample), 352).pvalues
    assert_size(pvalues[~WRONG])
    assert np.mean(pvalues[WRONG] <= 0.05) > 0.5


def test_calibration_mends_the_papers_bootstrap_with_many_covariates():
    design = designs.linear(200, 20)
    assert study(design, 320).rejection_rate() < 0.09
    assert study(design, 64, calibrate=False).rejection_rate() > 0.3
