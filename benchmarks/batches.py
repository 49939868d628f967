"""What makes a study fast, as ratios within one run. Prints Markdown rows.

python -m benchmarks.batches [levels first kernels stages single in_jit]

With no argument it runs them all.
"""

import functools
import sys
import tempfile
import warnings

import jax
import numpy as np

import jaxdpro as jd
from benchmarks.speed import logit_fit, process, seconds, warm
from benchmarks.studies import row
from configs import designs
from jaxdpro.batch.program import compiled_steps
from jaxdpro.batch.settings import read_settings
from jaxdpro.batch.study import BLOCK, Study
from jaxdpro.runtime.compiling import float64_scope

MANY_LEVELS = """
import sys, numpy as np, jaxdpro as jd
g = np.random.default_rng(0)
x = g.normal(size=(6000, int(sys.argv[2])))
y = (0.2 * x @ g.normal(size=(x.shape[1], 30)) + g.gumbel(size=(6000, 30))).argmax(1)
if sys.argv[1] == "predictions":
    jd.spec_test(jd.from_predictions(y, np.full((6000, 30), 1 / 30), x))
else:
    jd.spec_test(jd.fit(getattr(jd, sys.argv[1])(), y=y, x=x))
"""
NEW_MODEL = """
import time, jax, numpy as np, jaxdpro as jd
from configs import designs
sample = designs.logit(200, 5)[1]
jd.simulate
for link in (jax.nn.sigmoid, lambda v: 0.5 + jax.numpy.arctan(v) / np.pi):
    began = time.perf_counter()
    model = jd.Propensity(lambda t, x: link(t["a"] + x @ t["b"]), {"a": 0.0, "b": np.zeros(5)})
    jd.simulate(model, sample, reps=64, n_boot=299)
    print(time.perf_counter() - began)
"""


def levels() -> None:
    models = ("predictions", "OrderedLogit", "MultinomialLogit", "MultinomialLogit")
    for family, d in zip(models, (5, 10, 5, 10), strict=True):
        taken, memory, _ = process("-c", MANY_LEVELS, family, str(d))
        row(f"{family}, 30 levels, n = 6,000, d = {d}", taken, f"{memory:.2f} GB")


def first() -> None:
    with tempfile.TemporaryDirectory() as folder:
        (cold, second), (stored, _) = (
            map(float, process("-c", NEW_MODEL, cache=folder)[2].split()) for _ in range(2)
        )
    row("a first study of a user's model", cold, "")
    row("the same with the cache", stored, f"{stored / cold:.2f} of that")
    row("a second model in that process", second, f"{second / cold:.2f} of that")


def kernels() -> None:
    model, sample = designs.logit(1000, 10)
    with jax.enable_x64():
        x = designs.normal(jax.random.key(0), 1000, 10)
    with_fixed_x = designs.logit(1000, 10, covariates=lambda key, n, d: x)[1]
    taken = {}
    for name, own, kernel in (
        ("the paper's kernel", sample, "projection"),
        ("the arcsine kernel", sample, "arcsine"),
        ("the paper's kernel on a fixed x", with_fixed_x, "projection"),
    ):
        study = functools.partial(jd.simulate, model, own, n_boot=299, kernel=kernel)
        study(reps=2)
        taken[name] = seconds(functools.partial(study, reps=256))
        row(name, taken[name], f"{next(iter(taken.values())) / taken[name]:.1f} × as fast")


@float64_scope()
def stages() -> None:
    """Milliseconds of one core for each replication."""
    row("study", "data", "fit", "hypothesis", "kernel", "draws")
    for n, kernel in ((200, "projection"), (1000, "projection"), (1000, "arcsine")):
        model, sample = designs.logit(n, 10)
        study = Study(read_settings(model, {"n_boot": 299, "kernel": kernel}), sample, 32, False)
        count = study.plan.sizing.per_device
        programs = study.plan.programs
        chunk = study.plan.chunk_of(study.replications(0, count), np.arange(count))[1]
        fit, ask, matrices, test = compiled_steps(True)
        fitted = (fit(programs.fit, chunk), None)
        _, untested, rows = ask(programs.asking, fitted)
        computed = jax.block_until_ready(matrices(programs.kernel, rows))
        steps = (
            functools.partial(fit, programs.fit, chunk),
            functools.partial(ask, programs.asking, fitted),
            functools.partial(matrices, programs.kernel, rows),
            functools.partial(test, programs.draws, (untested, computed)),
        )
        taken = [warm(functools.partial(study.replications, 0, BLOCK)) / BLOCK]
        taken += [warm(step, 25 if n < 1000 else 1) / count for step in steps]
        row(f"n = {n:,}, {kernel}", *(f"{1000 * own:.1f}" for own in taken))


def single() -> None:
    fit = logit_fit(5000, 10)
    own = warm(functools.partial(jd.spec_test, fit, kernel="arcsine"))
    jd.spec_test(logit_fit(500, 10))
    paper = seconds(functools.partial(jd.spec_test, fit))
    row("one test at n = 5,000, the arcsine kernel", own, f"{paper / own:.0f} × as fast")


@float64_scope()
def in_jit() -> None:
    x = np.random.default_rng(0).random((1536, 10))
    kernel = jd.core.projection_kernel
    calls = {
        "the plain kernel": kernel,
        "inside jax.jit": jax.jit(kernel),
        "with wide vectors": jax.jit(kernel, compiler_options={"xla_cpu_prefer_vector_width": 512}),
    }
    rounds = [[seconds(functools.partial(call, x)) for call in calls.values()] for _ in range(5)]
    for name, taken in zip(calls, best := np.min(rounds, 0).tolist(), strict=True):
        row(name, taken, f"{best[0] / taken:.2f} × as fast")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    row("job", "seconds", "ratio")
    # Jobs in new processes go first: a child's peak memory counts its parent's at the start.
    for job in (levels, first, kernels, stages, single, in_jit):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            job()
