"""The test and the diagnosis of a whole distribution."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from configs import distribution_designs as designs
from jaxdpro._options import Options
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.diagnosis.plots import marginal_distribution
from tests.helpers import assert_size

X = np.random.default_rng(0).normal(size=(250, 3))
V, POISSON = X.sum(1) / 2, jd.Poisson(distribution=True)


def fitted(model, outcome, seed=1, **options):
    return jd.fit(model, y=outcome(np.random.default_rng(seed)), x=X, **options)


def skewed(g):
    return V + g.gamma(3, size=250)


def inflated(g):
    return g.poisson(np.exp(1.3 + V / 3)) * (g.random(250) > 0.2)


@pytest.mark.parametrize(
    ("true", "wrong"), [("normal", "skewed_errors"), ("poisson", "overdispersed")]
)
def test_size_and_power_in_a_batch(reps, true, wrong):
    model, sample = getattr(designs, true)(250, 3)
    study = jd.simulate(model, sample, reps=max(reps, 320), n_boot=199)
    assert_size(study.pvalues)
    with jax.enable_x64():
        y, x = jax.jit(sample)(jax.random.fold_in(jax.random.key(0), 0))
    assert jd.spec_test(jd.fit(model, y=y, x=x), n_boot=199).pvalue == study.pvalues[0]
    power = jd.simulate(*getattr(designs, wrong)(250, 3), reps=32, n_boot=199)
    assert power.rejection_rate() > 0.6


def test_the_statistic_is_the_formula():
    fit = fitted(POISSON, inflated)
    e, scores = fit.residuals.T.ravel(), fit.scores.swapaxes(0, 1).reshape(-1, 4)
    w = (e - scores @ np.linalg.lstsq(scores, e)[0]).reshape(5, 250)
    with jax.enable_x64():
        kernel = np.asarray(jd.core.projection_kernel(X / X.std(0)))
    result = jd.spec_test(fit)
    assert_allclose(result.by_equation, np.einsum("ti,ij,tj->t", w, kernel, w) / 250**2, rtol=1e-8)
    assert list(result.by_equation.index) == ["location", "spread", "skewness", "tails", "zeros"]


@pytest.mark.parametrize(
    ("model", "outcome", "term", "words"),
    [
        (jd.Normal(), skewed, "skewness", "longer right tail"),
        (jd.Normal(), lambda g: -skewed(g), "skewness", "further to the left"),
        (
            jd.Normal(),
            lambda g: V + g.laplace(size=250) * g.choice([1, 2], 250),
            "tails",
            "heavier",
        ),
        (jd.Normal(), lambda g: V + 3 * g.random(250), "tails", "lighter"),
        (
            jd.Normal(),
            lambda g: g.normal(V, np.exp(X[:, 1] / 2)),
            "spread along x2",
            "depend on x2",
        ),
        (jd.Normal(), lambda g: g.normal(V + X[:, 0] * X[:, 2] / 2), "x1:x3", "location is wrong"),
        (POISSON, inflated, "zeros", "ZeroInflatedPoisson"),
        (
            POISSON,
            lambda g: g.poisson(np.exp(4 + V / 3)) * (g.random(250) > 0.2),
            "zeros",
            "more zeros",
        ),
        (POISSON, lambda g: g.poisson(g.gamma(4, np.exp(V / 3 + 1))), "spread", "NegativeBinomial"),
        (POISSON, lambda g: g.binomial(20, 1 / (1 + np.exp(-V / 9))), "spread", "vary less"),
    ],
)
def test_the_part_at_fault_is_named(model, outcome, term, words):
    diagnosis = jd.diagnose(fitted(model, outcome))
    assert diagnosis.table.set_index("term").adjusted_pvalue[term] <= 0.05
    assert words in diagnosis.advice


def test_zeros_that_are_neither_seen_nor_expected_are_not_blamed():
    diagnosis = jd.diagnose(fitted(POISSON, lambda g: g.poisson(np.exp(2.5 + V / 9))))
    assert not diagnosis.table.term.str.contains("zeros").any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "true", "wrong", "title"),
    [
        (jd.Normal(), lambda g: g.normal(V), skewed, "Quantile plot"),
        (POISSON, lambda g: g.poisson(np.exp(1 + V / 3)), inflated, "Rootogram"),
    ],
)
def test_the_plot_and_its_band(model, true, wrong, title):
    def holds(fit):
        shown = marginal_distribution(inside(fit), Options(n_boot=199))
        return (np.abs(shown.observed - shown.expected) <= shown.band).all()

    assert sum(holds(fitted(model, true, seed)) for seed in range(30)) >= 25
    fit = fitted(model, wrong)
    assert not holds(fit)
    diagnosis = pickle.loads(pickle.dumps(jd.diagnose(fit)))
    assert [title in axes.get_title() for axes in diagnosis.plot(1).axes] == [True, False]


def test_the_band_holds_for_counts_that_are_mostly_zero():
    def holds(seed):
        fit = fitted(POISSON, lambda g: g.poisson(np.exp(-1.7 + V / 3)), seed)
        shown = marginal_distribution(inside(fit), Options(n_boot=199, seed=seed))
        return (np.abs(shown.observed - shown.expected) <= shown.band).all()

    assert 0.92 <= np.mean([holds(seed) for seed in range(200)]) < 1


def test_a_rootogram_has_the_fitted_frequencies():
    from scipy.stats import poisson

    fit = fitted(POISSON, inflated)
    shown, y = marginal_distribution(inside(fit), Options()), inflated(np.random.default_rng(1))
    assert_allclose(shown.expected[:4], poisson.pmf(np.arange(4), fit.fitted[:, None]).mean(0))
    assert_allclose([shown.observed[0], shown.expected.sum()], [np.mean(y == 0), 1])


def test_weights_clusters_and_the_approximation():
    options = {"weights": 1 + np.arange(250) % 3, "clusters": np.arange(250) // 4}
    fit = fitted(POISSON, inflated, **options)
    assert "more zeros" in jd.diagnose(fit).advice
    exact, rough = (jd.spec_test(fit, method=m, n_boot=199) for m in ("exact", "approximate"))
    assert max(exact.pvalue, rough.pvalue) <= 0.01
    assert_allclose(rough.statistic, exact.statistic, rtol=0.2)
