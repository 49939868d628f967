from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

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
    from jaxdpro.core.bootstrap import FIRST_DRAW
    from jaxdpro.core.multipliers import multipliers

    with jax.enable_x64():
        key, start = jax.random.key(seed), jnp.array(FIRST_DRAW)
        return np.asarray(multipliers(key, kind, jnp.arange(n), start, count, float))


def assert_size(pvalues):
    """Within 3.5 Monte Carlo errors of 5%, and as many below one half as above."""
    pvalues = np.asarray(pvalues)
    assert np.isfinite(pvalues).all()
    for alpha in (0.05, 0.5):
        error = np.sqrt(alpha * (1 - alpha) / len(pvalues))
        assert abs(np.mean(pvalues <= alpha) - alpha) < 3.5 * error
