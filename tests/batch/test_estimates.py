"""A batch's estimates are those of a loop of fits, and its rivals see the same data."""

import pickle
import zipfile
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from benchmarks.system_designs import DESIGNS
from configs import designs, distribution_designs
from tests.helpers import FIXTURES

pytestmark = pytest.mark.filterwarnings("ignore:.*may be unreliable")
LOGIT, SAMPLE = designs.logit(250, 3)
study = partial(jd.simulate, LOGIT, SAMPLE, reps=32, n_boot=199)
slow = partial(pytest.param, marks=pytest.mark.slow)


def data_of(sample, r):
    with jax.enable_x64():
        return jax.device_get(sample(jax.random.fold_in(jax.random.key(0), r)))


def assert_equal_fits(batch, fits):
    for r, fit in enumerate(fits):
        table = fit.table
        allowed = 1e-4 * np.nan_to_num(table.std_error, nan=0.1)
        assert (np.abs(batch.thetas[r] - table.estimate) <= allowed).all()
        assert_allclose(batch.std_errors[r], table.std_error, rtol=1e-4)
    return list(table.index)


def of_system(name):
    design = DESIGNS[name]()
    options = {k: v for k, v in design.options.items() if k != "kernel"}
    return design.model, partial(design.sample, wrong=0), options


