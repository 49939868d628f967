"""Size, coverage and power under each kind of dependence. Prints Markdown rows.

python -m benchmarks.dependence [REPS] [PART OF A DESIGN'S NAME ...]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdpro as jd
from benchmarks.studies import row
from benchmarks.system_designs import Draws, autoregression

LAG = 2
REACH = 0.1
# A batch's data sets share their multipliers, whose luck would show on few clusters.
BATCH = 125
TESTS = ("spec_test", "link_test", "diagnose")


def _overlapping(draw: Draws, periods: int) -> Array:
    return jnp.convolve(draw.errors(periods + LAG), jnp.ones(LAG + 1), "valid") / (LAG + 1) ** 0.5


def series_with_gaps(key: Array, wrong: float) -> tuple:
    """A third of 600 periods are missing, and the rest are in a random order."""
    draw = Draws(key)
    x = autoregression(0.44 * draw.normal(650, 2), 0.9)[50:]
    y = 0.3 * x[:, 0] + wrong * 0.4 * x[:, 0] ** 2 + _overlapping(draw, 600)
    time = np.random.default_rng(0).permutation(600)[:400]
    return y[time], x[time], {"time": time}


def panel(key: Array, wrong: float, units: int, periods: int, absorbs: bool = False) -> tuple:
    """Shocks that all units share are half of the variance, of the errors and of the regressors."""
    draw = Draws(key)
    time, unit = np.divmod(np.arange(units * periods), units)
    shared = autoregression(0.6 * draw.normal(periods + 20, 2), 0.8)[20:]
    x = (shared[time] + draw.normal(len(time), 2)) / 2**0.5
    errors = (_overlapping(draw, periods)[time] + draw.errors(len(time))) / 2**0.5
    y = 0.3 * x[:, 0] + wrong * 0.2 * x[:, 0] ** 2 + errors
    if absorbs:
        return y + draw.normal(units)[unit], x, {"time": time, "absorb": unit}
    return y, x, {"time": time}


def _outcome(x: Array, errors: Array, wrong: float) -> Array:
    return 0.3 * x[:, 0] + wrong * 0.2 * x[:, 0] ** 2 + errors


def few_clusters(
    key: Array, wrong: float, count: int, spread: float, absorbs: bool = False
) -> tuple:
    """The largest cluster is `spread` times the least. Under absorbed effects the rows drift."""
    draw = Draws(key)
    sizes = np.geomspace(1, spread, count)
    cluster = np.repeat(np.arange(count), (300 * sizes / sizes.sum()).round().astype(int))
    n = len(cluster)
    if absorbs:
        x = autoregression(0.5 * draw.normal(n, 2), 0.85)
        errors = autoregression(0.5 * draw.errors(n), 0.85) + draw.normal(count)[cluster]
        return _outcome(x, errors, wrong), x, {"absorb": cluster}
    x = (draw.normal(count, 2)[cluster] + draw.normal(n, 2)) / 2**0.5
    errors = 0.5 * draw.errors(count)[cluster] + 0.85 * draw.errors(n)
    return _outcome(x, errors, wrong), x, {"clusters": cluster}


def firms_and_years(
    key: Array, wrong: float, of_firms: float, of_years: float, absorbs: bool = False
) -> tuple:
    """25 firms in 12 years. With absorbed effects, the shocks move the slopes in the other one."""
    draw = Draws(key)
    firm, year = np.indices((25, 12)).reshape(2, -1)

    def shocks(normal: Callable, *shape: int) -> tuple[Array, Array]:
        by_firm = normal(25, *shape)[firm]
        by_year = normal(12, *shape)[year]
        if not absorbs:
            return by_firm, by_year
        return (by_firm.T * (year - 5.5) / 3.5).T, (by_year.T * (2 * (firm % 2) - 1)).T

    x = (sum(shocks(draw.normal, 2)) + draw.normal(300, 2)) / 3**0.5
    by_firm, by_year = shocks(draw.errors)
    errors = of_firms * by_firm + of_years * by_year + 0.7 * draw.errors(300)
    both = np.column_stack([firm, year])
    extras = {"clusters": both, "absorb": both} if absorbs else {"clusters": both}
    return _outcome(x, errors, wrong), x, extras


def persistent_panel(key: Array, wrong: float) -> tuple:
    """Each of 10 units has an error and regressors of its own, beside the shocks that all share."""
    y, x, extras = panel(key, 0, units=10, periods=40)
    draw = Draws(jax.random.fold_in(key, 100))
    unit = np.arange(400) % 10
    errors = y - 0.3 * x[:, 0] + 0.5 * draw.errors(10)[unit]
    x = x + 0.5 * draw.normal(10, 2)[unit]
    return _outcome(x, errors, wrong), x, extras | {"clusters": unit}


def on_a_map(key: Array, wrong: float, shared: float, towns: int = 0) -> tuple:
    """400 places in a square, or around some towns. Errors are correlated up to the reach."""
    draw = Draws(key)
    generator = np.random.default_rng(0)
    places = generator.random((towns or 400, 2))
    if towns:
        places = generator.choice(places, 400) + generator.normal(0, 0.03, (400, 2))
    distances = np.linalg.norm(places[:, None] - places, axis=2)

    def mixing(radius: float) -> np.ndarray:
        near = 1.0 * (distances <= radius)
        return near / np.linalg.norm(near, axis=1, keepdims=True)

    x = 0.85 * mixing(REACH) @ draw.normal(400, 2) + 0.5 * draw.normal(400, 2)
    errors = shared**0.5 * mixing(REACH / 2) @ draw.errors(400)
    errors += (1 - shared) ** 0.5 * draw.errors(400)
    return _outcome(x, errors, wrong), x, {"location": places}


IN_TIME = {"serial": LAG}
IN_SPACE = {"reach": REACH}
# Each design's sample, and the options that describe its dependence.
DESIGNS: dict[str, tuple[Callable[..., tuple], dict[str, Any]]] = {
    "6 clusters": (partial(few_clusters, count=6, spread=1), {}),
    "8 clusters": (partial(few_clusters, count=8, spread=1), {}),
    "10 clusters, whose sizes differ tenfold": (partial(few_clusters, count=10, spread=10), {}),
    "the same with absorbed effects": (
        partial(few_clusters, count=10, spread=10, absorbs=True),
        {},
    ),
    "25 firms in 12 years, shocks to both": (
        partial(firms_and_years, of_firms=0.5, of_years=0.5),
        {},
    ),
    "the same, shocks to years": (partial(firms_and_years, of_firms=0, of_years=0.7), {}),
    "the same, shocks to neither": (partial(firms_and_years, of_firms=0, of_years=0), {}),
    "the same with both absorbed": (
        partial(firms_and_years, of_firms=0.5, of_years=0.5, absorbs=True),
        {},
    ),
    "a series with gaps": (series_with_gaps, IN_TIME),
    "4 units in 100 periods": (partial(panel, units=4, periods=100), IN_TIME),
    "the same with absorbed units": (partial(panel, units=4, periods=100, absorbs=True), IN_TIME),
    "10 units in 40 periods": (partial(panel, units=10, periods=40), IN_TIME),
    "the same, and clustered by unit": (persistent_panel, IN_TIME),
    "20 units in 20 periods": (partial(panel, units=20, periods=20), IN_TIME),
    "400 places on a map": (partial(on_a_map, shared=0.7), IN_SPACE),
    "400 places around 40 towns": (partial(on_a_map, shared=0.7, towns=40), IN_SPACE),
    "400 places that are not related after all": (partial(on_a_map, shared=0), IN_SPACE),
}


def study(
    name: str, reps: int, wrong: float = 0, test: str = "spec_test", seed: int = 0
) -> jd.BatchResult:
    sample, options = DESIGNS[name]
    options = options | {"kernel": "arcsine", "n_boot": 199, "test": test, "seed": seed}
    return jd.simulate(jd.Linear(), partial(sample, wrong=wrong), reps=reps, **options)


def pooled(name: str, reps: int, wrong: float, test: str) -> tuple[float, float]:
    """The rejection rate and the coverage, over batches that each have their own multipliers."""
    count = -(-reps // BATCH)
    studies = [study(name, -(-reps // count), wrong, test, seed) for seed in range(count)]
    found = [(own.rejection_rate(), own.summary({"x1": 0.3}).coverage["x1"]) for own in studies]
    return tuple(np.mean(found, 0).tolist())


def main(reps: str = "1000", *names: str) -> None:
    row("design", *TESTS, "coverage", "power of spec_test")
    for name in DESIGNS:
        if not names or any(part in name for part in names):
            sizes, coverages = zip(*(pooled(name, int(reps), 0, t) for t in TESTS), strict=True)
            row(name, *sizes, coverages[0], pooled(name, int(reps) // 4, 1, "spec_test")[0])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    main(*sys.argv[1:])
