"""What can be known of a GPU without one: the lowered programs, and the choice of device."""

import math
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import jaxdpro as jd
from benchmarks import reference
from configs import designs, distribution_designs
from jaxdpro._options import Options
from jaxdpro.batch import program as batch
from jaxdpro.batch.rivals import of_all_sets
from jaxdpro.batch.settings import read_settings
from jaxdpro.batch.study import Study, draw
from jaxdpro.cli import check
from jaxdpro.cli.main import app
from jaxdpro.core.dependence import independent_multipliers
from jaxdpro.core.kernels import KERNELS
from jaxdpro.core.kernels.base import in_panels
from jaxdpro.core.kernels.half_spaces import sums_below, wedge_sums
from jaxdpro.core.projection import Process, project_off_scores
from jaxdpro.execution.exact import Pooling, apply_form, pooled_columns
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.asking import equations_of
from jaxdpro.inference.effects.study import make_task
from jaxdpro.inference.effects.weighting import Refitting, Roots, draw_many
from jaxdpro.runtime import devices
from jaxdpro.runtime.linalg import orthonormal_basis
from jaxdpro.runtime.tracing import steps_of
from tests.helpers import logit_data

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
SETS, N = 37, 900


@pytest.fixture
def as_on_a_gpu(x64, monkeypatch):
    """Calling it makes the library take the paths that it would there."""
    return partial(monkeypatch.setattr, jax, "default_backend", lambda: "gpu")


def for_cuda(program, *arguments):
    """The lowered text, the most numbers in one array, and the lengths of the counted loops."""
    traced = jax.jit(program).trace(*arguments)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo" in text
    assert not re.findall(r"custom_call @\w*(?:callback|lapack)|infeed|outfeed", text)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)
    loops = {s.params["length"] for s in steps_of(traced.jaxpr) if s.primitive.name == "scan"}
    return text, largest, loops


