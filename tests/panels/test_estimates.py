"""Absorbed effects and IV formulas against other software, and against dummies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro._options import Options
from jaxdpro.core.calibration import own_pull
from jaxdpro.core.projection import process_of, project_off_scores
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.asking import equations_of
from tests.panels.helpers import fit_of, panel, quietly, textbook

# The data set, the formula, the clusters and any weights.
STUDIES = {
    "wages": ("wagepan", "lwage ~ expersq + union + married | nr + year", "nr", None),
    "wages, weighted": ("wagepan", "lwage ~ union + married | nr + occ1^year", "nr", "hours"),
    "crime": (
        "crime4",
        "lcrmrte ~ lprbconv | county + year | lpolpc ~ ltaxpc + lmix",
        "county",
        None,
    ),
    "fares": ("airfare", "lpassen ~ 1 | id + year | lfare ~ concen", "id", None),
    "schooling": ("card", "lwage ~ exper + black + south | educ ~ nearc4", None, None),
    "wives": ("mroz", "lwage ~ exper + expersq | educ ~ motheduc + fatheduc", None, None),
    "passengers": ("airfare", "passen ~ lfare + concen | id + year", "id", None),
    "murders": ("murder", "exec ~ unem + mrdrte | id + year", "id", None),
}
COUNTS = ("passengers", "murders")


def shared_levels(fit, formula):
    levels = fit.to_dict().get("absorbed_levels", {})
    return sum(count - 1 for count in list(levels.values())[1:])


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.usefixtures("usual_errors")
def test_coefficients_and_errors_are_pyfixests(name):
    pf = pytest.importorskip("pyfixest")

    source, formula, clusters, weights = STUDIES[name]
    data = textbook(source)
    model = jd.Poisson() if name in COUNTS else jd.Linear()
    ours = quietly(jd.fit, model, formula, data, weights=weights)
    options = {
        "vcov": {"CRV1": clusters} if clusters else "hetero",
        "ssc": pf.ssc(k_adj=False, G_adj=bool(clusters)),
        "fixef_tol": 1e-12,
        **({"iwls_tol": 1e-14, "iwls_maxiter": 100} if name in COUNTS else {"weights": weights}),
    }
    theirs = quietly(pf.fepois if name in COUNTS else pf.feols, formula, data, **options)
    table = ours.table.loc[theirs.coef().index]
    assert (len(ours.table), ours.n) == (len(table), theirs._N)
    assert_allclose(table["estimate"], theirs.coef(), rtol=1e-6)
    factor = ours.n / (ours.n - shared_levels(ours, formula))
    assert_allclose(table["std_error"], theirs.se() * factor**0.5, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "unit", "formula"),
    [
        ("wagepan", "nr", "lwage ~ expersq + union + married"),
        ("crime4", "county", "lcrmrte ~ lprbarr + lprbconv + lpolpc"),
        ("airfare", "id", "lfare ~ concen"),
        ("jtrain", "fcode", "lscrap ~ grant + grant_1"),
    ],
)
@pytest.mark.usefixtures("usual_errors")
def test_coefficients_and_errors_are_those_of_panel_ols(source, unit, formula):
    from linearmodels import PanelOLS

    data = textbook(source)
    ours = quietly(jd.fit, jd.Linear(), f"{formula} | {unit} + year", data)
    effects = f"{formula} + EntityEffects + TimeEffects"
    model = quietly(PanelOLS.from_formula, effects, data.set_index([unit, "year"]))
    options = {"debiased": False, "auto_df": False, "count_effects": False}
    theirs = model.fit(cov_type="clustered", cluster_entity=True, **options)
    table = ours.table.loc[theirs.params.index]
    assert_allclose(table["estimate"], theirs.params, rtol=1e-6)
    units, years = ours.to_dict()["absorbed_levels"].values()
    factor = units / (units - 1) * ours.n / (ours.n - years + 1)
    assert_allclose(table["std_error"], theirs.std_errors * factor**0.5, rtol=1e-6)


def test_the_bracketed_spelling_is_linearmodels_and_has_the_first_stage():
    from linearmodels import IV2SLS

    data = textbook("card")
    formula = "lwage ~ 1 + exper + black + [educ ~ nearc4 + nearc2] + south"
    ours = quietly(jd.fit, jd.Linear(), formula, data)
    theirs = IV2SLS.from_formula(formula, data).fit()
    table = ours.table.loc[theirs.params.index]
    assert_allclose(table["estimate"], theirs.params, rtol=1e-6)
    assert_allclose(table["std_error"], theirs.std_errors, rtol=1e-6)
    plain = IV2SLS.from_formula(formula, data).fit(cov_type="unadjusted", debiased=True)
    facts = ours.to_dict()
    assert facts["first_stage_f"] == pytest.approx(plain.first_stage.diagnostics["f.stat"].item())
    assert (facts["endogenous"], facts["instruments"]) == (["educ"], ["nearc4", "nearc2"])


def test_the_first_stage_counts_the_absorbed_levels():
    data = panel(units=20)
    absorbed = fit_of("instruments", data).to_dict()
    dummies = quietly(jd.fit, jd.Linear(), "s ~ x + c + C(unit) + C(year) | d ~ z", data).to_dict()
    assert absorbed["first_stage_f"] == pytest.approx(dummies["first_stage_f"])


@pytest.mark.usefixtures("usual_errors")
def test_the_conditional_logit_is_that_of_statsmodels():
    from statsmodels.discrete.conditional_models import ConditionalLogit

    data = textbook("wagepan").iloc[:800].sample(700, random_state=0)
    ours = quietly(jd.fit, jd.Logit(), "union ~ married + exper + lwage | nr", data)
    model = quietly(ConditionalLogit, data.union, data[list(ours.table.index)], groups=data.nr)
    theirs = model.fit(method="newton", disp=False)
    assert_allclose(ours.theta, theirs.params, rtol=1e-6)
    assert ours.loglik == pytest.approx(theirs.llf)
    scores = np.array([model.score_grp(g, ours.theta) for g in range(model._n_groups)])
    bread = theirs.cov_params().to_numpy()
    expected = bread @ scores.T @ scores @ bread * len(scores) / (len(scores) - 1)
    assert_allclose(ours.covariance, expected, rtol=1e-4)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("model", "left", "stage"),
    [
        (jd.Linear, "y ~ x + c + offset(z)", ""),
        (jd.Poisson, "count ~ x + c + offset(np.log(w))", ""),
        (jd.Linear, "s ~ x + c", " | d ~ z"),
    ],
)
@pytest.mark.usefixtures("usual_errors")
def test_absorbing_gives_the_test_of_dummies_that_the_kernel_leaves_out(
    model, left, stage, weights
):
    data = panel(units=12, periods=12).sample(120, random_state=0).assign(row=range(120))
    options = {"weights": weights, "clusters": "row"}
    absorbed = quietly(jd.fit, model(), f"{left} | unit + year{stage}", data, **options)
    dummies = quietly(jd.fit, model(), f"{left} + C(unit) + C(year){stage}", data, **options)
    table = dummies.table.loc[absorbed.table.index]
    assert_allclose(absorbed.table["estimate"], table["estimate"], rtol=1e-7)
    assert_allclose(absorbed.table["std_error"], table["std_error"] * (120 / 98) ** 0.5, rtol=1e-6)
    assert_allclose(absorbed.fitted, dummies.fitted, rtol=1e-6)
    options = {"condition_on": ["x", "c", "z"], "calibrate": False, "n_boot": 99}
    ours, theirs = (quietly(jd.spec_test, fit, **options) for fit in (absorbed, dummies))
    assert ours.statistic == pytest.approx(theirs.statistic, rel=1e-6)
    assert_allclose(ours.draws, theirs.draws, rtol=1e-5)


@pytest.mark.parametrize("kind", ["linear", "count", "instruments"])
def test_neither_the_labels_nor_a_shift_in_the_effects_change_the_test(kind):
    data = panel()
    moved = data.assign(
        y=data.y + 1e4 * data.unit,
        s=data.s - 1e4 * data.year,
        unit="firm " + data.unit.astype(str),
        year=pd.to_datetime(2000 + data.year, format="%Y"),
    )
    first, second = (quietly(jd.spec_test, fit_of(kind, own)) for own in (data, moved))
    assert first.statistic == pytest.approx(second.statistic, rel=1e-6)
    assert first.pvalue == second.pvalue


@pytest.mark.parametrize("joined", ["region^year", "region:year", "C(region):C(year)"])
def test_an_interaction_is_the_factor_of_its_cells(joined):
    data = panel()
    cells = data.assign(cell=10 * data.region + data.year)
    ours = jd.fit(jd.Linear(), f"y ~ x + c | unit + {joined}", data)
    assert_allclose(ours.table, jd.fit(jd.Linear(), "y ~ x + c | unit + cell", cells).table)


def test_workers_and_firms_that_are_barely_connected():
    generator = np.random.default_rng(0)
    worker = np.arange(600) // 4
    firm = worker // 3 + (generator.random(600) < 0.3)
    x = generator.normal(size=600) + firm
    data = pd.DataFrame({"worker": worker, "firm": firm, "x": x})
    data["y"] = x + np.sin(firm) + generator.normal(size=600)
    ours = quietly(jd.fit, jd.Linear(), "y ~ x | worker + firm", data)
    columns = np.column_stack([x, np.eye(150)[worker], np.eye(51)[firm]])
    assert ours.theta == pytest.approx(np.linalg.lstsq(columns, data.y)[0][:1], rel=1e-8)


def test_what_the_fit_takes_from_a_unit_is_its_block_of_the_hat_matrix(x64):
    data = panel()
    fit = fit_of("count", data)
    hypothesis = equations_of(inside(fit), Options())
    process = process_of(hypothesis, project_off_scores(hypothesis), hypothesis.sampling.dependence)
    means = fit.fitted[:, None]
    dummies = pd.get_dummies(data[["unit", "year"]].astype(str)).to_numpy(float)
    x = np.column_stack([data[["x", "c"]], dummies])
    hat = means * x @ np.linalg.pinv(x.T @ (means * x), 1e-12) @ x.T
    blocks = hat * np.equal.outer(*[pd.factorize(data.unit)[0] % 16] * 2)
    assert_allclose(own_pull(process)[0, : fit.n], blocks @ fit.residuals[:, 0], atol=1e-6)


@pytest.mark.parametrize("clusters", [None, "unit"])
def test_an_over_identified_formula_shows_the_j_of_two_step_gmm(clusters):
    from linearmodels import IVGMM

    data = panel().assign(squared=lambda f: f.z**2)
    formula = "s ~ 1 + x + c + [d ~ z + squared]"
    fit = jd.fit(jd.Linear(), formula, data, clusters=clusters)
    weighting = {"weight_type": "clustered", "clusters": data.unit} if clusters else {}
    theirs = IVGMM.from_formula(formula, data, **weighting).fit().j_stat
    ours = fit.to_dict()
    assert_allclose([ours["hansen_j"], ours["j_p_value"]], [theirs.stat, theirs.pval], rtol=1e-7)
    assert "Hansen's J" in repr(fit)
    assert "Hansen" not in repr(jd.fit(jd.Linear(), "s ~ x + c + [d ~ z]", data))
