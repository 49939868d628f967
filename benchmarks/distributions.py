"""Size, power and speed of the test of a whole distribution. Prints Markdown rows.

python -m benchmarks.distributions {size,edges,power,diagnosis,approximation,speed} [REPS]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from jax import random
from scipy import stats

import jaxdpro as jd
from benchmarks.studies import rates, row
from configs import distribution_designs as designs
from jaxdpro._options import Options
from jaxdpro.core.kernels.base import forget_kernels
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.diagnosis.plots import marginal_distribution
from jaxdpro.models.distributions import components

N, D = 300, 4


def study(grid: dict, reps: int) -> jd.GridResult:
    """Each cell has a `design(n, d)`, and any further arguments for it."""
    return jd.simulate_grid(lambda design, **own: design(N, D, **own), grid, reps=reps, n_boot=199)


def data_sets(design: designs.Design, reps: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Those of `study`."""
    sample = jax.jit(design[1])
    for r in range(reps):
        with jax.enable_x64():
            drawn = jax.device_get(sample(random.fold_in(random.key(0), r)))
        yield drawn


def size(reps: int) -> None:
    names = ["normal", "gamma_family", "tobit", "poisson", "negative_binomial", "zero_inflated"]
    grid = {
        "design": {name: getattr(designs, name) for name in [*names, "fractional", "weibull"]},
        "covariates": [designs.normal_covariates, designs.real_covariates],
    }
    print(study(grid, reps).to_markdown())


def edges(reps: int) -> None:
    names = ["clustered", "clustered_counts", "weighted", "rare_counts", "large_counts"]
    cases = {name: getattr(designs, name) for name in [*names, "no_dispersion", "no_inflation"]}
    print(study({"design": cases}, reps).to_markdown())


def skewness_test(y: np.ndarray, x: np.ndarray) -> float:
    """D'Agostino's, on the least-squares residuals."""
    return stats.skewtest(sm.OLS(y, sm.add_constant(x)).fit().resid).pvalue


def dispersion_test(y: np.ndarray, x: np.ndarray) -> float:
    """Dean and Lawless's score test, one-sided."""
    mean = sm.Poisson(y, sm.add_constant(x)).fit(disp=0).predict()
    return stats.norm.sf(((y - mean) ** 2 - y).sum() / np.sqrt(2 * mean @ mean))


def zeros_test(y: np.ndarray, x: np.ndarray) -> float:
    """Van den Broek's score test."""
    return (
        sm.Poisson(y, sm.add_constant(x))
        .fit(disp=0)
        .get_diagnostic()
        .test_poisson_zeroinflation()
        .pvalue
    )


def _of_normal(outcome: designs.Outcome) -> Callable[..., designs.Design]:
    return partial(designs.design, jd.Normal(), outcome)


def _of_poisson(**settings: float) -> Callable[..., designs.Design]:
    return partial(
        designs.design, jd.Poisson(distribution=True), partial(designs.counts, **settings)
    )


HEAVY_TAILS = _of_normal(lambda key, v, x: v + random.t(key, 5, v.shape))
GROWING_SPREAD = _of_normal(
    lambda key, v, x: v + jnp.exp(0.25 * x[:, 0]) * random.normal(key, v.shape)
)
PRODUCT = _of_normal(lambda key, v, x: designs.gaussian(key, v, x) + 0.3 * x[:, 0] * x[:, 1])


def power(reps: int) -> None:
    classical = (skewness_test, dispersion_test, zeros_test)
    row("design", "spec_test", "the classical test", "the other count test")
    for name, make, tests in (
        ("gamma(6) errors, R² = 0.2", designs.skewed_errors, classical[:1]),
        ("gamma(6) errors, R² = 0.9", designs.skewed_errors_tight_fit, classical[:1]),
        ("negative binomial of size 4", designs.overdispersed, classical[1:]),
        ("15% extra zeros", designs.extra_zeros, classical[:0:-1]),
        ("size 4, mean near 1", _of_poisson(level=0, size=4), classical[1:]),
        ("15% zeros, mean near 1", _of_poisson(level=0, zeros=0.15), classical[:0:-1]),
    ):
        design = make(N, D)
        theirs = [[test(y, x) for test in tests] for y, x in data_sets(design, reps)]
        row(name, *study({"design": [make]}, reps).table.rejection_rate, *rates(theirs))


