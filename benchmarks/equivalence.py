"""Coverage, power and cost of `equivalence_test`. Prints Markdown rows.

python -m benchmarks.equivalence {coverage,others,needed,large,cost} [REPS] [DESIGN ...]

A wrong model lacks a step in the top tenth of `a`, which leaves one subgroup far worse than the
rest. That is the hardest case for the upper bound. The truth is the largest mean error of the
model's best fit to the true means of a large population: in the subgroups that the sample has, or
in those that hold a tenth of the population.
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit, ndtr, ndtri

import jaxdpro as jd
from benchmarks.real import DRAWS, chosen
from benchmarks.studies import row
from jaxdpro.inference.equivalence.subgroups import SubgroupClass

POPULATION = 200_000
TOP_TENTH = ndtri(0.9)


def step(frame: pd.DataFrame) -> np.ndarray:
    return 1.0 * (frame.a > TOP_TENTH).to_numpy()


def product(frame: pd.DataFrame) -> np.ndarray:
    return (frame.a * frame.b).to_numpy()


class Design(NamedTuple):
    """A study. Its `clusters` share a shock and, if `a_by_cluster`, their value of `a`."""

    family: type
    rows: int
    size: float
    departure: Callable[[pd.DataFrame], np.ndarray] = step
    intercept: float = 0.0
    is_skewed: bool = False
    clusters: int = 0
    a_by_cluster: bool = False
    is_uneven: bool = False
    absorbs: bool = False
    serial: int = 0
    is_weighted: bool = False
    is_given: bool = False

    def frame(self, seed: int, size: float, rows: int | None = None) -> pd.DataFrame:
        """The covariates, the true `mean` and the outcome."""
        generator = np.random.default_rng(seed)
        n = rows or self.rows
        count = self.clusters * n // self.rows or n
        cluster = np.arange(n) * count // n
        if self.is_uneven:
            chances = generator.lognormal(0, 0.7, count)
            cluster = np.sort(generator.choice(count, n, p=chances / chances.sum()))

        def shared(part: float) -> np.ndarray:
            """Standard normal values, with this part of their variance common to related rows."""
            common = generator.normal(size=count)[cluster]
            if self.serial:
                common = lfilter(np.ones(self.serial + 1), (self.serial + 1) ** 0.5, common)
            return part**0.5 * common + (1 - part) ** 0.5 * generator.normal(size=n)

        a = shared(1 if self.a_by_cluster else 0.5)
        frame = pd.DataFrame({"a": a, "b": generator.normal(size=n), "cluster": cluster})
        frame["female"] = generator.integers(2, size=n)
        frame["year"] = np.arange(n) % max(n // count, 1)
        frame["weight"] = np.exp(0.5 * frame.female + 0.6 * generator.normal(size=n))
        line = self.intercept + 0.5 * a - 0.4 * frame.b + 0.3 * frame.female
        inverse: Any = {jd.Logit: expit, jd.Poisson: np.exp}.get(self.family, np.asarray)
        mean = inverse(line + size * self.departure(frame))
        noise = shared(0.7 if self.serial else 0.25)
        y = mean + noise
        if self.is_skewed:
            y = mean + np.exp(0.5 * a) * (np.exp(noise) - np.exp(0.5)) / 2
        if self.family is jd.Logit:
            y = 1 * (ndtr(noise) < mean)
        if self.family is jd.Poisson:
            y = generator.poisson(mean * np.exp(0.7 * noise - 0.7**2 / 2))
        return frame.assign(mean=mean, y=y, predicted=inverse(line))

    def fit(self, frame: pd.DataFrame, outcome: str = "y") -> jd.Fit:
        if self.is_given:
            return jd.from_predictions(frame[outcome], frame.predicted, frame[["a", "b", "female"]])
        family = jd.FractionalLogit if (self.family, outcome) == (jd.Logit, "mean") else self.family
        return jd.fit(
            family(),
            f"{outcome} ~ a + b + female" + (" | cluster + year" if self.absorbs else ""),
            frame,
            weights="weight" if self.is_weighted else None,
            clusters="cluster" if self.clusters else None,
            serial=self.serial or None,
        )

    def population(self) -> pd.DataFrame:
        """A large one, with the true `error` of the model's best fit."""
        frame = self.frame(2**31, self.size, POPULATION)
        return frame.assign(error=frame["mean"] - self.fit(frame, "mean").fitted)

    def truth(self, population: pd.DataFrame, sample: pd.DataFrame) -> float:
        """The population's largest error in the subgroups that a sample has."""
        variables = {name: sample[name].to_numpy(float) for name in ("a", "b", "female")}
        bands = variables | {"predicted": sample.predicted.to_numpy()}
        own, weights = (f.weight.to_numpy() ** self.is_weighted for f in (sample, population))
        means = []
        for crossing in SubgroupClass(bands, variables, own, 0.1).crossings[1:]:
            codes = [axis.cuts.searchsorted(population[axis.name]) for axis in crossing.axes]
            cells = np.ravel_multi_index(codes, crossing.shape)
            members = crossing.members
            errors, sizes = (
                members @ np.bincount(cells, values, members.shape[1])
                for values in (weights * population.error, weights)
            )
            means.append(np.abs(errors / sizes).max())
        return float(max(means))


