"""Size, coverage and power under `serial` with a `time`. Prints Markdown rows.

python -m benchmarks.periods [REPS] [PART OF A DESIGN'S NAME ...]
"""

import functools
import sys
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxdpro as jd
from benchmarks.studies import row
from benchmarks.system_designs import Draws, autoregression

LAG = 2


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


DESIGNS: dict[str, Callable[..., tuple]] = {
    "a series with gaps": series_with_gaps,
    "4 units in 100 periods": functools.partial(panel, units=4, periods=100),
    "the same with absorbed units": functools.partial(panel, units=4, periods=100, absorbs=True),
    "10 units in 40 periods": functools.partial(panel, units=10, periods=40),
    "20 units in 20 periods": functools.partial(panel, units=20, periods=20),
}


def study(name: str, reps: int, wrong: float = 0, test: str = "spec_test") -> jd.BatchResult:
    sample = functools.partial(DESIGNS[name], wrong=wrong)
    options = {"serial": LAG, "kernel": "arcsine", "n_boot": 199, "test": test}
    return jd.simulate(jd.Linear(), sample, reps=reps, **options)


def main(reps: str = "1000", *names: str) -> None:
    row("design", "`spec_test`", "`link_test`", "`diagnose`", "coverage", "power of `spec_test`")
    for name in DESIGNS:
        if not names or any(part in name for part in names):
            true = [study(name, int(reps), 0, t) for t in ("spec_test", "link_test", "diagnose")]
            coverage = true[0].summary({"x1": 0.3}).coverage["x1"]
            power = study(name, 200, 1).rejection_rate()
            row(name, *(found.rejection_rate() for found in true), coverage, power)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    main(*sys.argv[1:])
