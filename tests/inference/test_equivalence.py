import json
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import binomtest, norm, t

import jaxdpro as jd
from jaxdpro.inference.equivalence.subgroups import SubgroupClass
from tests.helpers import assert_coverage

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
MANY = {"n_boot": 4999}


def study(n=1000, seed=0, step=0.0):
    generator = np.random.default_rng(seed)
    a, b, z, noise, shock = generator.normal(size=(5, n))
    cluster = np.arange(n) // 10
    index = 0.5 * a - 0.4 * b + step * (a > norm.ppf(0.9))
    return pd.DataFrame({"a": a, "b": b, "z": z, "cluster": cluster}).assign(
        y=index + noise + shock[cluster] / 2,
        t=1 * (generator.random(n) < expit(index)),
        k=np.digitize(index + generator.logistic(size=n), [-0.7, 0.7]),
        count=generator.poisson(np.exp(index) * generator.gamma(2, 0.5, n)),
        time=generator.exponential(np.exp(-index)),
        event=1 * (generator.random(n) < 0.8),
        d=z + noise / 2,
        w=generator.uniform(0.3, 2, n),
        year=np.arange(n) % 10,
    )


def rows_of(label, data, fitted=None):
    if label == "all rows":
        return np.ones(len(data), bool)
    return data.assign(q=fitted).eval(label.replace("fitted value", "q")).to_numpy()


@pytest.mark.parametrize("design", [{}, {"weights": "w"}, {"clusters": "cluster"}], ids=str)
def test_a_logits_means_and_errors_are_those_of_the_stacked_sandwich(design):
    data = study(step=1.5)
    fit = jd.fit(jd.Logit(), "t ~ a + b", data, **design)
    table = jd.equivalence_test(fit, **MANY).table
    s = data.w.to_numpy() if "weights" in design else np.ones(len(data))
    units = data.cluster if "clusters" in design else data.index
    x = np.column_stack([np.ones(len(data)), data.a, data.b])
    p = np.asarray(fit.fitted)
    e = data.t.to_numpy() - p
    slopes = (s * p * (1 - p))[:, None] * x
    influence = (s * e)[:, None] * x @ np.linalg.inv(x.T @ slopes)
    for row in table.itertuples():
        inside = rows_of(row.subgroup, data, p)
        own = s * inside / (s @ inside)
        parts = own * (e - own @ e) - influence @ (inside @ slopes) / (s @ inside)
        count = 1 / (np.bincount(units, own) ** 2).sum()
        error = np.linalg.norm(np.bincount(units, parts)) * (count / (count - 1)) ** 0.5
        assert (row.share, row.mean) == pytest.approx((s @ inside / s.sum(), own @ e))
        assert row.std_error == pytest.approx(error, rel=0.04)


