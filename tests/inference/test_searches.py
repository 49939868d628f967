"""A diagnosis's weighted statistics and searches, and their use in `refine` and `misfit`."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxdpro as jd
from benchmarks import departures
from jaxdpro._options import PLAIN_FAMILIES
from jaxdpro.inference.diagnosis.directions import curves, search_directions
from jaxdpro.inference.diagnosis.subgroups import Residuals, search_subgroups
from tests.helpers import assert_size, logit_data

NAMES = ["age", "net income", "c", "d", "e"]
FORMULA = "t ~ age + `net income` + c + d + e"


def corner(x):
    return 3.0 * ((x[:, 0] < -0.5) & (x[:, 1] > 0.5))


def ridge(x):
    return 1.2 * np.cos(x[:, 0] - x[:, 1] + x[:, 2] - x[:, 3])


def wrong_fit(departure):
    """Age is in years, so that a pattern must be named in the user's units."""
    t, x = logit_data(n=1000, d=5, departure=departure)
    data = pd.DataFrame(x, columns=NAMES).assign(t=t, age=40 + 10 * x[:, 0])
    return jd.fit(jd.Logit(), FORMULA, data), data, x


def test_the_subgroups_statistic_is_the_largest_of_a_loop_over_corners():
    generator = np.random.default_rng(0)
    x, w, ones = generator.normal(size=(200, 3)), generator.normal(size=200), np.ones(200)
    found = search_subgroups(x, np.arange(3), Residuals(w[None], ones, ones))
    line = np.linalg.qr(np.column_stack([ones, x]))[0]
    squares = []
    for i, j in combinations(range(3), 2):
        for a, b, *sides in product(found.grid.cuts[i], found.grid.cuts[j], (0, 1), (0, 1)):
            inside = ((x[:, [i, j]] > [a, b]) == sides).all(1)
            left = 1 - ((inside @ line) ** 2).sum() / max(inside.sum(), 1)
            if 15 <= inside.sum() <= 185 and left > 0.1:
                squares.append((inside @ w) ** 2 / (inside @ w**2 * left))
    form = found.grid.matrix(x, ones, float)
    padded = np.pad(w, (0, form.below.shape[2] - 200))[:, None]
    assert_allclose([found.squares.max(), form(padded).item()], max(squares), rtol=1e-5)


def test_the_gradient_search_beats_twenty_thousand_random_directions():
    generator = np.random.default_rng(0)
    x, ones = generator.normal(size=(512, 5)), np.ones(512)
    w = ridge(x) + generator.normal(size=512)
    w -= w.mean()
    search = search_directions(x, np.arange(5), Residuals(w[None], ones, ones))
    tried = generator.normal(size=(5, 20_000))
    along = search.whitened(x) @ (tried / np.linalg.norm(tried, axis=0))
    best = sum((w @ curve) ** 2 for curve in curves(along)).max() / (w @ w)
    assert 0.99 * best < search.matrix(x, ones, float)(w[:, None]).item() < 1.2 * best


@pytest.mark.parametrize("method", ["exact", pytest.param("approximate", marks=pytest.mark.slow)])
def test_a_subgroup_is_named_in_the_columns_own_units(method):
    result = jd.diagnose(wrong_fit(corner)[0], n_boot=199, method=method)
    words = result.table.term[0].split()
    assert words[:3] + words[4:-1] == ["subgroup", "age", "<=", "and", "net", "income", ">"]
    assert abs(float(words[3]) - 35) < 2
    assert abs(float(words[-1]) - 0.5) < 0.2
    assert f"subgroup with {' '.join(words[1:])}." in result.advice
    assert result.plot(1).axes[0].get_xlabel().startswith("subgroup age")


def test_a_direction_is_named_with_its_weights():
    result = jd.diagnose(wrong_fit(ridge)[0], n_boot=199)
    term = result._terms[0]
    assert term.columns == (0, 1, 2, 3)
    assert_allclose(term.pattern.weights, [0.05, -0.5, 0.5, -0.5], rtol=0.25)
    assert f"bend along {term.name.removeprefix('direction ')}." in result.advice
    assert result.plot(1).axes[0].get_xlabel().startswith("direction")