DESIGNS = {
    "logit, 500 rows": Design(jd.Logit, 500, 1.5),
    "logit, 20,000 rows": Design(jd.Logit, 20_000, 1.0),
    "logit, a product": Design(jd.Logit, 3000, 0.5, product),
    "rare logit, 60 events": Design(jd.Logit, 3000, 1.2, intercept=-4.3),
    "logit, weights": Design(jd.Logit, 2000, 1.5, is_weighted=True),
    "given predictions": Design(jd.Logit, 2000, -1.0, is_given=True),
    "mean, 200 rows": Design(jd.Linear, 200, 2.0),
    "mean, 5,000 rows": Design(jd.Linear, 5000, 1.0),
    "mean, skewed and uneven": Design(jd.Linear, 1000, 2.0, is_skewed=True),
    "overdispersed counts": Design(jd.Poisson, 1000, 0.8),
    "mean, 100 clusters": Design(jd.Linear, 2000, 1.5, clusters=100),
    "mean, 15 uneven clusters": Design(jd.Linear, 1500, 1.5, clusters=15, is_uneven=True),
    "mean, a covariate of 50 clusters": Design(
        jd.Linear, 1000, 2.0, clusters=50, a_by_cluster=True
    ),
    "logit, 40 clusters": Design(jd.Logit, 2000, -1.5, clusters=40),
    "two-way effects, 200 units": Design(jd.Linear, 1000, 1.5, clusters=200, absorbs=True),
    "overlapping periods": Design(jd.Linear, 600, 2.0, serial=3),
}


def coverage(reps: int) -> None:
    """How often each bound holds, and how often the upper one is below 1.5 times the truth."""
    row(
        "design", "truth", "median bounds", "upper", "for the population", "lower", "if true", "1.5"
    )
    for name, design in chosen(DESIGNS).items():
        population = design.population()
        whole = design.truth(population, population)
        found = []
        for seed in range(reps):
            frames = [design.frame(seed, size) for size in (design.size, 0)]
            wrong, right = (
                jd.equivalence_test(design.fit(frame), n_boot=DRAWS, seed=seed) for frame in frames
            )
            found.append(
                [design.truth(population, frames[0]), wrong.lower, wrong.upper, right.lower]
            )
        truth, lower, upper, of_true = np.transpose(found)
        holds = (upper >= truth, upper >= whole, lower <= truth, of_true == 0, upper < 1.5 * whole)
        medians = f"{np.median(lower):.3f}, {np.median(upper):.3f}"
        row(name, whole, medians, *(float(own.mean()) for own in holds))


