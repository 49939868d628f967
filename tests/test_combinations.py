"""Seeded draws of a model, some features of the data and an entry point.

Each agrees with the formulas written out in NumPy, on dummies and repeated rows, or is refused for
a statistical reason.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxdpro as jd

pytestmark = [pytest.mark.filterwarnings("ignore::jaxdpro.JaxdproWarning"), pytest.mark.slow]
RIDGE = 0.05
OPTIONS = {"n_boot": 19, "kernel": "gaussian"}
FEATURES = (
    "weights",
    "offset",
    "clusters",
    "counts",
    "absorb",
    "ridge",
    "theta",
    "fixed",
    "collinear",
)
ENTRIES = ("fit", "batch", "core", "by", "confidence")


class Family(NamedTuple):
    model: jd.Model
    mean: object
    slope: object
    variance: object = np.ones_like


OWN = jd.Regression(lambda b, x: jnp.exp(b[0] + x[:2] @ b[1:]), np.zeros(3))
FAMILIES = {
    "Linear": Family(jd.Linear(), lambda v: v, np.ones_like),
    "Poisson": Family(jd.Poisson(), np.exp, np.exp, lambda mean: mean),
    "Probit": Family(jd.Probit(), norm.cdf, norm.pdf, lambda mean: mean * (1 - mean)),
    "Regression": Family(OWN, np.exp, np.exp),
}
REFUSALS = {
    ("Probit", "absorb"): "incidental parameters",
    ("Regression", "absorb"): "incidental parameters",
    ("Regression", "offset"): "no one index that an offset is known to enter",
}


def can_be_asked(features, entry):
    """A confidence set holds a parameter itself, and the pure layer has no keyword for factors."""
    lacks = {"core": {"absorb"}, "confidence": {"theta", "fixed", "ridge"}}.get(entry, set())
    return lacks.isdisjoint(features)


def drawn():
    """Each pair of a feature and an entry point occurs, with a family and other features."""
    generator = np.random.default_rng(0)
    pairs = [
        pair for pair in itertools.product(FEATURES, ENTRIES) if can_be_asked(pair[:1], pair[1])
    ]
    while pairs:
        feature, entry = pairs[generator.integers(len(pairs))]
        features = {feature, *(other for other in FEATURES if generator.random() < 0.25)}
        family = str(generator.choice(list(FAMILIES)))
        if can_be_asked(features, entry):
            if not any((family, own) in REFUSALS for own in features):
                pairs = [pair for pair in pairs if pair[0] not in features or pair[1] != entry]
            yield pytest.param(
                family, features, entry, id="-".join([family, entry, *sorted(features)])
            )


def data_for(family, features):
    generator = np.random.default_rng(len(features))
    a, b, o, noise = generator.normal(size=(4, 120))
    index = 0.2 + 0.4 * a - 0.3 * b + 0.2 * o * ("offset" in features)
    mean = FAMILIES[family].mean(index)
    outcomes = {"Poisson": generator.poisson(3 * np.abs(mean)), "Probit": 1 * (noise < index)}
    return pd.DataFrame({"y": outcomes.get(family, mean + noise / 2), "a": a, "b": b}).assign(
        c=a - 2 * b,
        o=0.2 * o,
        w=generator.uniform(0.5, 2, 120),
        n=generator.integers(4, size=120),
        unit=np.arange(120) // 12,
        site=np.arange(120) % 30,
        everyone=1,
    )


def reference(name, features, data, given, held=None):
    """The slopes of a and b, and the statistic. `held` maps a slope's place to its value."""
    family = FAMILIES[name]
    rows = data.loc[data.index.repeat(data.n if "counts" in features else 1)]
    n = len(rows)
    s = rows.w.to_numpy() / rows.w.mean() if "weights" in features else np.ones(n)
    effects = np.eye(10)[rows.unit] if "absorb" in features else np.ones((n, 1))
    points = rows[["a", "b", "c"][: 2 + ("collinear" in features)]].to_numpy()
    # An aliased column has no coefficient, unless a penalty or the user gives it one.
    has_all = name != "Regression" and not features.isdisjoint({"ridge", "theta"})
    x = np.column_stack([points[:, : None if has_all else 2], effects])
    slopes = x.shape[1] - effects.shape[1]
    theta = np.zeros(x.shape[1])
    is_free = np.ones(len(theta), bool)
    for place, value in (held or ({1: 0.0} if "fixed" in features else {})).items():
        theta[place], is_free[place] = value, False
    is_projected = is_free.copy()
    if "theta" in features:
        theta[:slopes], is_free[:slopes] = given[-slopes:], False
        if "absorb" not in features:
            theta[-1], is_free[-1] = given[0], False
    shrunk = (
        ("ridge" in features) * RIDGE * ((np.arange(len(theta)) < slopes) | (name == "Regression"))
    )
    for _ in range(200):
        index = x @ theta + rows.o.to_numpy() * ("offset" in features)
        mean, slope = family.mean(index), family.slope(index)
        e, scores = rows.y.to_numpy() - mean, slope[:, None] * x
        efficient = scores / family.variance(mean)[:, None]
        gradient = efficient.T @ (s * e) / n - shrunk * theta
        hessian = efficient.T @ (s[:, None] * scores) / n + np.diag(shrunk)
        theta[is_free] += np.linalg.solve(hessian[is_free][:, is_free], gradient[is_free]) / 2
    is_oblique = name == "Poisson" or (name == "Probit" and "offset" in features)
    g, h = (
        s[:, None] * scores[:, is_projected],
        (efficient if is_oblique else scores)[:, is_projected],
    )
    w = s * e - g @ np.linalg.lstsq(h.T @ g, h.T @ (s * e), 1e-11)[0]
    z = points / points.std(0)
    kernel = np.exp(-((z[:, None] - z) ** 2).sum(2) / (2 * z.shape[1]))
    return theta[:2], w @ kernel @ w / n