OWN = jd.Regression(lambda b, x: b[0] + jnp.sinh(x @ b[1:]), np.zeros(3))
JACKKNIFED = {
    "Probit": (jd.Probit(), "t", lambda fit, data: data.t - fit.fitted),
    "own": (OWN, "y", lambda fit, data: data.y - fit.fitted),
    "MeanVariance": (jd.MeanVariance(), "y", lambda fit, data: fit.residuals[:, 0]),
    "NegativeBinomial": (
        jd.NegativeBinomial(),
        "count",
        lambda fit, data: data["count"] - fit.fitted,
    ),
    "Quantile": (jd.Quantile(0.4), "y", lambda fit, data: (data.y < fit.fitted) - 0.4),
    "IV": (jd.Linear(), "y", lambda fit, data: data.y - fit.fitted),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", JACKKNIFED)
def test_the_errors_allow_for_the_estimate_as_refits_on_resamples_do(name):
    model, outcome, residuals = JACKKNIFED[name]
    formula = f"{outcome} ~ a + b" + " | d ~ z" * (name == "IV")
    data = study(600, step=1.0).assign(high=lambda own: 1 * (own.a > 0))
    found = jd.equivalence_test(
        jd.fit(model, formula, data), share=0.4, condition_on="high", **MANY
    )
    row = found.table[found.table.subgroup.str.startswith("high")].iloc[0]
    means = []
    for seed in range(200):
        again = data.sample(600, replace=True, random_state=seed, ignore_index=True)
        e = np.asarray(residuals(jd.fit(model, formula, again), again))
        means.append(e[rows_of(row.subgroup, again)].mean())
    assert row.std_error == pytest.approx(np.std(means), rel=0.2)


def test_with_one_subgroup_it_is_the_usual_pair_of_one_sided_tests():
    data = study(400)
    e = np.append(data.y[:200], -data.y[:200]) + 0.1
    fit = jd.from_predictions(e + data.a, data.a, data[["b"]])
    found = jd.equivalence_test(fit, 0.2, share=0.999, condition_on=np.arange(400) % 2, **MANY)
    error = e.std(ddof=1) / 20
    assert found.table.subgroup.tolist() == ["all rows"]
    assert found.upper == pytest.approx(0.1 + t.ppf(0.95, 399) * error, rel=0.02)
    assert found.pvalue == pytest.approx(t.sf(0.1 / error, 399), rel=0.15)


def test_a_subgroup_with_no_events_is_neither_clearly_wrong_nor_known_exactly():
    y = np.append(np.zeros(300, int), np.arange(300) < 3)
    group = pd.DataFrame({"group": np.repeat([0, 1], 300)})
    found = jd.equivalence_test(jd.from_predictions(y, np.full(600, 0.004), group), share=0.4)
    upper = found.table.set_index("subgroup").upper
    wilson = [binomtest(k, 300).proportion_ci(0.9, "wilson").high - 0.004 for k in (0, 3)]
    assert found.lower == 0
    assert (
        wilson[0] < upper["group == 0"] < upper["group == 1"] == pytest.approx(wilson[1], rel=0.1)
    )


def test_the_subgroups_hold_their_share_and_their_labels_are_their_rows():
    generator = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "income": generator.lognormal(10, 1, 1234),
            "school": generator.choice([8, 12, 13, 16], 1234, p=[0.04, 0.6, 0.06, 0.3]),
            "rare": 1.0 * (generator.random(1234) < 0.03),
        }
    )
    weights = generator.uniform(0.5, 1.5, 1234)
    for share in (0.03, 0.1, 0.37):
        subgroups = SubgroupClass(dict(data.items()), list(data), weights, share)
        totals = subgroups.totals(weights[None] / weights.sum())[0]
        for crossing, cells in subgroups:
            shares = crossing.members @ totals[cells]
            assert shares.min() > 0.95 * share
            for at in generator.integers(len(shares), size=5):
                inside = rows_of(crossing.label(at), data)
                assert (inside == crossing.holds(at, slice(None))).all()
                assert shares[at] == pytest.approx(np.average(inside, weights=weights))
        tails = subgroups.crossings[1]
        is_top = tails.ranges[:, 0, 1] == tails.shape[0]
        assert (
            share <= (tails.members @ totals[1 : 1 + tails.shape[0]])[is_top].min() < share + 0.003
        )


def test_the_three_verdicts_follow_the_bounds_and_the_pvalue():
    fit = jd.fit(jd.Linear(), "y ~ a + b", study(2000, step=2.0))
    plain = jd.equivalence_test(fit)
    assert (plain.pvalue, plain.verdict, plain.rows_needed) == (None, None, None)
    assert plain.worst.startswith("a > 1.")
    assert (plain.lower, plain.upper) == (plain.table.lower.max(), plain.table.upper.max())
    assert jd.equivalence_test(fit, plain.upper).pvalue == pytest.approx(0.05)
    margins = {"within": 1.01 * plain.upper, "undecided": 0.99 * plain.upper}
    for verdict, margin in (margins | {"beyond": 0.99 * plain.lower}).items():
        found = jd.equivalence_test(fit, margin)
        assert (found.verdict, found.pvalue < 0.05) == (verdict, verdict == "within")
        assert (found.rows_needed or 0) > 2000 if verdict == "undecided" else not found.rows_needed
        assert ("would take about" in " ".join(str(found).split())) == (verdict == "undecided")


def test_the_rows_that_it_asks_for_give_a_verdict():
    first = jd.equivalence_test(jd.fit(jd.Logit(), "t ~ a + b", study()), 0.05)
    assert first.verdict == "undecided"
    for factor, verdict in ((0.3, "undecided"), (1.5, "within")):
        fit = jd.fit(jd.Logit(), "t ~ a + b", study(int(factor * first.rows_needed), seed=1))
        assert jd.equivalence_test(fit, 0.05).verdict == verdict


