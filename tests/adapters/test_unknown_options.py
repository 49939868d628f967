"""What an adapter does not know is refused, and rows are matched by one rule."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS, IVGMM, PanelOLS
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.panels.helpers import panel

pytestmark = pytest.mark.filterwarnings("ignore")
DATA = panel()
IV = "s ~ 1 + x + [d ~ z + c]"


def of_a_panel(data=DATA, **options):
    formula = "y ~ x + c + EntityEffects + TimeEffects"
    return PanelOLS.from_formula(formula, data.set_index(["unit", "year"])).fit(**options)


def feols(data=DATA, **options):
    return pytest.importorskip("pyfixest").feols("y ~ x + c | unit + year", data, **options)


@pytest.mark.parametrize("name", ["kernel", "KernelCovariance"])
def test_a_kernel_is_kept_by_any_name(name):
    source = IV2SLS.from_formula(IV, DATA).fit(cov_type=name, bandwidth=3)
    assert jd.from_linearmodels(source).to_dict()["serial"] == 3


@pytest.mark.parametrize("name", ["clustered", "one-way"])
def test_clusters_are_kept_by_any_name(name):
    source = IV2SLS.from_formula(IV, DATA).fit(cov_type=name, clusters=DATA.unit)
    assert jd.from_linearmodels(source).to_dict()["clusters"] == 60
    source = IVGMM.from_formula(IV, DATA, weight_type=name, clusters=DATA.unit).fit()
    assert jd.from_linearmodels(source).to_dict()["clusters"] == 60


@pytest.mark.parametrize(
    ("make", "adapter", "option"),
    [
        (lambda: smf.ols("y ~ x", DATA).fit()._results, jd.from_statsmodels, "cov_type"),
        (lambda: IV2SLS.from_formula(IV, DATA).fit(), jd.from_linearmodels, "_cov_type"),
        (lambda: IVGMM.from_formula(IV, DATA).fit(), jd.from_linearmodels, "_weight_type"),
        (feols, jd.from_pyfixest, "_vcov_type"),
        (lambda: feols(weights="w"), jd.from_pyfixest, "_weights_type"),
    ],
    ids=["statsmodels", "IV2SLS", "IVGMM", "pyfixest's errors", "pyfixest's weights"],
)
def test_an_option_of_a_later_release_is_refused(make, adapter, option):
    source = make()
    assert hasattr(source, option)
    setattr(source, option, "hc-spatial")
    with pytest.raises(jd.InputError, match="hc-spatial"):
        adapter(source)


@pytest.mark.parametrize(
    "name", ["_offset_name", "_vcov_type", "_has_weights", "_na_index", "_fml", "_method"]
)
def test_an_attribute_that_pyfixest_no_longer_has_is_named(name):
    source = feols()
    delattr(source, name)
    with pytest.raises(jd.InputError, match=name):
        jd.from_pyfixest(source)


def test_one_that_linearmodels_no_longer_has_is_named():
    source = of_a_panel(cov_type="clustered", cluster_time=True)
    del source._deferred_cov.__self__._clusters
    with pytest.raises(jd.InputError, match="_clusters"):
        jd.from_linearmodels(source)
    del source._deferred_cov
    with pytest.raises(jd.InputError, match="_deferred_cov"):
        jd.from_linearmodels(source)


def test_a_compressed_pyfixest_fit_is_refused():
    source = pytest.importorskip("pyfixest").feols("y ~ year + region", DATA, use_compression=True)
    with pytest.raises(jd.InputError, match="use_compression"):
        jd.from_pyfixest(source)


@pytest.mark.parametrize("name", ["var_weights", "freq_weights"])
def test_weights_that_least_squares_ignored_are_ignored(name):
    plain, source = (smf.ols("y ~ x + c", DATA, **given).fit() for given in ({}, {name: DATA.w}))
    assert_allclose(*(jd.from_statsmodels(one).table for one in (plain, source)))


def test_a_two_part_model_does_not_take_the_constant_for_a_covariate():
    x, z = (sm.add_constant(DATA[name].to_numpy()) for name in "xz")
    y = DATA["count"].to_numpy() * (DATA.z.to_numpy() + DATA.c.to_numpy() < 0.8)
    source = sm.ZeroInflatedPoisson(y, x, exog_infl=z).fit(disp=0, maxiter=500)
    fit = jd.from_statsmodels(source)
    with pytest.raises(jd.InputError, match="lack a column of the inflation"):
        fit.predict(x)
    assert_allclose(fit.predict(np.column_stack([x, z[:, 1]])), source.predict(), rtol=1e-6)


def test_a_panels_clusters_may_cover_the_rows_that_it_dropped_and_be_numbered_from_zero():
    data = DATA.assign(x=DATA.x.mask(DATA.index.isin([0, 7, 239])), pair=DATA.unit // 2)
    right = jd.fit(jd.Linear(), "y ~ x + c | unit + year", data, clusters="pair").table
    labelled = data.set_index(["unit", "year"]).pair.sample(frac=1, random_state=0)
    for clusters in (data.pair, data.pair.to_numpy(), data.dropna().pair.to_numpy(), labelled):
        assert_allclose(jd.from_linearmodels(of_a_panel(data), clusters=clusters).table, right)


@pytest.mark.parametrize("shuffled", [False, True])
def test_after_pyfixest_a_series_is_matched_rightly_or_refused(shuffled):
    """pyfixest keeps the frame's order and not its labels."""
    data = DATA.sample(frac=1, random_state=0) if shuffled else DATA
    fit = jd.from_pyfixest(feols(data))

    def statistic(values):
        return jd.spec_test(fit, condition_on=values, n_boot=19).statistic

    assert statistic(data.z) == statistic(data.z.to_numpy()) == statistic("z")
    if shuffled:
        with pytest.raises(jd.InputError, match="another order"):
            statistic(DATA.z)
    else:
        assert statistic(data.sort_values("year").z) == statistic("z")
        assert statistic((data.z + 0).rename("new")) == statistic("z")
    with pytest.raises(jd.InputError, match="ambiguous"):
        statistic(data.sort_values("year").z.rename("new"))
