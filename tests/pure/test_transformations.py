"""`core.fit` and `core.spec_test` inside a user's own programs."""

import pickle
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro import core
from tests.helpers import INIT, ROOT, flat, iv_data, iv_rho, logit_data, propensity

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
Y, X = logit_data()
N = len(Y)
RANDOM = np.random.default_rng(1)
NOISE = RANDOM.normal(size=N)
LINE = X.sum(1) + NOISE
COUNT = 1.0 * RANDOM.poisson(np.exp(0.3 * X[:, 0]))
LEVEL = np.digitize(LINE, [-1, 1])
KEY = jax.random.key(0)
slow = pytest.mark.slow


def both(model, y, x, of_test=None, **of_fit):
    estimate = core.fit(model, y, x, **of_fit)
    return estimate, core.spec_test(KEY, estimate, n_boot=99, **(of_test or {}))


def assert_same(found, fit, of_test=None):
    estimate, result = found
    expected = jd.spec_test(fit, n_boot=99, **(of_test or {}))
    assert estimate.converged
    assert jax.tree.structure(estimate.theta) == jax.tree.structure(fit.theta)
    assert_allclose(flat(estimate.theta), fit.table.estimate, rtol=1e-5, atol=1e-7)
    assert_allclose(flat(estimate.std_errors), fit.table.std_error, rtol=1e-4)
    assert_allclose(result.statistic, expected.statistic, rtol=1e-5)
    assert_allclose(result.draws, expected.draws, rtol=1e-4)
    assert result.pvalue == pytest.approx(expected.pvalue)


def spread(theta, y, x):
    e = y - x @ theta["b"]
    return {"mean": e, "variance": e**2 - theta["s"]}


def selected(theta, y, x):
    return jnp.array([y["s"] - theta[0] - theta[1] * x[0], y["y"] - theta[2] - theta[1] * x[0]])


def within(theta, y, x, present):
    e = y - x @ theta
    return e - e.mean(where=present)


def threshold(theta, x):
    return theta["a"] + theta["b"] * x[1] + theta["jump"] * (x[0] > theta["cut"])


def normal(theta, x):
    import numpyro.distributions

    return numpyro.distributions.Normal(x @ theta["b"], jnp.exp(theta["a"]))


SEEN = {"s": 1.0 * Y, "y": LINE * Y}
MODELS = {
    "Linear": (jd.Linear(), LINE, {}),
    "Propensity": (jd.Propensity(propensity, INIT), Y, {}),
    "Poisson": (jd.Poisson(), COUNT, {}),
    "MultinomialLogit": (jd.MultinomialLogit(), LEVEL, {"levels": 3}),
    "OrderedProbit": (jd.OrderedProbit(), LEVEL, {"levels": 3}),
    "Quantile": (jd.Quantile(0.3), LINE, {}),
    "MeanVariance": (jd.MeanVariance(), LINE, {}),
    "Tobit": (jd.Tobit(), LINE.clip(0), {}),
    "NegativeBinomial": (jd.NegativeBinomial(), COUNT * (1 + Y), {}),
    "Likelihood": (jd.Likelihood(normal, INIT), LINE, {}),
    "instruments": (jd.Moments(iv_rho, np.zeros(2)), iv_data()[0], {}),
    "two-step GMM": (jd.Moments(iv_rho, np.zeros(2), weighting="optimal"), iv_data()[0], {}),
    "two equations": (jd.Moments(spread, {"b": np.zeros(3), "s": 1.0}), LINE, {}),
    "where": (
        jd.Moments(selected, np.zeros(3), where=lambda y, x: jnp.array([True, y["s"] == 1])),
        SEEN,
        {},
    ),
    "a step in y": (jd.Moments(lambda b, y, x: (y <= x @ b) - 0.5, np.zeros(3)), LINE, {}),
    "a threshold": (
        jd.Regression(threshold, {"a": 0.0, "b": 0.0, "jump": 1.0, "cut": 0.0}),
        X[:, 1] + 3.0 * (X[:, 0] > 0.3) + NOISE,
        {},
    ),
}


@pytest.mark.parametrize("name", [pytest.param(name, marks=slow) for name in MODELS])
def test_every_kind_of_model_under_jit_gives_what_a_single_test_does(name, x64):
    model, y, sizes = MODELS[name]
    of_test = {"kernel": "arcsine"}
    found = jax.jit(lambda y, x: both(model, y, x, of_test, **sizes))(y, X)
    assert_same(found, jd.fit(model, y=y, x=X), of_test)


