"""Errors and degrees of freedom for an estimate that rests on a few clusters or rows."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import jaxdpro as jd
from benchmarks import intervals
from tests.helpers import assert_coverage, frame, iv_data, iv_rho

pytestmark = pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning")
UNEVEN = np.repeat(np.arange(8), [60, 50, 40, 30, 25, 20, 15, 10])
DATA = frame().assign(unit=UNEVEN, row=range(250), d=1 * np.isin(UNEVEN, [1, 3, 6]))


def bell_and_mccaffrey(x, residuals, units):
    """CR2 and each coefficient's degrees of freedom, from the n × n matrices themselves."""
    loadings = x @ np.linalg.inv(x.T @ x)
    rest = np.eye(len(x)) - loadings @ x.T
    adjusted = []
    for unit in np.unique(units):
        own = units == unit
        values, vectors = np.linalg.eigh(rest[np.ix_(own, own)])
        part = np.zeros(x.shape)
        part[own] = vectors / values**0.5 @ vectors.T @ loadings[own]
        adjusted.append(part)
    totals = residuals @ np.array(adjusted)
    forms = [columns @ rest @ columns.T for columns in np.transpose(adjusted, (2, 0, 1))]
    return totals.T @ totals, np.array([np.trace(m) ** 2 / (m**2).sum() for m in forms])


def test_few_clusters_get_cr2_and_about_its_degrees_of_freedom():
    fit = jd.fit(jd.Linear(), "y ~ d + a + b", DATA, clusters="unit")
    x = np.c_[np.ones(250), DATA[["d", "a", "b"]]]
    matrix, freedom = bell_and_mccaffrey(x, fit.residuals[:, 0], UNEVEN)
    table = fit.table
    assert_allclose(fit.covariance, matrix, rtol=1e-6)
    assert_allclose(table.df, freedom, rtol=0.05)
    assert_allclose(table.pvalue, 2 * stats.t.sf(table.z.abs(), table.df))
    assert "Bell and McCaffrey" in " ".join(str(fit).split())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).table, table)


def test_a_rare_dummy_gets_hc2_as_in_statsmodels():
    data = DATA.assign(d=1 * (DATA.row < 4))
    fit = jd.fit(jd.Linear(), "y ~ d + a + b", data)
    theirs = smf.ols("y ~ d + a + b", data).fit(cov_type="HC2")
    assert_allclose(fit.covariance, theirs.cov_params(), rtol=1e-6)
    _, freedom = bell_and_mccaffrey(theirs.model.exog, theirs.resid.to_numpy(), data.row)
    assert_allclose(fit.table.df, freedom, rtol=0.05)


def test_a_logit_gets_the_leverages_of_its_own_weights():
    data = DATA.assign(d=1 * (DATA.row < 12))
    theirs = smf.logit("t ~ d + a + b", data).fit(disp=0)
    x = theirs.model.exog
    chances = theirs.predict()
    inverse = theirs.cov_params().to_numpy()
    leverages = chances * (1 - chances) * np.einsum("np,pq,nq->n", x, inverse, x)
    influence = ((data.t - chances) / (1 - leverages) ** 0.5).to_numpy()[:, None] * x @ inverse
    fit = jd.fit(jd.Logit(), "t ~ d + a + b", data)
    assert_allclose(fit.covariance, influence.T @ influence, rtol=1e-5)


