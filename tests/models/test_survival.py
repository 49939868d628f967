"""Cox's model, against statsmodels and against its formulas written out."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.stats import zscore

import jaxdpro as jd
from benchmarks import samples
from jaxdpro.fitting.fit import inside
from tests.helpers import assert_size, drawn_multipliers, logit_data

FORMULA = "time + event ~ a + b + c"
OPTIONS = {"n_boot": 99, "kernel": "gaussian"}


def cohort(seed=0, n=250, product=0.0, fading=0.0, digits=1):
    _, x = logit_data(seed, n)
    generator = np.random.default_rng([seed, 1])
    index = x @ [0.5, -0.3, 0] + product * x[:, 0] * x[:, 1]
    hazard = generator.exponential(size=n)
    early, late = (np.exp(index + sign * fading * x[:, 2]) for sign in (1, -1))
    times = np.where(hazard < early / 2, hazard / early, 0.5 + (hazard - early / 2) / late)
    limits = 4 * generator.random(n)
    time = (np.minimum(times, limits) + 0.1).round(digits)
    return pd.DataFrame(x, columns=list("abc")).assign(
        time=time,
        event=times < limits,
        entry=(time * generator.random(n)).round(2).clip(0, time - 0.05) * (x[:, 2] > 0),
        centre=generator.choice(["north", "south", "west"], n),
        w=generator.uniform(0.5, 2, n),
    )


DATA = cohort()
X = DATA[list("abc")].to_numpy()


def written_out(theta, weights):
    """Efron's log-likelihood, as R weighs it, and both residuals; with strata and late entry."""
    time, event, entry, centre = (DATA[c].to_numpy() for c in ("time", "event", "entry", "centre"))
    risks = np.exp(X @ theta)
    trend = ((time[event] < time[:, None]).mean(1) + (time[event] <= time[:, None]).mean(1) - 1) / 2
    residuals = event * np.stack([np.ones(len(X)), trend])
    loglik = (weights * event) @ X @ theta
    score = (weights * event) @ X
    for where, when in set(zip(centre[event], time[event], strict=True)):
        tied = event & (centre == where) & (time == when)
        at_risk = (centre == where) & (entry < when) & (when <= time)
        for gone in np.arange(tied.sum()) / tied.sum():
            own = risks * (at_risk - gone * tied)
            step = weights[tied].mean() / (weights @ own)
            loglik -= weights[tied].mean() * np.log(weights @ own)
            score = score - step * (weights * own) @ X
            residuals -= np.outer([1, trend[tied][0]], own * step)
    return loglik, score, residuals


def refitted(theta, weights, hessian):
    for _ in range(3):
        theta = theta - np.linalg.solve(hessian, written_out(theta, weights)[1])
    return theta


@pytest.fixture(scope="module")
def whole():
    return jd.fit(jd.Cox(), f"entry + {FORMULA} + strata(centre)", DATA, weights="w")


def test_the_fit_and_its_draws_are_the_formulas_written_out(whole):
    weights = DATA.w.to_numpy() / DATA.w.mean()
    _, score, residuals = written_out(whole.theta, weights)
    assert_allclose(score, 0, atol=1e-5)
    assert_allclose(whole.residuals, residuals.T, atol=1e-10)
    moved = [written_out(whole.theta + 1e-6 * axis, weights)[1] for axis in np.eye(3)]
    hessian = (np.array(moved) - score) / 1e-6
    multipliers = np.vstack([np.ones(250), drawn_multipliers(0, 250, 3).T])
    w = []
    for v in multipliers:
        ends = [weights * (1 + step * v) for step in (1e-4, -1e-4)]
        thetas = [refitted(whole.theta, own, hessian) for own in ends]
        assert_allclose(v @ inside(whole).influence[:250], np.subtract(*thetas) / 2e-4, atol=1e-6)
        up, down = (own * written_out(at, own)[2] for at, own in zip(thetas, ends, strict=True))
        w.append((up - down) / 2e-4)
    points = (X - X.mean(0)) / X.std(0)
    forms = np.einsum("bti,ij,btj->bt", w, (1 + points @ points.T) ** 2, w)
    options = {"n_boot": 19, "calibrate": False, "kernel": lambda a, b: (1 + a @ b) ** 2}
    found = jd.spec_test(whole, **options)
    expected = forms @ (1 / (w[0] ** 2).sum(1))
    assert found.statistic == pytest.approx(expected[0])
    for t, own in enumerate(np.eye(2)):
        found = jd.spec_test(whole, level_weights=own, **options)
        assert_allclose(found.draws[:3], forms[1:, t] / (w[0][t] ** 2).sum(), rtol=1e-5)


