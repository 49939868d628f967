import pickle

import numpy as np
import pytest
from scipy.special import expit

import jaxdpro as jd
from jaxdpro.core.dependence import Clusters
from jaxdpro.inference.misfit.measure import TRAINING, Split, measure
from jaxdpro.inference.targets import Target
from tests.helpers import frame, iv_data, iv_rho, logit_data

DATA = frame()


def sample(seed, n, size, d=4):
    """The outcome, the covariates, the truth, and the truth less its product."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(n, d))
    truth = expit(0.4 * x.sum(1) + size * x[:, 0] * x[:, 1])
    return generator.random(n) < truth, x, truth, expit(0.4 * x.sum(1))


def rms(values, weights=None):
    return np.average(values**2, weights=weights) ** 0.5


def test_the_ratio_and_its_bound_equal_a_literal_transcription():
    from scipy.stats import t

    generator = np.random.default_rng(0)
    f, weights, clusters = (
        generator.normal(size=400),
        generator.uniform(1, 3, 400),
        np.arange(400) // 5,
    )
    e, split = (
        f + generator.normal(size=400),
        Split(weights, clusters, Clusters.of(clusters).random_ranks(1) % 4),
    )
    assert (split.quarter.reshape(80, 5).std(1) == 0).all()

    def ratio(w):
        return w @ (e * f) / np.sqrt(w @ f**2 * w.sum())

    bounds = []
    for training in TRAINING[4:]:
        w = weights * ~np.isin(split.quarter, training)
        slopes = [(ratio(w * (1 + 1e-6 * (clusters == c))) - ratio(w)) / 1e-6 for c in range(80)]
        bounds.append(ratio(w) - t.ppf(0.9, 39) * np.linalg.norm(slopes) * (40 / 39) ** 0.5)
    found = measure([Target("e", e, np.empty((400, 0)))], np.tile(f, (1, 10, 1)), split, 0.1)
    assert found == pytest.approx((ratio(weights), np.mean(bounds)), rel=1e-5)


def test_an_omitted_product_is_measured_and_shown():
    found = []
    for seed in range(10):
        y, x, truth, _ = sample(seed, 1000, 0.9)
        fit = jd.fit(jd.Logit(), y=y, x=x)
        result = jd.misfit(fit, seed=seed)
        found.append(np.array([result.estimate, result.lower]) / rms(truth - fit.fitted))
    estimates, bounds = np.transpose(found)
    assert estimates.mean() == pytest.approx(1, rel=0.25)
    assert np.mean((bounds > 0) & (bounds < 1)) >= 0.9
    assert all(words in " ".join(str(result).split()) for words in ("along x1:x2", "from below"))
    cells = pickle.loads(pickle.dumps(result)).plot().axes[0].images[0].get_array()
    assert min(cells[0, 0], cells[-1, -1]) > 0 > max(cells[0, -1], cells[-1, 0])


def test_a_large_sample_with_outliers():
    generator = np.random.default_rng(0)
    x = generator.standard_t(3, size=(30_000, 3))
    mean = 0.1 * np.tanh(x[:, 0]) * np.tanh(x[:, 1])
    result = jd.misfit(
        jd.from_predictions(x[:, 2] + mean + generator.normal(size=30_000) / 2, x[:, 2], x)
    )
    assert result.estimate == pytest.approx(rms(mean), rel=0.25)


def test_the_bound_is_seldom_above_zero_for_a_true_model(reps):
    fits = (jd.fit(jd.Logit(), y=y, x=x) for y, x in map(logit_data, range(reps)))
    assert np.mean([jd.misfit(fit).lower > 0 for fit in fits]) <= 0.05


def test_copies_of_a_row_in_one_cluster_are_not_learnt_from_each_other():
    y, x, _, fitted = sample(0, 50, 0)
    rows = np.arange(1000) % 50
    given = (y[rows], fitted[rows], x[rows])
    with pytest.warns(jd.JaxdproWarning):
        clustered = jd.from_predictions(*given, clusters=rows % 20)
    assert jd.misfit(jd.from_predictions(*given)).lower > 0.1
    assert jd.misfit(clustered).lower == 0


def test_weights_choose_the_population():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(4000, 2))
    error, weights = x[:, 0] ** 2 / 2, np.exp(-(x[:, 0] ** 2))
    y = error + generator.normal(size=4000) / 2
    for given in (None, weights):
        fit = jd.from_predictions(y, np.zeros(4000), x, weights=given)
        assert jd.misfit(fit).estimate == pytest.approx(rms(error, given), rel=0.1)


def test_it_is_in_the_outcomes_units_and_counts_a_wrong_theta():
    data = DATA.assign(y=DATA.y + 2 * DATA.a * DATA.b)
    one, scaled, whole = (
        jd.misfit(jd.fit(model, "y ~ a + b + c", data.assign(y=data.y * unit, a=5 + data.a * unit)))
        for model, unit in ((jd.Linear(), 1), (jd.Linear(), 1000), (jd.Normal(), 1))
    )
    assert one.estimate == pytest.approx(2 * rms(DATA.a * DATA.b), rel=0.2)
    assert (scaled.estimate / 1000, whole.estimate) == pytest.approx((one.estimate,) * 2, rel=1e-3)
    shifted = jd.fit(jd.Linear(), "y ~ a + b + c", DATA).theta + np.array([0, 1, 0, 0])
    with pytest.warns(jd.JaxdproWarning, match="far from"):
        given = jd.fit(jd.Linear(), "y ~ a + b + c", DATA, theta=shifted)
    assert jd.misfit(given).estimate == pytest.approx(1, rel=0.15)


@pytest.mark.slow
def test_several_equations():
    y, x = iv_data()
    result = jd.misfit(
        jd.fit(jd.Moments(iv_rho, np.zeros(2)), y={**y, "y": y["y"] + 2 * np.abs(x[:, 1])}, x=x)
    )
    assert result.estimate == pytest.approx(np.std(2 * np.abs(x[:, 1])), rel=0.2)
    data = DATA.assign(level=np.where(DATA.b.abs() > 1, 2, DATA.level % 2))
    result = jd.misfit(jd.fit(jd.MultinomialLogit(), "level ~ a + b + c", data))
    assert list(result.table.index) == ["level = 0", "level = 1", "level = 2"]
    assert result.estimate == pytest.approx(rms(result.table.estimate), rel=0.1)
    result = jd.misfit(
        jd.fit(jd.MeanVariance(), "y ~ a + b + c", DATA.assign(y=DATA.y + DATA.a**2))
    )
    assert (len(result.table), result.estimate) == (2, result.table.estimate.iloc[0])


@pytest.mark.parametrize(
    ("options", "words"), [({"alpha": 0.95}, "at most 0.5"), ({"seed": -1}, "seed")]
)
def test_refusals(options, words):
    with pytest.raises(jd.InputError, match=words):
        jd.misfit(jd.fit(jd.Logit(), "t ~ a + b + c", DATA), **options)
