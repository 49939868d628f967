"""x as a pytree."""

import jax
import pytest
from numpy.testing import assert_allclose

import jaxdpro as jd
from tests.helpers import INIT, frame, propensity

DATA = frame()
X = DATA[["a", "b", "c"]].to_numpy()
TREE = {"pair": X[:, :2], "third": X[:, 2]}


def of_tree(theta, x):
    return propensity(theta, jax.numpy.append(x["pair"], x["third"]))


MODEL = jd.Propensity(of_tree, INIT)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "data"),
    [
        (TREE, None),
        ({"pair": X[:, :2, None], "third": X[:, 2].tolist()}, None),
        ({"pair": DATA[["a", "b"]], "third": DATA.c.sort_values()}, DATA),
        ({"pair": ["a", "b"], "third": "c"}, DATA),
    ],
    ids=["arrays", "further axes", "pandas, matched by label", "names"],
)
def test_the_test_conditions_on_all_leaves(x, data):
    fit, flat = jd.fit(MODEL, data=data, y=DATA.t, x=x), jd.fit(jd.Logit(), y=DATA.t, x=X)
    assert_allclose(jd.spec_test(fit).draws, jd.spec_test(flat).draws, rtol=1e-6)
    assert_allclose(
        fit.predict(x if data is None else data.assign(third=data.c)), flat.fitted, rtol=1e-6
    )
    assert_allclose(fit.marginal_effects(), flat.marginal_effects(), rtol=1e-5)


def test_leaves_are_named_and_a_built_in_family_takes_them_side_by_side():
    assert list(jd.fit(jd.Logit(), y=DATA.t, x=TREE).table.index[1:]) == [
        "pair[0]",
        "pair[1]",
        "third",
    ]
    as_tuple = jd.fit(jd.Logit(), y=DATA.t, x=tuple(TREE.values()))
    as_rows = jd.fit(jd.Logit(), y=DATA.t, x=tuple(X))
    assert_allclose(as_tuple.theta, as_rows.theta)


@pytest.mark.slow
def test_in_a_batch():
    batch = jd.spec_test_batch(
        MODEL, DATA.t.to_numpy()[None], {k: v[None] for k, v in TREE.items()}, n_boot=199
    )
    expected = jd.spec_test(jd.fit(MODEL, y=DATA.t, x=TREE), n_boot=199)
    assert batch.statistics[0] == pytest.approx(expected.statistic, rel=1e-6)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        ({**TREE, "third": X[:9, 2]}, "Mismatched lengths: `third`"),
        ({**TREE, "third": DATA.g}, "must be numeric"),
        ({"pair": X[:, :2]}, "KeyError: 'third'"),
        ({}, "no covariates"),
    ],
)
def test_bad_leaves_are_named(x, message):
    with pytest.raises(jd.InputError, match=message):
        jd.fit(MODEL, y=DATA.t, x=x)
