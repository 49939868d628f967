"""A fit keeps what its functions computed when it was made, and every result pickles."""

import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from jaxdpro.runtime.tracing import Traced
from tests.helpers import INIT, frame, logit_data, propensity

DATA = frame()
FORMULA = "t ~ a + b + c"


def test_a_later_change_reaches_nothing():
    scale, data = np.ones(3), DATA.copy()
    fit = jd.fit(jd.Propensity(lambda theta, x: propensity(theta, scale * x), INIT), FORMULA, data)
    scale *= 3
    data["a"] = 0.0
    right, outcome = jd.fit(jd.Logit(), FORMULA, DATA), DATA.y.mask(DATA.index < 5)
    assert_allclose(fit.covariance, right.covariance, rtol=1e-6)
    assert_allclose(copy.deepcopy(fit).predict(DATA), right.fitted, rtol=1e-6)
    with pytest.warns(jd.JaxdproWarning, match="fitted again"):
        ours, theirs = (jd.treatment_effects(f, outcome, n_boot=19).table for f in (fit, right))
    assert_allclose(ours, theirs, rtol=1e-3)

    loaded = pickle.loads(pickle.dumps(fit))
    assert_allclose(loaded.table, fit.table)
    assert jd.spec_test(loaded).pvalue == jd.spec_test(right).pvalue
    with pytest.raises(jd.InputError, match="variable that has changed"):
        loaded.predict(DATA)


def _with_rule(slope):
    function = jax.custom_jvp(lambda value: value)
    function.defjvps(lambda tangent, answer, value: slope * tangent)
    return function


def _table(k):
    """Large enough for JAX to pass it beside the program. Printing it would hide k."""
    return np.insert(np.ones(3000), 1500, k)


def _looked_up(k):
    table = _table(k)
    return jax.jit(lambda value: (value * table).sum())


def _with_backward_rule(k):
    function = jax.custom_vjp(lambda value: value)
    function.defvjp(lambda value: (value, None), lambda kept, back: (_looked_up(k)(back),))
    return function


def _solved(k):
    times = _looked_up(k)
    return lambda value: jax.lax.custom_linear_solve(times, value, lambda _, b: b / times(1.0))


@pytest.mark.parametrize(
    "make",
    [
        _looked_up,
        lambda k: lambda value: jnp.interp(value, np.arange(3001.0), _table(k)),
        lambda k: lambda value: jax.lax.fori_loop(0, 2, lambda _, v: _looked_up(k)(v), value),
        lambda k: jax.checkpoint(_looked_up(k)),
        _solved,
        _with_backward_rule,
    ],
    ids=["nested jit", "argument", "loop", "checkpoint", "linear solve", "backward rule"],
)
def test_functions_that_differ_in_a_large_table_share_no_program(make):
    first, again, other = (Traced(make(k), np.ones(())) for k in (2.0, 2.0, 3.0))
    assert first == again
    assert first != other


@pytest.mark.parametrize(
    "make",
    [
        lambda k: lambda value: k * value,
        lambda k: jax.jit(lambda value: value * np.array([1, k])),
        lambda k: lambda value: jax.lax.cond(value > 0, lambda: value * k, lambda: value),
        _with_rule,
    ],
    ids=["number", "array in a nested jit", "branch", "derivative rule"],
)
def test_functions_share_a_program_only_if_they_compute_the_same(make):
    first, again, other = (Traced(make(k), np.ones(())) for k in (2.0, 2.0, 2.0 + 1e-13))
    assert first == again
    assert first != other


@pytest.mark.parametrize("model", [jd.Logit(), jd.Propensity(propensity, INIT)], ids=repr)
def test_what_a_fit_hands_out_cannot_change_it(model):
    fit = jd.fit(model, FORMULA, DATA)
    before, predicted = fit.to_dict(), fit.predict(DATA)
    for array in (*jax.tree.leaves(fit.theta), fit.fitted, fit.residuals, fit.scores):
        array[...] = 7
    for table in (fit.table, fit.covariance):
        table.iloc[:] = 7
    assert fit.to_dict() == before
    assert_allclose([fit.predict(DATA), fit.fitted, DATA.t - fit.residuals[:, 0]], [predicted] * 3)


def test_a_pickle_keeps_the_float64_arrays_that_a_function_closes_over():
    with jax.enable_x64():
        scale = jnp.array([0.1, 0.2, 0.3])
    fit = jd.fit(jd.Propensity(lambda theta, x: propensity(theta, scale * x), INIT), FORMULA, DATA)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(DATA), fit.fitted, rtol=1e-12)


def test_a_callable_that_cannot_be_hashed():
    @dataclasses.dataclass
    class Score:
        unused: list

        def __call__(self, theta, x):
            return propensity(theta, x)

    fit = jd.fit(jd.Propensity(Score([]), INIT), FORMULA, DATA)
    assert_allclose(fit.fitted, jd.fit(jd.Logit(), FORMULA, DATA).fitted, rtol=1e-6)


def _own_fit():
    return jd.fit(jd.Propensity(lambda theta, x: propensity(theta, x), INIT), FORMULA, DATA)


def _batch():
    y, x = (np.stack(part) for part in zip(*map(logit_data, range(2)), strict=True))
    return jd.spec_test_batch(jd.Logit(), y, x, n_boot=199)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        _own_fit,
        lambda: jd.spec_test(_own_fit()),
        lambda: jd.diagnose(_own_fit()),
        lambda: jd.treatment_effects(_own_fit(), "y", n_boot=19),
        lambda: jd.single_index_test("y ~ a + b + c", DATA),
        _batch,
    ],
    ids=["fit", "test", "diagnosis", "effects", "single index", "batch"],
)
def test_a_result_pickles(make):
    result = make()
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.to_dict(), str(loaded)) == (result.to_dict(), str(result))
    if isinstance(result, jd.Fit):
        assert_allclose(loaded.predict(DATA), result.fitted)
    else:
        assert len(loaded.plot().axes) == len(result.plot().axes) > 0