@pytest.mark.slow
@pytest.mark.parametrize(("departure", "added"), [(corner, "I(1 * ((age <= "), (ridge, "abs(0.0")])
def test_refine_adds_the_pattern_in_a_formula_that_can_be_fitted(departure, added):
    fit, data, _ = wrong_fit(departure)
    result = jd.refine(fit, n_boot=199)
    assert result.steps.term[0].startswith(added)
    assert result.pvalue > 0.05
    assert_allclose(jd.fit(jd.Logit(), result.formula, data).predict(data), result.fit.fitted)


@pytest.mark.slow
def test_refine_takes_a_factor_in_a_subgroup_whole():
    _, data, x = wrong_fit(corner)
    data["region"] = np.resize(["north", "south", "west"], 1000)
    inside = (data.region == "west") & (data.c > 0.5)
    data["y"] = x.sum(1) + 3 * inside + np.random.default_rng(1).normal(size=1000)
    fit = jd.fit(jd.Linear(), "y ~ age + c + d + region", data)
    (first, *_) = jd.refine(fit, n_boot=199, families="subgroups").steps.term
    assert first.startswith("I(1 * ((c ")
    assert first.endswith(":region")


@pytest.mark.slow
@pytest.mark.parametrize("departure", [corner, ridge])
def test_misfit_learns_more_with_the_searches_and_stays_below_the_truth(departure):
    fit, _, x = wrong_fit(departure)
    truth = np.sqrt(np.mean((expit(0.4 * x.sum(1) + departure(x)) - fit.fitted) ** 2))
    searched, plain = (jd.misfit(fit, families=f) for f in (None, PLAIN_FAMILIES))
    assert plain.estimate < searched.estimate
    assert 0.7 * truth < searched.estimate
    assert 0 < searched.lower < truth


def test_families_choose_what_runs():
    fit = wrong_fit(corner)[0]
    alone = jd.diagnose(fit, n_boot=199, families="kernel")
    assert alone.table.term.tolist() == ["(projection kernel)"]
    assert alone.pvalue == jd.spec_test(fit, n_boot=199).pvalue
    two = jd.diagnose(fit, n_boot=199, families=["directions", "subgroups"])
    assert [term.split()[0] for term in two.table.term] == ["subgroup", "direction"]
    assert two.to_dict()["options"]["families"] == ["subgroups", "directions"]
    for families, words in (("boxes", "families"), ([], "is empty"), ("shapes", "applies")):
        with pytest.raises(jd.InputError, match=words):
            jd.diagnose(fit, n_boot=19, families=families)
    with pytest.raises(jd.InputError, match='no effect without test="diagnose"'):
        jd.spec_test_batch(jd.Logit(), np.ones((1, 9)), np.ones((1, 9, 1)), families="link")


@pytest.mark.slow
def test_weights_find_what_uneven_variance_hides():
    pvalues = [
        [jd.diagnose(fit, n_boot=99, families=f).pvalue for f in (None, PLAIN_FAMILIES)]
        for fit in (departures.uneven_variance(np.random.default_rng(r), 1) for r in range(20))
    ]
    weighted, plain = (np.array(pvalues) <= 0.05).sum(0)
    assert weighted >= 18 > 8 >= plain


@pytest.mark.slow
@pytest.mark.parametrize("family", ["weighted", "subgroups", "directions"])
def test_each_new_family_has_its_size_alone(family):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(200, 200, 3))
    y = x.sum(2) + np.exp(x[..., 0] / 2) * generator.normal(size=(200, 200))
    fits = [jd.fit(jd.Linear(), y=one, x=rows) for one, rows in zip(y, x, strict=True)]

    def pvalues(**options):
        options |= {"n_boot": 99, "families": family}
        return np.array([jd.diagnose(fit, seed=r, **options).pvalue for r, fit in enumerate(fits)])

    if family == "subgroups":
        # The floor under its draws makes large p-values too large. Without it they are uniform.
        assert 3 <= (pvalues() <= 0.05).sum() <= 19
    assert_size(pvalues(calibrate=family != "subgroups"))
