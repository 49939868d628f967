"""A batch of link tests or of diagnoses gives what a loop gives."""

import shutil

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxdpro as jd
from configs import designs
from jaxdpro.batch.program import run_stack
from tests.helpers import FIXTURES, frame

DESIGN = designs.logit(100, 2, designs.bend)


def study(test, reps=6, **options):
    return jd.simulate(*DESIGN, reps=reps, n_boot=99, test=test, **options)


@pytest.mark.slow
@pytest.mark.parametrize("test", ["link_test", "diagnose"])
def test_equals_a_loop(test):
    with jax.enable_x64():
        drawn = [DESIGN[1](jax.random.fold_in(jax.random.key(0), r)) for r in range(6)]
    y, x = (np.stack(part) for part in zip(*drawn, strict=True))
    fits = (jd.fit(jd.Logit(), y=y[r], x=x[r]) for r in range(6))
    loop = [getattr(jd, test)(fit, n_boot=99).pvalue for fit in fits]
    batch = jd.spec_test_batch(jd.Logit(), y, x, n_boot=99, test=test)
    assert_allclose(batch.pvalues, loop, rtol=1e-12)
    assert_allclose(study(test).statistics, batch.statistics, rtol=1e-9)


@pytest.mark.parametrize("test", ["link_test", "diagnose"])
def test_by_group(test):
    data = pd.concat([frame(seed).assign(site=seed) for seed in (0, 1)])
    table = jd.spec_test_by(jd.Logit(), "t ~ a + b", data, "site", test=test, n_boot=99)
    alone = getattr(jd, test)(jd.fit(jd.Logit(), "t ~ a + b", frame(1)), n_boot=99)
    assert table.pvalue[1] == alone.pvalue
    assert ("term" in table) == (test == "diagnose")


def test_the_checkpoint_records_the_test(tmp_path):
    path = tmp_path / "study.jsonl"
    first = study("link_test", checkpoint=path)
    with pytest.raises(jd.InputError, match="test was 'link_test' and is now 'diagnose'"):
        study("diagnose", checkpoint=path)
    assert_array_equal(study("link_test", 40, checkpoint=path).pvalues[:6], first.pvalues)
    shutil.copy(FIXTURES / "checkpoint-1-names.jsonl", path)
    with pytest.raises(jd.InputError, match="test was 'spec_test' and is now 'link_test'"):
        study("link_test", checkpoint=path)


def test_refusals():
    with pytest.raises(jd.InputError, match="link_test"):
        study("link")
    with pytest.raises(jd.InputError, match="is for spec_test"):
        study("diagnose", kernel="propensity")
    own = jd.Propensity(lambda theta, x: jax.nn.sigmoid(x @ theta), np.zeros(2))
    with pytest.raises(jd.InputError, match="index"):
        jd.simulate(own, DESIGN[1], reps=2, test="link_test")


def test_a_chunk_is_halved_until_it_fits(monkeypatch):
    expected, sizes = study("link_test", 20).pvalues, []

    def small_device(programs, stack, steps):
        sizes.append(len(stack.x))
        if len(stack.x) > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        found = run_stack(programs, jax.tree.map(lambda v: np.concatenate([v] * 4), stack), steps)
        return jax.tree.map(lambda v: v[:2], found)

    monkeypatch.setattr("jaxdpro.batch.plan.run_stack", small_device)
    assert_array_equal(study("link_test", 20).pvalues, expected)
    assert set(sizes) == {8, 4, 2}
