"""A user's own model, edited and run again, beside the same job in plain JAX. Prints Markdown rows.

python -m benchmarks.prototyping {edits,compiled} [ROUNDS]

`edits` gives processor seconds, in new processes with no cache. `compiled` gives the seconds of a
study whose programs are ready.
"""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

import jaxdpro as jd
from benchmarks import plain
from benchmarks.speed import process, seconds
from benchmarks.studies import row

JOBS = ("a first test", "the same after an edit", "a first study", "the same after an edit")


def init_for(d: int) -> dict[str, np.ndarray]:
    return {"a": np.zeros(()), "b": np.zeros(d), "c": np.zeros(())}


def with_square(theta: Any, x: Array) -> Array:
    return jax.nn.sigmoid(theta["a"] + x @ theta["b"] + theta["c"] * x[0] ** 2)


def with_product(theta: Any, x: Array) -> Array:
    return jax.nn.sigmoid(theta["a"] + x @ theta["b"] + theta["c"] * x[0] * x[1])


def sampler(n: int, d: int) -> Callable[[Array], tuple[Array, Array]]:
    def sample(key: Array) -> tuple[Array, Array]:
        of_x, of_y = jax.random.split(key)
        x = jax.random.normal(of_x, (n, d))
        return 1.0 * (jax.random.logistic(of_y, (n,)) < x[:, 0]), x

    return sample


def _timed(library: str) -> None:
    """A test on 500 rows, and 100 replications of 200 rows, each for two models in turn."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(500, 3))
    y = 1.0 * (generator.logistic(size=500) < x[:, 0])
    init = init_for(3)
    sample = sampler(200, 3)
    fit, test, simulate = jd.fit, jd.spec_test, jd.simulate  # so that the imports are not timed
    jax.config.update("jax_enable_x64", library == "plain")
    key = jax.random.key(0)
    jobs: dict[str, list[Callable[[Any], Any]]] = {
        "plain": [
            lambda f: jax.jit(functools.partial(plain.pvalue, f, init, 999))(key, (y, x)),
            lambda f: plain.study(f, init, 999, sample)(np.arange(100)),
        ],
        "jaxdpro": [
            lambda f: test(fit(jd.Propensity(f, init), y=y, x=x), kernel="arcsine").pvalue,
            lambda f: simulate(jd.Propensity(f, init), sample, reps=100, kernel="arcsine").pvalues,
        ],
    }
    marks = [time.process_time()]
    for job in jobs[library]:
        for function in (with_square, with_product):
            np.asarray(job(function))
            marks.append(time.process_time())
    print(json.dumps(np.diff(marks).tolist()))


def edits(rounds: int) -> None:
    def of(library: str) -> list[float]:
        code = f"from benchmarks.prototyping import _timed; _timed({library!r})"
        return json.loads(process("-c", code)[2])

    found = np.median([[of("plain"), of("jaxdpro")] for _ in range(rounds)], 0)
    row("job", "plain JAX", "jaxdpro", "ratio")
    for job, (theirs, ours) in zip(JOBS, found.T.tolist(), strict=True):
        row(job, theirs, ours, ours / theirs)


def compiled(rounds: int) -> None:
    """128 replications of 1,000 rows and ten covariates, with the arcsine kernel and 999 draws."""
    init = init_for(10)
    sample = sampler(1000, 10)
    model = jd.Propensity(with_square, init)
    with jax.enable_x64():
        jobs = [
            functools.partial(plain.study(with_square, init, 999, sample), np.arange(128)),
            lambda: jd.simulate(model, sample, reps=128, kernel="arcsine").pvalues,
        ]
        theirs, ours = np.min([list(map(seconds, jobs)) for _ in range(1 + rounds)][1:], 0).tolist()
    row("plain JAX", "jaxdpro", "ratio")
    row(theirs, ours, ours / theirs)


if __name__ == "__main__":
    {"edits": edits, "compiled": compiled}[sys.argv[1]](int(sys.argv[2]) if sys.argv[2:] else 3)
