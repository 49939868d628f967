"""Rows that are related in space, or in several dimensions at once."""

import json
import pickle

import jax
import numpy as np
import pytest
import statsmodels.formula.api as smf
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from sklearn.metrics.pairwise import haversine_distances
from typer.testing import CliRunner

import jaxdpro as jd
from benchmarks import dependence
from jaxdpro.cli.main import app
from jaxdpro.core.spatial import Spatial
from jaxdpro.fitting.fit import inside
from tests.helpers import frame

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
FORMULA = "y ~ a + b + c"


def related():
    """25 firms in 10 years, each on a map, with shocks by firm and by year."""
    generator = np.random.default_rng(0)
    data = frame().assign(firm=np.arange(250) % 25, year=np.arange(250) // 25)
    data["week"] = 10 * data.year + generator.integers(10, size=250)
    data[["east", "north"]] = generator.uniform(0, 10, (250, 2))
    for name in ("a", "y"):
        data[name] += generator.normal(size=25)[data.firm] + generator.normal(size=10)[data.year]
    return data


def share(column):
    return np.equal.outer(*[DATA[column].to_numpy()] * 2)


def apart(*columns):
    places = DATA[list(columns)].to_numpy()
    return np.linalg.norm(places[:, None] - places, axis=2)


DATA = related()
IN_SPACE = {"location": ["east", "north"], "reach": 1.0}
KINDS = {
    "two-way": {"clusters": ["firm", "year"]},
    "serial and clusters": {"clusters": "firm", "serial": 1, "time": "week"},
    "space": IN_SPACE,
    "space and clusters": {"clusters": "firm", **IN_SPACE},
}
DEGREES = DATA[["north", "east"]] * [1, 5] + [55, 160]  # across the date line
ON_THE_GLOBE = 6371 * haversine_distances(np.radians(DEGREES))


def covariance_over(are_related):
    ols = smf.ols(FORMULA, DATA).fit()
    influence = ols.model.exog * ols.resid.to_numpy()[:, None] @ ols.normalized_cov_params.values
    return influence.T @ are_related @ influence


@pytest.mark.parametrize(
    ("options", "are_related", "factor"),
    [
        (KINDS["two-way"], share("firm") | share("year"), 10 / 9),
        ({"clusters": [DATA.firm, DATA.year]}, share("firm") | share("year"), 10 / 9),
        ({"clusters": ["firm", "year", "firm"]}, share("firm") | share("year"), 10 / 9),
        (KINDS["serial and clusters"], share("firm") | (apart("week") <= 1), 25 / 24),
        (IN_SPACE, apart("east", "north") <= 1, 1),
        (KINDS["space and clusters"], share("firm") | (apart("east", "north") <= 1), 25 / 24),
        (
            {
                "location": DEGREES,
                "reach": 150,
                "latlon": True,
            },
            ON_THE_GLOBE <= 150,
            1,
        ),
    ],
)
@pytest.mark.usefixtures("usual_errors")
def test_the_errors_sum_over_all_pairs_of_related_rows(options, are_related, factor):
    fit = jd.fit(jd.Linear(), FORMULA, DATA, **options)
    assert_allclose(
        fit.table.std_error**2, np.diag(covariance_over(are_related)) * factor, rtol=1e-5
    )


@pytest.mark.usefixtures("usual_errors")
def test_other_libraries_two_way_fits_keep_their_errors():
    """Each has a factor of its own for a small sample, which is within these tolerances."""
    pf = pytest.importorskip("pyfixest")
    fixest = pf.feols(f"{FORMULA} | firm + year", DATA, vcov={"CRV1": "firm + year"})
    assert_allclose(jd.from_pyfixest(fixest).table.std_error, fixest.se(), rtol=0.01)
    groups = DATA[["firm", "year"]].to_numpy()
    ols = smf.ols(FORMULA, DATA).fit(cov_type="cluster", cov_kwds={"groups": groups})
    assert_allclose(jd.from_statsmodels(ols).table.std_error, ols.bse, rtol=0.06)
    model = PanelOLS.from_formula("y ~ 1 + a + b + c", DATA.set_index(["firm", "year"]))
    panel = model.fit(cov_type="clustered", cluster_entity=True, cluster_time=True)
    assert_allclose(jd.from_linearmodels(panel).table.std_error, panel.std_errors, rtol=0.06)


@pytest.mark.usefixtures("usual_errors")
def test_a_sum_that_is_no_covariance_is_raised_to_one():
    fit = jd.fit(jd.Linear(), FORMULA, DATA, clusters="firm", serial=2, time="year")
    covariance = inside(fit).sandwich.matrix
    assert np.linalg.eigvalsh(covariance)[0] > -1e-12
    summed = covariance_over(share("firm") | (apart("year") <= 2))
    assert np.linalg.eigvalsh(summed)[0] < -1e-4
    assert (np.diag(covariance) >= np.diag(summed)).all()


def test_many_places_are_rounded_with_little_change(monkeypatch):
    exact = jd.fit(jd.Linear(), FORMULA, DATA, **IN_SPACE).table.std_error
    monkeypatch.setattr("jaxdpro.core.spatial._MOST_PLACES", 100)
    rounded = jd.fit(jd.Linear(), FORMULA, DATA, **IN_SPACE).table.std_error
    assert 0 < np.abs(rounded / exact - 1).max() < 0.1


def test_neighbours_multipliers_are_alike_and_distant_ones_independent(x64):
    spatial = Spatial.of(DATA[["east", "north"]].to_numpy(), np.ones(250, bool), 1.0)
    exact = spatial.totals(np.eye(250)).T @ spatial.totals(np.eye(250))
    drawn = spatial.multipliers(jax.random.key(0), "rademacher", jax.numpy.array(0), 4000, float)
    assert_allclose(np.cov(drawn), exact, atol=0.1)
    assert_allclose(np.diag(exact), 1)
    assert exact[apart("east", "north") < 0.5].min() > 0.85
    assert np.abs(exact[apart("east", "north") > 6]).max() < 1e-12


def test_two_way_draws_have_the_variance_of_both_less_that_of_the_cells():
    def test(clusters):
        return jd.spec_test(jd.fit(jd.Linear(), FORMULA, DATA, clusters=clusters))

    counts = np.array([25, 10, 250])
    alone = [test(own) for own in ("firm", "year", np.arange(250))]
    means = np.array([own.draws.mean() for own in alone])
    firms, years, cells = (counts * means - alone[0].statistic) / (counts - 1)
    larger = int(years > firms)
    factor = max(firms + years - cells, (firms + years) / 2) / max(firms, years)
    shares = alone[larger].draws / (counts * means)[larger]
    odds = factor * shares / (1 - shares)
    expected = (counts * means)[larger] * odds / (1 + odds)
    assert abs(factor - 1) > 0.02
    assert_allclose(test(["firm", "year"]).draws, expected, rtol=1e-5)


@pytest.mark.parametrize("kind", ["two-way", "space"])
def test_a_stored_fit_the_approximation_and_the_command_line_agree(kind, tmp_path):
    fit = jd.fit(jd.Linear(), FORMULA, DATA, **KINDS[kind])
    exact = jd.spec_test(fit)
    assert jd.spec_test(pickle.loads(pickle.dumps(fit))).pvalue == exact.pvalue
    assert jd.spec_test(fit, method="approximate").pvalue == pytest.approx(exact.pvalue, abs=0.05)
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    flags = {
        "two-way": "--clusters firm --clusters year",
        "space": "--location east --location north --reach 1",
    }
    command = ["test", str(tmp_path / "rows.csv"), FORMULA, "--model", "linear", "--json"]
    ran = CliRunner().invoke(app, [*command, *flags[kind].split()])
    assert json.loads(ran.stdout)["results"][0]["pvalue"] == exact.pvalue


@pytest.mark.parametrize("kind", ["time", "dates", "space"])
def test_a_learners_fit_and_given_predictions_take_time_and_space(kind):
    from sklearn.linear_model import LinearRegression

    data = DATA.set_index(np.datetime64("2020-01-06") + 7 * DATA.week.to_numpy())
    related = {
        "time": {"serial": 2, "time": data.week},
        "dates": {"serial": 2},
        "space": {"location": data[["east", "north"]], "reach": 1},
    }[kind]
    x = data[["a", "b", "c"]]
    learner = LinearRegression().fit(x, data.y)
    adopted = jd.from_sklearn(learner, x, data.y, **related)
    own = jd.fit(jd.Linear(), FORMULA, data, **related)
    assert_allclose(adopted.table.std_error, own.table.std_error, rtol=1e-6)
    assert_allclose(jd.spec_test(adopted).draws, jd.spec_test(own).draws, rtol=1e-4)
    given = jd.from_predictions(data.y, data.a, x, **related)
    multipliers = (
        inside(fit).design.dependence.multipliers(jax.random.key(0), "normal", 0, 3, "float32")
        for fit in (given, own)
    )
    assert_allclose(*multipliers)
    assert 0 < jd.spec_test(given).pvalue <= 1


def test_the_approximation_pools_nearby_rows(monkeypatch):
    fit = jd.fit(jd.Linear(), FORMULA, DATA, **IN_SPACE)
    monkeypatch.setattr("jaxdpro.execution.streamed.BLOCKS", 128)
    rough = jd.spec_test(fit, method="approximate")
    assert rough.draws.mean() == pytest.approx(jd.spec_test(fit).draws.mean(), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["serial and clusters", "space"])
def test_a_batch_and_the_pure_layer_agree_with_a_single_test(kind, x64):
    fit = jd.fit(jd.Linear(), FORMULA, DATA, **KINDS[kind])
    single = jd.spec_test(fit, n_boot=199, kernel="arcsine")
    arrays = {k: DATA[v].to_numpy() for k, v in KINDS[kind].items() if isinstance(v, str | list)}
    rest = {k: v for k, v in KINDS[kind].items() if k not in arrays}
    y, x = DATA.y.to_numpy(), DATA[["a", "b", "c"]].to_numpy()
    stacked = {name: values[None] for name, values in arrays.items()}
    options = {"n_boot": 199, "kernel": "arcsine"}
    batch = jd.spec_test_batch(jd.Linear(), y[None], x[None], **stacked, **rest, **options)
    assert batch.pvalues[0] == pytest.approx(single.pvalue)
    assert_allclose(batch.std_errors[0], fit.table.std_error, rtol=1e-6)
    estimate = jd.core.fit(jd.Linear(), y, x, **arrays, **rest)
    assert_allclose(estimate.std_errors, fit.table.std_error, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_effects_error_is_near_the_regressions(kind):
    """The treatment is given by firm, so independent rows would have a far smaller error."""
    data = DATA.assign(t=DATA.firm % 2, y=DATA.y - DATA.t + 2 * np.sin(DATA.east))
    score = jd.fit(jd.Logit(), "t ~ c", data, **KINDS[kind])
    error = jd.treatment_effects(score, "y", n_boot=499).table.std_error.iloc[0]
    regression = jd.fit(jd.Linear(), "y ~ t + c", data, **KINDS[kind])
    assert error == pytest.approx(regression.table.std_error["t"], rel=0.25)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reach": 1}, "need `location`"),
        ({"location": ["east", "north"]}, "needs `reach`"),
        (IN_SPACE | {"reach": -1}, "positive number"),
        (IN_SPACE | {"reach": 4}, "nearly all rows are related"),
        (IN_SPACE | {"location": ["east", "north", "a", "b"]}, "two or three coordinates"),
        (IN_SPACE | {"location": ["east", "g"]}, "'g' must be numeric"),
        (IN_SPACE | {"location": 20 * DATA[["east", "north"]], "latlon": True}, "from -90 to 90"),
        (IN_SPACE | {"location": ["longitude", "north"], "latlon": True}, "latitude first"),
        (IN_SPACE | {"serial": 1, "time": "year"}, "`serial` cannot go with `location`"),
        (KINDS["two-way"] | {"strata": "g"}, "`strata`"),
        ({"clusters": ["firm", "year", "g", "w", "t"]}, "at most 4 dimensions"),
    ],
)
def test_what_cannot_be_used_is_named(options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(jd.Linear(), FORMULA, DATA.assign(longitude=DATA.east), **options)


def test_a_row_without_a_place_or_a_cluster_is_dropped_with_a_warning():
    data = DATA.assign(north=DATA.north.where(DATA.index > 0), year=DATA.year.where(DATA.index > 0))
    with pytest.warns(jd.JaxdproWarning, match="north"):
        assert jd.fit(jd.Linear(), FORMULA, data, **IN_SPACE).n == 249
    with pytest.warns(jd.JaxdproWarning, match="year"):
        assert jd.fit(jd.Linear(), FORMULA, data, clusters=["firm", "year"]).n == 249


@pytest.mark.statistical
@pytest.mark.parametrize("name", ["25 firms in 12 years, shocks to both", "400 places on a map"])
def test_size(name):
    assert 0.03 <= dependence.study(name, 2000).rejection_rate() <= 0.07