@slow
def test_traced_groups_need_their_size(x64):
    model, groups = jd.GroupMoments(within, np.zeros(3)), RANDOM.permutation(N) % 60
    run = jax.jit(
        lambda g, **sizes: both(model, LINE, X, groups=g, **sizes),
        static_argnames=("group_size", "n_groups"),
    )
    assert_same(run(groups, group_size=5, n_groups=60), jd.fit(model, y=LINE, x=X, groups=groups))
    crowded, result = run(groups % 40, group_size=5, n_groups=60)
    assert "far larger" in crowded.reasons[int(crowded.status)]
    assert np.isnan(result.pvalue)
    with pytest.raises(jd.InputError, match="group_size"):
        run(groups)


@slow
def test_a_first_step_is_carried(x64):
    def control(theta, y, x):
        first = y["p"] - theta["first_step"][0] - x @ theta["first_step"][1:]
        return y["y"] - theta["b"] @ jnp.array([1, y["p"], first])

    y, x = iv_data()
    model = jd.Moments(control, {"b": np.zeros(3)}, loss=lambda *row: control(*row) ** 2)

    def steps(y):
        return both(model, y, x, first_step=core.fit(jd.Linear(), y["p"], x))

    first = jd.fit(jd.Linear(), y=y["p"], x=x)
    assert_same(jax.jit(steps)(y), jd.fit(model, y=y, x=x, first_step=first))
    slope = jax.jit(lambda t: steps({**y, "p": y["p"] + t * NOISE})[0].theta["b"][1])
    assert_allclose(jax.grad(slope)(0.0), (slope(1e-4) - slope(-1e-4)) / 2e-4, rtol=1e-4)


def test_each_data_set_under_vmap_decides_its_projection_and_may_fail(x64):
    rare = 1 * (LINE > 2.5)
    y = np.stack([Y, rare, X[:, 0] > 0, 0 * Y, Y])
    x = np.stack([X] * 5)
    x[4, 3, 1] = np.nan
    estimates, results = jax.jit(jax.vmap(lambda y, x: both(jd.Logit(), y, x)))(y, x)
    for r in (0, 1):
        fit = jd.fit(jd.Logit(), y=y[r], x=X)
        assert jd.spec_test(fit, n_boot=99).oblique == bool(r)
        assert_same(jax.tree.map(lambda leaf, r=r: leaf[r], (estimates, results)), fit)
    reasons = [estimates.reasons[int(status)] for status in estimates.status[2:]]
    assert all(map(re.search, ["separation", "no rows", "NaN"], reasons))
    assert not estimates.converged[2:].any()
    for values in (estimates.theta, estimates.std_errors, *results):
        assert np.isnan(values[2:]).all()


@slow
def test_the_dummies_of_a_large_factor_leave_an_oblique_kernel(x64):
    x = np.column_stack([X, np.eye(12)[np.arange(N) % 12][:, 1:], X[:, 0] + X[:, 1], np.ones(N)])
    fit = jd.fit(jd.Poisson(), y=COUNT, x=x)
    assert "leaves out 11 dummies" in str(jd.spec_test(fit, n_boot=99))
    assert_same(jax.jit(lambda y, x: both(jd.Poisson(), y, x))(COUNT, x), fit)


@slow
def test_a_row_of_weight_zero_may_hold_anything(x64):
    weights = 1.0 * (np.arange(N) % 7 > 0)
    x = np.where(weights[:, None] > 0, X, np.nan)
    found = jax.jit(lambda x, w: both(jd.Linear(), LINE, x, weights=w))(x, weights)
    assert_same(found, jd.fit(jd.Linear(), y=LINE[weights > 0], x=X[weights > 0]))


@slow
def test_a_scan_carries_an_estimate_and_starts_from_it(x64):
    def step(theta, y):
        model = jd.Regression(lambda b, x: x @ b, theta)
        estimate, result = both(model, y, X, {"kernel": "gaussian"})
        return estimate.theta, (estimate.theta, result.statistic)

    _, (thetas, statistics) = jax.lax.scan(step, jnp.zeros(3), np.stack([LINE, 2 * LINE]))
    slopes = np.linalg.lstsq(X, LINE)[0]
    assert_allclose(thetas, [slopes, 2 * slopes], rtol=1e-7)
    assert_allclose(statistics[1], 4 * statistics[0], rtol=1e-6)


