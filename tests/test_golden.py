"""The same job and seed give the numbers that the releases gave."""

import json
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro._options import PLAIN_FAMILIES
from jaxdpro.inference.effects.study import EffectStudy
from tests import golden
from tests.helpers import FIXTURES, iv_data, iv_rho

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
RELEASED = json.loads((FIXTURES / "golden-1.json").read_text())
RELEASED_LATER = json.loads((FIXTURES / "golden-2.json").read_text())


@pytest.fixture(autouse=True)
def released_families(monkeypatch, released_calibration):
    """The jobs run the earlier families, and none of the steps that the calibration has gained."""
    for name in ("diagnose", "refine", "misfit"):
        monkeypatch.setattr(jd, name, partial(getattr(jd, name), families=PLAIN_FAMILIES))
    batch = jd.spec_test_batch

    def plain_batch(*data, **options):
        families = PLAIN_FAMILIES if options.get("test") == "diagnose" else None
        return batch(*data, families=families, **options)

    monkeypatch.setattr(jd, "spec_test_batch", plain_batch)


def assert_released(name, values, *only, released=RELEASED):
    found = golden.numbers(values)
    for what in only or released[name]:
        # A p-value is a count. The rest may move with the machine's rounding and the solver's stop.
        tolerance = 1e-12 if "pvalue" in what else 1e-4 if name == "float32" else 1e-5
        assert_allclose(found[what], released[name][what], rtol=tolerance, err_msg=what)


# CHANGELOG.md says how and why these differ. The tests below check what is left of them.
CHANGED = ("instrumental variables", "moments of x alone", "diagnose", "diagnose, ordered")
CHANGED += ("approximate", "approximate with clusters", "poisson", "weights and clusters")
# These hold p-values alone, from draws that had no floor.
OUTDATED = ("diagnosis: weights and clusters", "diagnosis: default instruments")


@pytest.mark.parametrize("name", [name for name in RELEASED if name not in CHANGED])
@pytest.mark.usefixtures("usual_errors")
def test_numbers_are_as_released(name):
    assert_released(name, golden.JOBS[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RELEASED_LATER if name not in OUTDATED])
@pytest.mark.usefixtures("usual_errors")
def test_diagnoses_approximations_and_distributions_are_as_released(name, monkeypatch):
    # An effect's resamples are as released. Under clusters, its table now stretches them.
    monkeypatch.setattr(EffectStudy, "freedoms", lambda own: np.full((3, len(own.labels)), np.inf))
    # A batch's program is shared with other tests, so it cannot take the released calibration.
    only = ["statistic"] if name.startswith("batch of") else []
    assert_released(name, golden.LATER_JOBS[name](), *only, released=RELEASED_LATER)


def test_a_weighted_mean_has_its_released_numbers_but_for_the_log_likelihood():
    name = "weights and clusters"
    assert_released(name, golden.JOBS[name](), *RELEASED[name].keys() - {"loglik"})


def test_a_poisson_mean_has_its_released_numbers_without_the_oblique_projection(monkeypatch):
    monkeypatch.setattr(jd, "spec_test", partial(jd.spec_test, oblique=False))
    assert_released("poisson", golden.JOBS["poisson"]())


@pytest.mark.slow
def test_moments_of_x_alone_keep_their_test_and_get_the_errors_of_least_squares():
    found = golden.JOBS["moments of x alone"]()
    assert_released("moments of x alone", found, "theta", "statistic", "pvalue", "draws")
    assert_released("linear", found, "std_error")


@pytest.mark.parametrize("name", ["approximate", "approximate with clusters"])
def test_the_approximation_estimates_the_exact_test(name):
    """Over choices of half-spaces, its statistic has a standard deviation of 1.6% here.

    So few rows have a multiplier each, as in the exact test, and the draws agree one by one.
    """
    found = golden.JOBS[name]()
    fit = golden.FITS[golden.OPTIONS[name][0]]()
    rough, exact = (jd.spec_test(fit, method=method) for method in ("approximate", "exact"))
    assert found["pvalue"] == rough.pvalue
    errors = np.r_[rough.statistic, rough.draws] / np.r_[exact.statistic, exact.draws] - 1
    assert abs(errors.mean()) < 0.016
    assert errors.std() < 2 * 0.016
    assert abs(errors[0]) < 3 * 0.016


def test_polynomial_instruments_give_the_released_estimate():
    y, x = iv_data()
    fit = jd.fit(jd.Moments(iv_rho, [0, 0], instruments="polynomial"), y=y, x=x)
    assert_released("instrumental variables", {"theta": fit.theta}, "theta")


@pytest.mark.parametrize(
    ("name", "fit"), [("diagnose", "logit"), ("diagnose, ordered", "ordered_logit")]
)
def test_a_diagnosis_differs_only_as_the_manual_says(name, fit, monkeypatch):
    home = "jaxdpro.inference.diagnosis.battery"
    monkeypatch.setattr(f"{home}.with_higher_order", lambda battery, *others: battery)
    monkeypatch.setattr(f"{home}.draw_factors", lambda *arguments: np.ones(0))
    assert_released(name, golden.diagnosed(jd.diagnose(golden.FITS[fit](), projection="equation")))
