"""The projection along the estimator's own instruments, and where it is the default."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from benchmarks.real_designs import MADE_UP, REAL
from tests.helpers import drawn_multipliers, frame, logit_data


def skewed_counts(seed=0, n=250):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(n, 3))
    return np.exp(x[:, 0]) * generator.lognormal(size=n), x


def rare_events(seed=0, level=-3):
    return logit_data(seed, departure=lambda x: level)


@pytest.mark.parametrize(
    ("model", "data"), [(jd.Poisson(), skewed_counts), (jd.Logit(), rare_events)]
)
@pytest.mark.usefixtures("rescaling_alone")
def test_the_statistic_and_draws_are_the_formulas(model, data, x64):
    """Under the usual link, H = G / Var is (1, x), and at the maximum w = e."""
    y, x = data()
    fit = jd.fit(model, y=y, x=x)
    e, h = y - fit.fitted, np.column_stack([np.ones(250), x])
    g = h * (fit.fitted * (1 - fit.fitted * isinstance(model, jd.Logit)))[:, None]
    kernel = np.asarray(jd.core.projection_kernel(x / x.std(0))) / 250**2
    w = e[:, None] * drawn_multipliers(0, 250, 19)
    w -= g @ np.linalg.solve(h.T @ g, h.T @ w)
    result = jd.spec_test(fit, n_boot=19, calibrate=False)
    assert result.oblique
    assert_allclose(result.statistic, e @ kernel @ e, rtol=1e-5)
    assert_allclose(result.draws, (kernel @ w * w).sum(0), rtol=1e-6)
    rescaled = result.draws * (e @ e) / (w**2).sum(0)
    assert_allclose(jd.spec_test(fit, n_boot=19).draws, rescaled, rtol=1e-5)


def test_the_default_follows_the_model_and_the_rarest_level():
    data = frame().assign(
        count=skewed_counts()[0], share=lambda d: 1 / (1 + np.exp(-d.y)), rare=rare_events()[0]
    )
    for model, outcome, is_oblique in (
        (jd.Poisson(), "count", True),
        (jd.FractionalLogit(), "share", True),
        (jd.Logit(), "rare", True),
        (jd.Logit(), "t", False),
        (jd.Linear(), "y", False),
    ):
        fit = jd.fit(model, f"{outcome} ~ a + b + c", data)
        default, same, other = (
            jd.spec_test(fit, n_boot=19, oblique=v) for v in (None, is_oblique, not is_oblique)
        )
        assert (default.oblique, other.oblique) == (is_oblique, not is_oblique)
        assert f"oblique={is_oblique}" in str(default)
        assert_array_equal(default.draws, same.draws)
        assert np.allclose(default.draws, other.draws) == isinstance(model, jd.Linear)


@pytest.mark.parametrize(
    ("n", "events"),
    [(250, 37), (1000, 99), (4900, 139), pytest.param(20_000, 249, marks=pytest.mark.slow)],
)
def test_the_rule_for_a_rare_level(n, events):
    x = np.random.default_rng(0).integers(5, size=(n, 1))
    fits = (jd.fit(jd.Logit(), y=np.arange(n) < count, x=x) for count in (events, events + 1))
    assert [jd.spec_test(fit, n_boot=19).oblique for fit in fits] == [True, False]


@pytest.mark.slow
def test_a_gamma_glm_is_oblique_in_every_test():
    fit = REAL["card spending"]().fit(0)
    test, link, diagnosis = (f(fit, n_boot=99) for f in (jd.spec_test, jd.link_test, jd.diagnose))
    assert [result.oblique for result in (test, link, diagnosis)] == [True] * 3
    assert diagnosis.table.set_index("term").pvalue["(projection kernel)"] == test.pvalue


def test_a_large_factor_is_left_out_of_the_kernel_with_a_note():
    y, x = skewed_counts()
    data = frame().assign(y=y, a=x[:, 0], place=np.arange(250) % 12, few=np.arange(250) % 5)
    fit = jd.fit(jd.Poisson(), "y ~ a + C(few) + C(place)", data)
    result = jd.spec_test(fit, n_boot=19)
    assert "leaves out 15 dummies" in result.to_dict()["notes"][-1]
    a, few, both = (
        jd.spec_test(fit, n_boot=19, condition_on=chosen).draws
        for chosen in ("a", "a + C(few)", "a + C(few) + C(place)")
    )
    assert_allclose(result.draws, a)
    assert_allclose(both, few)


def test_oblique_must_be_a_truth_value():
    y, x = rare_events()
    with pytest.raises(jd.InputError, match="oblique must be True or False"):
        jd.spec_test(jd.fit(jd.Logit(), y=y, x=x), oblique="yes")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize("test", ["spec_test", "link_test", "diagnose"])
@pytest.mark.parametrize("model", [jd.Logit(), jd.Poisson()], ids=str)
def test_each_data_set_of_a_batch_decides_as_a_single_test_does(model, test):
    is_logit = isinstance(model, jd.Logit)
    sets = [rare_events(r, -3 * (r % 2)) if is_logit else skewed_counts(r) for r in range(4)]
    batch = jd.spec_test_batch(model, *map(np.stack, zip(*sets, strict=True)), test=test, n_boot=99)
    loop = [getattr(jd, test)(jd.fit(model, y=y, x=x), n_boot=99) for y, x in sets]
    assert batch.oblique.tolist() == [one.oblique for one in loop] == [not is_logit, True] * 2
    assert_allclose(batch.pvalues, [one.pvalue for one in loop])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize("name", ["positive wealth", "gravity with country dummies"])
def test_size_on_skewed_outcomes_where_the_papers_test_fails(name):
    """Of 200, a test of size 5% rejects more than 19 three times in 1,000."""
    fits = map((REAL | MADE_UP)[name]().fit, range(200))
    both = ({}, {"oblique": False, "calibrate": False})
    pvalues = [
        [jd.spec_test(fit, seed=r, n_boot=99, **options).pvalue for options in both]
        for r, fit in enumerate(fits)
    ]
    default, paper = (np.array(pvalues) <= 0.05).sum(0)
    assert 3 <= default <= 19 < paper