def panel(n, d):
    def sample(key):
        y, x = designs.poisson(n, d)[1](key)
        return y, x, {"absorb": jnp.stack([jnp.arange(n) // 6, jnp.arange(n) % 6], 1)}

    return jd.Poisson(), sample


slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (designs.logit, {}),
        slow(designs.logit, {"test": "diagnose"}),
        slow(designs.logit, {"test": "link_test"}),
        slow(designs.logit, {"kernel": "indicator"}),
        slow(designs.multinomial, {"kernel": "arcsine"}),
        slow(designs.linear_iv, {}),
        slow(designs.quantile_25, {}),
        slow(designs.clustered, {}),
        slow(distribution_designs.negative_binomial, {}),
        slow(panel, {}),
    ],
)
def test_a_batch_has_no_needless_array_or_loop_on_cuda(design, options, as_on_a_gpu):
    model, sample, *own = design(N, 3)
    rivals = {"own": lambda key, y, x, theta: jnp.linalg.svd(x.T @ x)[1][-1] / N}
    settings = read_settings(model, {**dict(*own), **options, "n_boot": 99, "rivals": rivals})
    study = Study(settings, sample, SETS, False)
    plan, numbers = study.plan, np.arange(SETS)
    given, chunk, _ = plan.chunk_of(study.replications(0, 32), numbers % 32)
    as_on_a_gpu()
    fit = batch.STEPS[0]
    ask, kernels, test = map(partial, batch.STEPS[1:], plan.programs[1:4])
    fitted = (jax.eval_shape(fit, plan.programs[0], chunk), chunk.condition_on)
    records, untested, rows = jax.eval_shape(ask, fitted)
    programs = {
        "data": (partial(draw, study._sample, study._discrete, 0), numbers),
        "fit": (fit, plan.programs[0], chunk),
        "hypothesis": (ask, fitted),
        "rivals": (partial(of_all_sets, plan._rivals, 0), numbers, given, records.thetas),
        "kernel": (kernels, rows),
        "test": (test, (untested, jax.eval_shape(kernels, rows))),
    }
    for name, (program, *arguments) in programs.items():
        text, largest, loops = for_cuda(program, *arguments)
        assert largest <= SETS * N * N * (1.25 if name in ("kernel", "test") else 0.25), name
        assert SETS not in loops, f"{name} takes one data set at a time"
        assert max(loops, default=0) <= (1.01 * N if name == "kernel" else 64), name
        assert not re.search("callback|infeed|outfeed|send|recv", text), f"{name} calls the host"
        assert "orgqr" not in text, f"{name} forms a Q, for one data set at a time"


def test_the_lowered_text_shows_a_plain_svds_square_factor(x64):
    plain = jax.vmap(partial(jnp.linalg.svd, full_matrices=False))
    assert for_cuda(plain, np.ones((SETS, N, 4)))[1] == SETS * N * N


@pytest.mark.parametrize("condition", [1, 1e5, 1e10])
def test_the_basis_from_a_triangular_factor_is_that_of_the_svd(condition, as_on_a_gpu):
    a, b, c = np.random.default_rng(0).normal(size=(3, 300))
    columns = np.column_stack([a, a + b / condition, 1e8 * c, 0 * a, a - c])
    expected = orthonormal_basis(columns)
    as_on_a_gpu()
    basis = np.asarray(jax.jit(lambda v: orthonormal_basis(v))(columns))
    assert_allclose(basis.T @ basis, np.diag([1, 1, 1, 0, 0]), atol=1e-13)
    assert_allclose(basis @ basis.T, expected @ expected.T, atol=1e-14 * condition)


def test_a_single_tests_programs_lower_for_cuda(as_on_a_gpu):
    y, x = logit_data()
    fit = inside(jd.fit(jd.Logit(), y=y, x=x))
    tested = equations_of(fit, Options())
    process = Process(tested.residuals, None, project_off_scores(tested), fit.sampling.dependence)
    task = jax.device_put(make_task(fit, x[:, 0], 0, np.ones(1))[0])
    as_on_a_gpu()
    starts = np.zeros(1, int)

    def chunk(matrix):
        pooling = Pooling(np.arange(256), np.ones(256))
        w = pooled_columns(starts, 0, process, pooling, "normal", 8).values
        return apply_form(in_panels(matrix), w)

    programs = [
        (jd.core.projection_kernel, x),
        (lambda side: wedge_sums(side, side, side, side[0], side[0], False), np.eye(8)),
        (chunk, np.eye(256)),
        (lambda x: KERNELS["arcsine"].traced(x, jnp.ones(len(x))), x),
        (sums_below, x, x.T, np.ones((2, 3, 4)), np.ones((2, 4))),
        (
            lambda b: draw_many(
                b, 0, task, Roots(np.eye(4), None, None), Refitting("qte", fit.model)
            ),
            np.arange(4),
        ),
    ]
    for program, *arguments in programs:
        for_cuda(program, *arguments)


def test_drawn_data_reach_the_fit_without_a_trip_to_the_host(monkeypatch):
    seen = []

    def watched(programs, stack, steps):
        seen.append(stack)
        return batch.run_stack(programs, stack, steps)

    monkeypatch.setattr("jaxdpro.batch.plan.run_stack", watched)
    jd.simulate(*designs.logit(250, 3), reps=16, n_boot=199)
    assert [isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(seen)] == [True] * 4


def test_bad_data_that_are_drawn_on_the_device_are_flagged():
    model, sample = designs.logit(250, 3)

    def sometimes_bad(key):
        y, x = sample(key)
        return y, x.at[7, 1].add(jnp.where(x[0, 0] > 1, jnp.nan, 0))

    whole, found = (jd.simulate(model, s, reps=32, n_boot=199) for s in (sample, sometimes_bad))
    assert 0 < found.failed.sum() < 12
    assert all("NaN" in reason for reason in filter(None, found.reasons))
    assert np.isnan(found.thetas[found.failed]).all()
    assert_array_equal(found.pvalues[~found.failed], whole.pvalues[~found.failed])


def test_the_default_device_overrides_the_default_platform(as_on_a_gpu):
    as_on_a_gpu()
    assert not devices.on_cpu()
    for chosen in ("cpu", jax.devices()[0]):
        with jax.default_device(chosen):
            assert devices.on_cpu()
            assert devices.devices() == jax.devices()[:1]


def test_a_device_without_float64_is_refused_by_name(as_on_a_gpu, monkeypatch):
    probe, device, jit = devices.has_float64.__wrapped__, jax.devices()[0], jax.jit
    assert probe(device)
    with monkeypatch.context() as patch:
        patch.setattr(jax, "jit", lambda function: jit(lambda v: function(v.astype("float32"))))
        assert not probe(device)
    as_on_a_gpu()
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    y, x = logit_data()
    with pytest.raises(jd.InputError, match=r"cannot compute in float64.*JAX_PLATFORMS=cpu"):
        jd.fit(jd.Logit(), y=y, x=x)
    with jax.default_device("cpu"):
        assert jd.fit(jd.Logit(), y=y, x=x).converged


def test_check_agrees_here_and_fails_a_device_that_is_slightly_off(monkeypatch):
    ran = CliRunner().invoke(app, ["check"], catch_exceptions=False)
    assert (ran.exit_code, ran.stdout.count("| agrees ")) == (0, len(check.JOBS))
    assert len(re.findall(r"\| ran +\| +[\d.]+ \| +[\d.]+ \|", ran.stdout)) == len(check.TIMED)
    assert f"jax {jax.__version__}" in ran.stdout

    def off():
        return {name: (1 + 1e-5) * values for name, values in check._fit().items()}

    jobs = {"off": (off, "fit", 1e-6), "broken": (lambda: 1 / 0, "fit", 1e-6)}
    monkeypatch.setattr(check, "JOBS", jobs)
    monkeypatch.setattr(check, "TIMED", {})
    ran = CliRunner().invoke(app, ["check"], catch_exceptions=False)
    assert ran.exit_code == 1
    assert re.search("DIFFERS: estimates off.*FAILED: Zero.*Do not trust", ran.stdout, re.DOTALL)


def test_the_reference_values_of_check_are_those_of_other_code(births, x64):
    import statsmodels.api as sm

    stored = check.reference_values()
    y, x = (births[name].to_numpy(float)[: check.ROWS] for name in ("smoker", check.COLUMNS))
    theirs = sm.Logit(y, sm.add_constant(x)).fit(disp=0, cov_type="HC0")
    assert not check.differences(
        {"estimates": theirs.params, "std_errors": theirs.bse}, stored["fit"], 1e-7
    )
    drawn = independent_multipliers(
        jax.random.key(0), "rademacher", np.arange(check.ROWS), 4, check.DRAWS, float
    )
    for r in range(3):
        y, x = map(np.asarray, check.sample(jax.random.fold_in(jax.random.key(0), r)))
        expected = [stored["batch"][name][r] for name in ("statistic", "pvalue")]
        assert_allclose(reference.logit_test(y, x, np.asarray(drawn)), expected, rtol=1e-6)
