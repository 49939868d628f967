"""Size and power of the approximation for large samples. Prints Markdown rows.

python -m benchmarks.approximation {size,power,exact} [REPS]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.random import Generator

import jaxdpro as jd
from benchmarks import moment_designs
from benchmarks.studies import COVARIATES, rates, row

N, D = 20_000, 10
Draw = Callable[[Generator], dict[str, Any]]
# Each is of a size that the test finds about half the time.
DEPARTURES = {
    "x₁x₂": lambda x: 15.5 * x[:, 0] * x[:, 1],
    "x₁²": lambda x: 11 * (x[:, 0] ** 2 - 1),
    "v², a wrong link": lambda x: 3.5 * (x.sum(1) ** 2 / D - 1),
}


def pvalues(model: jd.Model, draw: Draw, reps: int, *methods: str) -> Iterator[list[float]]:
    for r in range(reps):
        fit = jd.fit(model, **draw(np.random.default_rng(r)))
        yield [jd.spec_test(fit, seed=r, n_boot=199, method=m).pvalue for m in methods]


def logit(departure: Callable[[np.ndarray], Any] = lambda x: 0, n: int = N, d: int = D) -> Draw:
    def draw(generator: Generator) -> dict[str, Any]:
        x = generator.normal(size=(n, d))
        index = 0.7 * x.sum(1) / d**0.5 + departure(x) / n**0.5
        return {"y": generator.logistic(size=n) < index, "x": x}

    return draw


def mothers() -> Draw:
    """The birthweight mothers drawn again, with a skewed income, and sorted by a rare outcome."""
    births = jd.datasets.birthweight()
    real = births[COVARIATES].to_numpy(float)
    fitted = np.asarray(jd.fit(jd.Logit(), y=births.lbweight, x=real).fitted)

    def draw(generator: Generator) -> dict[str, Any]:
        rows = generator.integers(len(real), size=N)
        x, y = np.c_[real[rows], generator.lognormal(size=N)], generator.random(N) < fitted[rows]
        order = np.lexsort((x[:, 0], y))
        return {"y": y[order], "x": x[order]}

    return draw


def clustered(count: int, unequal: bool = False) -> Draw:
    """Half of the variance of each covariate, and of the error, is the cluster's."""

    def draw(generator: Generator) -> dict[str, Any]:
        sizes = generator.lognormal(sigma=1.0 * unequal, size=count)
        clusters = np.sort(generator.choice(count, N, p=sizes / sizes.sum()))
        z = generator.normal(size=(count, D + 1))[clusters] + generator.normal(size=(N, D + 1))
        return {"y": z[:, 0] + 0.2 * z[:, 1:].sum(1) > 0, "x": z[:, 1:], "clusters": clusters}

    return draw


def size(reps: int) -> None:
    cases = {
        "logit": (jd.Logit(), logit()),
        "logit, real covariates, sorted": (jd.Logit(), mothers()),
        "probit, 100 clusters": (jd.Probit(), clustered(100)),
        "probit, 5,000 unequal clusters": (jd.Probit(), clustered(5000, True)),
    }
    for name, design in (
        ("IV with five controls", moment_designs.linear_iv(N, strength=1000)),
        ("IV, clustered", moment_designs.clustered_iv(N)),
        ("censored Weibull", moment_designs.weibull(N)),
    ):
        cases[name] = design.model, lambda g, design=design: design.sample(g, g, 0)
    row("true model", "rejected")
    for name, (model, draw) in cases.items():
        row(name, *rates(list(pvalues(model, draw, reps, "approximate"))))


def power(reps: int) -> None:
    row("omitted", "rejected")
    for name, departure in DEPARTURES.items():
        row(name, *rates(list(pvalues(jd.Logit(), logit(departure), reps, "approximate"))))


def exact(reps: int) -> None:
    row("omitted, at n = 2,000", "d", "approximate", "exact", "mean distance of p-values")
    for d, strength in ((10, 15.5), (50, 50)):
        draw = logit(lambda x, strength=strength: strength * x[:, 0] * x[:, 1], 2000, d)
        both = np.array(list(pvalues(jd.Logit(), draw, reps, "approximate", "exact")))
        row("x₁x₂", d, *rates(both), float(np.abs(np.diff(both)).mean()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
