"""Absorbed effects beside a penalty, `fixed`, a given θ or a first step, against their dummies."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.helpers import frame

pytestmark = [pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning"), pytest.mark.slow]
RANDOM = np.random.default_rng(2)
DATA = frame().assign(
    unit=np.arange(250) // 10,
    u=RANDOM.normal(size=250),
    p=lambda f: f.c + f.u + np.sin(f.unit),
    z=lambda f: RANDOM.poisson(np.exp(1 + 0.3 * f.a + 0.2 * f.p + 0.3 * f.u)),
    y=lambda f: f.y + f.u + f.p,
)
DUMMIES = [f"C(unit)[T.{level}]" for level in range(1, 25)]


@pytest.mark.parametrize(("model", "outcome"), [(jd.Linear(), "y"), (jd.Poisson(), "z")])
@pytest.mark.parametrize(
    ("absorbed", "as_dummies"),
    [
        ({"penalty": jd.ridge(0.5)}, {"penalty": jd.ridge(0.5, exclude=DUMMIES)}),
        ({"penalty": jd.lasso(0.2)}, {"penalty": jd.lasso(0.2, exclude=DUMMIES)}),
        ({"penalty": lambda b: b[0] ** 4}, {"penalty": lambda b: b[1] ** 4}),
        ({"fixed": [True, False]}, {"fixed": ["a"]}),
    ],
    ids=["ridge", "lasso", "a function", "fixed"],
)
def test_the_estimate_is_that_with_dummies(model, outcome, absorbed, as_dummies):
    ours = jd.fit(model, f"{outcome} ~ a + b | unit", DATA, **absorbed)
    theirs = jd.fit(model, f"{outcome} ~ a + b + C(unit)", DATA, clusters="unit", **as_dummies)
    pd.testing.assert_frame_equal(ours.table, theirs.table.loc[["a", "b"]], rtol=1e-4)
    assert_allclose(ours.fitted, theirs.fitted, rtol=1e-5, atol=1e-6)
    tests = [jd.spec_test(fit, n_boot=9, condition_on=["a", "b"]) for fit in (ours, theirs)]
    assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "outcome"), [(jd.Linear(), "y"), (jd.Poisson(), "z"), (jd.Logit(), "t")]
)
def test_a_given_theta_has_its_own_effects(model, outcome):
    formula = f"{outcome} ~ a + b | unit"
    fit = jd.fit(model, formula, DATA)
    again = jd.fit(model, formula, DATA, theta=fit.theta)
    pd.testing.assert_frame_equal(again.table, fit.table, rtol=1e-5)
    other = jd.fit(model, formula, DATA, theta=[0.5, -0.2])
    assert other.theta.tolist() == [0.5, -0.2]
    assert other.table.std_error.isna().all()
    totals = pd.Series(DATA[outcome] - other.fitted).groupby(DATA.unit).sum()
    assert_allclose(totals, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("model", "outcome", "mean"), [(jd.Linear(), "y", lambda v: v), (jd.Poisson(), "z", jnp.exp)]
)
def test_a_control_function_has_the_errors_of_both_steps_as_one_system(model, outcome, mean):
    first = jd.fit(jd.Linear(), "p ~ a + c | unit", DATA)
    data = DATA.assign(v=first.residuals[:, 0])
    ours = jd.fit(model, f"{outcome} ~ p + a + v | unit", data, first_step=first)

    units = np.eye(25)[DATA.unit]
    z = np.column_stack([DATA.a, DATA.c, units])

    def moments(theta):
        v = DATA.p.to_numpy() - z @ theta[:27]
        x = jnp.column_stack([DATA.p.to_numpy(), DATA.a.to_numpy(), v, units])
        e = DATA[outcome].to_numpy() - mean(x @ theta[27:])
        return units.T @ jnp.hstack([z * v[:, None], x * e[:, None]])

    dummies = jd.fit(model, f"{outcome} ~ p + a + v + C(unit)", data, clusters="unit").theta
    effects = dummies[0] + np.append(0, dummies[4:])
    theta = np.concatenate([np.linalg.lstsq(z, DATA.p)[0], dummies[1:4], effects])
    with jax.enable_x64():
        by_unit = np.asarray(moments(theta))
        influence = np.linalg.solve(np.asarray(jax.jacfwd(moments)(theta)).sum(0), by_unit.T)
    expected = np.sqrt((influence[27:30] ** 2).sum(1) * 25 / 24)
    assert_allclose(ours.table.std_error, expected, rtol=1e-4)
    naive = jd.fit(model, f"{outcome} ~ p + a + v | unit", data)
    assert not np.allclose(naive.table.std_error, expected, rtol=1e-2)


def test_a_first_step_that_reaches_no_regressor_is_refused():
    first = jd.fit(jd.Linear(), "p ~ a + c | unit", DATA)
    with pytest.raises(jd.InputError, match="its `fitted` or its `residuals`"):
        jd.fit(jd.Linear(), "y ~ p + a | unit", DATA, first_step=first)
    with pytest.raises(jd.InputError, match="Absorb the same factors"):
        data = DATA.assign(v=first.fitted)
        jd.fit(jd.Linear(), "y ~ a + v", data, first_step=first, clusters="unit")
