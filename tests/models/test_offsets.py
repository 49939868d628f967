import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxdpro as jd
from benchmarks.conditioning import COVARIATES, RATE_MODELS, rate_model
from tests.helpers import INIT, assert_size, frame, propensity

DATA = frame().assign(people=lambda d: 1e5 * d.w * np.exp(d.c / 2))
DATA["cases"] = np.random.default_rng(2).poisson(DATA.people * np.exp(0.3 * DATA.a - 12))


def test_poisson_with_exposure():
    fit = jd.fit(jd.Poisson(), "cases ~ a + offset(log(people)) + b", DATA)
    theirs = smf.poisson("cases ~ a + b", DATA, exposure=DATA.people).fit(disp=0, cov_type="HC0")
    assert (list(fit.table.index), fit.notes) == (["Intercept", "a", "b"], ())
    assert_allclose(fit.table[["estimate", "std_error"]].T, [theirs.params, theirs.bse], rtol=1e-6)
    assert_allclose(fit.loglik, theirs.llf)
    assert_allclose(fit.predict(DATA.assign(people=2 * DATA.people)), 2 * theirs.predict())


def test_an_ordered_model_with_two_offsets():
    fit = jd.fit(jd.OrderedLogit(), "level ~ a + b + offset(c) + offset(w / 4)", DATA)
    theirs = OrderedModel(DATA.level, DATA[["a", "b"]], DATA.c + DATA.w / 4, "logit")
    theirs = theirs.fit(method="bfgs", gtol=1e-9, disp=0)
    assert_allclose(fit.fitted, theirs.predict(), atol=1e-5)


@pytest.mark.parametrize("model", [jd.MultinomialLogit(), jd.Propensity(propensity, INIT)])
def test_a_model_with_no_place_for_one_says_so(model):
    with pytest.raises(jd.InputError, match="no one index"):
        jd.fit(model, "t ~ a + b + offset(c)", DATA)


@pytest.mark.parametrize(
    ("formula", "note"),
    [
        ("zeroed ~ a + b + t", "where 't' is 1 .* it is always 0"),
        ("zeroed ~ a + C(np.where(t, 0, 1 + (b > 0)))", "at its base level .* always 0"),
        ("zeroed ~ a + b + I(t * w)", "end of its range"),
    ],
)
def test_separation_in_a_count_model(formula, note):
    with pytest.warns(jd.JaxdproWarning, match=note):
        jd.fit(jd.Poisson(), formula, DATA.assign(zeroed=DATA.cases * (1 - DATA.t)))


def cohort(seed, bend=0.0, **options):
    return rate_model(np.random.default_rng(seed), bend, **{"n": 250, "rate": 1} | options)


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
@pytest.mark.parametrize("centres", [0, 50])
def test_time_at_risk_that_ends_at_the_event_is_not_conditioned_on(centres):
    """Under the null these are 20 uniform p-values. Given the offset, each is the least."""
    fits = [cohort(seed, centres=centres) for seed in range(5)]
    pvalues = [
        result.pvalue
        for fit in fits
        for result in (
            jd.spec_test(fit, n_boot=199),
            jd.spec_test(fit, n_boot=199, kernel="propensity"),
            jd.link_test(fit, n_boot=199),
            jd.diagnose(fit, n_boot=199),
        )
    ]
    assert np.median(pvalues) > 0.15
    assert np.median(np.reshape(pvalues, (5, 4)), axis=0).min() > 0.05
    assert jd.spec_test(fits[0]).to_dict()["details"]["conditioned on"] == COVARIATES
    assert np.median([jd.misfit(fit).lower for fit in fits]) == 0
    assert sum(len(jd.refine(fit, n_boot=199).steps) for fit in fits) <= 2


def test_an_adopted_rate_model_is_tested_as_our_own_is():
    generator = np.random.default_rng(0)
    event, end = generator.exponential(np.exp(-0.5 * DATA.a)), generator.uniform(0, 3, 250)
    data = DATA.assign(years=np.minimum(event, end), died=1 * (event < end))
    own = jd.fit(jd.Poisson(), "died ~ a + b + offset(log(years))", data)
    adopted = jd.from_statsmodels(
        smf.poisson("died ~ a + b", data, exposure=data.years).fit(disp=0)
    )
    for test in (jd.spec_test, jd.link_test, jd.diagnose):
        assert test(adopted, n_boot=199).pvalue == pytest.approx(test(own, n_boot=199).pvalue)
    assert jd.misfit(adopted).estimate == pytest.approx(jd.misfit(own).estimate, abs=1e-6)
    assert jd.spec_test(own, condition_on="a + log(years)").pvalue == 0.001


def test_a_rate_models_fault_is_found_and_mended():
    refined = jd.refine(cohort(0, bend=0.6, n=1000), n_boot=199)
    assert all(name in refined.steps.term[0] for name in ("mage", "fbaby"))
    assert refined.pvalue > 0.05
    assert "years" not in " ".join(refined.steps.term)


@pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
def test_the_size_of_a_rate_models_test(reps):
    make = RATE_MODELS["400 people, 65% die"]
    fits = (make(np.random.default_rng(r), 0.0) for r in range(reps))
    assert_size([jd.spec_test(fit, n_boot=199, seed=r).pvalue for r, fit in enumerate(fits)])
