"""The coverage of a table's 95% intervals, where an estimate rests on few clusters or rows.

python -m benchmarks.intervals [REPS] [PART OF A DESIGN'S NAME ...]

It prints Markdown rows. The coefficient of `d` is 0 in each of its own designs.
"""

import functools
import sys
import warnings
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from causaldata import castle
from numpy.random import Generator
from scipy.special import expit

import jaxdpro as jd
from benchmarks import system_designs
from benchmarks.studies import covers, row
from benchmarks.systems import one_fit

BIRTHS = jd.datasets.birthweight()
ERRORS = ((BIRTHS.bweight - BIRTHS.bweight.mean()) / BIRTHS.bweight.std()).to_numpy()
STATES = castle.load_pandas().data[["sid", "year", "l_homicide"]]


def _fit(model: jd.Model, y: np.ndarray, d: np.ndarray, x: np.ndarray, **options: object) -> jd.Fit:
    return jd.fit(model, y=y, x=pd.DataFrame({"d": 1.0 * d, "x": x}), **options)


def placebo_law(generator: Generator, treated: int) -> jd.Fit:
    """Real homicide rates of 50 states in 11 years, with a law in random states and years."""
    chosen = generator.choice(STATES.sid.unique(), treated, replace=False)
    start = STATES.sid.map(dict(zip(chosen, generator.integers(2003, 2009, treated), strict=True)))
    data = STATES.assign(d=1 * (STATES.year >= start))
    return jd.fit(jd.Linear(), "l_homicide ~ d | sid + year", data)


def trial(
    generator: Generator, clusters: int, treated: int, growth: float = 1, kind: str = "mean"
) -> jd.Fit:
    """About 500 rows in randomised clusters, of which the largest is `growth` times the least."""
    sizes = np.geomspace(1, growth, clusters)
    unit = np.repeat(np.arange(clusters), np.ceil(480 * sizes / sizes.sum()).astype(int))
    d = np.isin(unit, generator.choice(clusters, treated, replace=False))
    x = generator.choice(BIRTHS.mage - 26.5, len(unit)) / 5
    index = 0.3 * x + 0.4 * generator.normal(size=clusters)[unit]
    if kind == "logit":
        return _fit(jd.Logit(), generator.random(len(unit)) < expit(index), d, x, clusters=unit)
    if kind == "count":
        return _fit(jd.Poisson(), generator.poisson(np.exp(index)), d, x, clusters=unit)
    errors = generator.choice(ERRORS, len(unit)) * (1 + 2 * d * (kind == "noisy"))
    return _fit(jd.Linear(), index + errors, d, x, clusters=unit)


def rare_dummy(generator: Generator, rows: int) -> jd.Fit:
    x = generator.normal(size=250)
    return _fit(jd.Linear(), x + generator.choice(ERRORS, 250), np.arange(250) < rows, x)


def skewed_regressor(generator: Generator, n: int) -> jd.Fit:
    """A log-normal regressor, with whose root the errors' spread grows."""
    d, x = generator.lognormal(size=n), generator.normal(size=n)
    return _fit(jd.Linear(), x + (1 + d) ** 0.5 * generator.choice(ERRORS, n), d, x)


def survey(generator: Generator, strata: int) -> jd.Fit:
    """Two sampling units of six rows in each stratum, with log-normal weights by unit."""
    unit = np.arange(12 * strata) // 6
    weight, effect, d = generator.normal(size=(3, 2 * strata))[:, unit]
    x = generator.normal(size=len(unit))
    y = x + 0.5 * effect + generator.choice(ERRORS, len(unit))
    return _fit(jd.Linear(), y, d, x, weights=np.exp(0.7 * weight), clusters=unit, strata=unit // 2)


DESIGNS: dict[str, Callable[[Generator], jd.Fit]] = {
    **{
        f"a placebo law in {count} of 50 states": functools.partial(placebo_law, treated=count)
        for count in (1, 2, 3, 5, 20)
    },
    "a trial in 8 clusters": functools.partial(trial, clusters=8, treated=4),
    "10 clusters, whose sizes differ tenfold": functools.partial(
        trial, clusters=10, treated=5, growth=10
    ),
    "40 such clusters": functools.partial(trial, clusters=40, treated=20, growth=10),
    "4 of 40 clusters treated, with thrice the noise": functools.partial(
        trial, clusters=40, treated=4, kind="noisy"
    ),
    "a logit in 12 uneven clusters": functools.partial(
        trial, clusters=12, treated=6, growth=5, kind="logit"
    ),
    "a Poisson mean in 12 uneven clusters": functools.partial(
        trial, clusters=12, treated=6, growth=5, kind="count"
    ),
    "a dummy for 3 of 250 rows": functools.partial(rare_dummy, rows=3),
    "a log-normal regressor, 100 rows": functools.partial(skewed_regressor, n=100),
    "a survey of 10 strata": functools.partial(survey, strata=10),
    "a survey of 40 strata": functools.partial(survey, strata=40),
}


# Those of system_designs.py in which the usual interval is too short.
SYSTEMS = (
    "four periods overlap",
    "twelve periods overlap",
    "GARCH, normal errors",
    "GARCH, skewed errors",
    "Arellano–Bond",
    "Arellano–Bond, optimal weights",
)


def intervals_of(name: str, reps: int) -> pd.DataFrame:
    """Whether each replication's interval `covers`, and its `df`. Both are NaN if it has none."""
    truth = 0.0
    if name in DESIGNS:
        rows = (DESIGNS[name](np.random.default_rng(seed)).table.loc["d"] for seed in range(reps))
    else:
        design = system_designs.DESIGNS[name]()
        design = design._replace(sample=jax.jit(design.sample))
        truth = design.truth
        rows = (one_fit(design, seed, 0.0).table.loc[design.parameter] for seed in range(reps))
    found = [(covers(own, truth), own.get("df", np.inf)) for own in rows]
    return pd.DataFrame(found, columns=["covers", "df"])


def main(reps: str = "1000", *names: str) -> None:
    row("design", "coverage", "no interval", "median df")
    for name in (*DESIGNS, *SYSTEMS):
        if not names or any(part in name for part in names):
            found = intervals_of(name, int(reps))
            freedom = found.df[found.covers.notna()].median()
            row(name, found.covers.mean(), found.covers.isna().mean(), f"{freedom:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    main(*sys.argv[1:])
