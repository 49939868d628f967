"""Size and power of the tests of an additive model. Prints Markdown rows.

python -m benchmarks.splines {size,power,refinement} [REPS] [DESIGN ...]

Each replication draws its rows from the released prisoners of Chung, Schmidt and Witte (1991).
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxdpro as jd
from benchmarks.real import DRAWS, TESTS, chosen, pvalues
from benchmarks.samples import prisoners
from benchmarks.studies import rates, row
from benchmarks.system_designs import RESIDUALS

FORMULA = "y ~ s(age) + s(served) + alcohol + black"
Curves = Callable[[np.ndarray, np.ndarray], np.ndarray]


def gentle(age: np.ndarray, served: np.ndarray) -> np.ndarray:
    return np.sin(age) + 0.5 * np.log(1 + served)


def rough(age: np.ndarray, served: np.ndarray) -> np.ndarray:
    return np.sin(5 * age) + np.minimum(np.abs(served), 1.5)


def straight(age: np.ndarray, served: np.ndarray) -> np.ndarray:
    return 0.4 * age - 0.3 * served


class Design(NamedTuple):
    family: type
    rows: int
    curves: Curves
    noise: float = 1.0
    is_uneven: bool = False

    def frame(self, seed: int, product: float = 0.0) -> pd.DataFrame:
        generator = np.random.default_rng(seed)
        x = prisoners(1400)[generator.choice(1400, self.rows, replace=False)]
        age, served, alcohol, black = x.T
        index = self.curves(age, served) + 0.3 * alcohol - 0.2 * black + product * age * alcohol
        frame = pd.DataFrame(x, columns=["age", "served", "alcohol", "black"])
        if self.family is jd.Logit:
            return frame.assign(y=1 * (generator.random(self.rows) < expit(index)))
        if self.family is jd.Poisson:
            frailty = generator.gamma(3, 1 / 3, self.rows)
            return frame.assign(y=generator.poisson(np.exp(index) * frailty))
        errors = self.noise * generator.choice(np.asarray(RESIDUALS), self.rows)
        return frame.assign(y=index + errors * np.exp(0.5 * served.clip(max=3) * self.is_uneven))


DESIGNS = {
    "linear, gentle curves": Design(jd.Linear, 300, gentle),
    "linear, rough curves, little noise": Design(jd.Linear, 500, rough, 0.3),
    "linear, rough curves, uneven variance": Design(jd.Linear, 300, rough, is_uneven=True),
    "logit, straight lines": Design(jd.Logit, 300, straight),
    "logit, rough curves": Design(jd.Logit, 500, rough),
    "over-dispersed counts, gentle curves": Design(jd.Poisson, 300, gentle),
}


def size(reps: int) -> None:
    row("design", "rows", *TESTS, "failed")
    for name, design in chosen(DESIGNS).items():
        found = []
        for seed in range(reps):
            try:
                found.append(pvalues(jd.fit(design.family(), FORMULA, design.frame(seed)), seed))
            except jd.FitError:
                continue
        row(name, design.rows, *rates(found), 1 - len(found) / reps)


def power(reps: int) -> None:
    """Against an omitted product, beside the z test of that very term."""
    row("design", "spec_test", "diagnose", "the product's z")
    for name, product in {"linear, gentle curves": 0.2, "logit, rough curves": 0.4}.items():
        design = DESIGNS[name]
        found = []
        for seed in range(reps):
            frame = design.frame(seed, product)
            paper, _, diagnosis = pvalues(jd.fit(design.family(), FORMULA, frame), seed)
            wider = jd.fit(design.family(), f"{FORMULA} + age:alcohol", frame)
            found.append([paper, diagnosis, wider.table.pvalue["age:alcohol"]])
        row(name, *rates(found))


def refinement(reps: int) -> None:
    """From straight lines: what `refine` finds, and s() in both variables.

    The figures are the median root mean square errors of the fitted values.
    """
    row("design", "refine", "s()")
    for name in ("linear, gentle curves", "linear, rough curves, little noise"):
        design = DESIGNS[name]
        found = []
        for seed in range(reps):
            frame = design.frame(seed)
            truth = design._replace(noise=0).frame(seed).y
            start = jd.fit(jd.Linear(), "y ~ age + served + alcohol + black", frame)
            refined = jd.refine(start, n_boot=DRAWS, seed=seed).fit
            smooth = jd.fit(jd.Linear(), FORMULA, frame)
            found.append([np.sqrt(np.mean((f.fitted - truth) ** 2)) for f in (refined, smooth)])
        row(name, *np.median(found, 0).tolist())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    default = {"refinement": 30, "power": 200}.get(sys.argv[1], 1000)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else default)
