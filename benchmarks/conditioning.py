"""Size and power where not every column may be conditioned on, or not every unit has rows.

python -m benchmarks.conditioning {offsets,searches,moments,subpopulations} [REPS]
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpy.random import Generator, default_rng

import jaxdpro as jd
from benchmarks.panel_designs import survey
from benchmarks.studies import covers, rates, row

DRAWS = 199
COVARIATES = ["mage", "medu", "nprenatal", "fbaby"]
RIGHT = " + ".join(COVARIATES)


@functools.cache
def _mothers() -> pd.DataFrame:
    births = jd.datasets.birthweight()[COVARIATES]
    return (births - births.mean()) / births.std()


def rate_model(
    generator: Generator, bend: float, n: int, rate: float, ends: bool = True, centres: int = 0
) -> jd.Fit:
    """A constant hazard. Follow-up `ends` at the event; or else events are counted over it."""
    data = _mothers().sample(n, random_state=generator, replace=True).reset_index(drop=True)
    centre = np.arange(n) % max(centres, 1)
    index = 0.3 * data.sum(axis=1) + bend * data.mage * data.fbaby
    index += 0.5 * generator.normal(size=centres)[centre] if centres else 0
    hazard = rate * np.exp(index)
    if ends:
        event = generator.exponential(1 / hazard)
        end = generator.uniform(0, 3, n)
        data = data.assign(years=np.minimum(event, end), events=1 * (event < end))
    else:
        years = generator.lognormal(size=n)
        data = data.assign(years=years, events=generator.poisson(years * hazard))
    formula = f"events ~ {RIGHT} + offset(log(years))" + (" | centre" if centres else "")
    return jd.fit(jd.Poisson(), formula, data.assign(centre=centre))


RATE_MODELS: dict[str, Callable[[Generator, float], jd.Fit]] = {
    "400 people, 65% die": functools.partial(rate_model, n=400, rate=1),
    "1,000 people, 15% die": functools.partial(rate_model, n=1000, rate=0.1),
    "600 people in 60 absorbed centres": functools.partial(rate_model, n=600, rate=1, centres=60),
    "400 counts over an exogenous exposure": functools.partial(
        rate_model, n=400, rate=1, ends=False
    ),
}


def _size_and_power(
    make: Callable[[Generator, float], jd.Fit], ask: Callable[..., list[float]], reps: int
) -> list[float]:
    """Each p-value's rejection rate without a bend, and then on a quarter as many with one."""
    found = [
        rates([ask(make(default_rng(r), bend), r) for r in range(count)])
        for bend, count in ((0.0, reps), (0.4, reps // 4))
    ]
    return [rate for pair in zip(*found, strict=True) for rate in pair]


def _of_tests(fit: jd.Fit, seed: int) -> list[float]:
    diagnosis = jd.diagnose(fit, seed=seed, n_boot=DRAWS)
    return [diagnosis.table.set_index("term").pvalue["(projection kernel)"], diagnosis.pvalue]


def offsets(reps: int) -> None:
    def ask(fit: jd.Fit, seed: int) -> list[float]:
        return [*_of_tests(fit, seed), jd.link_test(fit, seed=seed, n_boot=DRAWS).pvalue]

    row("design", "spec_test", "power", "diagnose", "power", "link_test", "power")
    for name, make in RATE_MODELS.items():
        row(name, *_size_and_power(make, ask, reps))


def searches(reps: int) -> None:
    """How often the misfit's bound is above zero, and how often `refine` adds a term."""

    def ask(fit: jd.Fit, seed: int) -> list[float]:
        refined = jd.refine(fit, max_terms=1, seed=seed, n_boot=DRAWS)
        return [1.0 * (jd.misfit(fit, seed=seed).lower == 0), 1.0 * refined.steps.empty]

    row("design", "misfit", "power", "refine", "power")
    for name, make in RATE_MODELS.items():
        row(name, *_size_and_power(make, ask, reps))


def _differenced(theta: Any, y: Any, x: Any) -> dict[str, Any]:
    change = jnp.diff(y)
    return {"third": change[1] - theta * change[0], "fourth": change[2] - theta * change[1]}


def _in_levels_too(theta: Any, y: Any, x: Any) -> dict[str, Any]:
    return {**_differenced(theta, y, x), "level": y[2] - theta * y[1]}


def _earlier_levels(x: Any) -> dict[str, Any]:
    return {"third": [1, x[0]], "fourth": [1, x[0], x[1]]}


def _and_a_change(x: Any) -> dict[str, Any]:
    return {**_earlier_levels(x), "level": [x[1] - x[0]]}


def dynamic_panel(generator: Generator, bend: float, levels: bool = False) -> jd.Fit:
    """A stationary panel of 500 units. With `levels` it has Blundell and Bond's equation too."""
    effect, first, *shocks = generator.normal(size=(5, 500))
    y = [effect + first / 0.75**0.5]
    for shock in shocks:
        y.append(0.5 * effect + 0.5 * y[-1] + 2 * bend * np.cos(y[-1]) + shock)
    rho, instruments = (
        (_in_levels_too, _and_a_change) if levels else (_differenced, _earlier_levels)
    )
    outcomes = np.column_stack(y)
    return jd.fit(jd.Moments(rho, 0.0, instruments=instruments), y=outcomes, x=outcomes[:, :2])


def _tail(theta: Any, y: Any, x: Any) -> dict[str, Any]:
    q, e = (theta[name][0] + x @ theta[name][1:] for name in "qe")
    return {"quantile": (y <= q) - 0.1, "shortfall": e - q + (q - y) * (y <= q) / 0.1}


def shortfall(generator: Generator, bend: float) -> jd.Fit:
    """The lowest tenth's quantile and expected shortfall, on 500 rows."""
    x = generator.uniform(size=(500, 2))
    y = -4 + x[:, 0] + bend * (4 * x[:, 0] - 2) ** 2
    y += (1 + 0.5 * x[:, 1]) * generator.normal(size=500)
    init = {"q": np.array([-5.0, 0, 0]), "e": np.array([-6.0, 0, 0])}
    return jd.fit(jd.Moments(_tail, init), y=y, x=x)


def moments(reps: int) -> None:
    designs = {
        "Arellano–Bond": dynamic_panel,
        "Blundell–Bond": functools.partial(dynamic_panel, levels=True),
        "a quantile and its shortfall": shortfall,
    }
    row("design", "spec_test", "power", "diagnose", "power")
    for name, make in designs.items():
        row(name, *_size_and_power(make, _of_tests, reps))


_survey = functools.cache(survey)


def subpopulation(generator: Generator, bend: float, strata: int, units: int) -> jd.Fit:
    """Each sampling unit has rows in it with the chance 0.7."""
    panel = _survey(strata, units)
    data = panel.draw(generator, 250 * bend)
    is_in = generator.random((strata, units)) < 0.7
    data = data.assign(w=data.w * is_in[data.stratum, data.unit])
    return jd.fit(panel.model, panel.formula, data, **panel.options)


def subpopulations(reps: int) -> None:
    """Coverage is of the intercept, which is 0. The holdout is half of a whole survey's units."""

    def ask(fit: jd.Fit, seed: int) -> list[float]:
        return [*_of_tests(fit, seed), covers(fit.table.loc["Intercept"], 0)]

    row("design", "spec_test", "power", "diagnose", "power", "intervals that miss")
    for strata, units in ((40, 2), (16, 5)):
        make = functools.partial(subpopulation, strata=strata, units=units)
        row(f"{strata} strata of {units}", *_size_and_power(make, ask, reps)[:-1])

    def held_out(fit: jd.Fit, seed: int) -> list[float]:
        return [jd.refine(fit, holdout=0.5, max_terms=0, seed=seed, n_boot=DRAWS).pvalue]

    row("design", "the holdout's size", "power")
    for strata, units in ((40, 2), (16, 5)):
        panel = _survey(strata, units)

        def whole(generator: Generator, bend: float, panel: Any = panel) -> jd.Fit:
            data = panel.draw(generator, 250 * bend)
            return jd.fit(panel.model, panel.formula, data, **panel.options)

        row(f"{strata} strata of {units}", *_size_and_power(whole, held_out, reps))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    study = {job.__name__: job for job in (offsets, searches, moments, subpopulations)}[sys.argv[1]]
    study(int(sys.argv[2]) if len(sys.argv) > 2 else 500)