def test_two_arms_of_equal_clusters_get_the_t_test_of_their_means():
    data = DATA.assign(unit=DATA.row // 25, d=1 * (DATA.row < 125))
    means = data.groupby("unit").y.mean()
    theirs = stats.ttest_ind(means[:5], means[5:])
    ours = jd.fit(jd.Linear(), "y ~ d", data, clusters="unit").table.loc["d"]
    assert_allclose(ours[["z", "pvalue"]], theirs[:2], rtol=1e-6)
    assert ours.df == pytest.approx(theirs.df)


def test_many_even_clusters_or_rows_keep_the_usual_errors():
    data = DATA.assign(unit=DATA.row // 2)
    model = smf.ols("y ~ a + b + c", data)
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": data.unit, "use_correction": False})
    table = jd.fit(jd.Linear(), "y ~ a + b + c", data, clusters="unit").table
    assert_allclose(table.std_error, theirs.bse * (125 / 124) ** 0.5, rtol=1e-6)
    assert (table.df == 124).all()
    plain = jd.fit(jd.Linear(), "y ~ a + b + c", data).table
    assert list(plain) == ["estimate", "std_error", "z", "pvalue"]
    assert_allclose(plain.pvalue, model.fit(cov_type="HC0").pvalues, rtol=1e-5)


@pytest.mark.parametrize("effects", ["| unit + year", "+ C(unit) + C(year)"])
def test_one_treated_cluster_has_no_error_and_its_controls_keep_theirs(effects):
    data = DATA.assign(unit=DATA.row // 25, year=DATA.row % 25 // 5)
    data["d"] = 1 * ((data.unit == 3) & (data.year > 1))
    fit = jd.fit(jd.Linear(), f"y ~ d + a {effects}", data, clusters="unit")
    assert fit.table.loc["d"].isna().tolist() == [False, True, True, True, True]
    assert fit.table.loc["a"].notna().all()
    assert fit.covariance["d"].isna().all()
    assert any("no standard error for" in note and "'d'" in note for note in fit.to_dict()["notes"])
    with pytest.warns(jd.JaxdproWarning, match="no standard error for 'd'"):
        effects = fit.marginal_effects()
    assert effects.loc["d"].isna().tolist() == [False, True, True, True]


def test_a_linear_models_marginal_effects_have_the_tables_intervals():
    fit = jd.fit(jd.Linear(), "y ~ d + a + b", DATA, clusters="unit")
    table = fit.table.iloc[1:]
    effects = fit.marginal_effects(alpha=0.1)
    assert_allclose(effects.upper, table.estimate + stats.t.ppf(0.95, table.df) * table.std_error)


def test_units_and_counts_change_nothing():
    data = DATA.assign(d=1 * (DATA.row < 2))
    counted = jd.fit(jd.Linear(), "y ~ d + a + b", data, counts="w").table
    written = data.loc[data.index.repeat(data.w)].reset_index(drop=True)
    moved = jd.fit(jd.Linear(), "y ~ d + a + b", written.assign(a=1e6 * written.a + 1e7)).table
    assert counted.df["d"] < 5
    assert_allclose(counted[["z", "df"]][1:], moved[["z", "df"]][1:], rtol=1e-5)


def test_two_stage_least_squares_has_the_leverages_of_its_second_stage():
    y, x = iv_data()
    fit = jd.fit(jd.Moments(iv_rho, [0, 0]), y=y, x=x, clusters=UNEVEN // 2)
    z = np.c_[np.ones(250), x]
    second = z @ np.linalg.lstsq(z, np.c_[np.ones(250), y["p"]])[0]
    matrix, _ = bell_and_mccaffrey(second, fit.residuals[:, 0], UNEVEN // 2)
    assert_allclose(fit.covariance, matrix, rtol=1e-6)


@pytest.mark.slow
def test_a_loss_has_its_own_leverages_and_not_those_of_instruments():
    """x says nothing about the last regressor, so its regression on x is rounding error."""
    y, x = iv_data()
    z = np.c_[np.ones(250), x]
    y["rest"] = y["p"] - z @ np.linalg.lstsq(z, y["p"])[0]

    def rho(theta, y, x):
        return iv_rho(theta, y, x) - theta[2] * y["rest"]

    model = jd.Moments(rho, np.zeros(3), loss=lambda *row: rho(*row) ** 2)
    fit = jd.fit(model, y=y, x=x, clusters=UNEVEN)
    regressors = np.c_[np.ones(250), y["p"], y["rest"]]
    matrix, _ = bell_and_mccaffrey(regressors, fit.residuals[:, 0], UNEVEN)
    assert_allclose(fit.table.std_error, np.diag(matrix) ** 0.5, rtol=0.1)


def test_a_square_of_the_year_needs_no_centring():
    data = DATA.assign(year=2000 + 10 * DATA.a)
    raw, centred = (
        jd.fit(jd.Linear(), f"y ~ d + {name} + I({name}**2)", data, clusters="unit").table
        for name in ("year", "a")
    )
    assert_allclose(*(table[["z", "df"]].iloc[[1, 3]] for table in (raw, centred)), rtol=1e-3)


@pytest.mark.slow
def test_a_corrected_error_has_its_derivative(x64):
    def error(bend):
        x = jax.numpy.column_stack(
            [DATA.d.to_numpy(), DATA.a.to_numpy() + bend * DATA.b.to_numpy() ** 2]
        )
        return jd.core.fit(jd.Linear(), DATA.y.to_numpy(), x, clusters=UNEVEN).std_errors[2]

    assert_allclose(jax.grad(error)(0.1), (error(0.1001) - error(0.0999)) / 2e-4, rtol=1e-4)


def test_a_batch_and_the_core_have_the_tables_errors_and_degrees_of_freedom():
    y = np.tile(DATA.y, (2, 1))
    x = np.stack([np.c_[d, DATA.a, DATA.b] for d in (DATA.d, UNEVEN == 2)])
    batch = jd.spec_test_batch(jd.Linear(), y, x, clusters=[UNEVEN] * 2, n_boot=99)
    with jax.enable_x64():
        estimates = [jd.core.fit(jd.Linear(), y[0], own, clusters=UNEVEN) for own in x]
    for r, estimate in enumerate(estimates):
        table = jd.fit(jd.Linear(), y=y[r], x=x[r], clusters=UNEVEN).table
        for found in ((batch.std_errors[r], batch.df[r]), (estimate.std_errors, estimate.df)):
            assert_allclose(np.transpose(found), table[["std_error", "df"]], rtol=1e-6)
    assert np.isnan(batch.std_errors[:, 1]).tolist() == [False, True]
    # 2.5 standard errors are inside Student's interval here, and outside the normal one.
    truth = batch.thetas[0, 1] + 2.5 * batch.std_errors[0, 1]
    assert batch.summary({"x1": truth}).coverage["x1"] == 1


def test_weak_instruments_leave_the_errors_and_no_test():
    def fitted(strength):
        y, x = iv_data(strength=strength)
        return jd.fit(jd.Moments(iv_rho, [0, 0]), y=y, x=x)

    weak = fitted(0.1).table
    assert weak[["estimate", "std_error"]].notna().all(axis=None)
    assert weak[["z", "pvalue"]].isna().all(axis=None)
    assert fitted(1).table.notna().all(axis=None)


@pytest.mark.parametrize(
    "name",
    [
        "a placebo law in 5 of 50 states",
        "a trial in 8 clusters",
        "10 clusters, whose sizes differ tenfold",
        "4 of 40 clusters treated, with thrice the noise",
        "a logit in 12 uneven clusters",
        "a log-normal regressor, 100 rows",
        "twelve periods overlap",
    ],
)
def test_the_intervals_cover(name, reps):
    assert_coverage(intervals.intervals_of(name, reps).covers.dropna())
