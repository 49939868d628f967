"""One bad sample never ends a study."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from benchmarks.conditioning import shortfall
from jaxdpro.fitting.fit import inside
from tests.fitting.test_groups import squares, within
from tests.helpers import logit_data

ROWS = np.arange(250)


def words_of(key):
    return tuple(np.asarray(jax.random.key_data(key)).tolist())


NUMBERS = {words_of(jax.random.fold_in(jax.random.key(0), r)): r for r in range(128)}


def number_of(key):
    return NUMBERS[words_of(key)]


def fails(r):
    raise np.linalg.LinAlgError("Singular matrix")


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (fails, "Singular matrix"),
        (lambda r: (*logit_data(r), {"clusters": 0 * ROWS}), "single cluster"),
    ],
)
def test_it_is_flagged_with_its_cause_and_the_others_are_as_without_it(spoil, cause):
    def study(bad):
        def sample(key):
            r = number_of(key)
            return spoil(r) if r in bad else (*logit_data(r), {"clusters": ROWS // 5})

        return jd.simulate(jd.Logit(), sample, reps=8, n_boot=99)

    with pytest.warns(jd.JaxdproWarning) as caught:
        found = study({0, 5})
    assert any(cause in str(warning.message) for warning in caught)
    assert np.flatnonzero(found.failed).tolist() == [0, 5]
    assert_array_equal(found.pvalues[~found.failed], study(()).pvalues[~found.failed])
    with pytest.raises(jd.InputError, match=cause):
        study(range(40))


@pytest.mark.filterwarnings("ignore:.*(failed|unreliable)")
def test_a_late_sample_whose_groups_do_not_fit_is_flagged():
    def sample(key):
        r = number_of(key)
        y, x = logit_data(r)
        return 1.0 * y, x, {"groups": ROWS // (125 if r == 35 else 5)}

    model = jd.GroupMoments(within, np.zeros(3), squares)
    assert np.flatnonzero(jd.simulate(model, sample, reps=40, n_boot=19).failed).tolist() == [35]


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
def test_a_quantile_and_its_shortfall_are_fitted_on_every_sample():
    fits = [shortfall(np.random.default_rng(seed), 0.0) for seed in range(10)]
    middles = [[fit.theta[name] @ [1, 0.5, 0.5] for name in "qe"] for fit in fits]
    # The normal's first decile is -1.2816, and its mean below that -1.7550.
    assert_allclose(np.mean(middles, 0), -3.5 - 1.25 * np.array([1.2816, 1.7550]), atol=0.1)
    designs = [inside(fit).design for fit in fits]
    y, x = (np.stack([getattr(design, name) for design in designs]) for name in "yx")
    batch = jd.spec_test_batch(inside(fits[0]).model.family, y, x, n_boot=99)
    assert not batch.failed.any()
    assert_allclose(batch.thetas, [fit.table.estimate for fit in fits], atol=1e-3)