def diagnosis(reps: int) -> None:
    """Wrong models have a fifth as many replications."""
    row("design", "diagnose", "its projection kernel alone", "right advice", "the band holds")
    real = designs.real_covariates
    for name, design, advice in (
        ("true normal", designs.normal(N, D), None),
        ("true Poisson, real covariates", designs.poisson(N, D, real), None),
        ("true negative binomial", designs.negative_binomial(N, D), None),
        ("true Tobit, real covariates", designs.tobit(N, D, real), None),
        ("true Poisson, mean near 0.2", designs.rare_counts(N, D), None),
        ("gamma(6) errors", designs.skewed_errors(N, D), "longer right tail"),
        ("t(5) errors", HEAVY_TAILS(N, D), "tails are heavier"),
        ("spread exp(x₁/4)", GROWING_SPREAD(N, D), "spread changes along x1"),
        ("0.3·x₁x₂", PRODUCT(N, D), "interaction x1:x2"),
        ("negative binomial of size 4", designs.overdispersed(N, D), "over-dispersed"),
        ("15% extra zeros", designs.extra_zeros(N, D), "more zeros"),
    ):
        pvalues, right, holds = [], [], []
        for r, (y, x) in enumerate(data_sets(design, reps // 5 if advice else reps)):
            fit = jd.fit(design[0], y=y, x=x)
            found = jd.diagnose(fit, seed=r, n_boot=199)
            pvalues.append(
                [found.pvalue, found.table.set_index("term").pvalue["(projection kernel)"]]
            )
            right += [str(advice) in found.advice] * (found.pvalue <= 0.05)
            shown = marginal_distribution(inside(fit), Options(n_boot=199, seed=r))
            holds.append((np.abs(shown.observed - shown.expected) <= shown.band).all())
        row(name, *rates(pvalues), float(np.mean(right)) if advice else "", float(np.mean(holds)))


def approximation(reps: int) -> None:
    row("design", "approximate")
    for name, count in (("poisson", reps), ("overdispersed", reps // 10)):
        design = getattr(designs, name)(1000, D)
        fits = (jd.fit(design[0], y=y, x=x) for y, x in data_sets(design, count))
        test = partial(jd.spec_test, n_boot=199, method="approximate")
        row(name, *rates([test(fit, seed=r).pvalue for r, fit in enumerate(fits)]))


def speed(draws: int) -> None:
    """Beside a parametric bootstrap of the same statistic, which gets its kernel for free."""
    model, _ = design = designs.negative_binomial(1000, D)
    ((y, x),), generator = data_sets(design, 1), np.random.default_rng(0)
    with jax.enable_x64():
        kernel, exog = np.asarray(jd.core.projection_kernel(x / x.std(0))), sm.add_constant(x)

    def ours(same_covariates: bool) -> float:
        if not same_covariates:
            forget_kernels()
        start = time.perf_counter()
        jd.spec_test(jd.fit(model, y=y, x=x), n_boot=draws)
        return time.perf_counter() - start

    def refitted(counts: np.ndarray) -> tuple[float, np.ndarray]:
        fitted = sm.NegativeBinomial(counts, exog).fit(disp=0)
        size = 1 / fitted.params[-1]
        return size, size / (size + fitted.predict())

    with jax.enable_x64():
        residuals = jax.jit(jax.vmap(components.residuals))
        residuals(np.zeros(1000), np.ones(1000))
        law, of_refits, start = refitted(y), 0.0, time.perf_counter()
        for _ in range(draws):
            drawn, before = generator.negative_binomial(*law), time.perf_counter()
            again = refitted(drawn)
            of_refits += time.perf_counter() - before
            e = np.asarray(residuals(*stats.nbinom.cdf([drawn - 1, drawn], *again)))
            e = np.column_stack([e, 2 * ((drawn == 0) - stats.nbinom.pmf(0, *again))])
            np.vdot(e, kernel @ e)
        whole = time.perf_counter() - start
    row("fit and test", "seconds", "times as fast as the bootstrap", "as its refits alone")
    for name, same in (("new covariates", False), ("covariates tested just before", True)):
        best = min(ours(same) for _ in range(5))
        row(name, best, whole / best, of_refits / best)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 2000)
