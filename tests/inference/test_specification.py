import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import jaxdpro as jd
from benchmarks.reference import logit_test, vectorised_kernel
from jaxdpro.core.kernels.half_spaces import HalfSpaceKernel
from tests.helpers import INIT, assert_size, drawn_multipliers, frame, logit_data, propensity

Y, X = logit_data()
Z = (X - X.mean(0)) / X.std(0)


@pytest.fixture(scope="module")
def fit():
    return jd.fit(jd.Logit(), y=Y, x=X)


def projected(fit, weights=1.0):
    g = (fit.fitted * (1 - fit.fitted))[:, None] * np.column_stack([np.ones(250), X])
    scores, e = g * np.c_[weights * np.ones(250)], weights * (Y - fit.fitted)
    return e - scores @ np.linalg.solve(g.T @ scores, g.T @ e)


def test_equals_plain_numpy_for_a_built_in_and_a_users_model(fit):
    expected = logit_test(Y, X, drawn_multipliers(7, 250, 999))
    for fitted in (fit, jd.fit(jd.Propensity(propensity, INIT), y=Y, x=X)):
        result = jd.spec_test(fitted, seed=7)
        assert_allclose([result.statistic, result.pvalue], expected, rtol=1e-7)
    assert not jax.config.jax_enable_x64


def _laplace(a, b):
    return jnp.exp(-jnp.abs(a - b).sum())


@pytest.mark.parametrize(
    ("kernel", "matrix"),
    [
        ("gaussian", lambda q: 250 * np.exp(-cdist(Z, Z, "sqeuclidean") / 6)),
        ("energy", lambda q: 125 * (cdist(Z, 0 * Z) + cdist(0 * Z, Z) - cdist(Z, Z))),
        ("indicator", lambda q: (below := (X[:, None] <= X).all(2) * 1.0) @ below.T),
        ("propensity", lambda q: vectorised_kernel(q[:, None])),
        (_laplace, lambda q: 250 * np.exp(-cdist(Z, Z, "cityblock"))),
    ],
)
def test_kernels(fit, kernel, matrix):
    w = projected(fit)
    assert jd.spec_test(fit, kernel=kernel).statistic == pytest.approx(
        w @ matrix(fit.fitted) @ w / 250**2, rel=1e-6
    )


def test_sampling_weights():
    weights = 1 + Y + (X[:, 0] > 0)
    fit = jd.fit(jd.Logit(), y=Y, x=X, weights=weights)
    w = projected(fit, weights / weights.mean())
    assert jd.spec_test(fit).statistic == pytest.approx(
        w @ vectorised_kernel(Z) @ w / 250**2, rel=1e-7
    )


