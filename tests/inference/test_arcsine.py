"""kernel="arcsine", against its formula, in every test, the approximation and batches."""

import json

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import jaxdpro as jd
from configs import designs
from jaxdpro.cli.main import app
from tests.helpers import assert_size, drawn_multipliers, frame, logit_data

Y, X = logit_data(departure=lambda x: 0.5 * x[:, 0] * x[:, 1])


def by_the_formula(x):
    z = np.c_[np.ones(len(x)), x / np.sqrt(x.shape[1])]
    z /= np.linalg.norm(z, axis=1, keepdims=True)
    return 0.25 + np.arcsin(np.clip(z @ z.T, -1, 1)) / (2 * np.pi)


def as_a_function(a, b):
    left, right = (jnp.append(1, row / len(row) ** 0.5) for row in (a, b))
    cosine = left @ right / jnp.linalg.norm(left) / jnp.linalg.norm(right)
    return 0.25 + jnp.arcsin(cosine.clip(-1, 1)) / (2 * np.pi)


@pytest.fixture(scope="module")
def fit():
    return jd.fit(jd.Logit(), y=Y, x=X)


def test_the_formula_is_the_chance_of_lying_in_one_normal_half_space():
    normals = np.random.default_rng(0).normal(size=(4, 400_000))
    inside = 1.0 * (X[:6] @ normals[1:] / 3**0.5 <= normals[0])
    assert_allclose(inside @ inside.T / inside.shape[1], by_the_formula(X[:6]), atol=0.003)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.usefixtures("rescaling_alone")
def test_equals_a_literal_transcription(fit, standardize):
    points = (X - X.mean(0)) / (X.std(0) if standardize else 1)
    g = fit.scores[:, 0]
    perturbed = fit.residuals * np.c_[np.ones(250), drawn_multipliers(0, 250, 999)]
    w = perturbed - g @ np.linalg.lstsq(g, perturbed)[0]
    w *= np.linalg.norm(w[:, 0]) / np.linalg.norm(w, axis=0)
    expected = np.diag(w.T @ by_the_formula(points) @ w) / 250
    result = jd.spec_test(fit, kernel="arcsine", standardize=standardize)
    assert_allclose([result.statistic, *result.draws], expected, rtol=1e-6)
    assert result.pvalue == pytest.approx(np.mean(expected >= expected[0]))


def test_single_precision_and_the_approximation_are_close(fit):
    exact = jd.spec_test(fit, kernel="arcsine")
    single = jd.spec_test(fit, kernel="arcsine", precision="float32")
    assert_allclose(single.draws, exact.draws, rtol=1e-3)
    y, x = logit_data(n=2000)
    long = jd.fit(jd.Logit(), y=y, x=x)
    exact, rough = (
        jd.spec_test(long, kernel="arcsine", method=m) for m in ("exact", "approximate")
    )
    assert "1,024 landmarks" in str(rough)
    assert np.corrcoef(rough.draws, exact.draws)[0, 1] > 0.999
    assert rough.pvalue == pytest.approx(exact.pvalue, abs=0.02)


def test_the_link_test_and_the_diagnosis_take_it(fit):
    link = jd.link_test(fit, kernel="arcsine")
    on_the_index = jd.spec_test(fit, kernel="arcsine", condition_on=X @ fit.theta[1:])
    assert link.statistic == pytest.approx(on_the_index.statistic)
    diagnosis = jd.diagnose(fit, kernel="arcsine")
    pvalues = diagnosis.table.set_index("term").pvalue
    assert "(projection kernel)" not in pvalues
    assert pvalues["(arcsine kernel)"] == pytest.approx(jd.spec_test(fit, kernel="arcsine").pvalue)
    assert diagnosis.to_dict()["options"]["kernel"] == "arcsine"
    assert jd.diagnose(fit, kernel="gaussian").table.term.is_unique
    for test in (jd.link_test, jd.diagnose):
        with pytest.raises(jd.InputError, match="is for spec_test"):
            test(fit, kernel="propensity")


@pytest.mark.slow
def test_the_single_index_test_and_a_refinement_take_it():
    named, written = (
        jd.single_index_test("y ~ a + b + c", frame(), kernel=kernel)
        for kernel in ("arcsine", as_a_function)
    )
    assert_allclose(named.draws, written.draws, rtol=1e-6)
    data = frame().assign(t=logit_data(departure=lambda x: 1.5 * x[:, 0] * x[:, 1])[0])
    refined = jd.refine(jd.fit(jd.Logit(), "t ~ a + b + c", data), kernel="arcsine")
    assert refined.formula == "t ~ a + b + c + a:b"
    last = jd.diagnose(refined.fit, kernel="arcsine", condition_on=["a", "b", "c"])
    assert refined.pvalue == last.pvalue


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize(
    "test",
    ["spec_test", *(pytest.param(t, marks=pytest.mark.slow) for t in ("link_test", "diagnose"))],
)
def test_a_batch_equals_a_loop_even_with_a_constant_column(test):
    y, x = (np.stack(part) for part in zip(*map(logit_data, range(3)), strict=True))
    if test != "diagnose":  # whose single version has no terms for such a column
        x[1, :, 2] = 7
    batch = jd.spec_test_batch(jd.Logit(), y, x, kernel="arcsine", test=test, n_boot=199)
    fits = [jd.fit(jd.Logit(), y=one_y, x=one_x) for one_y, one_x in zip(y, x, strict=True)]
    loop = [getattr(jd, test)(fit, kernel="arcsine", n_boot=199).pvalue for fit in fits]
    assert_allclose(batch.pvalues, loop)


@pytest.mark.parametrize(
    ("kernel", "leading"),
    [("arcsine", "arcsine"), ("energy", "energy"), ("propensity", "projection")],
)
def test_the_command_line_diagnoses_with_the_kernel_that_it_is_given(kernel, leading, tmp_path):
    frame().to_csv(tmp_path / "data.csv", index=False)
    flags = ["--kernel", kernel, "--diagnose", "--no-misfit", "--json"]
    run = CliRunner().invoke(app, ["test", str(tmp_path / "data.csv"), "t ~ a + b + c", *flags])
    (result,) = json.loads(run.stdout)["results"]
    assert result["options"]["kernel"] == kernel
    assert f"({leading} kernel)" in [row["term"] for row in result["diagnosis"]["table"]]


@pytest.mark.parametrize("test", ["spec_test", "link_test", "diagnose"])
def test_size_and_power(reps, test):
    def study(departure, count):
        design = designs.logit(250, 3, departure, designs.mixed)
        return jd.simulate(*design, reps=count, n_boot=199, test=test, kernel="arcsine")

    assert_size(study(designs.none, reps).pvalues)
    assert study(lambda x: designs.index(x) ** 2 - 1, 64).rejection_rate() > 0.6


@pytest.mark.statistical
def test_size_of_the_approximation(monkeypatch):
    monkeypatch.setattr("jaxdpro.execution.streamed.BLOCKS", 128)
    monkeypatch.setattr("jaxdpro.execution.choice.LANDMARKS", 128)
    fits = (jd.fit(jd.Logit(), y=y, x=x) for y, x in (logit_data(r, 1000) for r in range(2000)))
    options = {"kernel": "arcsine", "method": "approximate", "n_boot": 99}
    assert_size([jd.spec_test(fit, seed=r, **options).pvalue for r, fit in enumerate(fits)])
