"""The joint projection."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks import moment_designs as designs
from benchmarks.moments import samples
from benchmarks.reference import brant_test, vectorised_kernel
from jaxdpro._options import PLAIN_FAMILIES
from tests.helpers import assert_size, drawn_multipliers, frame

DATA = frame()
X = DATA[["a", "b", "c"]].to_numpy()
ORDERED = designs.thresholds(250, 3, levels=3)


@pytest.fixture(scope="module")
def fit():
    return jd.fit(jd.OrderedLogit(), "level ~ a + b + c", DATA)


@pytest.mark.usefixtures("rescaling_alone")
def test_equals_a_literal_transcription_in_a_test_and_the_pure_layer(fit, x64):
    v = np.tile(np.column_stack([np.ones(250), drawn_multipliers(0, 250, 199)]), (3, 1))
    scores, kernel = np.vstack(fit.scores.swapaxes(0, 1)), vectorised_kernel(X / X.std(0))
    w = fit.residuals.T.reshape(-1, 1) * v
    h = scores / fit.fitted.T.reshape(-1, 1)
    w -= scores @ np.linalg.solve(h.T @ scores, h.T @ w)
    w *= np.linalg.norm(w[:, 0]) / np.linalg.norm(w, axis=0)
    expected = np.diag(w.T @ np.kron(np.eye(3), kernel) @ w) / 250**2
    options = {"n_boot": 199, "projection": "joint"}
    given = (jax.random.key(0), fit.residuals, fit.scores, kernel)
    pure = jd.core.cvm_test(*given, instruments=fit.scores / fit.fitted[..., None], **options)
    for result in (jd.spec_test(fit, **options), pure):
        assert_allclose([result.statistic, *result.draws], expected, rtol=1e-7)


def test_a_batch_agrees_and_the_floor_keeps_the_levels_summing_to_zero(fit, x64):
    """Errors that broke that constraint would raise these draws by a quarter."""
    options = {"n_boot": 199, "projection": "joint"}
    single = jd.spec_test(fit, **options)
    batch = jd.spec_test_batch(jd.OrderedLogit(), DATA.level.to_numpy()[None], X[None], **options)
    assert batch.pvalues[0] == pytest.approx(single.pvalue)
    given = (jax.random.key(0), fit.residuals, fit.scores, vectorised_kernel(X / X.std(0)))
    pure = jd.core.cvm_test(*given, instruments=fit.scores / fit.fitted[..., None], **options)
    assert_allclose(single.draws, pure.draws, rtol=0.05)


@pytest.mark.parametrize(
    ("levels", "combinations"), [("cumulative", np.tri(3)[:2]), ("non_base", np.eye(3)[1:])]
)
def test_at_the_maximum_likelihood_it_leaves_the_residuals_alone(fit, levels, combinations):
    e = fit.residuals @ combinations.T
    found = jd.spec_test(fit, projection="joint", levels=levels).by_equation
    assert_allclose(found, np.diag(e.T @ vectorised_kernel(X / X.std(0)) @ e) / 250**2, rtol=1e-6)


def test_with_one_equation_it_changes_nothing():
    fit = jd.fit(jd.Logit(), "t ~ a + b + c", DATA)
    assert_allclose(jd.spec_test(fit, projection="joint").draws, jd.spec_test(fit).draws)


def test_equations_in_other_units_give_the_same_test():
    fits = (jd.fit(jd.MeanVariance(), y=units * DATA.y, x=X) for units in (1, 1e5))
    plain, scaled = (jd.spec_test(fit, projection="joint") for fit in fits)
    assert_allclose(scaled.draws, plain.draws, rtol=1e-5)


def test_the_other_tests_take_it(fit):
    on_index = jd.spec_test(fit, condition_on=X @ fit.theta[:3], projection="joint")
    assert_allclose(jd.link_test(fit, projection="joint").draws, on_index.draws, rtol=1e-6)
    each, joint = (
        jd.single_index_test("level ~ a + b + c", DATA, projection=name) for name in (None, "joint")
    )
    assert each.statistic != joint.statistic
    assert np.corrcoef(each.draws, joint.draws)[0, 1] > 0.5


def test_a_model_may_make_it_its_own(fit):
    class Joint(jd.OrderedLogit):
        projection = "joint"

    own = jd.spec_test(jd.fit(Joint(), "level ~ a + b + c", DATA))
    assert_allclose(own.draws, jd.spec_test(fit, projection="joint").draws)


def pvalues(reps, wrong, families=None):
    for r, data in enumerate(samples(ORDERED, reps, wrong)):
        fit, options = jd.fit(ORDERED.model, **data), {"seed": r, "n_boot": 199}
        joint = jd.spec_test(fit, projection="joint", **options)
        yield (
            joint.pvalue,
            jd.diagnose(fit, families=families, **options).pvalue,
            brant_test(**data),
        )


def test_size_and_power_beside_brants_test(reps):
    for column in np.transpose(list(pvalues(reps, 0))):
        assert_size(column)
    (joint, plain, brant), (_, diagnosis, _) = (
        np.mean(np.array(list(pvalues(40, 0.3, families))) <= 0.05, axis=0)
        for families in (PLAIN_FAMILIES, None)
    )
    assert min(joint, plain) > brant - 0.15 > 0.5
    assert diagnosis > plain - 0.05


def leading_term(diagnosis):
    return next(term for term in diagnosis.table.term if "kernel" not in term)


def test_the_diagnosis_names_the_slope_that_differs():
    (data,) = samples(ORDERED, 1, 0.45)
    fit = jd.fit(ORDERED.model, **data)
    result = jd.diagnose(fit)
    assert leading_term(result) == "slope of x1"
    earlier = jd.diagnose(fit, families=PLAIN_FAMILIES)
    assert earlier.table.set_index("term").adjusted_pvalue["slope of x1"] <= 0.01
    assert result.pvalue < 2 * earlier.pvalue
    assert "The slope of x1 differs between thresholds" in result.advice
    axes = result.plot(1).axes[0]
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert np.abs(axes.lines[1].get_ydata()).max() > band.max()
    assert "slope of x1" not in set(jd.diagnose(fit, projection="equation").table.term)
    assert leading_term(jd.diagnose(fit, projection="joint")) == "slope of x1"
