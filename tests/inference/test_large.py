"""Many rows: blocks that share a multiplier, half-spaces, and a fit that starts from a sample."""

import os
import pty
import select
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from benchmarks.reference import logit_probabilities
from jaxdpro._options import Options
from jaxdpro.core.dependence import Clusters, Independent, dealt
from jaxdpro.core.kernels.base import FeatureKernel
from jaxdpro.core.projection import Process, ScoreProjection
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.execution.streamed import BLOCKS
from tests.helpers import ROOT, assert_size, drawn_multipliers, logit_data


@pytest.mark.parametrize("rows_per_unit", [1, 2])
def test_block_sums_equal_the_formula_row_by_row(rows_per_unit, x64):
    generator, n = np.random.default_rng(0), 5000
    e, points = generator.normal(size=(2, n)), generator.normal(size=(n, 3))
    left, right = generator.normal(size=(2, 2, n, 4)) / 50
    units = generator.permutation(n) // rows_per_unit
    dependence = Independent(n, units) if rows_per_unit == 1 else Clusters(units)
    execution = on_local_devices(Options(seed=7, multipliers="normal", method="approximate"))
    bootstrap = execution([FeatureKernel(lambda rows: rows.T[None])], points, np.ones(len(points)))
    projection = ScoreProjection(left, right, False)
    found = bootstrap(Process(e, None, projection, dependence, None, dependence.dimensions), 5)
    blocks = dealt(units, BLOCKS, 7)
    v = np.c_[np.ones(n), drawn_multipliers(7, BLOCKS, 5, "normal")[blocks]]
    w = e[..., None] * v - left @ (right.mT @ (e[..., None] * v))
    by_unit = np.zeros_like(w)
    np.add.at(by_unit, (slice(None), units), w)
    lengths = np.stack([(w**2).sum(1), (by_unit**2).sum(1)][:rows_per_unit], 1)
    expected = ((points.T @ w) ** 2).sum(1, keepdims=True), lengths
    for observed, drawn, literal in zip(found.observed, found.drawn, expected, strict=True):
        assert_allclose(np.concatenate([observed, drawn], 2), literal, rtol=1e-9)


@pytest.mark.slow
def test_a_sorted_frame_has_the_same_statistic_and_like_draws():
    y, x = logit_data(n=12_000)
    plain, in_order = (
        jd.spec_test(jd.fit(jd.Logit(), y=y[rows], x=x[rows]))
        for rows in (slice(None), np.lexsort((x[:, 0], y)))
    )
    assert in_order.statistic == pytest.approx(plain.statistic, rel=1e-4)
    assert in_order.draws.mean() == pytest.approx(plain.draws.mean(), rel=0.1)
    assert in_order.pvalue == pytest.approx(plain.pvalue, abs=0.08)


def test_size_with_many_clusters_to_a_block(reps, monkeypatch):
    monkeypatch.setattr("jaxdpro.execution.streamed.BLOCKS", 128)
    monkeypatch.setattr("jaxdpro.core.kernels.half_spaces.HALF_SPACES", 256)
    pvalues, clusters = [], np.arange(1500) // 3
    for seed in range(reps):
        generator = np.random.default_rng(seed)
        own, shared = generator.normal(size=(2, 1500, 4))
        values = own + shared[clusters]
        fit = jd.fit(jd.Linear(), y=values.sum(1), x=values[:, 1:], clusters=clusters)
        pvalues.append(jd.spec_test(fit, method="approximate", n_boot=99, seed=seed).pvalue)
    assert_size(pvalues)


@pytest.mark.slow
@pytest.mark.parametrize("rare", [False, True], ids=["plain", "a dummy that the sample misses"])
def test_a_fit_that_starts_from_a_sample_ends_at_the_maximum(rare, monkeypatch):
    monkeypatch.setattr("jaxdpro.fitting.running._PILOT_FROM", 1000)
    monkeypatch.setattr("jaxdpro.fitting.running._PILOT_ROWS", 128)
    y, x = logit_data(n=12_000)
    x[:, 2] = np.arange(12_000) < 40 if rare else x[:, 2]
    theta = logit_probabilities(y, np.c_[np.ones(len(y)), x])[1]
    assert_allclose(jd.fit(jd.Logit(), y=y, x=x).table.estimate, theta, rtol=1e-6)


LONG = """
import jaxdpro as jd
from tests.helpers import logit_data
y, x = logit_data(n=12_000)
jd.spec_test(jd.fit(jd.Logit(), y=y, x=x), n_boot=1_000_000)
"""


@pytest.mark.system
def test_a_long_job_shows_progress_and_hears_ctrl_c():
    ours, theirs = pty.openpty()
    environment, shown = os.environ | {"TERM": "xterm"}, b""
    command = [sys.executable, "-c", LONG]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stderr=theirs) as child:
        try:
            deadline = time.monotonic() + 120
            while b"%" not in shown.partition(b"Bootstrap")[2]:
                assert child.poll() is None, shown
                assert time.monotonic() < deadline
                shown += os.read(ours, 4096) if select.select([ours], [], [], 0.1)[0] else b""
            child.send_signal(signal.SIGINT)
            while child.poll() is None:  # a full terminal would hold it up
                assert time.monotonic() < deadline
                shown += os.read(ours, 4096) if select.select([ours], [], [], 0.1)[0] else b""
        finally:
            child.kill()
            os.close(ours), os.close(theirs)
    assert child.returncode == -signal.SIGINT
    assert b"100%" not in shown.partition(b"Bootstrap")[2]


@pytest.mark.slow
def test_hundreds_of_parameters_go_a_block_of_rows_and_an_equation_at_a_time():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(4096, 17))
    y = (0.2 * x[:, :16] + generator.gumbel(size=(4096, 16))).argmax(1)
    fit = jd.fit(jd.MultinomialLogit(), y=y, x=x)
    p = np.asarray(fit.fitted)
    slopes = p[:, :, None] * (p[:, None, 1:] - np.eye(16)[:, 1:])
    expected = (slopes**2).sum(2) * (1 + (x**2).sum(1))[:, None]
    assert_allclose((fit.scores**2).sum(2), expected)
    assert_allclose(x.T @ fit.residuals, 0, atol=1e-5)
    options = {"n_boot": 19, "condition_on": np.sign(x[:, :2]), "kernel": "gaussian"}
    exact, streamed = (jd.spec_test(fit, method=m, **options) for m in ("exact", "approximate"))
    assert_allclose(streamed.draws, exact.draws, rtol=1e-3)
    assert_allclose(streamed.by_equation, exact.by_equation, rtol=1e-3)
