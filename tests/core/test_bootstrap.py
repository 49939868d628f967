import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.reference import vectorised_kernel
from jaxdpro._options import Multipliers, Options, choices
from jaxdpro.core.dependence import Clusters
from jaxdpro.core.kernels.base import FeatureKernel
from jaxdpro.core.moments import FittedEquations, Influence, ModelEquations, Sampling
from jaxdpro.core.projection import SingleIndexProjection, process_of, project_off_scores
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.inference.diagnosis.stepdown import step_down
from tests.helpers import assert_size, drawn_multipliers

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
E, G = RANDOM.normal(size=(40, 2)), RANDOM.normal(size=(40, 2, 3))
H = G + RANDOM.normal(size=G.shape)
K = vectorised_kernel(RANDOM.normal(size=(40, 3)))


@pytest.mark.parametrize(("instruments", "calibrate"), [(None, False), (H, True)])
def test_equals_a_literal_transcription(instruments, calibrate):
    columns = np.column_stack([np.ones(40), drawn_multipliers(5, 40, 99)])
    expected = 0
    for t, weight in enumerate([1, 3]):
        g, h = G[:, t], (G if instruments is None else H)[:, t]
        w = (np.eye(40) - g @ np.linalg.inv(h.T @ g) @ h.T) @ (E[:, t, None] * columns)
        if calibrate:
            w *= np.linalg.norm(w[:, 0]) / np.linalg.norm(w, axis=0)
        expected += weight * np.diag(w.T @ K @ w) / 40**2
    result = jd.core.cvm_test(
        jax.random.key(5),
        E,
        G,
        K,
        99,
        instruments=instruments,
        calibrate=calibrate,
        level_weights=[1.0, 3.0],
    )
    assert_allclose([result.statistic, *result.draws], expected, rtol=1e-9)
    assert result.pvalue == pytest.approx(np.mean(expected >= expected[0]))


def test_singular_and_badly_scaled_scores_change_nothing():
    messy = np.concatenate([G * [1e-9, 1, 1e9], G[..., :1] + G[..., 1:2], 0 * G[..., :1]], axis=2)
    plain, other = (jd.core.cvm_test(jax.random.key(0), E, g, K, 19) for g in (G, messy))
    assert_allclose(other.draws, plain.draws, rtol=1e-9)


def test_under_vmap_in_float32_with_failure_as_nan():
    residuals = np.stack([E, E * np.nan]).astype("float32")
    test = jax.vmap(
        lambda e: jd.core.cvm_test(jax.random.key(0), e, G.astype("f"), K.astype("f"), 19)
    )
    result = jax.jit(test)(residuals)
    assert result.draws.dtype == jnp.float32
    assert_allclose(
        result.draws[0], jd.core.cvm_test(jax.random.key(0), E, G, K, 19).draws, rtol=1e-4
    )
    assert np.isnan(result.pvalue[1])


def test_saturated_scores_give_no_pvalue():
    cells = np.eye(4)[np.arange(40) % 4]
    assert np.isnan(
        jd.core.cvm_test(jax.random.key(0), E[:, :1], cells[:, None], cells @ cells.T).pvalue
    )


@pytest.mark.parametrize("kind", choices(Multipliers))
def test_multipliers_have_the_right_moments(kind):
    draws = drawn_multipliers(0, 500, 400, kind)
    assert_allclose([np.mean(draws**k) for k in (1, 2, 3)], [0, 1, kind == "mammen"], atol=0.03)
    assert np.abs(np.triu(np.corrcoef(draws.T), 1)).max() < 0.25


@pytest.mark.parametrize(("law", "joint"), [("rademacher", False), ("mammen", True)])
@pytest.mark.parametrize("influence", [None, Influence(H[:, 0] / 40, np.eye(2, 3) == 0)])
def test_draws_depend_on_neither_chunk_size_nor_streaming(law, joint, influence, monkeypatch):
    sampling = Sampling(np.ones(40), None, Clusters.of(np.arange(40) // 4))
    equations = FittedEquations(
        ModelEquations(E, G, H, influence), sampling, None, np.ones(2), joint=joint
    )

    off_scores = project_off_scores(equations)
    by_apply = SingleIndexProjection(off_scores, np.zeros((40, 40)), True)  # not multiplied out

    def bootstrapped(method, chunk, projection=off_scores):
        monkeypatch.setattr("jaxdpro.execution.exact._chunk_size", lambda rows: chunk)
        execution = on_local_devices(Options(seed=3, multipliers=law, method=method))
        bootstrap = execution(
            [FeatureKernel(lambda rows: rows.T[None])], K[:, :5], sampling.present
        )
        return jax.tree.leaves(
            bootstrap(process_of(equations, projection, sampling.dependence), 66)
        )

    expected = bootstrapped("exact", 128)
    for other in (
        bootstrapped("exact", 7),
        bootstrapped("approximate", 128),
        bootstrapped("exact", 128, by_apply),
    ):
        for ours, theirs in zip(other, expected, strict=True):
            assert_allclose(ours, theirs, rtol=1e-9)


def test_step_down_is_exact_for_exchangeable_columns():
    generator, terms = np.random.default_rng(0), np.arange(30)
    families, overall = np.minimum(terms, 3), []
    for _ in range(1000):
        order, raw, adjusted = step_down(
            generator.chisquare(1, (30, 100)), families, np.arange(1, 5), terms < 2, terms, 30
        )
        assert (adjusted >= raw).all()
        assert (np.diff(adjusted[order]) >= 0).all()
        overall.append(adjusted.min())
    assert_size(overall)


def test_the_check_of_size_can_fail_on_either_side():
    def with_rejections(count, of):
        return np.r_[np.full(count, 0.01), np.linspace(0.06, 1, of - count)]

    assert_size(with_rejections(10, 200))
    for count, of in ((0, 200), (20, 200), (70, 2000), (130, 2000), (5, 100)):
        with pytest.raises(AssertionError):
            assert_size(with_rejections(count, of))
