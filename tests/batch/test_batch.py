import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.multitest import multipletests

import jaxdpro as jd
from configs import designs
from tests.helpers import frame, logit_data

Y, X = (np.stack(part) for part in zip(*map(logit_data, range(10)), strict=True))


def test_equals_a_loop_and_flags_failures():
    y, x = Y.copy(), X.copy()
    y[2], y[5], x[9, 0, 0] = x[2, :, 0] > 0, 1, np.nan
    with pytest.warns(jd.JaxdproWarning, match="1 of 10 tests failed"):
        batch = jd.spec_test_batch(jd.Logit(), y, x, seed=3, n_boot=199)
    assert np.flatnonzero(batch.failed).tolist() == [2, 5, 9]
    assert "separation" in batch.reasons[2]
    loop = [
        jd.spec_test(jd.fit(jd.Logit(), y=y[r], x=x[r]), seed=3, n_boot=199)
        for r in np.flatnonzero(~batch.failed)
    ]
    assert_allclose(batch.pvalues[~batch.failed], [result.pvalue for result in loop], rtol=1e-12)
    assert_allclose(
        batch.statistics[~batch.failed], [result.statistic for result in loop], rtol=1e-7
    )
    assert batch.rejection_rate(0.5) == np.mean([result.pvalue <= 0.5 for result in loop])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped 6 rows")