def test_it_finds_a_corner_a_band_and_a_factors_base_level():
    data = study(4000).assign(region=np.resize(["east", "north", "south", "west"], 4000))
    x = data[["a", "b", "region"]]
    for rows in ("a > 0.5 and b > 0", "-0.25 < b <= 0.25"):
        planted = data.eval(rows).to_numpy()
        found = jd.equivalence_test(jd.from_predictions(data.z + planted, 0 * data.z, x))
        named = rows_of(found.worst, data)
        assert (named & planted).sum() > 0.8 * (named | planted).sum()
        assert found.lower < 1 < found.upper
    east = jd.from_predictions(data.z + (data.region == "east"), 0 * data.z, x)
    assert jd.equivalence_test(east).worst == "region[east] == 1"


def test_it_does_not_depend_on_units_or_on_how_the_rows_are_counted():
    data = study(300, step=1).assign(n=lambda own: 1 + own.index % 3)
    plain = jd.equivalence_test(
        jd.fit(jd.Linear(), "y ~ a + b", data.loc[data.index.repeat(data.n)])
    )
    counted = jd.fit(jd.Linear(), "I(1e-12 * y) ~ a + b", data, counts="n")
    found = jd.equivalence_test(counted)
    assert_allclose([found.lower, found.upper], 1e-12 * np.array([plain.lower, plain.upper]), 1e-6)


def test_a_saturated_model_has_no_error():
    data = study().assign(high=lambda own: own.a > 0)
    found = jd.equivalence_test(jd.fit(jd.Logit(), "t ~ high", data), 0.01)
    assert (found.lower, found.upper, found.verdict) == (0, 0, "within")
    assert "saturated" in str(found)


def test_a_subgroup_in_one_cluster_is_left_out_with_a_warning():
    data = study(800).assign(site=lambda own: own.index // 100)
    fit = jd.fit(jd.Linear(), "y ~ a + site", data, clusters="site")
    with pytest.warns(jd.JaxdproWarning, match="lie almost wholly in one of the clusters"):
        found = jd.equivalence_test(fit)
    assert np.isfinite(found.upper)
    assert not found.table.subgroup.str.fullmatch(r"site == \d").any()


FITS = {
    "ordered": lambda d: jd.fit(jd.OrderedLogit(), "k ~ a + b", d),
    "offset": lambda d: jd.fit(jd.Poisson(), "count ~ a + b + offset(0 * z)", d),
    "effects": lambda d: jd.fit(jd.Linear(), "y ~ a + b | cluster + year", d),
    "Poisson effects": lambda d: jd.fit(jd.Poisson(), "count ~ a + b | cluster", d),
    "conditional logit": lambda d: jd.fit(jd.Logit(), "t ~ a + b | cluster", d),
    "random intercept": lambda d: jd.fit(jd.Linear(), "y ~ a + b + (1 | cluster)", d),
    "random logit": lambda d: jd.fit(jd.Logit(), "t ~ a + b + (1 | cluster)", d),
    "Cox": lambda d: jd.fit(jd.Cox(), "time + event ~ a + b", d),
    "spline": lambda d: jd.fit(jd.Linear(), "y ~ a + s(b)", d, clusters="cluster"),
    "lasso": lambda d: jd.fit(jd.Logit(), "t ~ a + b", d, penalty=jd.lasso(0.001)),
    "two-way": lambda d: jd.fit(jd.Logit(), "t ~ a + b", d, clusters=["cluster", "year"]),
    "strata": lambda d: jd.fit(jd.Logit(), "t ~ a + b", d, strata="year", weights="w"),
    "serial": lambda d: jd.fit(jd.Linear(), "y ~ a + b", d, serial=9),
    "space": lambda d: jd.fit(jd.Logit(), "t ~ a + b", d, location=["z", "w"], reach=0.05),
    "statsmodels": lambda d: jd.from_statsmodels(smf.logit("t ~ a + b", d).fit(disp=0)),
    "moments": lambda d: jd.fit(
        jd.Moments(lambda b, y, x: y - b[0] - x @ b[1:], np.zeros(3)),
        "y ~ a + b",
        d,
        clusters="cluster",
    ),
}


def test_a_cox_model_is_judged_by_its_martingale_residual():
    found = jd.equivalence_test(FITS["Cox"](study(500)), n_boot=99)
    assert "The conditional mean of the martingale residual is off" in str(found)


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_every_kind_of_fit_passes_if_true_and_shows_a_step(name):
    right, wrong = (
        jd.equivalence_test(FITS[name](study(4000, step=s)), alpha=0.01) for s in (0, -3)
    )
    assert right.lower == 0 < right.upper < wrong.upper
    assert wrong.lower > 0
    assert any(word in wrong.worst for word in ("a > ", "fitted value", "index", "P("))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(
            ({"margin": m}, "must be a positive number")
            for m in (0, -1, np.nan, np.inf, "0.1", True)
        ),
        ({"margin": (0.1, 0.2)}, "must be a positive number"),
        ({"margin": 2}, "two percentage points as 0.02"),
        *(({"share": s}, "share must be a number strictly") for s in (0, 1, 10, np.nan, None)),
        ({"share": 0.001}, "fewer than 5 rows"),
        ({"alpha": 0.95}, "at most 0.5"),
        ({"alpha": 0.0001}, "Raise n_boot"),
        ({"condition_on": "t"}, "the outcome itself"),
    ],
    ids=str,
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(jd.InputError, match=cause):
        jd.equivalence_test(jd.fit(jd.Logit(), "t ~ a + b", study()), **options)


