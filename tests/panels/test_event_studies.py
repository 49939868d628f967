import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")


def panel(drift=0.0):
    generator = np.random.default_rng(0)
    state, year = np.indices((50, 10)).reshape(2, -1)
    since = year - generator.choice([4, 6, np.inf], 50)[state]
    treated = 1 * np.isfinite(since)
    data = pd.DataFrame({"state": state, "year": year, "since": since, "treated": treated})
    return data.assign(
        period=np.where(treated, since, -1).astype(int),
        post=1 * (since >= 0),
        kind=generator.choice(list("abc"), 500),
        sex=generator.choice(list("fm"), 500),
        y=(since >= 0) + drift * treated * year + generator.normal(size=500),
    )


@pytest.mark.parametrize(
    "right",
    [
        "i(period, ref=-1) | state + year",
        "i(since, ref=-1.0) | state + year",
        "i(year, treated, ref=3) | state + year",
        "i(year, ref=3):treated | state + year",
        "post + i(kind)",
        "i(kind, post)",
        "i(kind, sex)",
        "i(kind, sex, ref='b', ref2='m')",
    ],
)
def test_i_gives_pyfixests_names_and_estimates(right):
    theirs = pytest.importorskip("pyfixest").feols(f"y ~ {right}", panel()).coef()
    ours = jd.fit(jd.Linear(), f"y ~ {right}", panel()).table.estimate
    assert_allclose(ours[theirs.index], theirs, atol=1e-6)
    assert not ours.drop(theirs.index).any()  # it drops what the effects absorb


def test_i_is_its_dummies_also_for_new_rows():
    data = panel()
    fit = jd.fit(jd.Linear(), "y ~ i(since, ref=[-1, -np.inf]) | state + year", data)
    dummies = jd.fit(jd.Linear(), "y ~ C(period, Treatment(-1)) | state + year", data)
    assert_allclose(fit.table.estimate, dummies.table.estimate)
    assert_allclose(fit.predict(data[:3]), fit.fitted[:3])
    with pytest.raises(jd.InputError, match="never saw"):
        fit.predict(data.assign(since=99.0))
    with pytest.raises(jd.InputError, match=r"reference -9 in i.. is no level of 'period'"):
        jd.fit(jd.Linear(), "y ~ i(period, ref=-9)", data)
    with pytest.raises(jd.InputError, match="infinite"):
        jd.fit(jd.Linear(), "y ~ since + i(since, ref=-1)", data)


@pytest.mark.parametrize("test", [jd.spec_test, jd.diagnose])
@pytest.mark.parametrize("right", ["post", "1", "treated"])
def test_a_design_with_nothing_to_test_is_told_what_could_be(right, test):
    with pytest.raises(jd.InputError, match=r"nothing to test.*'kind', 'sex'.*i\(period, ref=-1\)"):
        test(jd.fit(jd.Linear(), f"y ~ {right} | state + year", panel()))


def test_trends_that_are_not_parallel_are_rejected():
    pvalues = []
    for drift in (0, 0.4):
        fit = jd.fit(jd.Linear(), "y ~ 1 | state + year", panel(drift).query("post == 0"))
        pvalues.append(jd.spec_test(fit, condition_on="i(period, ref=-1)").pvalue)
    assert pvalues[0] > 0.05 > 0.01 > pvalues[1]