def test_weights_clusters_and_options_equal_a_loop_under_a_small_budget():
    weights, clusters = 1 + X[..., 0] ** 2, np.tile(np.arange(250) // 3, (10, 1))
    weights[:, 3:9] = 0  # two whole clusters, which a single fit never numbers
    options = {"n_boot": 199, "kernel": "gaussian", "multipliers": "mammen"}
    batch = jd.spec_test_batch(
        jd.Logit(), Y, X, weights=weights, clusters=clusters, memory_budget=1, **options
    )
    fits = (
        jd.fit(jd.Logit(), y=Y[r], x=X[r], weights=weights[r], clusters=clusters[r])
        for r in range(10)
    )
    assert_allclose(
        batch.pvalues, [jd.spec_test(fit, **options).pvalue for fit in fits], rtol=1e-12
    )


def test_a_replication_depends_on_the_seed_and_its_number_alone(compilations):
    model, sample = designs.logit(250, 3)
    long = jd.simulate(model, sample, reps=70, seed=3, n_boot=199)
    compilations.clear()
    assert_array_equal(
        jd.simulate(model, sample, reps=5, seed=3, n_boot=199).pvalues, long.pvalues[:5]
    )
    assert (jd.simulate(model, sample, reps=70, seed=4, n_boot=199).pvalues != long.pvalues).any()
    assert not compilations
    with jax.enable_x64():
        y, x = sample(jax.random.fold_in(jax.random.key(3), 66))
    assert jd.spec_test(jd.fit(model, y=y, x=x), seed=3, n_boot=199).pvalue == pytest.approx(
        long.pvalues[66]
    )
    assert long.plot().axes[0].lines[0].get_ydata()[50] == pytest.approx(long.rejection_rate(0.05))


def test_a_numpy_sample_works_too():
    result = jd.simulate(
        jd.Logit(), lambda key: logit_data(np.asarray(jax.random.key_data(key))), reps=4, n_boot=199
    )
    assert len(set(result.statistics)) == 4


def test_a_sample_with_a_generator_of_its_own_is_called_for_each_replication(tmp_path):
    generator = np.random.default_rng(0)
    result = jd.simulate(jd.Logit(), lambda key: logit_data(generator), reps=70, n_boot=199)
    assert len(set(result.statistics)) == 70
    with pytest.raises(jd.InputError, match="does not draw from its key"):
        jd.simulate(
            jd.Logit(), lambda key: logit_data(generator), reps=9, checkpoint=tmp_path / "c"
        )
    with pytest.raises(jd.InputError, match="same data for every key"):
        jd.simulate(jd.Logit(), lambda key: logit_data(), reps=9)


def test_a_batch_doubts_what_a_single_fit_warns_of():
    y, x = Y[:3].copy(), X[:3].copy()
    y[1], x[2, :, 0] = np.arange(250) < 6, y[2] * (np.arange(250) < 30)
    with pytest.warns(jd.JaxdproWarning) as caught:
        jd.spec_test_batch(jd.Logit(), y, x, n_boot=199)
    assert [str(warning.message) for warning in caught] == [
        "1 of 3 p-values may be unreliable: a level has only a handful of rows.",
        "1 of 3 p-values may be unreliable: some rows have no overlap (quasi-separation).",
    ]
    assert not jd.fit(jd.Logit(), y=y[0], x=x[0]).notes
    for r, words in ((1, "has only 6 row"), (2, "Quasi-separation")):
        with pytest.warns(jd.JaxdproWarning, match=words):
            jd.fit(jd.Logit(), y=y[r], x=x[r])


def test_refusals():
    with pytest.raises(jd.InputError, match="outcome itself"):
        jd.spec_test_batch(jd.Logit(), Y, X, condition_on=Y)
    with pytest.raises(jd.InputError, match="Mismatched"):
        jd.spec_test_batch(jd.Logit(), Y[:, :9], X)
    with pytest.raises(jd.InputError, match="Did you mean 'n_boot'"):
        jd.spec_test_batch(jd.Logit(), Y, X, nboot=9)


def test_data_sets_with_the_same_covariates_share_one_kernel(monkeypatch):
    from jaxdpro.batch import program

    x = np.broadcast_to(X[0], (40, 250, 3)).copy()
    x[35] = X[1]
    y = np.random.default_rng(0).logistic(size=(40, 250)) < x.sum(2) / 3
    computed, kernels = [], program._kernels

    def counted(settings, rows):
        computed.append(len(rows[0][0]))
        return kernels(settings, rows)

    monkeypatch.setattr(program, "_kernels", counted)
    monkeypatch.setattr("jaxdpro.runtime.machine.cores", lambda: 1)
    batch = jd.spec_test_batch(jd.Logit(), y, x, n_boot=199)
    assert computed == [1, 8]
    for r in (0, 9, 31, 34, 35):
        alone = jd.spec_test(jd.fit(jd.Logit(), y=y[r], x=x[r]), n_boot=199)
        assert_allclose([batch.pvalues[r], batch.statistics[r]], [alone.pvalue, alone.statistic])


def test_groups_equal_separate_tests_without_compiling_for_each(compilations):
    sizes = [300, 40, 75, 130, 200, 260, 30]
    data = pd.concat([frame(seed, n).assign(site=seed) for seed, n in enumerate(sizes)])
    data.loc[data.site == 6, "t"] = 1
    jd.spec_test(jd.fit(jd.Logit(), "t ~ a + b", data[data.site == 0]))
    compilations.clear()
    with pytest.warns(jd.JaxdproWarning, match="1 of 7 groups could not"):
        table = jd.spec_test_by(jd.Logit(), "t ~ a + b", data, "site", seed=2)
    assert not compilations
    assert table.n.tolist() == sizes
    assert "only one level" in table.reason[6]
    assert (
        table.pvalue[2]
        == jd.spec_test(jd.fit(jd.Logit(), "t ~ a + b", data[data.site == 2]), seed=2).pvalue
    )
    assert_allclose(table.adjusted_pvalue[:6], multipletests(table.pvalue[:6], method="holm")[1])


@pytest.mark.slow
@pytest.mark.parametrize("test", ["spec_test", "diagnose"])
def test_an_approximate_batch_is_a_loop_of_approximate_tests(test):
    options = {"n_boot": 99, "method": "approximate"}
    y = Y[:3].copy()
    y[1] = 0
    with pytest.warns(jd.JaxdproWarning, match="1 of 3 tests failed"):
        batch = jd.spec_test_batch(jd.Logit(), y, X[:3], test=test, **options)
    loop = [getattr(jd, test)(jd.fit(jd.Logit(), y=y[r], x=X[r]), **options) for r in (0, 2)]
    assert_allclose(batch.pvalues[[0, 2]], [result.pvalue for result in loop])


@pytest.mark.slow
def test_a_study_of_100_000_rows_a_replication_approximates_by_default():
    model, sample = designs.logit(100_000, 3)
    study = jd.simulate(model, sample, reps=2, n_boot=99)
    with jax.enable_x64():
        y, x = sample(jax.random.fold_in(jax.random.key(0), 1))
    alone = jd.spec_test(jd.fit(model, y=y, x=x), n_boot=99)
    assert alone.method == "approximate"
    assert_allclose([study.statistics[1], study.pvalues[1]], [alone.statistic, alone.pvalue], 1e-4)