def surveyed(key):
    rows = jnp.arange(250)
    weights = (1 + rows % 3) * (rows > 4)
    return *SAMPLE(key), {"weights": weights, "clusters": rows // 5, "strata": rows // 50}


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize(
    "make",
    [
        lambda: (LOGIT, SAMPLE),
        slow(lambda: (LOGIT, surveyed)),
        slow(lambda: (LOGIT, SAMPLE, {"penalty": jd.lasso(0.02)})),
        *(slow(partial(getattr(designs, name), 250, 3)) for name in ("ordered", "linear_iv")),
        slow(partial(designs.quantile_25, 250, 3)),
        slow(partial(distribution_designs.tobit, 250, 3)),
        slow(partial(of_system, "Arellano–Bond")),
        slow(partial(of_system, "four periods overlap")),
        slow(partial(of_system, "a first step that holds most of the noise")),
    ],
)
def test_estimates_and_errors_equal_those_of_a_loop_of_fits(make):
    model, sample, *own = make()
    batch = jd.simulate(model, sample, reps=3, n_boot=199, **dict(*own))

    def fit(r):
        y, x, *extras = data_of(sample, r)
        keywords = dict(*own) | dict(*extras)
        if "first_step" in keywords:
            first_y, first_x = keywords["first_step"]
            keywords["first_step"] = jd.fit(own[0]["first_step"], y=first_y, x=first_x)
        return jd.fit(model, y=y, x=x, **keywords)

    assert assert_equal_fits(batch, map(fit, range(3))) == list(batch.summary().index)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize(
    ("model", "formula"),
    [
        (jd.Logit(), "binary ~ a | unit"),
        (jd.Linear(), "y ~ a | unit + year | d ~ z"),
    ],
    ids=str,
)
def test_a_panels_estimates_equal_those_of_a_loop_of_fits(model, formula):
    generator = np.random.default_rng(0)
    a, z, u = generator.normal(size=(3, 2, 240))
    unit, year = np.broadcast_to(np.array(np.divmod(np.arange(240), 6))[:, None], (2, 2, 240))
    columns = {"a": a, "z": z, "d": z + u / 2, "y": a + u + unit / 20, "unit": unit, "year": year}
    columns |= {"binary": 1 * (a + 2 * u > 1)}
    arrays = {"absorb": np.stack([unit, year], 2) if "year" in formula else unit}
    arrays |= {"endogenous": columns["d"], "instruments": z} if "~ z" in formula else {}
    batch = jd.spec_test_batch(model, columns[formula.split()[0]], a, n_boot=99, **arrays)
    frames = ({name: values[r] for name, values in columns.items()} for r in range(2))
    assert_equal_fits(batch, (jd.fit(model, formula, frame) for frame in frames))


def test_the_summary_is_its_formulas():
    found = study()
    truth = np.array([0, *[0.7 / 3**0.5] * 3])
    misses = found.thetas - truth
    covered = (np.abs(misses) <= 1.6448536 * found.std_errors).mean(0)
    expected = {
        "truth": truth,
        "mean": found.thetas.mean(0),
        "bias": misses.mean(0),
        "bias_error": misses.std(0, ddof=1) / 32**0.5,
        "spread": misses.std(0, ddof=1),
        "std_error": found.std_errors.mean(0),
        "rmse": (misses**2).mean(0) ** 0.5,
        "coverage": covered,
        "coverage_error": (covered * (1 - covered) / 32) ** 0.5,
    }
    table = found.summary(truth, alpha=0.1)
    assert list(table) == list(expected)
    assert_allclose(table.T, list(expected.values()))
    assert list(found.summary()) == ["mean", "spread", "std_error"]
    some = found.summary({"x2": truth[2]}, alpha=0.1)
    assert some.dropna().equals(table.loc[["x2"]])
    y, x = data_of(SAMPLE, 0)
    fit = jd.fit(LOGIT, y=y, x=x)
    for own in (fit.theta, fit.table.estimate[::-1]):
        assert_array_equal(found.summary(own).truth, fit.table.estimate)
    for wrong, words in (([1, 2], "has 2 value"), ({"x4": 1}, "Unknown parameter 'x4'")):
        with pytest.raises(jd.InputError, match=words):
            found.summary(wrong)


@pytest.mark.filterwarnings("ignore:.*tests failed")
def test_failed_fits_and_missing_errors_stay_out_of_the_summary():
    y, x = (np.stack(part) for part in zip(*(data_of(SAMPLE, r) for r in range(8)), strict=True))
    y[1], x[2, :, 2] = x[1, :, 0] > 0, 0
    found = jd.spec_test_batch(LOGIT, y, x, n_boot=199)
    assert np.isnan(found.thetas).any(1).nonzero()[0].tolist() == [1]
    assert np.argwhere(np.isnan(found.std_errors[2:])).tolist() == [[0, 3]]
    with pytest.warns(jd.JaxdproWarning, match="1 of 8 fits have no standard error for 'x3'"):
        table = found.summary(np.zeros(4), alpha=1e-15)
    assert table.coverage.tolist() == [1, 1, 1, 1]
    assert_allclose(table["mean"], np.nanmean(found.thetas, 0))


def test_an_earlier_releases_result_says_that_it_has_no_estimates():
    with zipfile.ZipFile(FIXTURES / "pickles-0.zip") as archive:
        old = pickle.loads(archive.read("batch.pickle"))
    assert old.thetas.shape == old.rivals.shape == (10, 0)
    with pytest.raises(jd.InputError, match="kept no estimates"):
        old.summary()


def score_test(key, y, x, theta):
    """Of the first column's square, in a logit."""
    design = jnp.column_stack([jnp.ones(len(x)), x, x[:, 0] ** 2])
    p = jax.nn.sigmoid(design[:, :-1] @ ravel_pytree(theta)[0])
    score = (y - p) @ design
    statistic = score @ jnp.linalg.solve(design.T * p * (1 - p) @ design, score)
    return jax.scipy.stats.chi2.sf(statistic, 1)


def coin(key, y, x, theta):
    return jax.random.uniform(key)


def test_rivals_run_on_the_same_data_and_at_the_same_estimate():
    found = study(reps=40, rivals={"score": score_test, "coin": coin, "other": coin})
    assert list(found.rivals) == ["score", "coin", "other"]
    assert_array_equal(found.pvalues, study(reps=40).pvalues)
    for r in (0, 39):
        y, x = data_of(SAMPLE, r)
        fitted = sm.GLM(1.0 * y, sm.add_constant(x), sm.families.Binomial()).fit(tol=1e-12)
        theirs = fitted.score_test(exog_extra=x[:, :1] ** 2)[1]
        assert_allclose(found.rivals.score[r], theirs, rtol=1e-5)
    assert len(set(found.rivals[["coin", "other"]].to_numpy().ravel())) == 80
    assert_array_equal(study(reps=5, rivals={"coin": coin}).rivals.coin, found.rivals.coin[:5])
    rates = found.to_dict()["rejection_rates"][2]
    assert rates["score_rejection_rate"] == (found.rivals.score <= 0.1).mean()
    assert len(found.plot().axes[0].lines) == 4


@pytest.mark.slow
def test_a_rival_gets_the_data_as_they_were_drawn_and_may_call_numpy():
    def sample(key):
        y, x = SAMPLE(key)
        return 5 + 2 * y, {"u": x[:, 0], "v": x[:, 1:]}, {"clusters": 9 - jnp.arange(250) // 2}

    def seen(key, y, x, theta, clusters, weights=None):
        parts = jnp.array([y.mean(), x["v"][3, 1], theta["a"], clusters[0]])
        return jax.pure_callback(lambda v: np.sin(v.sum()) ** 2, parts[0].astype(float), parts)

    model = jd.Propensity(lambda t, x: jax.nn.sigmoid(t["a"] + t["b"] * x["u"]), {"a": 0, "b": 0})
    found = jd.simulate(model, sample, reps=2, n_boot=199, rivals={"seen": seen})
    y, x, _ = data_of(sample, 1)
    expected = np.sin(y.mean() + x["v"][3, 1] + found.thetas[1, 0] + 9) ** 2
    assert_allclose(found.rivals.seen[1], expected)


@pytest.mark.parametrize(
    ("rivals", "words"),
    [
        ([coin], "must be a dict"),
        ({"r": lambda y, x: 0.5}, "'r' must be a pure JAX function.*TypeError"),
        ({"r": lambda key, y, x, theta: np.mean(np.asarray(y))}, "jax.pure_callback"),
        ({"r": lambda key, y, x, theta: x[0]}, "must return one p-value"),
        ({"r": lambda key, y, x, theta: x[0, 0] > 0}, "must return one p-value"),
        ({"r": lambda key, y, x, theta: np.random.default_rng().random()}, "Draw from its `key`"),
        ({"r": lambda key, y, x, theta: 3.0}, "returned 3 for data set 0.*not a statistic"),
    ],
)
def test_a_mistaken_rival_is_refused(rivals, words):
    with pytest.raises(jd.InputError, match=words):
        study(rivals=rivals)


def test_a_rivals_nans_are_counted():
    with pytest.warns(jd.JaxdproWarning, match=r"'r' gave NaN for \d+ of 32 data sets"):
        found = study(rivals={"r": lambda key, y, x, theta: jnp.where(y[0], jnp.nan, 0.0)})
    assert found.to_dict()["rejection_rates"][0]["r_rejection_rate"] == 1