def test_the_result_is_shown_stored_and_plotted_with_its_labels_whole():
    name = "<b>distance to the nearest $ clinic $ in km"
    data = study(step=3).rename(columns={"a": name})
    found = jd.equivalence_test(jd.fit(jd.Linear(), f"y ~ `{name}` + b", data), np.float32(0.5))
    assert "<b>" not in found._repr_html_() + found.to_markdown() + found.to_latex()
    assert "tails and bands of" in found.to_dict()["details"]["subgroups"]
    assert json.loads(json.dumps(found.to_dict(), allow_nan=False))["upper"] == found.upper
    again = pickle.loads(pickle.dumps(found))
    assert str(again) == str(found)
    figure = again.plot()
    figure.draw_without_rendering()
    labels = figure.axes[0].get_yticklabels()
    shown = [label.get_text().replace("\\", "").split() for label in labels]
    assert shown == found.table.subgroup.str.split().tolist()
    assert min(label.get_window_extent().x0 for label in labels) >= 0


@pytest.mark.slow
def test_the_bounds_cover_under_clusters():
    large = study(400_000, seed=999, step=1.5)
    truth = smf.ols("y ~ a + b", large).fit().resid[large.a > norm.ppf(0.9)].mean()
    found = [
        jd.equivalence_test(
            jd.fit(jd.Linear(), "y ~ a + b", study(800, seed, 1.5), clusters="cluster"), n_boot=199
        )
        for seed in range(200)
    ]
    assert_coverage([own.lower <= truth <= own.upper for own in found])
    assert np.median([own.upper for own in found]) < 1.6 * truth


def test_a_shift_is_judged_by_two_one_sided_tests():
    data = study(1500, step=2.5).assign(y=lambda own: own.y + own.t + 3 * (own.a > 1.3))
    fit = jd.fit(jd.Logit(), "t ~ a + b", data)
    wide, narrow = (jd.effect_shift(fit, "y", n_boot=199, alpha=a) for a in (0.05, 0.1))
    assert wide.verdict is None
    most = narrow.table[["lower", "upper"]].abs().max(axis=None)
    least = wide.table[["lower", "upper"]].abs().min(axis=None)
    for margin, verdict in (
        (1.01 * most, "within"),
        (0.99 * most, "undecided"),
        (0.99 * least, "beyond"),
    ):
        found = jd.effect_shift(fit, "y", n_boot=199, margin=margin)
        assert (
            found.verdict
            == found.table.verdict.item()
            == found.to_dict()["on_the_margin"]
            == verdict
        )
        assert "the margin of" in found.to_dict()["verdict"]
    with pytest.raises(jd.InputError, match="margin must be a positive number"):
        jd.effect_shift(fit, "y", margin=-1)
