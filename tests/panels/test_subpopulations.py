"""A sampling unit stays in its survey's design when none of its rows is in use."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxdpro as jd
from jaxdpro.cli.main import app
from jaxdpro.core.strata import Stratified
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.refinement.result import _held_out
from tests.panels.helpers import quietly
from tests.panels.test_strata import SURVEY, linearised, survey

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
DATA = survey()
DATA["inside"] = (np.random.default_rng(0).random((30, 3)) < 0.65)[DATA.stratum, DATA.unit]
DATA["y"] += 2 * np.sin(DATA.stratum)
WHOLE = Stratified.of_design(DATA.stratum.to_numpy(), DATA.unit.to_numpy())
PART = WHOLE.keeping(DATA.inside.to_numpy())
VALUES = (DATA[["a", "b"]].to_numpy() + 1) * DATA[["inside"]].to_numpy()
VARIANCE = np.diag(linearised(VALUES, DATA.stratum, DATA.unit))


def by_hand(units=DATA.unit):
    x = np.column_stack([np.ones(240), DATA.a, DATA.b])
    w = (DATA.w * DATA.inside).to_numpy()[:, None]
    bread = np.linalg.inv(x.T @ (w * x))
    residuals = DATA.y.to_numpy() - x @ bread @ (w * x).T @ DATA.y.to_numpy()
    return linearised(w * residuals[:, None] * x @ bread, DATA.stratum, units)


@pytest.mark.parametrize("clusters", ["unit", None])
@pytest.mark.parametrize(
    "gap", [{"w": DATA.w * DATA.inside}, *({v: DATA[v].where(DATA.inside)} for v in "yaw")]
)
@pytest.mark.usefixtures("usual_errors")
def test_the_covariance_counts_every_unit(gap, clusters):
    fit = jd.fit(jd.Linear(), "y ~ a + b", DATA.assign(**gap), **SURVEY | {"clusters": clusters})
    assert_allclose(fit.covariance, by_hand(DATA.unit if clusters else DATA.index), rtol=1e-6)
    assert not any("only one sampling unit" in note for note in fit.notes)


@pytest.mark.parametrize("law", ["rademacher", "normal"])
def test_the_draws_of_a_total_have_the_whole_designs_variance(law, x64):
    padded = PART.padded(256)
    draw = jax.jit(lambda key: padded.multipliers(key, law, 0, 20_000, float))
    drawn = np.asarray(draw(jax.random.key(0)))[: DATA.inside.sum()]
    assert_allclose(np.mean((drawn.T @ VALUES[DATA.inside]) ** 2, 0), VARIANCE, rtol=0.05)


def test_the_resamples_of_a_total_have_its_mean_and_that_variance(x64):
    counts = jax.jit(jax.vmap(PART.resample))(jax.random.split(jax.random.key(0), 20_000))
    totals = np.asarray(counts @ VALUES[DATA.inside])
    assert counts.min() >= 0
    assert_allclose(totals.mean(0), VALUES.sum(0), rtol=0.01)
    assert_allclose(totals.var(0), VARIANCE, rtol=0.05)


@pytest.mark.parametrize("count", [int(PART.codes.max()) + 1, 32])
def test_the_approximations_blocks_have_it_on_average(count):
    values = VALUES[DATA.inside]
    variances = []
    for seed in range(200):
        block_of, blocks = PART.in_blocks(len(values), count, seed)
        totals = pd.DataFrame(values).groupby(block_of).sum().reindex(range(count), fill_value=0)
        variances.append(np.diag(blocks.variance(totals.to_numpy())))
    # A stratum's odd unit out has no partner, which can only add to the variance.
    assert (np.mean(variances, 0) > 0.97 * VARIANCE).all()
    assert count == 32 or np.allclose(variances, VARIANCE)


def test_every_way_to_a_subpopulation_gives_one_test(tmp_path):
    zeroed = DATA.assign(w=DATA.w * DATA.inside)
    fit = jd.fit(jd.Linear(), "y ~ a + b", zeroed, **SURVEY)
    pvalue = jd.spec_test(fit).pvalue
    cut = jd.fit(jd.Linear(), "y ~ a + b", DATA[DATA.inside], **SURVEY)
    assert jd.spec_test(cut).pvalue != pvalue
    by = jd.spec_test_by(jd.Linear(), "y ~ a + b", DATA, "inside", **SURVEY)
    assert by.set_index("inside").pvalue[True] == pvalue
    whole = jd.fit(jd.Linear(), "y ~ a + b", DATA, **SURVEY)
    with_gaps = DATA[["a", "b"]].where(DATA.inside)
    assert jd.spec_test(whole, condition_on=with_gaps).pvalue == pvalue
    arrays = {name: zeroed[column].to_numpy()[None] for name, column in SURVEY.items()}
    x = DATA[["a", "b"]].to_numpy()
    batch = jd.spec_test_batch(jd.Linear(), DATA.y.to_numpy()[None], x[None], **arrays)
    assert_allclose(batch.std_errors[0], fit.table.std_error, rtol=1e-6)
    assert_allclose(batch.df[0], fit.table.df, rtol=1e-6)
    assert_allclose(batch.pvalues, pvalue)
    DATA.assign(inside=1 * DATA.inside).to_csv(tmp_path / "survey.csv", index=False)
    flags = "--model linear --weights w --clusters unit --strata stratum --json --filter inside==1"
    ran = CliRunner().invoke(
        app, ["test", str(tmp_path / "survey.csv"), "y ~ a + b", *flags.split()]
    )
    assert json.loads(ran.stdout)["results"][0]["pvalue"] == pvalue


def test_an_effects_error_keeps_the_units_that_have_no_outcome():
    """Treatment goes by stratum, so the strata's own levels cancel only where no unit is lost."""
    data = DATA.assign(t=DATA.stratum % 2, y=5 * np.sin(DATA.stratum) + DATA.c)

    def error(frame):
        fit = jd.fit(jd.Logit(), "t ~ a", frame, **SURVEY)
        return quietly(jd.treatment_effects, fit, "y", n_boot=999).table.std_error.item()

    influence = 0
    for level in (0, 1):
        w = data.w * data.inside * (data.t == level)
        influence = w * (data.y - w @ data.y / w.sum()) / w.sum() - influence
    right = linearised(np.column_stack([influence] * 2), data.stratum, data.unit)[0, 0] ** 0.5
    assert error(data.assign(y=data.y.where(data.inside))) == pytest.approx(right, rel=0.2)


@pytest.mark.parametrize("share", [0.3, 0.5])
def test_a_holdout_takes_its_share_of_every_stratum(share):
    design = inside(jd.fit(jd.Linear(), "y ~ a + b", DATA, **SURVEY)).design
    for seed in range(5):
        held = DATA.assign(held=_held_out(design, share, seed)).groupby(["stratum", "unit"]).held
        assert (held.nunique() == 1).all()
        by_stratum = held.first().groupby("stratum")
        assert (abs(by_stratum.sum() - share * by_stratum.size()) < 1.2).all()
        assert (by_stratum.sum() < by_stratum.size()).mean() > 0.9
