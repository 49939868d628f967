import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxdpro as jd
from tests.helpers import assert_size, drawn_multipliers, frame


def sample(seed, link, n=250, d=3):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(n, d))
    return {"y": link(x.sum(1) / d**0.5, x) + 0.5 * generator.normal(size=n), "x": x}


@pytest.mark.parametrize("debias", [False, True])
def test_closed_form_equals_the_integral_of_the_papers_process(debias):
    n, theta, h = 60, np.array([1.0, 2.0]), 0.4
    y, x = sample(0, lambda v, x: np.sin(v), n, 2).values()
    result = jd.single_index_test(
        y=y,
        x=x,
        theta=theta,
        bandwidth=h,
        debias=debias,
        calibrate=False,
        standardize=False,
        n_boot=3,
    )
    gaps = np.subtract.outer(x @ theta, x @ theta) / (h * np.std(x @ theta))
    k = norm.pdf(gaps) * (1 - np.eye(n))
    f, smoother = k.sum(1) / ((n - 1) * h), k / k.sum(1, keepdims=True)
    slope = np.einsum("ij,il,jl->i", k, -gaps * k, y - y[:, None]) / ((n - 1) ** 2 * h**3 * f**2)
    across = np.linalg.solve(np.cov(x.T), [2.0, -1.0])  # uncorrelated with the index
    g = slope * f * ((x - smoother @ x) @ across)
    marks = ((y - smoother @ y) * f)[:, None] * np.column_stack(
        [np.ones(n), drawn_multipliers(0, n, 3)]
    )
    total = np.zeros(4)
    for angle in (np.arange(4000) + 0.5) * 2 * np.pi / 4000:
        along = x @ [np.cos(angle), np.sin(angle)]
        below = 1.0 * (along[:, None] <= along)
        weights = below - np.outer(g, g @ below) / (g @ g)
        process = marks.T @ (weights - smoother @ (weights if debias else below)) / n**0.5
        if not debias:
            process[0] = marks[:, 0] @ weights / n**0.5
        total += (process**2).mean(1) / 4000
    assert_allclose([result.statistic, *result.draws], total, rtol=2e-3)


def test_a_wrong_link_is_told_from_a_second_index():
    bent = sample(1, lambda v, x: v + np.sin(2 * v))
    assert jd.link_test(jd.fit(jd.Linear(), **bent)).pvalue < 0.01
    assert jd.single_index_test(**bent).pvalue > 0.01
    assert jd.single_index_test(**sample(1, lambda v, x: v + x[:, 0] * x[:, 1])).pvalue < 0.01


def test_a_u_shaped_links_index_is_found():
    assert_allclose(jd.single_index_test(**sample(2, lambda v, x: v**2)).theta, 3**-0.5, atol=0.06)


def test_size(reps):
    samples = (sample(seed, lambda v, x: v + np.tanh(2 * v)) for seed in range(reps))
    assert_size(
        [jd.single_index_test(**data, n_boot=199, seed=r).pvalue for r, data in enumerate(samples)]
    )


def test_treatments_and_refusals():
    result = jd.single_index_test("level ~ a + b + c", frame())
    assert len(result.by_equation) == 3
    assert result.theta["a"] > 0.8
    with pytest.raises(jd.InputError, match="only discrete"):
        jd.single_index_test("t ~ g + w", frame())
    with pytest.raises(jd.InputError, match=r"GB.*subsample"):
        jd.single_index_test(**sample(0, lambda v, x: v, n=50_000))