def test_the_p_value_is_that_of_the_stronger_equation():
    fit = jd.fit(jd.Cox(), FORMULA, cohort(product=0.5))
    apart = [jd.spec_test(fit, level_weights=own, **OPTIONS) for own in np.eye(2)]
    roots = np.cbrt([[found.statistic, *found.draws] for found in apart])
    largest = zscore(roots, 1).max(0)
    assert jd.spec_test(fit, **OPTIONS).pvalue == pytest.approx(np.mean(largest >= largest[0]))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_it_agrees_with_statsmodels_on_its_own_data(ties):
    heart = sm.datasets.heart.load_pandas().data.assign(half=lambda d: d.index % 2)
    source = smf.phreg("survival ~ age", heart, status="censors", strata="half", ties=ties).fit()
    fit = jd.fit(jd.Cox(ties=ties), "survival + censors ~ age + strata(half)", heart)
    assert_allclose(fit.theta, source.params, rtol=1e-6)
    assert fit.loglik == pytest.approx(source.llf)
    assert_allclose(fit.table.hazard_ratio, np.exp(source.params), rtol=1e-6)
    assert (fit.table.lower < fit.table.hazard_ratio).all()
    assert (fit.table.hazard_ratio < fit.table.upper).all()


def test_without_ties_the_errors_are_lin_and_weis():
    data = cohort(digits=9)
    source = smf.phreg("time ~ a + b + c", data, status="event").fit(groups=np.arange(250))
    influence = inside(jd.fit(jd.Cox(), FORMULA, data)).influence
    assert_allclose(np.linalg.norm(influence, axis=0), source.bse, rtol=1e-6)


