"""Size, coverage and power on the textbook designs of moment_designs.py. Prints Markdown rows.

python -m benchmarks.moments {linear,weak,others,estimators,tests,thresholds} [REPS]

Ten replications in a row share their covariates, and so their kernel, unless those are lags or are
selected. Every replication has its own outcomes and multipliers.
"""

import itertools
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

import jaxdpro as jd
from benchmarks import moment_designs as designs
from benchmarks.moment_designs import Design
from benchmarks.reference import brant_test
from benchmarks.studies import covers, rates, row
from jaxdpro.core.kernels.base import shared_kernels

N = 500
SHARING = 10


def samples(design: Design, reps: int, wrong: float = 0) -> Iterator[dict]:
    with shared_kernels():
        for r in range(reps):
            for_x, for_y = (np.random.default_rng(seed) for seed in ([0, r // SHARING], [1, r]))
            yield design.sample(for_x, for_y, wrong)


def replicate(design: Design, reps: int, wrong: float = 0, *tests: Callable) -> np.ndarray:
    """For each fit that is not refused: its p-values, whether its interval covers, and warnings."""
    found = []
    for r, data in enumerate(samples(design, reps, wrong)):
        try:
            fit = jd.fit(design.model, **data)
        except (jd.FitError, jd.InputError):
            continue
        is_covered = covers(fit.table.loc[design.parameter], design.truth)
        pvalues = [test(fit, seed=r, n_boot=199).pvalue for test in tests or [jd.spec_test]]
        found.append([*pvalues, is_covered, bool(fit.notes)])
    return np.array(found, float)


def table(cases: Mapping[str, Design], reps: int) -> None:
    row("design", "size", "coverage", "refused", "warned", "power")
    for name, design in cases.items():
        true, wrong = replicate(design, reps), replicate(design, reps // 10, 1)
        coverage, warned = np.nanmean(true[:, 1:], 0)
        row(name, *rates(true[:, 0]), coverage, 1 - len(true) / reps, warned, *rates(wrong[:, 0]))


def _linear(strengths: tuple[int, ...]) -> dict[str, Design]:
    return {
        f"F = {f}, {z} instrument{'s' * (z > 1)}, {w} controls": designs.linear_iv(N, z, w, f)
        for f, z, w in itertools.product(strengths, (1, 3), (5, 15))
    }


def linear(reps: int) -> None:
    table(_linear((100, 30)), reps)


def weak(reps: int) -> None:
    table(_linear((10,)), reps)


def others(reps: int) -> None:
    cases = {
        "binary instrument, real controls": designs.binary_instrument(N),
        "two endogenous regressors": designs.two_endogenous(N),
        "exponential-mean IV": designs.exponential_iv(N),
        "censored Weibull, by `loss=`": designs.weibull(N),
        "Heckman's model": designs.heckman(N),
        "autoregression with ARCH errors": designs.arch(N),
        "Euler equation, dependent data": designs.euler(N),
    }
    table(cases, reps)


def estimators(reps: int) -> None:
    """Other ways to sample and to estimate. A given θ is the truth, off by about its error."""
    duration, truth = designs.weibull(N), np.array([0, 0.5, -0.5, 0, 0.8])
    cases = {
        "IV, 60 clusters": designs.clustered_iv(N),
        "IV, informative weights": designs.weighted(partial(designs.linear_iv, strength=300), N),
        "Weibull, informative weights": designs.weighted(designs.weibull, N),
        "IV, ridge": designs.fitted_with(designs.linear_iv(N), lambda g: {"penalty": "ridge"}),
        "Weibull, lasso": designs.fitted_with(duration, lambda g: {"penalty": jd.lasso(0.02)}),
        "Weibull, given θ": designs.fitted_with(
            duration, lambda g: {"theta": truth + g.normal(size=5) / N**0.5}
        ),
        "overlapping periods, without `serial`": designs.overlapping(N),
        "the same, in blocks of 10": designs.overlapping(N, 10),
    }
    table(cases, reps)


def tests(reps: int) -> None:
    row("design", "test", "size", "power")
    joint = partial(jd.spec_test, projection="joint")
    approximate = partial(jd.spec_test, method="approximate")
    for name, design, label, test in (
        ("IV", designs.linear_iv(N), "diagnose", jd.diagnose),
        ("IV", designs.linear_iv(N), "link_test", jd.link_test),
        ("Weibull", designs.weibull(N), "diagnose", jd.diagnose),
        ("Weibull", designs.weibull(N), "link_test", jd.link_test),
        ("Heckman", designs.heckman(N), "joint", joint),
        ("Heckman", designs.heckman(N), "diagnose", jd.diagnose),
        ("conditional logit", designs.conditional_logit(N), "spec_test", jd.spec_test),
        ("conditional logit", designs.conditional_logit(N), "joint", joint),
        ("ordered, n = 250, d = 20", designs.thresholds(250, 20, 4), "joint", joint),
        ("ordered, cuts at ±3", designs.thresholds(N, 4, 3, 3), "joint", joint),
        ("IV", designs.linear_iv(N), "approximate", approximate),
    ):
        count = reps // 4 if test is approximate else reps
        true, wrong = replicate(design, count, 0, test), replicate(design, count // 10, 1, test)
        row(name, label, *rates(true[:, 0]), *rates(wrong[:, 0]))


def thresholds(reps: int) -> None:
    row("cuts", "difference", "equation", "joint", "diagnose", "Brant", "slope named first")
    cuts = {"±0.7": (3, 0.7), "±1": (3, 1), "-1, 0, 1": (4, 1)}
    strengths = ((0, reps), (0.15, reps // 4), (0.3, reps // 4))
    for name, (wrong, count) in itertools.product(cuts, strengths):
        design, pvalues, first = designs.thresholds(N, 4, *cuts[name]), [], []
        for r, data in enumerate(samples(design, count, wrong)):
            fit, options = jd.fit(design.model, **data), {"seed": r, "n_boot": 199}
            diagnosis = jd.diagnose(fit, **options)
            each = [jd.spec_test(fit, projection=p, **options) for p in ("equation", "joint")]
            pvalues.append([*(one.pvalue for one in (*each, diagnosis)), brant_test(**data)])
            first += [diagnosis.table.term[0] == "slope of x1"] * (diagnosis.pvalue <= 0.05)
        row(name, f"±{wrong}", *rates(pvalues), float(np.mean(first)) if wrong else "")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 2000)
