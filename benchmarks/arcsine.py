"""The arcsine kernel against the paper's: size and power. Prints Markdown rows.

python -m benchmarks.arcsine [REPS]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxdpro as jd
from benchmarks.studies import COVARIATES, row
from configs import designs

KERNELS = ("projection", "arcsine")
N = 300


def mothers(outcome: str, departure: Callable[[Array], Any] = lambda z: 0) -> designs.Design:
    """The birthweight mothers drawn again, with the outcome from their own fitted logit."""
    births = jd.datasets.birthweight()
    x = births[COVARIATES].to_numpy(float)
    fitted = jd.fit(jd.Logit(), y=births[outcome], x=x).fitted
    index = jax.scipy.special.logit(fitted) + departure((x - x.mean(0)) / x.std(0))

    def sample(key: Array) -> tuple[Array, Array]:
        for_rows, for_y = jax.random.split(key)
        rows = jax.random.randint(for_rows, (N,), 0, len(x))
        return jax.random.bernoulli(for_y, jax.nn.sigmoid(index[rows])), jax.numpy.asarray(x)[rows]

    return jd.Logit(), sample


def real_residuals() -> designs.Design:
    """A linear mean on the mothers' covariates, with their own residuals in a new order."""
    births = jd.datasets.birthweight()
    x = births[COVARIATES].to_numpy(float)
    fit = jd.fit(jd.Linear(), y=births.bweight, x=x)
    means, residuals = fit.fitted, fit.residuals[:, 0]

    def sample(key: Array) -> tuple[Array, Array]:
        rows, others = jax.random.randint(key, (2, N), 0, len(x))
        y = jax.numpy.asarray(means)[rows] + jax.numpy.asarray(residuals)[others]
        return y, jax.numpy.asarray(x)[rows]

    return jd.Linear(), sample


def rates(reps: int) -> None:
    cases = {
        "true logit, mixed covariates, d = 10": designs.logit(N, 10, covariates=designs.mixed),
        "true logit, the mothers' smoking": mothers("smoker"),
        "true logit, the mothers' low birthweight": mothers("lbweight"),
        "true linear mean, the mothers' own residuals": real_residuals(),
        "true linear mean, clustered": designs.clustered(N, 3),
        "omitted product, d = 3": designs.logit(N, 3, designs.product, designs.mixed),
        "omitted product, d = 10": designs.logit(N, 10, designs.product, designs.mixed),
        "the mothers' smoking, omitted square": mothers("smoker", lambda z: 0.3 * z[:, 0] ** 2),
    }
    row("design", *KERNELS, "mean distance of p-values")
    grid = {"case": cases, "kernel": KERNELS}
    found = jd.simulate_grid(lambda case, **kernel: (*case, kernel), grid, reps=reps, n_boot=199)
    for name, paper, own in zip(cases, found.results[::2], found.results[1::2], strict=True):
        distance = float(np.nanmean(np.abs(paper.pvalues - own.pvalues)))
        row(name, paper.rejection_rate(), own.rejection_rate(), distance)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    rates(int(sys.argv[1]) if sys.argv[1:] else 2000)
