"""What the weighted statistics and the searches gain and cost a diagnosis. Prints Markdown rows.

python -m benchmarks.families {gain,loss,small} [REPS] [DESIGN ...]
python -m benchmarks.families cost [REPS]
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxdpro as jd
from benchmarks import departures, distributions, moment_designs, moments, studies, systems
from benchmarks.real import chosen
from benchmarks.studies import rates, row
from benchmarks.system_designs import DESIGNS
from configs import designs
from configs.distribution_designs import overdispersed
from jaxdpro._options import PLAIN_FAMILIES


def compared(fits: Iterable[jd.Fit], advice: str = "", **options: Any) -> list[float]:
    """The power with all families and with the plain ones, and how often the advice is right."""
    found, named = [], []
    for r, fit in enumerate(fits):
        now, plain = (
            jd.diagnose(fit, seed=r, n_boot=499, families=families, **options)
            for families in (None, PLAIN_FAMILIES)
        )
        found.append([now.pvalue, plain.pvalue])
        named += [advice in now.advice] * (now.pvalue <= 0.05)
    return [*rates(found), float(np.mean(named))]


def gain(reps: int) -> None:
    row("design", "all families", "the plain ones", "right advice")
    for name, advice in chosen(departures.ADVICE).items():
        make = getattr(departures, name)
        fits = (make(np.random.default_rng([r, 3]), 1.0) for r in range(reps))
        row(name.replace("_", " "), *compared(fits, advice))


def _logits(name: str, reps: int) -> Iterator[jd.Fit]:
    shape = (600, 8) if name == "ripple" else (400, 10)
    return (fit for _, fit in studies.fits(designs.logit(*shape, getattr(designs, name)), reps))


def _moments(design: Any, wrong: float, reps: int) -> Iterator[jd.Fit]:
    return (jd.fit(design.model, **data) for data in moments.samples(design, reps, wrong))


def _distributions(design: Any, reps: int) -> Iterator[jd.Fit]:
    return (jd.fit(design[0], y=y, x=x) for y, x in distributions.data_sets(design, reps))


def _systems(name: str, reps: int) -> Iterator[jd.Fit]:
    design = DESIGNS[name]()
    design = design._replace(sample=jax.jit(design.sample))
    return (systems.one_fit(design, number, 1.0) for number in range(reps))


def loss(reps: int) -> None:
    """Some of the other studies' departures. Those with a power near 0 or 1 have little to lose."""
    shape = (distributions.N, distributions.D)
    of_logits = ("product", "square", "bend", "wave", "oblique", "bowl", "kink", "ripple")
    of_systems = ("Arellano–Bond, optimal weights", "GARCH, normal errors", "production function")
    cases: dict[str, Callable[[int], Iterator[jd.Fit]]] = {
        **{name: partial(_logits, name) for name in of_logits},
        "slopes that differ": partial(_moments, moment_designs.thresholds(500, 4, 3, 0.7), 0.15),
        "Heckman": partial(_moments, moment_designs.heckman(500), 1),
        "t(5) errors": partial(_distributions, distributions.HEAVY_TAILS(*shape)),
        "a normal's product": partial(_distributions, distributions.PRODUCT(*shape)),
        "over-dispersion": partial(_distributions, overdispersed(*shape)),
        **{name: partial(_systems, name) for name in of_systems},
    }
    row("departure", "all families", "the plain ones")
    for name, fits in chosen(cases).items():
        kernel = "arcsine" if name in of_systems else "projection"
        row(name, *compared(fits(reps), kernel=kernel)[:2])


def _two_strong(key: jax.Array, term: Callable[[jax.Array], jax.Array]) -> tuple:
    of_x, of_y = jax.random.split(key)
    x = jax.random.normal(of_x, (200, 10))
    odds = x[:, 0] + x[:, 1] + 0.15 * x[:, 2:].sum(1) + term(x)
    return jax.random.logistic(of_y, (200,)) < odds, x


def small(reps: int) -> None:
    """A logit on 200 rows and ten covariates, of which two are strong."""
    terms = {
        "nothing": lambda x: 0.0,
        "a strong covariate's square": lambda x: 0.4 * (x[:, 0] ** 2 - 1),
        "their product": lambda x: 0.6 * x[:, 0] * x[:, 1],
        "two weak covariates' product": lambda x: 0.8 * x[:, 2] * x[:, 3],
    }
    row("omitted", "diagnose")
    for name, term in chosen(terms).items():
        sample = partial(_two_strong, term=term)
        study = jd.simulate(jd.Logit(), sample, reps=reps, n_boot=499, test="diagnose")
        row(name, study.rejection_rate())


def cost(reps: int) -> None:
    """A diagnosis's median time, over that without weights, searches and the oblique projection."""
    row("model", "n", "d", "new covariates", "the kernel is kept")
    before = {"families": PLAIN_FAMILIES, "oblique": False}
    cases = [(jd.Logit(), *shape) for shape in ((500, 5), (500, 10), (500, 30), (2000, 10))]
    cases += [(jd.Logit(), 100_000, 10), (jd.Poisson(), 500, 5), (jd.Linear(), 500, 5)]
    for model, n, d in cases:
        times = []
        for r in range(1 + (reps if n < 2000 else 3)):
            for options in (before, {}):
                generator = np.random.default_rng([r, len(options)])
                x = generator.normal(size=(n, d))
                y = generator.poisson(np.exp(x[:, 0] / 2))
                fit = jd.fit(model, y=y > 0 if isinstance(model, jd.Logit) else y, x=x)
                for _ in range(2):
                    start = time.perf_counter()
                    jd.diagnose(fit, **options)
                    times.append(time.perf_counter() - start)
        plain, now = np.median(np.reshape(times, (-1, 2, 2))[1:], 0)
        row(model, n, d, *(f"{ratio:.2f}" for ratio in now / plain))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 200)
