import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.reference import triple_loop, vectorised_kernel
from jaxdpro.core.kernels import KERNELS
from jaxdpro.core.kernels.base import in_panels
from jaxdpro.core.kernels.half_spaces import arcsin

pytestmark = pytest.mark.usefixtures("x64")
RANDOM = np.random.default_rng(0)
CASES = {
    "plain": RANDOM.normal(size=(14, 3)),
    "tied": RANDOM.integers(0, 2, (14, 3)).astype(float),
    "collinear": np.outer(RANDOM.integers(0, 9, 14), [1.0, 2.0, -3.0]),
    "nearly equal": RANDOM.normal(size=(7, 3)).repeat(2, 0) + 1e-7 * RANDOM.normal(size=(14, 3)),
    "one column": RANDOM.integers(0, 6, (14, 1)).astype(float),
    "400 columns": RANDOM.normal(size=(14, 400)),
}
TRACED = jax.jit(jd.core.projection_kernel)


@pytest.mark.parametrize("name", CASES)
def test_equals_lemma_1_and_the_integral_over_the_sphere(name):
    x = CASES[name]
    for kernel in (jd.core.projection_kernel, TRACED):
        assert_allclose(
            kernel(x), triple_loop(x), rtol=1e-9 if name in ("plain", "400 columns") else 1e-7
        )
    along = np.random.default_rng(1).normal(size=(20_000, x.shape[1])) @ x.T
    below = (along[:, :, None] <= along[:, None] + 1e-12).astype("float32")
    assert_allclose(jd.core.projection_kernel(x), (below @ below.mT).mean(0), atol=0.15)


def test_many_tiles_in_both_precisions():
    x = np.random.default_rng(2).normal(size=(300, 3))
    expected = vectorised_kernel(x)
    for kernel in (jd.core.projection_kernel, TRACED):
        assert_allclose(kernel(x), expected, rtol=1e-9)
    single = jd.core.projection_kernel(x.astype("float32"))
    assert single.dtype == jnp.float32
    assert_allclose(single, expected, rtol=1e-4)


def test_rows_that_repeat_in_different_blocks():
    generator = np.random.default_rng(4)
    rows = generator.normal(size=(140, 3))
    x = rows[generator.permutation(np.r_[np.arange(140), generator.integers(140, size=130)])]
    rays = x[None] - x[:, None]
    lengths = np.linalg.norm(rays, axis=2)
    rays /= np.where(lengths > 0, lengths, 1)[..., None]
    same, expected = lengths == 0, np.zeros((270, 270))
    for at, from_anchor in zip(same, rays, strict=True):
        angles = np.pi - np.arccos(np.clip(from_anchor @ from_anchor.T, -1, 1))
        angles = np.where(same | at | at[:, None], np.pi, angles)
        expected += np.where(at & at[:, None], 1, angles / (2 * np.pi))
    for kernel in (jd.core.projection_kernel, TRACED):
        assert_allclose(kernel(x), expected, rtol=1e-8)


def test_under_jit_on_an_array_that_is_closed_over():
    x = jnp.asarray(CASES["plain"])
    doubled = jax.jit(lambda scale: scale * jd.core.projection_kernel(x))(2.0)
    assert_allclose(doubled, 2 * triple_loop(CASES["plain"]), rtol=1e-9)


def test_with_jax_in_its_default_float32():
    with jax.enable_x64(False):
        kernel = jd.core.projection_kernel(CASES["plain"])
    assert kernel.dtype == jnp.float32
    assert_allclose(kernel, triple_loop(CASES["plain"]), rtol=1e-4)


def test_under_vmap():
    stack = np.stack([CASES["plain"], CASES["tied"]])
    assert_allclose(jax.vmap(TRACED)(stack), [triple_loop(x) for x in stack], rtol=1e-7)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(arrays(float, (9, 3), elements=st.integers(-2, 2)), st.sampled_from([1e-200, 1.0, 1e200]))
def test_is_positive_and_blind_to_a_common_scale(x, scale):
    with jax.enable_x64():
        kernel = np.asarray(jd.core.projection_kernel(x * scale))
    assert_allclose(kernel, triple_loop(x), rtol=1e-7)
    assert np.linalg.eigvalsh(kernel)[0] > -1e-6


def test_arcsin():
    values = np.linspace(-1, 1, 20_001)
    assert_allclose(arcsin(jnp.asarray(values)), np.arcsin(values), atol=4e-10, rtol=0)


def test_forms_equal_the_plain_quadratic_form():
    x, marks = CASES["one column"], np.random.default_rng(3).normal(size=(1030, 2))
    line = KERNELS["projection"].matrix(jnp.asarray(x), jnp.ones(len(x)), float)
    few = marks[:14]
    assert_allclose(line(few)[0], np.diag(few.T @ triple_loop(x) @ few))
    matrix = np.cos(np.subtract.outer(marks[:, 0], marks[:, 0]))
    assert_allclose(in_panels(matrix)(jnp.asarray(marks))[0], np.diag(marks.T @ matrix @ marks))


@pytest.mark.parametrize("x", [np.array([[1.0], [np.nan]]), np.zeros((2, 2, 2)), np.zeros((0, 2))])
def test_refuses_bad_rows(x):
    with pytest.raises(jd.InputError):
        jd.core.projection_kernel(x)
