import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.miscmodels.ordinal_model import OrderedModel

import jaxdpro as jd
from tests.helpers import INIT, frame, propensity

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
