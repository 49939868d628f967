"""Does the shift's interval cover the bias that a score leaves? Prints Markdown rows.

python -m benchmarks.shift {coverage,margin} [REPS] [DESIGN ...]

Rows are drawn from a pool that has each one's true score and mean outcomes, so the bias is known.
The real pools are the birthweight data and Hernán and Robins's NHEFS, from `causaldata`.
"""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import jaxdpro as jd
from benchmarks.panel_designs import standardized
from benchmarks.real import DRAWS, chosen
from benchmarks.studies import row

N = 2000


class Population(NamedTuple):
    """`pool` has the `columns`, the true score `p`, and the mean outcomes `m0` and `m1`.

    Without `residuals` the outcome is binary. A `survey` has uneven weights, and clusters of five.
    """

    pool: pd.DataFrame
    columns: list[str]
    residuals: np.ndarray | None
    survey: bool = False

    def fit(self, number: int, n: int = N) -> jd.Fit:
        generator = np.random.default_rng([number, 26])
        chances = 1 / (1 + (self.pool[self.columns[0]] > 0) * 2.0 * self.survey)
        data = self.pool.sample(n, replace=True, weights=chances, random_state=generator)
        data = data.assign(w=1 / chances, village=np.arange(n) // 5).reset_index(drop=True)
        by_village = generator.random((2, n // 5))[:, data.village]
        is_alike = self.survey & (generator.random(n) < 0.6)
        data["t"] = 1 * (np.where(is_alike, by_village[0], generator.random(n)) < data.p)
        means = np.where(data.t, data.m1, data.m0)
        if self.residuals is None:
            data["y"] = 1 * (generator.random(n) < means)
        else:
            shared = 3 * self.residuals.std() * (by_village[1] - 0.5) * self.survey
            data["y"] = means + shared + generator.choice(self.residuals, n)
        sampling: dict[str, Any] = {"weights": "w", "clusters": "village"} if self.survey else {}
        return jd.fit(jd.Logit(), f"t ~ {' + '.join(self.columns)}", data, **sampling)

    def bias(self) -> float:
        """The limit of the weighted effect, under the logit that is nearest the true score."""
        pool = self.pool
        x = sm.add_constant(pool[self.columns].astype(float))
        q = sm.GLM(pool.p, x, sm.families.Binomial()).fit().fittedvalues
        treated = np.average(pool.m1, weights=pool.p / q)
        untreated = np.average(pool.m0, weights=(1 - pool.p) / (1 - q))
        return float(treated - untreated - (pool.m1 - pool.m0).mean())


def made_up(in_score: float, in_outcome: float, survey: bool = False) -> Population:
    """The score lacks the product of a normal covariate and a dummy."""
    generator = np.random.default_rng(0)
    a, d, residuals = generator.normal(size=(3, 200_000))
    b = 1.0 * (generator.random(len(a)) < 0.3)
    c = generator.gamma(4, 0.5, len(a)) - 2
    p = expit(-0.5 + 0.3 * a + 0.4 * b - 0.4 * c + 0.2 * d + in_score * a * b)
    m0 = a + b - 0.5 * c + 0.3 * d + in_outcome * a * b
    pool = pd.DataFrame({"a": a, "b": b, "c": c, "d": d, "p": p, "m0": m0, "m1": m0 + 1 + 0.5 * a})
    return Population(pool, list("abcd"), residuals, survey)


def births(in_score: float, in_outcome: float) -> Population:
    """The score lacks a bend in the mother's age, and a step at twelve years of school."""
    pool = jd.datasets.birthweight()
    columns = ["mage", "medu", "nprenatal", "fbaby", "mmarried", "alcohol", "deadkids", "fage"]
    right = " + ".join(columns)
    score = jd.fit(jd.Logit(), f"smoker ~ {right}", pool).fitted
    weight = jd.fit(jd.Linear(), f"bweight ~ {right}", pool)
    lacking = standardized(abs(pool.mage - 27)) - 1.5 * (pool.medu == 12)
    p = expit(np.log(score / (1 - score)) - in_score * (lacking - lacking.mean()))
    m0 = weight.fitted + in_outcome * lacking
    pool = pool.assign(p=p, m0=m0, m1=m0 - 220 - 5 * (pool.mage - 27))
    return Population(pool, columns, weight.residuals[:, 0])


def nhefs() -> pd.DataFrame:
    from causaldata import nhefs as source

    frame = source.load_pandas().data
    return frame.astype(dict.fromkeys(frame.select_dtypes("category"), float))


def smokers(in_score: float, in_outcome: float) -> Population:
    """The outcome is death. The score lacks the log of cigarettes a day, and age times weight."""
    columns = ["age", "sex", "race", "education", "smokeintensity", "smokeyrs", "exercise", "wt71"]
    pool = nhefs()[[*columns, "qsmk", "death"]].astype(float)
    risks = (
        jd.fit(jd.Logit(), f"{y} ~ {' + '.join(columns)}", pool).fitted for y in ("qsmk", "death")
    )
    quits, dies = (np.log(risk / (1 - risk)) for risk in risks)
    lacking = standardized(pool.age) * standardized(pool.wt71).clip(-2, 2)
    lacking += standardized(np.log(pool.smokeintensity))
    dies = dies + in_outcome * lacking
    pool = pool.assign(p=expit(quits + in_score * lacking), m0=expit(dies), m1=expit(dies - 0.3))
    return Population(pool, columns, None)


DESIGNS: dict[str, Callable[[], Population]] = {
    "made up, right": functools.partial(made_up, 0, 1.5),
    "made up, harmless": functools.partial(made_up, 0.8, 0),
    "made up, harmful": functools.partial(made_up, 0.8, 1.5),
    "made up, weak signals": functools.partial(made_up, 0.3, 0.15),
    "survey, harmful": functools.partial(made_up, 0.8, 1.5, True),
    "births, right": functools.partial(births, 0, 150),
    "births, harmless": functools.partial(births, 0.4, 0),
    "births, harmful": functools.partial(births, 0.4, 150),
    "smokers, harmful": functools.partial(smokers, 0.5, 0.7),
}


def coverage(reps: int) -> None:
    row("design", "true bias", "mean shift", "half-width", "covers", "excludes 0")
    for name, make in chosen(DESIGNS).items():
        population = make()
        bias = population.bias()
        found = pd.concat(
            jd.effect_shift(population.fit(r), "y", n_boot=DRAWS, seed=r).table for r in range(reps)
        )
        covers, has_zero = ((found.lower <= v) & (v <= found.upper) for v in (bias, 0))
        reach = (found.upper - found.lower).median() / 2
        row(name, bias, found["shift"].mean(), reach, covers.mean(), 1 - has_zero.mean())


def margin(reps: int) -> None:
    """The verdicts, when the margin is the true bias."""
    row("design", "within", "beyond")
    for name, make in chosen({k: v for k, v in DESIGNS.items() if "harmful" in k}).items():
        population = make()
        options: dict[str, Any] = {"n_boot": DRAWS, "margin": abs(population.bias())}
        found = [jd.effect_shift(population.fit(r), "y", seed=r, **options) for r in range(reps)]
        row(name, *(np.mean([own.verdict == v for own in found]) for v in ("within", "beyond")))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    {"coverage": coverage, "margin": margin}[sys.argv[1]](
        int(sys.argv[2]) if sys.argv[2:] else 1000
    )
