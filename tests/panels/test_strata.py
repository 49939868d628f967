"""A stratified survey's errors, draws and resamples."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.core.strata import Stratified
from tests.helpers import frame
from tests.panels.helpers import quietly

SURVEY = {"weights": "w", "clusters": "unit", "strata": "stratum"}


def survey(seed=0):
    """Thirty strata of two or three units, which are numbered anew in each."""
    data = frame(seed, 240)
    stratum = np.arange(240) // 8
    return data.assign(stratum=stratum, unit=np.arange(240) % (2 + stratum % 2))


def linearised(influence, strata, units):
    """The textbook's variance of a total, for units that are drawn with replacement."""
    totals = pd.DataFrame(influence).groupby([strata, units]).sum()
    return sum(len(own) * np.cov(own.T) for _, own in totals.groupby(level=0))


@pytest.mark.parametrize("clusters", ["unit", None])
@pytest.mark.usefixtures("usual_errors")
def test_the_covariance_is_the_linearised_one(clusters):
    data = survey()
    fit = quietly(jd.fit, jd.Linear(), "y ~ a + b", data, **SURVEY | {"clusters": clusters})
    x = np.column_stack([np.ones(240), data.a, data.b])
    w = data.w.to_numpy()[:, None]
    influence = w * fit.residuals * x @ np.linalg.inv(x.T @ (w * x))
    units = data.unit if clusters else data.index
    assert_allclose(fit.covariance, linearised(influence, data.stratum, units), rtol=1e-6)
    assert fit.to_dict()["strata"] == 30


def design():
    data = survey()
    return Stratified.of_design(data.stratum.to_numpy(), data.unit.to_numpy()), data


@pytest.mark.parametrize("law", ["rademacher", "mammen", "normal"])
def test_the_draws_of_a_total_have_its_linearised_variance(law, x64):
    dependence, data = design()
    values = data[["a", "b"]].to_numpy() + data[["stratum"]].to_numpy()
    draw = jax.jit(lambda key: dependence.multipliers(key, law, 0, 20_000, float))
    drawn = np.asarray(draw(jax.random.key(0))).T @ values
    expected = linearised(values, data.stratum, data.unit)
    assert_allclose(np.mean(drawn**2, 0), np.diag(expected), rtol=0.05)


def test_the_resamples_of_a_total_have_its_mean_and_its_linearised_variance(x64):
    dependence, data = design()
    values = data[["a", "b"]].to_numpy()
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = np.asarray(jax.jit(jax.vmap(dependence.resample))(keys)) @ values
    expected = np.diag(linearised(values, data.stratum, data.unit))
    assert_allclose(drawn.mean(0), values.sum(0), atol=0.03 * expected.max() ** 0.5)
    assert_allclose(drawn.var(0), expected, rtol=0.05)


@pytest.mark.slow
def test_strata_take_their_own_effects_out_of_an_effects_error():
    data = survey()
    data["y"] += 10 * data.t * np.sin(data.stratum)
    data["own"] = 10 * data.stratum + data.unit

    def error(**options):
        fit = quietly(jd.fit, jd.Logit(), "t ~ a + b + c", data, **options)
        return quietly(jd.treatment_effects, fit, "y", n_boot=199).table.std_error.item()

    assert error(clusters="own", strata="stratum") < 0.9 * error(clusters="own")


@pytest.mark.parametrize("level", [0.05, 0.01])
def test_the_draws_of_a_squared_total_have_the_tail_of_an_f(level):
    """With 30 strata of two normal units, the total over its standard error has Student's t."""
    generator = np.random.default_rng(0)
    differences = generator.normal(size=(200, 30))
    differences /= np.linalg.norm(differences, axis=1, keepdims=True)
    plain = (differences @ generator.choice([-1.0, 1.0], (30, 20_000))) ** 2
    draws = Stratified.of_design(np.arange(60) // 2, None).studentized(plain, np.ones(60))
    critical = scipy.stats.f.isf(level, 1, 30)
    assert np.mean(draws > critical) == pytest.approx(level, rel=0.15)
    assert np.mean(plain > critical) < 0.85 * level


def test_a_stratum_with_one_unit_is_warned_of():
    data = survey()
    data.loc[data.stratum == 0, "unit"] = 0
    with pytest.warns(jd.JaxdproWarning, match="1 of the strata have only one sampling unit"):
        fit = jd.fit(jd.Linear(), "y ~ a", data, clusters="unit", strata="stratum")
    assert np.isfinite(fit.table.std_error).all()


@pytest.mark.slow
@pytest.mark.parametrize("clusters", ["unit", None])
def test_a_batch_and_the_approximation_follow_the_exact_test(clusters):
    data = survey()
    options = SURVEY | {"clusters": clusters}
    fit = quietly(jd.fit, jd.Logit(), "t ~ a + b + c", data, **options)
    exact, close = (quietly(jd.spec_test, fit, method=way) for way in ("exact", "approximate"))
    assert np.corrcoef(close.draws, exact.draws)[0, 1] > 0.97
    stacked = {key: data[name].to_numpy()[None] for key, name in options.items() if name}
    y, x = (data[names].to_numpy()[None] for names in ("t", list("abc")))
    assert quietly(jd.spec_test_batch, jd.Logit(), y, x, **stacked).pvalues[0] == exact.pvalue


def test_blocks_of_many_units_keep_the_strata_out_of_the_variance(x64):
    generator = np.random.default_rng(0)
    strata = np.arange(8000) // 4
    values = generator.normal(size=8000) + 100 * generator.normal(size=2000)[strata]
    block_of, blocks = Stratified.of_design(strata, None).in_blocks(8000, 2048, 0)
    variance = blocks.variance(np.bincount(block_of, values, 2048)[:, None])
    assert variance.item() == pytest.approx(8000, rel=0.15)
