"""lifelines does not take pandas 3, so `make smoke` runs these in the oldest environment."""

import doctest
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd

lifelines = pytest.importorskip("lifelines")
datasets = pytest.importorskip("lifelines.datasets")
ROSSI = datasets.load_rossi()
OPTIONS = {"n_boot": 99, "kernel": "gaussian"}


def rossi(data=ROSSI, penalizer=0.0, **options):
    options.setdefault("formula", "fin + age + prio")
    return lifelines.CoxPHFitter(penalizer=penalizer).fit(data, "week", "arrest", **options)


def test_a_formula_and_strata_carry_over():
    source = rossi(formula="fin + np.log(age) + prio", strata=["wexp", "mar"], robust=True)
    fit = pickle.loads(pickle.dumps(jd.from_lifelines(source, ROSSI)))
    ours = jd.fit(jd.Cox(), "week + arrest ~ fin + log(age) + prio + strata(wexp, mar)", ROSSI)
    assert_allclose(ours.theta, source.params_, rtol=1e-4)
    assert ours.loglik == pytest.approx(source.log_likelihood_)
    assert_allclose(ours.table.std_error, source.standard_errors_, rtol=0.04)
    assert_allclose(fit.table, ours.table, rtol=1e-3)
    for given in (None, ["race", "age"]):
        one, other = (jd.spec_test(f, condition_on=given, **OPTIONS) for f in (fit, ours))
        assert one.statistic == pytest.approx(other.statistic, rel=1e-4)
    assert_allclose(fit.predict(ROSSI.head(3)), ours.predict(ROSSI.head(3)), rtol=1e-3)


def test_late_entry_and_clusters_carry_over():
    heart = datasets.load_stanford_heart_transplants()
    source = lifelines.CoxPHFitter().fit(
        heart, "stop", "event", entry_col="start", cluster_col="id"
    )
    formula = "start + stop + event ~ age + year + surgery + transplant"
    ours = jd.fit(jd.Cox(), formula, heart, clusters="id")
    # Therneau and Grambsch's (2000) fit of these data.
    assert_allclose(ours.theta, [0.0272, -0.1463, -0.6372, -0.0103], atol=1e-4)
    assert_allclose(jd.from_lifelines(source, heart).table, ours.table, rtol=1e-3, atol=1e-4)


def test_sampling_weights_carry_over_and_counts_are_refused():
    data = ROSSI.assign(w=1 + np.arange(432) % 3)
    fit = jd.from_lifelines(rossi(data, weights_col="w", robust=True), data)
    ours = jd.fit(jd.Cox(), "week + arrest ~ fin + age + prio", data, weights="w")
    assert_allclose(fit.table, ours.table, rtol=1e-3)
    with pytest.raises(jd.InputError, match="as counts"):
        jd.from_lifelines(rossi(data, weights_col="w"), data)


def test_a_penalised_fit_is_tested_without_errors():
    with pytest.warns(jd.JaxdproWarning, match="penalty"):
        fit = jd.from_lifelines(rossi(penalizer=0.01), ROSSI)
    assert fit.table.std_error.isna().all()
    plain = jd.spec_test(jd.from_lifelines(rossi(), ROSSI), **OPTIONS)
    assert jd.spec_test(fit, **OPTIONS).statistic == pytest.approx(plain.statistic, rel=0.05)


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
def test_other_data_and_other_fitters_are_refused():
    shuffled = ROSSI.assign(age=ROSSI.age.to_numpy()[::-1])
    for source, data, reason in [
        (rossi(), shuffled, "Pass the frame"),
        (rossi(penalizer=0.01), shuffled, "Pass the frame"),
        (rossi(), ROSSI.head(300), "Pass the frame"),
        (rossi(), ROSSI.drop(columns="age"), "cannot be made from `data`"),
        (lifelines.CoxPHFitter(), ROSSI, "has not been fitted"),
        (lifelines.WeibullAFTFitter(), ROSSI, "not this WeibullAFTFitter"),
    ]:
        with pytest.raises(jd.InputError, match=reason):
            jd.from_lifelines(source, data)


def test_the_docstrings_example_runs():
    example = doctest.DocTestParser().get_doctest(
        jd.from_lifelines.__doc__, {"jd": jd}, "", None, 0
    )
    assert doctest.DocTestRunner().run(example) == (0, 4)