def test_a_phreg_keeps_its_strata_entry_offset_and_groups():
    data = DATA.assign(family=np.arange(250) // 3, entry=DATA.entry.round(1))
    source = smf.phreg(
        "time ~ a + b", data, status="event", entry="entry", strata="centre", offset="c"
    ).fit(groups=data.family)
    fit = jd.from_statsmodels(source)
    formula = "I((entry - 1e-9).clip(0)) + time + event ~ a + b + offset(c) | centre"
    ours = jd.fit(jd.Cox(ties="breslow"), formula, data, clusters="family")
    assert_allclose(fit.table, ours.table, rtol=1e-5)
    assert fit.loglik == pytest.approx(source.llf)
    assert jd.spec_test(fit, **OPTIONS).pvalue == jd.spec_test(ours, **OPTIONS).pvalue
    assert_allclose(fit.predict(data.head(3)), ours.predict(data.head(3)), rtol=1e-6)


def test_splitting_the_follow_up_changes_no_estimate():
    cut = 0.45
    late = DATA[DATA.time > cut].assign(start=cut)
    early = DATA.assign(
        start=0, time=DATA.time.clip(upper=cut), event=DATA.event & (DATA.time <= cut)
    )
    parts = pd.concat([early, late]).reset_index()
    split = jd.fit(jd.Cox(), f"start + {FORMULA}", parts, clusters="index")
    plain = jd.fit(jd.Cox(), FORMULA, DATA, clusters=np.arange(250))
    assert_allclose(split.theta, plain.theta, rtol=1e-6)
    assert_allclose(split.table.std_error, plain.table.std_error, rtol=0.02)
    ours, theirs = (jd.spec_test(fit, kernel=lambda a, b: 1 + a @ b) for fit in (split, plain))
    assert ours.pvalue == pytest.approx(theirs.pvalue, abs=0.05)


def test_units_order_and_counts_do_not_matter():
    plain = jd.fit(jd.Cox(), FORMULA, DATA)
    other = DATA.assign(time=np.log1p(DATA.time), a=DATA.a + 2000).iloc[::-1]
    other = jd.fit(jd.Cox(), FORMULA, other)
    assert_allclose(other.table, plain.table, rtol=1e-5)
    assert jd.spec_test(other).statistic == pytest.approx(jd.spec_test(plain).statistic, rel=1e-5)
    counted = DATA.head(125).assign(n=2)
    twice = jd.fit(jd.Cox(), FORMULA, pd.concat([counted] * 2))
    assert_allclose(jd.fit(jd.Cox(), FORMULA, counted, counts="n").table, twice.table, rtol=1e-6)


def test_a_column_that_the_strata_absorb_gets_no_coefficient():
    data = DATA.assign(c=DATA.centre.map({"north": 0.1, "south": 7.3, "west": 2.9}))
    with pytest.warns(jd.JaxdproWarning, match="the strata absorb.*'c'"):
        fit = jd.fit(jd.Cox(), f"{FORMULA} + strata(centre)", data)
    without = jd.fit(jd.Cox(), "time + event ~ a + b | centre", data)
    assert_allclose(fit.theta, [*without.theta, 0], rtol=1e-6)


def test_a_group_without_events_is_warned_of():
    data = DATA.assign(c=1.0 * (~DATA.event & (DATA.c > 0)))
    with pytest.warns(jd.JaxdproWarning, match="'c'.* run off to infinity"):
        jd.fit(jd.Cox(), FORMULA, data)


@pytest.mark.parametrize(
    ("formula", "change", "reason"),
    [
        (FORMULA, {"time": DATA.time - 1}, "times that are not negative"),
        (FORMULA, {"event": 0}, "every time is censored"),
        (FORMULA, {"event": DATA.event + 1}, "1 where it happened"),
        ("event + time ~ a + b + c", {}, "in that order"),
        (f"entry + {FORMULA}", {"entry": DATA.time}, "entry to come before"),
        ("time ~ a + b + c", {}, r"'time \+ event'"),
        (f"{FORMULA}:strata(centre)", {}, "must be added to the formula"),
        ("time + event ~ a | b ~ c", {}, "Instruments in a formula are for Linear"),
    ],
)
def test_bad_input_is_refused(formula, change, reason):
    with pytest.raises(jd.InputError, match=reason):
        jd.fit(jd.Cox(), formula, DATA.assign(**change))


def test_a_surveys_strata_are_not_taken_for_baselines():
    with pytest.raises(jd.InputError, match=r"add strata\(centre\) to the formula"):
        jd.fit(jd.Cox(), FORMULA, DATA, strata="centre")


@pytest.mark.parametrize(
    ("departure", "advice", "axis"),
    [
        ({"product": 0.8}, "The form is wrong along a:b. Try adding the inter", "a:b (centred)"),
        ({"fading": 0.8}, "The hazards are not proportional: the effect of c changes", "time"),
    ],
)
def test_the_diagnosis_says_which_assumption_fails(departure, advice, axis):
    fit = jd.fit(jd.Cox(), FORMULA, cohort(**departure))
    assert jd.spec_test(fit, n_boot=199).pvalue <= 0.05
    diagnosis = pickle.loads(pickle.dumps(jd.diagnose(fit, n_boot=199)))
    assert diagnosis.advice.startswith(advice)
    assert diagnosis.plot(1).axes[0].get_xlabel() == axis
    path = diagnosis._paths.along(diagnosis._paths.leads[0])
    assert (abs(path.observed) > path.band).any()


@pytest.mark.slow
def test_refine_and_misfit_find_a_product():
    data = cohort(product=0.8)
    fit = jd.fit(jd.Cox(), f"{FORMULA} + strata(centre)", data)
    assert jd.misfit(fit).lower > 0
    refined = jd.refine(fit, n_boot=199, max_terms=1)
    assert "a:b" in refined.fit.table.index
    again = jd.fit(jd.Cox(), refined.formula, data)
    assert_allclose(again.theta, refined.fit.theta, rtol=1e-6)


@pytest.mark.parametrize("strata", [1, 100])
def test_the_approximation_follows_the_exact_test(strata):
    """With one baseline it takes a few directions of the derivative, and with many all of it."""
    data = DATA.assign(centre=np.arange(250) % strata)
    fit = jd.fit(jd.Cox(), f"{FORMULA} + strata(centre)", data)
    exact, rough = (jd.spec_test(fit, method=m, **OPTIONS) for m in ("exact", "approximate"))
    assert rough.statistic == pytest.approx(exact.statistic, rel=0.01)
    assert_allclose(rough.draws, exact.draws, rtol=0.05)


@pytest.mark.slow
def test_a_batch_and_the_pure_layer_agree_with_a_single_test():
    y = {"time": DATA.time.to_numpy(), "event": 1.0 * DATA.event.to_numpy()}
    weights = 1.0 * (np.arange(250) % 25 > 0)
    single = jd.fit(jd.Cox(), FORMULA, DATA[weights > 0])
    stacked = {"time": np.stack([y["time"], -y["time"]]), "event": np.stack([y["event"]] * 2)}
    with pytest.warns(jd.JaxdproWarning):
        batch = jd.spec_test_batch(
            jd.Cox(), stacked, np.stack([X, X]), weights=np.stack([weights] * 2), **OPTIONS
        )
    assert batch.statistics[0] == pytest.approx(jd.spec_test(single, **OPTIONS).statistic)
    assert np.isnan(batch.pvalues[1])

    @jax.jit
    def tested(y):
        estimate = jd.core.fit(jd.Cox(), y, X, weights=weights)
        return estimate.std_errors, jd.core.spec_test(jax.random.key(0), estimate, **OPTIONS)

    with jax.enable_x64():
        errors, found = tested(y)
    assert_allclose(errors, single.table.std_error, rtol=1e-5)
    assert float(found.statistic) == pytest.approx(batch.statistics[0])


def test_size_with_tied_times(reps):
    assert_size(
        samples.pvalues(jd.Cox(), samples.COX["about 25 distinct times"], reps, "spec_test")
    )
