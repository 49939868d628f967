from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import binom

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
COVARIATES = "mage + nprenatal + alcohol + prenatal1 + deadkids + highschool + college + fbaby"
INIT = {"a": 0.0, "b": np.zeros(3)}


def logit_data(seed=0, n=250, d=3, departure=lambda x: 0):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(n, d))
    return (generator.logistic(size=n) < 0.4 * x.sum(1) + departure(x)).astype(int), x


def frame(seed=0, n=250):
    t, x = logit_data(seed, n)
    generator = np.random.default_rng(seed + 1)
    return pd.DataFrame(x, columns=["a", "b", "c"]).assign(
        t=t,
        level=np.digitize(x[:, 0] + generator.logistic(size=n), [-0.7, 0.7]),
        y=t + x.sum(1) + generator.normal(size=n),
        g=generator.choice(["north", "south"], n),
        w=generator.integers(1, 4, n),
    )


def write_xls(table, path):
    """With a stray byte at the end, as other programs leave, of which xlrd prints a warning."""
    import xlwt

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate([list(table.columns), *table.to_numpy().tolist()]):
        for j, cell in enumerate(row):
            sheet.write(i, j, None if pd.isna(cell) else cell)
    book.save(path)
    Path(path).write_bytes(Path(path).read_bytes() + b"\0")


def propensity(theta, x):
    return jax.nn.sigmoid(theta["a"] + x @ theta["b"])


def iv_rho(theta, y, x):
    return y["y"] - theta[0] - theta[1] * y["p"]


def iv_data(seed=0, n=250, strength=1.0):
    generator = np.random.default_rng(seed)
    x, (u, v) = generator.normal(size=(n, 3)), generator.normal(size=(2, n))
    p = strength * x.sum(1) + 0.6 * u + 0.8 * v
    return {"y": 1 + 2 * p + u, "p": p}, x


def flat(theta):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(theta)])


def drawn_multipliers(seed, n, count, kind="rademacher"):
    """The multipliers of draws 0 to count, as the bootstrap sees them."""
    from jaxdpro.core.dependence import independent_multipliers
    from jaxdpro.execution.exact import FIRST_DRAW

    with jax.enable_x64():
        key, start = jax.random.key(seed), jnp.array(FIRST_DRAW)
        return np.asarray(independent_multipliers(key, kind, jnp.arange(n), start, count, float))


def assert_size(pvalues):
    """The share at or below 5% is one that an exact test gives 994 times in 1,000.

    That is 1.5% to 9.5% of 200 p-values, and 3.7% to 6.4% of 2,000. With fewer than 200, a test
    that never rejects could pass. About half must also lie below one half.
    """
    pvalues = np.asarray(pvalues)
    count = len(pvalues)
    assert count >= 200
    assert np.isfinite(pvalues).all()
    low, high = binom.interval(0.994, count, 0.05)
    rejected = np.sum(pvalues <= 0.05 + 1e-12)
    assert low <= rejected <= high, f"{rejected / count:.2%} of {count} are at or below 5%"
    below_half = np.mean(pvalues <= 0.5 + 1e-12)
    assert abs(below_half - 0.5) < max(1.5 / count**0.5, 0.05), (
        f"{below_half:.1%} are below one half"
    )


def squared_slopes(theta):
    return 0.01 * (theta["b"] ** 2).sum()


def assert_coverage(covered):
    """The share of 95% intervals that cover is within a point of one that chance allows."""
    low, high = np.array(binom.interval(0.994, len(covered), 0.95)) / len(covered)
    assert len(covered) >= 200
    assert low - 0.01 <= np.mean(covered) <= min(high + 0.01, 0.999)
