"""Size, coverage and power on the designs of systems. `benchmarks/systems.py` has them all."""

from functools import partial

import numpy as np
import pytest
from scipy.stats import binom
from scipy.stats import t as student

import jaxdpro as jd
from benchmarks.system_designs import DESIGNS
from tests.helpers import assert_coverage, assert_size

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")


def simulated(design, reps, wrong, test="spec_test"):
    sample = partial(design.sample, wrong=wrong)
    return jd.simulate(design.model, sample, reps=reps, n_boot=199, test=test, **design.options)


@pytest.mark.parametrize("name", ["Arellano–Bond", "a first step that holds most of the noise"])
def test_a_true_model_is_rejected_at_the_level(name, reps):
    assert_size(simulated(DESIGNS[name](), reps, 0).pvalues)


def test_overlapping_periods_are_rejected_at_the_level(reps):
    study = simulated(DESIGNS["four periods overlap"](), reps, 0)
    low, high = binom.interval(0.994, reps, 0.05)
    assert low <= np.sum(study.pvalues <= 0.05 + 1e-12) <= high
    half_widths = student.ppf(0.975, study.df[:, 1]) * study.std_errors[:, 1]
    assert_coverage(np.abs(study.thetas[:, 1] - 0.3) < half_widths)


@pytest.mark.statistical
def test_overlapping_periods_have_uniform_pvalues():
    assert_size(simulated(DESIGNS["four periods overlap"](), 2000, 0).pvalues)


@pytest.mark.statistical
@pytest.mark.parametrize(
    "name",
    ["IV with the price in x", "IV median, no `score`", "padded panel, `where`", "threshold"],
)
def test_size_coverage_and_power(name):
    design = DESIGNS[name]()
    true = simulated(design, 2000, 0)
    assert_size(true.pvalues)
    column = true.summary({design.parameter: design.truth}).truth.notna().argmax()
    errors = (true.thetas[:, column] - design.truth) / true.std_errors[:, column]
    assert_coverage(np.abs(errors) < 1.96)
    assert simulated(design, 200, 1, "diagnose").rejection_rate() > 0.5