SHARDED = """
import jax, numpy as np, jaxdpro as jd
from jax.sharding import PartitionSpec
from tests.helpers import INIT, logit_data, propensity

jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)
model = jd.Propensity(propensity, INIT)
y, x = (np.stack(part) for part in zip(*map(logit_data, range(4))))

def one(y, x):
    estimate = jd.core.fit(model, y, x)
    return jd.core.spec_test(jax.random.key(0), estimate, n_boot=99, kernel="arcsine").statistic

mesh = jax.sharding.Mesh(np.array(jax.devices()), ("sets",))
specs = dict(mesh=mesh, in_specs=PartitionSpec("sets"), out_specs=PartitionSpec("sets"))
fits = [jd.fit(model, y=y[r], x=x[r]) for r in range(4)]
expected = [jd.spec_test(fit, n_boot=99, kernel="arcsine").statistic for fit in fits]
for own in (jax.vmap(jax.jit(one)), lambda *sets: jax.lax.map(lambda own: one(*own), sets)):
    found = jax.jit(jax.shard_map(own, **specs))(y, x)
    assert len(found.sharding.device_set) == 2
    np.testing.assert_allclose(found, expected, rtol=1e-6)

def total(scale):
    slopes = jax.vmap(lambda y, x: jd.core.fit(jd.Linear(), scale * y, x).theta[1])
    return jax.shard_map(slopes, **specs, check_vma=False)(1.0 * y, x).sum()

value, slope = jax.jit(jax.value_and_grad(total))(2.0)
np.testing.assert_allclose(slope, value / 2, rtol=1e-6)
"""


@pytest.mark.system
def test_it_runs_under_shard_map():
    subprocess.run([sys.executable, "-c", SHARDED], check=True, cwd=ROOT)


@slow
def test_it_lowers_for_cuda_with_no_callback(x64):
    def run(y, x, weights, clusters):
        return both(jd.Logit(), y, x, weights=weights, clusters=clusters)[1]

    traced = jax.jit(jax.vmap(run)).trace(*(np.stack([v, v]) for v in (Y, X, NOISE**2, Y)))
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "cusolver" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|infeed|outfeed", text)


@slow
def test_without_float64_it_computes_in_that_all_the_same_and_refuses_a_derivative():
    x = X.astype(np.float32)
    run = jax.jit(lambda y, x: both(jd.Logit(), y, x, {"kernel": "arcsine"}))
    estimates, results = jax.vmap(run)(Y[None], x[None])
    assert estimates.theta.dtype == results.statistic.dtype == np.float32
    expected = jd.spec_test(jd.fit(jd.Logit(), y=Y, x=x), n_boot=99, kernel="arcsine")
    assert_allclose(results.draws[0], expected.draws, rtol=2e-7)
    with pytest.raises(jd.InputError, match="jax_enable_x64"):
        jax.grad(lambda x: core.fit(jd.Logit(), Y, x).theta[1])(x)


@slow
def test_a_plain_call_compiles_once_and_its_estimate_pickles(x64, compilations):
    estimate, result = both(jd.Linear(), LINE, X)
    compilations.clear()
    both(jd.Linear(), 2 * LINE, X)
    again = core.spec_test(KEY, pickle.loads(pickle.dumps(estimate)), n_boot=99)
    assert not compilations
    assert again.statistic == result.statistic


@pytest.mark.parametrize(
    "run",
    [
        lambda v: jd.fit(jd.Linear(), y=v * LINE, x=X),
        lambda v: jd.fit(jd.Linear(), y=LINE, x={"a": v * X}),
        lambda v: jd.fit(jd.Linear(), y=LINE, x=X, theta=v * np.ones(4)),
        lambda v: jd.fit(jd.Linear(), y=LINE, x=X, penalty=jd.ridge(v)),
        lambda v: jd.fit(jd.Regression(lambda b, x: v * x @ b, np.ones(3)), y=LINE, x=X),
        lambda v: jd.fit(jd.Regression(lambda b, x: x @ b, v * np.ones(3)), y=LINE, x=X),
        lambda v: jd.spec_test_batch(jd.Linear(), v * LINE[None], X[None]),
    ],
)
@pytest.mark.parametrize("transformation", [jax.jit, jax.grad])
def test_a_tracer_elsewhere_is_pointed_to_the_pure_layer(run, transformation):
    with pytest.raises(jd.InputError, match=r"core\.fit and jaxdpro\.core\.spec_test"):
        transformation(run)(1.0)


@pytest.mark.parametrize(
    ("run", "words"),
    [
        (lambda: jax.jit(lambda y: core.fit(jd.OrderedLogit(), y, X))(LEVEL), "levels=3"),
        (lambda: core.fit(jd.Linear(), LINE, X, levels=3), "for a treatment"),
        (lambda: core.fit(jd.Linear(), LINE[:9], X), r"`y` has shape \(9,\), and x has 250 rows"),
        (lambda: core.fit(jd.Linear(), LINE, X, groups=Y), "GroupMoments"),
        (lambda: core.fit(jd.Propensity(propensity, INIT), Y, X, offset=NOISE), "no one index"),
        (lambda: core.spec_test(KEY, jd.fit(jd.Logit(), y=Y, x=X)), "not Fit"),
    ],
)
def test_mistakes_are_named(run, words, x64):
    with pytest.raises(jd.InputError, match=words):
        run()
