"""Functions that see the whole sample and its weights."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.fitting.fit import inside
from tests.helpers import drawn_multipliers, logit_data

_, X = logit_data()
_GENERATOR = np.random.default_rng(1)
Y = X[:, 0] + np.sin(2 * X[:, 2]) + _GENERATOR.normal(size=250)
WEIGHTS = _GENERATOR.uniform(0.5, 2, 250)
CLUSTERS = _GENERATOR.integers(60, size=250)
OPTIONS = {"n_boot": 99, "kernel": "gaussian"}


def less_a_smooth(theta, y, x, weights, width=0.2):
    near = jnp.exp(-((x[:, 2, None] - x[:, 2]) ** 2) / width)
    rest = y - x[:, :2] @ theta
    return rest - near @ (weights * rest) / (near @ weights)


def squares_of(rho):
    return lambda theta, y, x, weights: weights @ rho(theta, y, x, weights) ** 2


def partially_linear(rho=less_a_smooth):
    return jd.SampleMoments(rho, np.zeros(2), squares_of(rho), index=lambda b, x: x[:2] @ b)


def robinson(weights):
    """The same estimator in NumPy: its slopes, and its weighted residuals."""
    smoother = np.exp(-((X[:, 2, None] - X[:, 2]) ** 2) / 0.2) * weights
    rest = np.eye(250) - smoother / smoother.sum(1, keepdims=True)
    found = sm.WLS(rest @ Y, rest @ X[:, :2], weights).fit()
    return found.params, weights * found.resid, rest @ X[:, :2]


def derivative(part, weights, change):
    up, down = (robinson(weights * (1 + step * change))[part] for step in (1e-5, -1e-5))
    return (up - down) / 2e-5


@pytest.fixture(scope="module")
def weighted():
    return jd.fit(partially_linear(), y=Y, x=X, weights=WEIGHTS)


def test_the_errors_are_those_of_the_infinitesimal_jackknife(weighted):
    assert_allclose(weighted.theta, robinson(WEIGHTS)[0], rtol=1e-7)
    influence = np.array([derivative(0, WEIGHTS, row) for row in np.eye(250)])
    assert_allclose(inside(weighted).influence[:250], influence, atol=1e-7)
    assert_allclose(weighted.table.std_error, np.linalg.norm(influence, axis=0), rtol=0.06)


@pytest.mark.parametrize("method", ["exact", "approximate"])
def test_a_draw_is_the_derivative_of_a_refit_in_the_weights(weighted, method):
    weights = WEIGHTS / WEIGHTS.mean()
    scores = robinson(weights)[2]
    off_scores = np.eye(250) - weights[:, None] * scores @ np.linalg.solve(
        scores.T * weights @ scores, scores.T
    )
    multipliers = np.column_stack([np.ones(250), drawn_multipliers(0, 250, 19)])
    w = off_scores @ np.column_stack([derivative(1, weights, v) for v in multipliers.T])
    points = (X - X.mean(0)) / X.std(0)
    kernel = (1 + points @ points.T) ** 2
    found = jd.spec_test(
        weighted, n_boot=19, calibrate=False, kernel=lambda a, b: (1 + a @ b) ** 2, method=method
    )
    ours = np.append(found.statistic, found.draws)
    theirs = np.einsum("ib,ij,jb->b", w, kernel, w) / 250
    if method == "exact":
        assert_allclose(ours, theirs, rtol=1e-5)
    else:  # what it leaves out of the derivative is noise in each draw, and none in the statistic
        assert ours[0] == pytest.approx(theirs[0], rel=1e-5)
        assert ours[1:].mean() == pytest.approx(theirs[1:].mean(), rel=0.01)
        assert np.corrcoef(ours, theirs)[0, 1] > 0.995


def exponential(theta, y, x):
    return y - jnp.exp(theta[0] + x @ theta[1:])


@pytest.mark.parametrize("scale", [lambda w: 1, lambda w: 1e-6 / w.sum()], ids=["sum", "mean"])
def test_a_model_of_a_row_gives_the_test_that_it_did(scale):
    counts = np.random.default_rng(2).poisson(np.exp(0.3 * X.sum(1)))
    of_row = jd.Moments(exponential, np.zeros(4), loss=lambda *row: exponential(*row) ** 2)

    def rho(theta, y, x, weights):
        return exponential(theta, y, x)

    of_sample = jd.SampleMoments(rho, np.zeros(4), lambda *a: scale(a[3]) * squares_of(rho)(*a))
    data = {"y": counts, "x": X, "weights": WEIGHTS, "clusters": CLUSTERS}
    ours, theirs = (jd.fit(model, **data) for model in (of_sample, of_row))
    assert_allclose(ours.table, theirs.table, rtol=1e-5, atol=1e-9)
    ours, theirs = (jd.spec_test(fit, **OPTIONS) for fit in (ours, theirs))
    assert_allclose([ours.statistic, *ours.draws], [theirs.statistic, *theirs.draws], rtol=1e-5)


def test_a_mean_that_is_profiled_out_is_an_intercept():
    def centred(theta, y, x, weights):
        gaps = y - x @ theta
        return gaps - jnp.average(gaps, weights=weights)

    ours = jd.fit(jd.SampleMoments(centred, np.zeros(3), squares_of(centred)), y=Y, x=X, serial=2)
    theirs = jd.fit(jd.Linear(), y=Y, x=X, serial=2)
    assert_allclose(ours.theta, theirs.theta[1:], rtol=1e-7)
    ours, theirs = (jd.spec_test(fit, calibrate=False, **OPTIONS) for fit in (ours, theirs))
    assert_allclose([ours.statistic, *ours.draws], [theirs.statistic, *theirs.draws], rtol=1e-6)


def test_its_residuals_are_no_regressor_whose_error_can_be_carried(weighted):
    data = pd.DataFrame({"y": Y, "a": X[:, 0], "rest": weighted.residuals[:, 0]})
    with pytest.raises(jd.InputError, match="Write both steps as one SampleMoments"):
        jd.fit(jd.Linear(), "a ~ rest", data, first_step=weighted)


@pytest.mark.slow
def test_a_confidence_set_is_near_the_usual_interval(weighted):
    estimate, error = weighted.table.iloc[0, :2]
    found = jd.confidence_set(weighted, weighted.table.index[0], n_boot=199)
    ((lower, upper),) = found.intervals
    assert 1.5 < (estimate - lower) / error < 3
    assert 1.5 < (upper - estimate) / error < 3


def test_a_smoother_needs_no_parameter_and_no_loss():
    model = jd.SampleMoments(lambda theta, *rows: less_a_smooth(np.zeros(2), *rows), {})
    wrong, right = (jd.fit(model, y=y, x=X) for y in (Y, Y - X[:, 0]))
    assert jd.spec_test(wrong, **OPTIONS).pvalue == 0.01
    assert jd.spec_test(right, **OPTIONS).pvalue > 0.05


def test_the_other_questions_find_an_omitted_product():
    fit = jd.fit(partially_linear(), y=Y + X[:, 0] * X[:, 1], x=X)
    diagnosis = jd.diagnose(fit, n_boot=199)
    assert diagnosis.advice == "Try adding the interaction x1:x2."
    assert diagnosis.plot(1).axes[0].get_xlabel() == "x1:x2 (centred)"
    assert 0.3 < jd.misfit(fit).lower < 1
    assert jd.link_test(fit, **OPTIONS).statistic > 0


def test_equations_on_different_rows_each_have_their_own_derivative():
    def halves(theta, y, x, weights):
        sides = jnp.stack([x[:, 0] > 0, x[:, 0] <= 0], 1)
        gaps = sides * (y[:, None] - x[:, 1:2] * theta)
        return gaps - sides * (weights @ gaps) / (weights @ sides)

    def of_row(theta, y, x):
        return jnp.array([x[0] > 0, x[0] <= 0]) * (y - theta[:2] - x[1] * theta[2:])

    models = (
        jd.SampleMoments(halves, np.zeros(2), lambda *rows: squares_of(halves)(*rows).sum()),
        jd.Moments(of_row, np.zeros(4), loss=lambda *row: (of_row(*row) ** 2).sum()),
    )
    ours, theirs = (jd.fit(model, y=Y, x=X) for model in models)
    assert_allclose(ours.residuals, theirs.residuals, atol=1e-7)
    ours, theirs = (jd.spec_test(fit, calibrate=False, **OPTIONS) for fit in (ours, theirs))
    assert_allclose(ours.draws / ours.statistic, theirs.draws / theirs.statistic, rtol=1e-5)


def test_it_is_fitted_again_on_fewer_rows_unless_its_function_has_changed():
    data = pd.DataFrame(X, columns=["a", "b", "c"]).assign(y=Y)
    data["d"] = np.where(X[:, 1] > 0, X[:, 0] ** 2, np.nan)
    width = [0.2]
    model = partially_linear(lambda *rows: less_a_smooth(*rows, width[0]))
    fit = jd.fit(model, "y ~ a + b + c", data)
    with pytest.warns(jd.JaxdproWarning):
        found = jd.spec_test(fit, condition_on=["d"], **OPTIONS)
    fewer = jd.fit(model, "y ~ a + b + c", data.dropna())
    assert found.statistic == pytest.approx(
        jd.spec_test(fewer, condition_on=["d"], **OPTIONS).statistic
    )
    width[0] = 0.3
    with pytest.raises(jd.InputError, match="does not compute here what it computed"):
        jd.spec_test(fit, condition_on=["d"], **OPTIONS)


@pytest.mark.filterwarnings("ignore:Rows repeat")
def test_counts_are_the_rows_written_out():
    counts = np.random.default_rng(3).integers(1, 3, 160)
    rows = np.repeat(np.arange(160), counts)
    ours = jd.fit(partially_linear(), y=Y[:160], x=X[:160], counts=counts)
    theirs = jd.fit(partially_linear(), y=Y[rows], x=X[rows])
    assert_allclose(ours.table.iloc[:, :2], theirs.table.iloc[:, :2], rtol=1e-6)
    ours, theirs = (jd.spec_test(fit, n_boot=999, kernel="gaussian") for fit in (ours, theirs))
    assert ours.statistic == pytest.approx(theirs.statistic)
    assert ours.draws.mean() == pytest.approx(theirs.draws.mean(), rel=0.06)


def loss_of_a_smooth(theta, y, x, weights):
    return weights @ less_a_smooth(theta, y, x, weights) ** 2


def test_a_stored_fit_gives_the_same_test():
    fit = jd.fit(jd.SampleMoments(less_a_smooth, np.zeros(2), loss_of_a_smooth), y=Y, x=X)
    loaded, diagnosis = pickle.loads(pickle.dumps((fit, jd.diagnose(fit, n_boot=99))))
    assert_allclose(jd.spec_test(loaded, **OPTIONS).draws, jd.spec_test(fit, **OPTIONS).draws)
    assert len(diagnosis.plot(1).axes) == 1


@pytest.mark.slow
def test_a_batch_and_the_pure_layer_agree_with_a_single_test():
    weights = WEIGHTS * (np.arange(250) < 240)
    with pytest.warns(jd.JaxdproWarning, match="weight zero"):
        single = jd.spec_test(jd.fit(partially_linear(), y=Y, x=X, weights=weights), **OPTIONS)
    batch = jd.spec_test_batch(
        partially_linear(), Y[None], X[None], weights=weights[None], **OPTIONS
    )
    assert batch.statistics[0] == pytest.approx(single.statistic)

    def tested(width):
        model = partially_linear(lambda *rows: less_a_smooth(*rows, width))
        estimate = jd.core.fit(model, np.where(weights > 0, Y, np.nan), X, weights=weights)
        return jd.core.spec_test(jax.random.key(0), estimate, **OPTIONS)

    with jax.enable_x64():
        found = jax.jit(jax.vmap(tested))(jnp.array([0.2, 2.0]))
    assert float(found.statistic[0]) == pytest.approx(single.statistic)
    assert_allclose(found.draws[0], single.draws, rtol=1e-5)
    assert float(found.statistic[1]) > 2 * single.statistic


def _unweighted_mean(theta, y, x, weights):
    return y - x[:, :2] @ theta - y.mean()


def _masked_mean(theta, y, x, weights):
    return y - x[:, :2] @ theta - y.mean(where=weights > 0)


def _lag(theta, y, x, weights):
    return y - x[:, :2] @ theta - 0.1 * jnp.roll(y, 1)


def _weighted_median(theta, y, x, weights):
    order = jnp.argsort(y)
    middle = (weights[order].cumsum() >= weights.sum() / 2).argmax()
    return y - x[:, :2] @ theta - y[order][middle]


def _stopped(theta, y, x, weights):
    return less_a_smooth(theta, y, x, jax.lax.stop_gradient(weights))


def _rooted(theta, y, x, weights):
    return y - x[:, :2] @ theta - (jnp.sqrt(weights) * y) @ jnp.sqrt(weights) / weights.sum()


def _looped(theta, y, x, weights):
    def step(state):
        return state[0] + 1, (state[1] + weights @ (y - x[:, :2] @ theta) / weights.sum()) / 2

    return y - jax.lax.while_loop(lambda state: state[0] < 9, step, (0, 0.0))[1]


@pytest.mark.parametrize(
    ("rho", "reason"),
    [
        (_unweighted_mean, "uses rows without their `weights`"),
        (_masked_mean, "uses rows without their `weights`"),
        (_lag, "For lags, use GroupMoments"),
        (_weighted_median, "not smooth in the `weights`"),
        (_stopped, "not smooth in the `weights`"),
        (_rooted, "no finite derivative"),
        (_looped, "both forward and reverse"),
        (lambda theta, y, x: y, r"take \(theta, y, x, weights\)"),
    ],
)
def test_a_function_that_the_weights_do_not_govern_is_refused(rho, reason):
    with pytest.raises(jd.InputError, match=reason):
        jd.fit(partially_linear(rho), y=Y, x=X)


def test_the_loss_is_one_weighted_number():
    for loss, reason in [
        (lambda *rows: (less_a_smooth(*rows) ** 2).sum(), "`loss` uses rows without"),
        (lambda *rows: less_a_smooth(*rows) ** 2, "one number for the sample"),
        (None, "needs the `loss`"),
    ]:
        with pytest.raises(jd.InputError, match=reason):
            jd.fit(jd.SampleMoments(less_a_smooth, np.zeros(2), loss), y=Y, x=X)
    with pytest.raises(jd.InputError, match="uses rows without"):
        jd.spec_test_batch(partially_linear(_unweighted_mean), Y[None], X[None])
