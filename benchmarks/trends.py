"""Size and power of the test of parallel trends, beside the usual one. Prints Markdown rows.

python -m benchmarks.trends [REPS]

States are seen for 15 years, with errors that follow an autoregression and vary with their size.
Two thirds of them are treated, from one of three years on. The usual test is the F test that the
leads of an event study are all zero.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import f

import jaxdpro as jd
from benchmarks.real import DRAWS
from benchmarks.studies import rates, row

YEARS = 15
DUMMIES = "i(period, ref=-1)"


def panel(seed: int, states: int, drift: float = 0.0, dip: float = 0.0) -> pd.DataFrame:
    """The treated states may `drift` each year, or `dip` in the two years before the treatment."""
    generator = np.random.default_rng(seed)
    state, year = np.indices((states, YEARS)).reshape(2, -1)
    since = year - np.resize([np.inf, 6, 8, np.inf, 8, 11], states)[state]
    is_treated = np.isfinite(since)
    errors = lfilter([0.87], [1, -0.5], generator.normal(size=(states, YEARS)))
    y = (errors * generator.lognormal(0, 0.4, (states, 1))).ravel() + (since >= 0)
    y += drift * year * is_treated - dip * ((since >= -2) & (since < 0))
    period = np.where(is_treated, since, -1).astype(int)
    return pd.DataFrame({"state": state, "year": year, "period": period, "y": y})


def pvalues(data: pd.DataFrame, seed: int) -> list[float]:
    untreated = data[data.period < 0]
    effects = jd.fit(jd.Linear(), "y ~ 1 | state + year", untreated)
    found = [
        jd.spec_test(effects, condition_on=on, n_boot=DRAWS, seed=seed).pvalue
        for on in (DUMMIES, "period")
    ]
    study = jd.fit(jd.Linear(), f"y ~ {DUMMIES} | state + year", data)
    is_lead = study.table.index.str.contains("::-")
    leads = study.table.estimate[is_lead].to_numpy()
    wald = leads @ np.linalg.solve(np.asarray(study.covariance)[is_lead][:, is_lead], leads)
    return [*found, f.sf(wald / len(leads), len(leads), data.state.max())]


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    reps = int(sys.argv[1]) if sys.argv[1:] else 500
    row("states", "trends", "on the dummies", "on the period", "F test of the leads")
    for states, name, departure in (
        (18, "parallel", {}),
        (48, "parallel", {}),
        (48, "a drift", {"drift": 0.15}),
        (48, "a dip", {"dip": 0.5}),
    ):
        found = [pvalues(panel(seed, states, **departure), seed) for seed in range(reps)]
        row(states, name, *rates(found))