def other_study(seed: int, size: float, rows: int = 2000) -> pd.DataFrame:
    """Outcomes for the other models and kinds of dependence, each with a step of this size."""
    generator = np.random.default_rng(seed)
    a, b, z, e, other = generator.normal(size=(5, rows))
    frame = pd.DataFrame({"a": a, "b": b, "z": z, "d": z + 0.6 * e + other})
    frame["firm"] = np.arange(rows) // 10
    frame["year"] = generator.integers(rows // 50, size=rows)
    frame["stratum"] = frame.firm // 10
    frame["east"] = np.arange(rows) / 10
    frame["north"] = generator.uniform(size=rows)
    of_firm, of_year = (generator.normal(size=rows)[frame[name]] for name in ("firm", "year"))
    nearby = lfilter(np.ones(10), 10**0.5, other)
    line = 0.5 * a - 0.4 * b + size * step(frame)
    life = generator.exponential(np.exp(-line))
    end = generator.uniform(0, 3, rows)
    return frame.assign(
        y=line + e,
        treated=line + frame.d + e,
        grouped=line + 0.7 * of_firm + e,
        crossed=line + 0.5 * (of_firm + of_year) + e,
        placed=line + nearby + e,
        time=np.minimum(life, end),
        event=life < end,
    )


OTHERS: dict[str, Callable[[pd.DataFrame], jd.Fit]] = {
    "linear IV": lambda f: jd.fit(jd.Linear(), "treated ~ a + b | d ~ z", f),
    "lower quartile": lambda f: jd.fit(jd.Quantile(0.25), "y ~ a + b", f),
    "Cox": lambda f: jd.fit(jd.Cox(), "time + event ~ a + b", f),
    "random intercept": lambda f: jd.fit(jd.Linear(), "grouped ~ a + b + (1 | firm)", f),
    "clusters in strata": lambda f: jd.fit(
        jd.Linear(), "grouped ~ a + b", f, clusters="firm", strata="stratum"
    ),
    "two-way clusters": lambda f: jd.fit(
        jd.Linear(), "crossed ~ a + b", f, clusters=["firm", "year"]
    ),
    "neighbours in space": lambda f: jd.fit(
        jd.Linear(), "placed ~ a + b", f, location=["east", "north"], reach=3.0
    ),
}


def others(reps: int) -> None:
    """As `coverage`. The truth is the largest mean error in a large sample."""
    row("design", "truth", "median bounds", "upper", "lower", "if true")
    for name, fit_to in chosen(OTHERS).items():
        sample = fit_to(other_study(2**31, 1.5, POPULATION))
        truth = jd.equivalence_test(sample, n_boot=DRAWS).table["mean"].abs().max()
        found = []
        for seed in range(reps):
            wrong, right = (
                jd.equivalence_test(fit_to(other_study(seed, size)), n_boot=DRAWS, seed=seed)
                for size in (1.5, 0)
            )
            found.append([wrong.lower, wrong.upper, right.lower])
        lower, upper, of_true = np.transpose(found)
        holds = (upper >= truth, lower <= truth, of_true == 0)
        medians = f"{np.median(lower):.3f}, {np.median(upper):.3f}"
        row(name, truth, medians, *(float(own.mean()) for own in holds))


def needed(reps: int) -> None:
    """How often a new sample gives a verdict, if it has the rows that a first one asked for."""
    row("design", "first undecided", "median rows asked", "then decided")
    design = Design(jd.Logit, 1000, 0.0)
    for name, size, margin in (("true logit", 0.0, 0.05), ("logit with a step", -2.0, 0.1)):
        found = []
        for seed in range(reps):
            first = jd.equivalence_test(design.fit(design.frame(seed, size)), margin, n_boot=DRAWS)
            if first.rows_needed:
                frame = design.frame(reps + seed, size, min(first.rows_needed, POPULATION))
                then = jd.equivalence_test(design.fit(frame), margin, n_boot=DRAWS)
                found.append([first.rows_needed, then.verdict != "undecided"])
        rows, decided = np.transpose(found)
        row(name, len(found) / reps, int(np.median(rows)), float(decided.mean()))


def true_logit(seed: int, rows: int, slope: float) -> jd.Fit:
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(rows, 10))
    return jd.fit(jd.Logit(), y=generator.logistic(size=rows) < slope * x.sum(1), x=x)


def large(reps: int) -> None:
    """The upper bound of a true logit with 100,000 rows and ten covariates."""
    row("slopes", "median", "largest", "under 0.025")
    for slope in (0.1, 0.3):
        upper = [jd.equivalence_test(true_logit(s, 100_000, slope)).upper for s in range(reps)]
        row(str(slope), np.median(upper), max(upper), float(np.mean(np.less(upper, 0.025))))


def cost(reps: int) -> None:
    """Seconds on a million rows and ten covariates."""
    fit = true_logit(0, 1_000_000, 0.3)
    row("diagnose", "equivalence_test", "ratio")
    for _ in range(reps):
        seconds = []
        for test in (jd.diagnose, jd.equivalence_test):
            start = time.perf_counter()
            test(fit)
            seconds.append(time.perf_counter() - start)
        row(*seconds, seconds[1] / seconds[0])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    default = {"coverage": 400, "others": 200, "needed": 100, "large": 40, "cost": 2}[sys.argv[1]]
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else default)