def asked(name, features, entry, data, given):
    """The slopes of a and b, where the entry point shows them, and the statistic."""
    model = FAMILIES[name].model
    columns = ["a", "b", "c"][: 2 + ("collinear" in features)]
    first = int("absorb" not in features)
    options = {"ridge": {"penalty": jd.ridge(RIDGE)}, "theta": {"theta": given}}
    options["fixed"] = {"fixed": np.arange(len(given)) == first + 1}
    of_fit = {key: value for own in features for key, value in options.get(own, {}).items()}
    named = {"weights": "w", "clusters": "site", "counts": "n", "offset": "o", "absorb": "unit"}
    named = {key: column for key, column in named.items() if key in features}
    arrays = {key: data[column].to_numpy() for key, column in named.items()}
    arrays |= {"y": data.y.to_numpy(), "x": data[columns].to_numpy()}
    if entry == "batch":
        stacked = {key: values[None] for key, values in arrays.items()}
        batch = jd.spec_test_batch(model, **stacked, **of_fit, **OPTIONS)
        return batch.thetas[0, first:][:2], batch.statistics[0]
    if entry == "core":

        def pure(arrays):
            estimate = jd.core.fit(model, **arrays, **of_fit)
            return estimate.theta[1:3], jd.core.spec_test(jax.random.key(0), estimate, **OPTIONS)[0]

        with jax.enable_x64():
            return jax.device_get(jax.jit(pure)(arrays))
    formula = f"y ~ {' + '.join(columns)}"
    formula += " + offset(o)" if named.pop("offset", None) else ""
    formula += " | unit" if named.pop("absorb", None) else ""
    if entry == "by":
        table = jd.spec_test_by(model, formula, data, "everyone", **named, **of_fit, **OPTIONS)
        if pd.notna(table.reason[0]):
            raise jd.InputError(table.reason[0])
        return None, table.statistic[0]
    fit = jd.fit(model, formula, data, **named, **of_fit)
    if entry == "confidence":
        label = fit.table.index[first]
        found = jd.confidence_set(fit, label, grid=[0.3], condition_on=columns, **OPTIONS)
        return None, found.table.statistic[0]
    return fit.table.estimate.to_numpy()[first:][:2], jd.spec_test(fit, **OPTIONS).statistic


@pytest.mark.parametrize(("name", "features", "entry"), list(drawn()))
def test_it_agrees_with_the_formulas_or_is_refused_for_a_reason(name, features, entry):
    data = data_for(name, features)
    has_third = "collinear" in features and name != "Regression"
    given = np.array([0.3, 0.35, -0.2, 0.05])[int("absorb" in features) : 3 + has_third]
    reasons = [REFUSALS[name, own] for own in sorted(features) if (name, own) in REFUSALS]
    if reasons:
        with pytest.raises(jd.InputError, match="|".join(reasons)):
            asked(name, features, entry, data, given)
        return
    slopes, statistic = asked(name, features, entry, data, given)
    expected = reference(name, features, data, given, {0: 0.3} if entry == "confidence" else None)
    assert statistic == pytest.approx(expected[1], rel=1e-5)
    if slopes is not None:
        assert_allclose(slopes, expected[0], rtol=1e-5, atol=1e-7)
