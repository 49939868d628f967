"""An adapter means what its source means."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.panels.helpers import panel, quietly, textbook

pytestmark = pytest.mark.slow


def messy():
    """Shuffled rows with labels of their own, a gap, a singleton and a unit without events."""
    data = panel().sample(frac=1, random_state=0)
    data.index = "row " + data.index.astype(str)
    data.loc[["row 5", data.index[-1]], "x"] = np.nan
    data.loc["row 9", "unit"] = 99
    data.loc[data.unit == 7, "count"] = 0
    return data.assign(pair=data.unit // 2, exposure=np.log(data.w), kind=data.year.astype(str))


def assert_same_test(adapted, own, **options):
    assert adapted.n == own.n
    assert_allclose(adapted.table.estimate.sort_values(), own.table.estimate.sort_values(), 1e-6)
    assert_allclose(adapted.table.std_error.sort_values(), own.table.std_error.sort_values(), 1e-5)
    ours, theirs = (quietly(jd.spec_test, fit, n_boot=199, **options) for fit in (adapted, own))
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-5)
    assert ours.pvalue == theirs.pvalue


@pytest.mark.parametrize(
    ("formula", "theirs", "ours"),
    [
        ("y ~ x + c", {}, {}),
        ("y ~ x + c | unit + year", {}, {}),
        ("y ~ x + I(c**2) + C(kind) | unit", {"vcov": {"CRV1": "pair"}}, {"clusters": "pair"}),
        ("y ~ x + c | unit + region^year", {"weights": "w"}, {"weights": "w"}),
        ("s ~ x + c | d ~ z", {"vcov": "hetero"}, {}),
        ("s ~ x | unit + year | d ~ z + c", {"weights": "w"}, {"weights": "w"}),
        ("s ~ 1 | unit | d ~ z", {}, {}),
        ("count ~ x + c", {}, {}),
        ("count ~ x + c | unit + year", {"weights": "w"}, {"weights": "w"}),
    ],
)
def test_pyfixests_fit_is_tested_as_ours_is(formula, theirs, ours):
    pf = pytest.importorskip("pyfixest")

    is_count = formula.startswith("count")
    source = quietly(pf.fepois if is_count else pf.feols, formula, messy(), **theirs)
    adapted = quietly(jd.from_pyfixest, source)
    own = quietly(jd.fit, jd.Poisson() if is_count else jd.Linear(), formula, messy(), **ours)
    assert (adapted.n, adapted.n_dropped) == (source._N, own.n_dropped)
    assert_same_test(adapted, own)
    assert_same_test(adapted, own, condition_on=messy().z.to_numpy())


def test_pyfixests_offset_is_kept():
    pf = pytest.importorskip("pyfixest")

    source = quietly(pf.fepois, "count ~ x + c | unit", messy(), offset="exposure")
    own = quietly(jd.fit, jd.Poisson(), "count ~ x + c + offset(exposure) | unit", messy())
    assert_same_test(quietly(jd.from_pyfixest, source), own)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + i(year, c, ref=0) | unit + year", {}),
        ("y ~ x + i(year, ref=1) | unit", {}),
        ("y ~ x + region + c | unit", {}),
        ("y ~ x + c | unit", {"fixef_rm": "none"}),
        ("y ~ x + c - 1", {}),
        ("y ~ x + twice(c) | unit", {"context": {"twice": lambda values: 2 * values}}),
    ],
)
def test_pyfixests_own_terms_and_rules_are_followed(formula, options):
    pf = pytest.importorskip("pyfixest")

    source = quietly(pf.feols, formula, messy(), **options)
    adapted = quietly(jd.from_pyfixest, source)
    estimated = adapted.table.dropna().estimate
    assert_allclose(estimated[source.coef().index], source.coef(), rtol=1e-5)
    assert_allclose(adapted.residuals[:, 0], source.resid(), atol=1e-5)
    assert 0 < quietly(jd.spec_test, adapted).pvalue <= 1


def test_a_release_of_pyfixest_that_stores_its_fit_otherwise_is_refused():
    source = pytest.importorskip("pyfixest").feols("y ~ x | unit", panel())
    del source._model_spec
    with pytest.raises(jd.InputError, match="release of pyfixest"):
        jd.from_pyfixest(source)


def test_one_of_several_of_pyfixests_models_has_its_own_rows():
    pf = pytest.importorskip("pyfixest")

    data = messy().assign(half=lambda frame: frame.unit % 2)
    several = quietly(pf.feols, "y ~ x + c | unit", data, split="half")
    with pytest.raises(jd.InputError, match="several models"):
        jd.from_pyfixest(several)
    own = quietly(jd.fit, jd.Linear(), "y ~ x + c | unit", data[data.half == 1])
    assert_same_test(quietly(jd.from_pyfixest, several.fetch_model(1)), own)


def test_what_pyfixest_did_that_cannot_be_honoured_is_named():
    pf = pytest.importorskip("pyfixest")

    source = quietly(pf.feols, "y ~ x + c", panel(), lean=True)
    with pytest.raises(jd.InputError, match="lean=True"):
        jd.from_pyfixest(source)


def test_clusters_of_ones_own_replace_pyfixests_two_way_ones():
    pf = pytest.importorskip("pyfixest")

    source = quietly(pf.feols, "y ~ x | year + unit", messy(), vcov={"CRV1": "unit + year"})
    own = quietly(jd.fit, jd.Linear(), "y ~ x | year + unit", messy(), clusters="pair")
    assert_same_test(quietly(jd.from_pyfixest, source, clusters="pair"), own)
    assert_same_test(quietly(jd.from_pyfixest, source, clusters=messy().pair.to_numpy()), own)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("clusters", [None, "pair"])
def test_two_stage_least_squares_is_tested_as_ours_is(weights, clusters):
    from linearmodels import IV2SLS

    data = messy()
    columns = (data.s, data[["x"]].assign(const=1.0), data.d, data[["z", "c"]])
    model = quietly(IV2SLS, *columns, weights=weights and data[weights])
    options = {"cov_type": "clustered", "clusters": data.dropna().pair} if clusters else {}
    own = quietly(
        jd.fit, jd.Linear(), "s ~ x + [d ~ z + c]", data, weights=weights, clusters=clusters
    )
    adapted = quietly(jd.from_linearmodels, model.fit(**options))
    assert_same_test(adapted, own)
    assert_same_test(adapted, own, condition_on=data.year)


@pytest.mark.parametrize("weighting", ["robust", "clustered", "unadjusted"])
def test_gmm_has_the_sources_estimates_errors_and_j(weighting):
    from linearmodels import IVGMM

    data = textbook("mroz").dropna(subset="lwage")
    clusters = {"clusters": data.age} if weighting == "clustered" else {}
    formula = "lwage ~ 1 + exper + expersq + [educ ~ motheduc + fatheduc + huseduc]"
    model = IVGMM.from_formula(formula, data, weight_type=weighting, **clusters)
    source = model.fit(cov_type="clustered" if clusters else "robust", **clusters)
    adapted = quietly(jd.from_linearmodels, source)
    table = adapted.table.loc[source.params.index]
    assert_allclose(table.estimate, source.params, rtol=1e-6)
    count = data.age.nunique()
    factor = count / (count - 1) if clusters else 1
    assert_allclose(table.std_error, source.std_errors * factor**0.5, rtol=0.01)
    if weighting != "unadjusted":
        assert adapted.to_dict()["hansen_j"] == pytest.approx(source.j_stat.stat, rel=1e-5)


@pytest.mark.parametrize(
    ("effects", "absorbed", "options", "ours"),
    [
        ("1 + EntityEffects", "| unit", {}, {}),
        ("EntityEffects + TimeEffects", "| unit + year", {"cluster_entity": True}, {}),
        ("TimeEffects", "| year", {"cluster_entity": True}, {"clusters": "unit"}),
        ("1", "", {"cluster_entity": True}, {"clusters": "unit"}),
        ("EntityEffects + TimeEffects", "| unit + year", {}, {"weights": "w"}),
    ],
)
def test_panel_ols_is_tested_as_ours_is(effects, absorbed, options, ours):
    from linearmodels import PanelOLS

    data = messy().query("unit != 99")
    indexed = data.set_index(["unit", "year"])
    weights = indexed.w if "weights" in ours else None
    model = quietly(PanelOLS.from_formula, f"y ~ x + c + {effects}", indexed, weights=weights)
    source = model.fit(cov_type="clustered" if options else "unadjusted", **options)
    own = quietly(jd.fit, jd.Linear(), f"y ~ x + c {absorbed}", data, **ours)
    adapted = quietly(jd.from_linearmodels, source)
    assert_same_test(adapted, own)
    later = quietly(jd.spec_test, adapted, condition_on=indexed.z)
    assert later.pvalue == quietly(jd.spec_test, own, condition_on="z").pvalue


def test_panel_ols_with_other_effects_and_a_column_that_they_absorb():
    from linearmodels import PanelOLS

    data = panel().eval("cell = 10 * region + year")
    indexed = data.set_index(["unit", "year"])
    options = {"entity_effects": True, "other_effects": indexed.cell, "drop_absorbed": True}
    source = quietly(PanelOLS(indexed.y, indexed[["x", "region", "c"]], **options).fit)
    own = jd.fit(jd.Linear(), "y ~ x + c | unit + cell", data)
    adapted = quietly(jd.from_linearmodels, source)
    assert_same_test(adapted, own)


def test_a_fit_of_pyfixest_or_linearmodels_without_an_intercept_gets_none():
    pf = pytest.importorskip("pyfixest")
    from linearmodels import IV2SLS

    data = panel().assign(exposure=lambda frame: np.log(frame.w))
    source = IV2SLS(data.y, data[["x", "c"]], None, None).fit()
    assert_allclose(jd.from_linearmodels(source).table.std_error, source.std_errors, rtol=0.01)
    counts = quietly(pf.fepois, "count ~ 0 + x + C(year)", data, offset="exposure")
    assert_allclose(quietly(jd.from_pyfixest, counts).table.estimate, counts.coef(), rtol=1e-5)


def test_what_linearmodels_did_that_cannot_be_honoured_is_named():
    from linearmodels import IVGMM, IVLIML, BetweenOLS, PanelOLS

    data = panel()
    indexed = data.set_index(["unit", "year"])
    within = PanelOLS.from_formula("y ~ x + EntityEffects", indexed)
    formula = "s ~ 1 + x + [d ~ z + c]"
    refused = {
        "BetweenOLS": BetweenOLS.from_formula("y ~ 1 + x", indexed).fit(),
        "IVLIML": IVLIML.from_formula(formula, data).fit(),
        "iter_limit": IVGMM.from_formula(formula, data).fit(iter_limit=9, tol=1e-12),
        "not the model": within,
        "DataFrame": pd.DataFrame(),
    }
    for message, source in refused.items():
        with pytest.raises(jd.InputError, match=message):
            jd.from_linearmodels(source)


def test_pyfixests_frequency_weights_are_counts():
    pf = pytest.importorskip("pyfixest")

    data = panel().assign(times=np.arange(240) % 3 + 1)
    source = quietly(pf.feols, "y ~ x + c", data, weights="times", weights_type="fweights")
    written = jd.fit(jd.Linear(), "y ~ x + c", data.loc[data.index.repeat(data.times)])
    assert_allclose(jd.from_pyfixest(source).table, written.table, rtol=1e-6, atol=1e-12)
