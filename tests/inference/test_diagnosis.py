import numpy as np
import pytest

import jaxdpro as jd
from jaxdpro.inference.diagnosis.higher_order import higher_order
from tests.helpers import frame, iv_data, iv_rho, logit_data


@pytest.mark.parametrize(
    ("departure", "term", "advice"),
    [
        (lambda x: x[:, 0] * x[:, 1], "x1:x2", "interaction x1:x2"),
        (lambda x: 0.7 * (x[:, 2] ** 2 - 1), "x3", "flexible form of x3"),
        (lambda x: 1.2 * np.sin(3 * x[:, 0]), "x1", "flexible form of x1"),
        (lambda x: 0.15 * x.sum(1) ** 2 + 0.3 * x.sum(1) - 1, "link", "link function"),
        (lambda x: 1.1 * x[:, 1:].prod(1), "x2:x3:x4", "interaction x2:x3:x4"),
        (lambda x: 1.5 * np.sin(2.5 * x[:, :2]).prod(1), "ripple in x1:x2", "x1 and x2 depend"),
    ],
)
def test_names_the_term(departure, term, advice):
    y, x = logit_data(n=1000, d=4, departure=departure)
    result = jd.diagnose(jd.fit(jd.Logit(), y=y, x=x))
    assert (result.table.term[0], result.pvalue) == (term, result.table.adjusted_pvalue[0])
    assert result.pvalue < 0.01
    assert advice in result.advice
    axes = result.plot().axes[0]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(axes.lines[1].get_ydata()).max() > band.max()


@pytest.mark.slow
def test_fifty_covariates_exactly_and_approximately():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(500, 50))
    fit = jd.fit(
        jd.Linear(), y=x.sum(1) / 7 + 0.5 * x[:, 6] * x[:, 40] + generator.normal(size=500), x=x
    )
    for method in ("exact", "approximate"):
        result = jd.diagnose(fit, method=method, n_boot=199)
        assert (result.table.term[0], result.method) == ("x7:x41", method)
        assert len(result.table) == 1278 + 1140 + 105 + 2
        assert "among 20 of the 50 columns" in " ".join(result.to_dict()["notes"])
        assert result.pvalue <= 0.01


def test_higher_order_features_are_products_of_rank_cosines():
    x = np.random.default_rng(0).lognormal(size=(3200, 3))
    found, ranks = higher_order(x, list("abc"), {}, 3200), (x.argsort(0).argsort(0) + 0.5) / 3200
    waves = 2**0.5 * np.cos(np.pi * np.arange(1, 5)[:, None, None] * ranks)
    assert np.corrcoef(found.products(x)[0, 0], waves[0].prod(1))[0, 1] > 0.995
    wanted = [waves[j, :, 0] * waves[k, :, 1] for j in range(4) for k in range(4)][1:]
    assert (found.ripples(x)[0] * wanted).mean(1).min() > 0.95


def test_the_columns_that_move_the_fit_most_are_kept():
    x = np.random.default_rng(0).normal(size=(500, 22))
    names = [f"c{j}" for j in range(22)]
    found = higher_order(np.column_stack([x, x[:, 2:].sum(1)]), names, {}, 500)
    assert found.triples.min() == 2
    assert "Left out: 'c0', 'c1'." in found.left_out[0]
    x[:, 20:] = x[:, 20:] > 1.7
    found = higher_order(np.column_stack([x, 9 * x[:, 20:].sum(1)]), names, {}, 500)
    assert "Left out: 'c20', 'c21'." in found.left_out[0]


def test_terms_join_distinct_variables_that_enough_rows_share():
    data = frame().assign(rare=np.arange(250) % 40 == 0)
    result = jd.diagnose(jd.fit(jd.Logit(), "t ~ a + I(a**2) + b", data))
    assert set(result.table.term[result.table.term.str.contains("ripple|:.*:")]) == {
        "ripple in a:b",
        "ripple in I(a ** 2):b",
    }
    result = jd.diagnose(jd.fit(jd.Logit(), "t ~ a + b + rare", data))
    assert "a:b:rare" not in set(result.table.term)
    assert "Left out 3 three-way" in result.to_dict()["notes"][-1]


def test_a_few_rows_with_no_event_are_no_evidence():
    """Ten rows at a chance of 0.1 have no event a third of the time."""
    generator = np.random.default_rng(0)
    x = np.column_stack([generator.normal(size=(250, 2)), np.arange(250) < 10])
    y = (np.arange(250) % 10 == 0) & (x[:, 2] == 0)
    table = jd.diagnose(jd.from_predictions(y, np.full(250, 0.1), x)).table.set_index("term")
    assert table.pvalue["x3"] > 0.2


@pytest.mark.slow
def test_moments_have_no_link():
    y, x = iv_data()
    y["y"] = y["y"] + x[:, 1] ** 2
    table = jd.diagnose(jd.fit(jd.Moments(iv_rho, np.zeros(2)), y=y, x=x)).table
    assert table.term[0] == "x2"
    assert "link" not in set(table.term)


def test_a_model_of_one_equation_gets_no_advice_about_each():
    data = frame().assign(y=lambda d: d.y + 2 * (d.g == "north"))
    advice = jd.diagnose(jd.fit(jd.Linear(), "y ~ a + b + c", data), condition_on="a + g").advice
    assert (
        advice == "Try giving g[T.south] a term of its own, or interactions with other covariates."
    )