@pytest.mark.usefixtures("rescaling_alone")
def test_copying_rows_within_clusters_adds_no_evidence():
    y, x = logit_data(n=125)
    once = jd.spec_test(jd.fit(jd.Logit(), y=y, x=x))
    twice = jd.spec_test(
        jd.fit(jd.Logit(), y=y.repeat(2), x=x.repeat(2, 0), clusters=np.arange(250) // 2)
    )
    assert_allclose(twice.draws / twice.statistic, once.draws / once.statistic, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Columns collinear")
@pytest.mark.parametrize("seed", range(3))
def test_row_order_units_and_a_duplicate_leave_the_statistic_alone(seed):
    generator = np.random.default_rng(seed)
    y, x = logit_data(seed)
    x, order = x.round(seed), generator.permutation(250)
    expected = jd.spec_test(jd.fit(jd.Logit(), y=y, x=x)).statistic
    for ys, xs, on in (
        (y[order], x[order], None),
        (1 - y, (x + 100) * 10.0 ** generator.integers(-6, 7, 3), None),
        (y, x[:, [0, 1, 2, 0]], x),
    ):
        assert jd.spec_test(
            jd.fit(jd.Logit(), y=ys, x=xs), condition_on=on
        ).statistic == pytest.approx(expected, rel=1e-6)


def test_new_data_of_a_similar_size_compile_nothing(compilations):
    for seed, n in ((0, 250), (1, 250), (2, 231)):
        compilations.clear()
        y, x = logit_data(seed, n)
        for model in (jd.Logit(), jd.Propensity(propensity, INIT)):
            jd.spec_test(jd.fit(model, y=y, x=x), seed=seed, n_boot=99 + seed)
        assert not (seed and compilations)


def test_levels_and_their_weights():
    data = frame()
    fit = jd.fit(jd.MultinomialLogit(), "level ~ a + b + c", data)
    parts = jd.spec_test(fit).by_equation
    shares = data.level.value_counts(normalize=True).sort_index().to_numpy()
    assert list(parts.index) == ["level = 0", "level = 1", "level = 2"]
    assert_allclose(jd.spec_test(fit, level_weights="share").by_equation, parts * shares)
    assert_allclose(
        jd.spec_test(fit, level_weights={2: 3, 1: 0, 0: 1}).by_equation, parts * [1, 0, 3]
    )
    assert_allclose(jd.spec_test(fit, levels="non_base").by_equation, parts[1:])
    assert_allclose(jd.spec_test(fit, levels="cumulative").by_equation, parts.iloc[[0, 2]])


def test_float32_and_the_approximation_stay_close(fit):
    exact = jd.spec_test(fit, n_boot=1999)
    assert jd.spec_test(fit, n_boot=1999, precision="float32").pvalue == pytest.approx(
        exact.pvalue, abs=0.002
    )
    rough = jd.spec_test(fit, n_boot=1999, method="approximate")
    assert np.corrcoef(rough.draws, exact.draws)[0, 1] > 0.95
    assert (exact.method, rough.method, "4,096 half-spaces" in str(rough)) == (
        "exact",
        "approximate",
        True,
    )


def test_large_samples_are_approximated_or_refused(monkeypatch):
    monkeypatch.setattr("jaxdpro.runtime.machine.memory_bytes", lambda: 4e9)
    y, x = logit_data(n=16_000, departure=lambda x: 0.3 * x[:, 0] * x[:, 1])
    fit = jd.fit(jd.Logit(), y=y, x=x)
    with pytest.raises(jd.InputError, match=r"GB of memory.*approximate"):
        jd.spec_test(fit, method="exact")
    result = jd.spec_test(fit, n_boot=99)
    assert (result.method, result.pvalue) == ("approximate", 0.01)
    assert jd.link_test(fit, n_boot=19).method == "exact"


def test_a_saturated_model_has_nothing_to_test():
    fit = jd.fit(jd.Logit(), "t ~ g * C(w)", frame())
    for test in (jd.spec_test, jd.link_test, jd.diagnose):
        with pytest.raises(jd.InputError, match="nothing to test"):
            test(fit)
    assert jd.spec_test(fit, condition_on="a + b").pvalue < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_boot": 0}, "n_boot"),
        ({"n_boot": 10**9}, "n_boot"),
        ({"seed": 1.5}, "seed"),
        ({"multipliers": "mamen"}, "Did you mean 'mammen'"),
        ({"level_weights": [1, 2]}, "level_weights"),
        ({"calibrate": "no"}, "True or False"),
        ({"condition_on": X[:9]}, "Mismatched"),
        ({"condition_on": Y}, "outcome itself"),
        ({"kernel": lambda a, b: ((a - b) ** 2).sum()}, "positive semi-definite"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(jd.InputError, match=message):
        jd.spec_test(fit, **options)


def test_the_result(fit):
    result = jd.spec_test(fit)
    for alpha in (result.pvalue, result.pvalue - 0.001):
        assert (result.statistic > result.critical_value(alpha)) == (result.pvalue <= alpha)
    assert all(words in " ".join(str(result).split()) for words in ("no proof", "calibrate=True"))
    several = jd.spec_test(jd.fit(jd.OrderedLogit(), "level ~ a + b + c", frame()))
    assert ["Each equation's share" in str(one) for one in (result, several)] == [False, True]
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["pvalue"] == result.pvalue
    assert result.plot().axes[0].lines[-1].get_xdata()[0] == result.statistic


def test_link_test_is_the_test_on_the_index(fit):
    expected = jd.spec_test(fit, condition_on=X @ fit.theta[1:])
    declared = jd.Propensity(propensity, INIT, index=lambda theta, x: x @ theta["b"])
    for fitted in (fit, jd.fit(declared, y=Y, x=X)):
        assert_allclose(jd.link_test(fitted).draws, expected.draws, rtol=1e-6)
    with pytest.raises(jd.InputError, match="index="):
        jd.link_test(jd.fit(jd.Propensity(propensity, INIT), y=Y, x=X))


def test_size_of_the_link_test_and_the_diagnosis(reps):
    """Ten fits in a row share their covariates, and so their kernels."""
    covariates = (logit_data(r // 10)[1] for r in range(reps))
    errors = np.random.default_rng(200).logistic(size=(reps, 250))
    fits = [
        jd.fit(jd.Logit(), y=e < 0.4 * x.sum(1), x=x)
        for x, e in zip(covariates, errors, strict=True)
    ]
    for test in (jd.link_test, jd.diagnose):
        assert_size([test(fit, n_boot=199, seed=r).pvalue for r, fit in enumerate(fits)])


def test_a_small_kernel_is_kept_for_the_same_rows_alone(monkeypatch):
    made, compute = [], HalfSpaceKernel.on_host
    monkeypatch.setattr(HalfSpaceKernel, "on_host", lambda *a: made.append(1) or compute(*a))
    y, x = logit_data(seed=77)
    fits = [jd.fit(jd.Logit(), y=y, x=rows) for rows in (x, x, x**3, x)]
    first, again, other, last = (jd.spec_test(fit).statistic for fit in fits)
    assert (len(made), first == again == last != other) == (3, True)
