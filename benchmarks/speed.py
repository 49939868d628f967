"""Speed and memory, as ratios within one run. Prints Markdown rows.

python -m benchmarks.speed [cold rerun million kernel new_column diagnosis effects batch growth]
python -m benchmarks.speed [lags refinement]

With no argument it runs them all. It needs a C compiler, and uses whatever device JAX finds.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxdpro as jd
from benchmarks import reference
from benchmarks.studies import COVARIATES, row
from configs import designs
from jaxdpro.core.kernels.base import forget_kernels, tile_size
from jaxdpro.core.kernels.half_spaces import triples_of

ROOT = Path(__file__).parents[1]
FIRST_TEST = """
import numpy as np, pandas as pd, jaxdpro as jd
z = np.random.default_rng(0).normal(size=(500, 4))
data = pd.DataFrame(z, columns=list("abcd")).assign(t=z[:, 3] < z[:, 0])
print(jd.spec_test(jd.fit(jd.Logit(), "t ~ a + b + c", data)))
"""
THREE_CALLS = """
import time
start = time.perf_counter()
import numpy as np, pandas as pd, jaxdpro as jd
z = np.random.default_rng(0).normal(size=(500, 6))
data = pd.DataFrame(z, columns=list("abcdef")).assign(t=z[:, 5] < z[:, 0])
jd.fit, jd.spec_test, jd.diagnose
began = time.perf_counter()
fit = jd.fit(jd.Logit(), "t ~ a + b + c + d + e", data)
jd.spec_test(fit), jd.diagnose(fit)
print(time.perf_counter() - began, began - start)
"""
MILLION = """
import sys, time, numpy as np, jaxdpro as jd
g = np.random.default_rng(0)
x = g.normal(size=(int(sys.argv[1]), 10))
y = g.logistic(size=len(x)) < 0.2 * x.sum(1)
jd.fit, jd.spec_test
began = time.perf_counter()
jd.spec_test(jd.fit(jd.Logit(), y=y, x=x))
print(time.perf_counter() - began)
"""


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """The median of `repeats` runs."""
    times = []
    for _ in range(repeats):
        forget_kernels()
        began = time.perf_counter()
        jax.block_until_ready(work())
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def warm(work: Callable[[], Any], repeats: int = 3) -> float:
    work()
    return seconds(work, repeats)


def process(*arguments: str, cache: str = "") -> tuple[float, float, str]:
    """A new Python process's seconds, peak gigabytes and output."""
    environment = {**os.environ, "JAXDPRO_CACHE": "", "JAX_COMPILATION_CACHE_DIR": cache}
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        child = subprocess.Popen([sys.executable, *arguments], stdout=output, env=environment)
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            raise RuntimeError(f"{arguments} failed")
        output.seek(0)
        unit = 1e9 if sys.platform == "darwin" else 1e9 / 1024
        return time.perf_counter() - began, usage.ru_maxrss / unit, output.read()


@functools.cache
def baseline() -> float:
    with tempfile.TemporaryDirectory() as folder:
        program = f"{folder}/baseline"
        subprocess.run(
            ["cc", "-O2", ROOT / "benchmarks/baseline.c", "-lm", "-o", program], check=True
        )
        taken = float(subprocess.check_output([program, "1536"]).split()[0])
    row("baseline.c, 1,536 rows", taken, "")
    return taken


def logit_fit(n: int, d: int, seed: int = 0) -> jd.Fit:
    y, x = designs.logit(n, d)[1](jax.random.key(seed))
    return jd.fit(jd.Logit(), y=y, x=x)


def kernel() -> None:
    x = np.random.default_rng(0).random((1536, 10))
    exact = reference.vectorised_kernel(x)
    with jax.enable_x64():
        for dtype in ("float64", "float32"):
            rows, square = jnp.asarray(x, dtype), jnp.ones((3072, 3072), dtype)
            taken = warm(functools.partial(jd.core.projection_kernel, rows), 7)
            error = np.abs(np.asarray(jd.core.projection_kernel(rows)) / exact - 1).max()
            row(
                f"kernel, {dtype}",
                taken,
                f"{baseline() / taken:.0f} × baseline.c, relative error {error:.0e}",
            )
            peak = (
                2
                * 3072**3
                / warm(functools.partial(jnp.matmul, square, square, precision="highest"))
            )
            # Per angle: 5 for the cosine, 2 per polynomial degree, 8 for the root and the sums.
            angles = len(triples_of(1536 // tile_size())) * tile_size() ** 3
            used = angles * (13 + 2 * (9 if dtype == "float64" else 6)) / taken
            row(
                f"its arithmetic, {dtype}",
                "",
                f"{used / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s in a matrix product",
            )
        taken = warm(functools.partial(jax.jit(jd.core.projection_kernel), x))
        row("kernel, float64, inside jax.jit", taken, f"{baseline() / taken:.0f} × baseline.c")
    fit = logit_fit(1536, 10)
    double, single = (
        jd.spec_test(fit, n_boot=9999, precision=p).pvalue for p in ("float64", "float32")
    )
    row("p-value, float32 against float64", "", f"differs by {abs(double - single):.4f}")


def cold() -> None:
    with tempfile.TemporaryDirectory() as folder:
        config = ROOT / "configs/birthweight.toml"
        tests = Path(folder, "tests.toml")
        tests.write_text(config.read_text().replace('outcome = "bweight"', ""))
        taken, memory, _ = process("-m", "jaxdpro", "run", str(tests))
        row(
            "three published tests, cold",
            taken,
            f"{taken / baseline():.2f} of baseline.c, {memory:.2f} GB",
        )
        for name in ("first", "second"):
            demo = ("-m", "jaxdpro", "run", str(config), "--report", f"{folder}/report.html")
            taken, memory, _ = process(*demo, cache=f"{folder}/cache")
            row(f"{name} demo", taken, f"{taken / baseline():.2f} of baseline.c, {memory:.2f} GB")
    imports, first = (
        float(np.median([process("-c", code)[0] for _ in range(3)]))
        for code in ("import jax, optax, numpy, scipy, pandas, formulaic", FIRST_TEST)
    )
    row(
        "first test on 500 rows, new process",
        first,
        f"{first / imports:.1f} × importing the dependencies",
    )


def rerun() -> None:
    timed = "import time; t = time.perf_counter(); import jax, optax, pandas"
    timed += "; print(time.perf_counter() - t)"
    with tempfile.TemporaryDirectory() as folder:
        first = float(process("-c", THREE_CALLS, cache=folder)[2].split()[0])
        runs = [
            " ".join(process("-c", code, cache=folder)[2] for code in (THREE_CALLS, timed)).split()
            for _ in range(9)
        ]
    again, own_imports, imports = np.median(np.array(runs, float), axis=0)
    for name, taken in (("first run", first), ("run again", again)):
        ratios = f"{taken / own_imports:.2f} × its imports"
        ratios += f", {taken / imports:.2f} × importing jax, optax and pandas"
        row(f"fit, spec_test and diagnose on 500 rows, {name}", taken, ratios)


def new_column() -> None:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(500, 20))
    y = generator.logistic(size=500) < x[:, 0]

    def three_calls(d: int) -> float:
        began, fit = time.perf_counter(), jd.fit(jd.Logit(), y=y, x=x[:, :d])
        jd.spec_test(fit), jd.diagnose(fit)
        return time.perf_counter() - began

    three_calls(3)
    new, repeat = np.array([(three_calls(d), three_calls(d)) for d in range(4, 21)]).T
    ratios = f"{np.median(new / repeat):.1f} × a repeat, which keeps its kernel; by column, "
    row("the same, one more column", float(np.median(new)), ratios + str((new / repeat).round(1)))


def diagnosis() -> None:
    births = jd.datasets.birthweight()
    for model, treatment in ((jd.Logit(), "smoker"), (jd.MultinomialLogit(), "msmoke")):
        fit = jd.fit(model, y=births[treatment], x=births[COVARIATES])
        test, full = (warm(functools.partial(run, fit)) for run in (jd.spec_test, jd.diagnose))
        row(f"diagnose, birthweight, {model}", full, f"{full / test:.2f} × spec_test")


def effects() -> None:
    import statsmodels.api as sm

    births = jd.datasets.birthweight()
    y, x = births.msmoke.to_numpy(), sm.add_constant(births[COVARIATES].to_numpy(float))
    fit = jd.fit(jd.MultinomialLogit(), y=y, x=x[:, 1:])
    generator, weight = np.random.default_rng(0), births.bweight.to_numpy()

    def refit() -> np.ndarray:
        rows = generator.integers(len(y), size=len(y))
        inverse = np.eye(4)[y[rows]] / sm.MNLogit(y[rows], x[rows]).fit(disp=0).predict()
        return weight[rows] @ inverse / inverse.sum(0)

    ours = warm(lambda: jd.treatment_effects(fit, weight))
    theirs = seconds(lambda: [refit() for _ in range(999)])
    row("multinomial effects, 999 refits", ours, f"{theirs / ours:.1f} × a statsmodels loop")


def batch() -> None:
    model, sample = designs.logit(200, 10)
    first, second = (
        seconds(functools.partial(jd.simulate, model, sample, reps=1000, n_boot=299, seed=seed))
        for seed in (0, 1)
    )
    generator = np.random.default_rng(0)

    def replicate() -> tuple[float, float]:
        x = generator.normal(size=(200, 10))
        y = generator.logistic(size=200) < 0.7 * x.sum(1) / 10**0.5
        return reference.logit_test(y, x, generator.choice([-1.0, 1.0], (200, 299)))

    loop = 10 * seconds(lambda: [replicate() for _ in range(100)])
    row(
        "1,000 logit replications",
        second,
        f"{loop / second:.1f} × a NumPy loop; compiling took {first - second:.1f} s more",
    )
    for test in ("link_test", "diagnose"):
        study = functools.partial(jd.simulate, model, sample, n_boot=299, test=test)
        study(reps=2)
        taken = seconds(functools.partial(study, reps=1000))
        row(f"the same with {test}", taken, f"{taken / second:.1f} × spec_test")


def lags() -> None:
    generator = np.random.default_rng(0)
    x = generator.normal(size=(100_000, 3))
    y = x.sum(1) + generator.normal(size=len(x))

    def job(lag: int) -> Any:
        fit = jd.fit(jd.Linear(), y=y, x=x, serial=lag)
        return fit.table.to_numpy(), jd.spec_test(fit).pvalue

    short, long = (warm(functools.partial(job, lag)) for lag in (10, 1000))
    row("errors and a test with serial=1000, 100,000 rows", long, f"{long / short:.2f} × serial=10")


def refinement() -> None:
    """A panel of 400 firms and 10 years that lacks three terms, with compiling."""
    generator = np.random.default_rng(0)
    firm, year = np.indices((400, 10)).reshape(2, -1)
    a, b, c, d, noise = generator.normal(size=(5, 4000))
    y = a + 0.3 * a * b + 0.2 * c**2 + np.sin(2 * d) + noise
    data = {"a": a, "b": b, "c": c, "d": d, "y": y, "firm": firm, "year": year}
    fit = jd.fit(jd.Linear(), "y ~ a + b + c + d | firm + year", pd.DataFrame(data))
    first, second = (seconds(lambda: jd.refine(fit, holdout=0.3).pvalue) for _ in range(2))
    row("refine with a holdout, 4,000 rows", first, f"{first / second:.1f} × a repeat")


def million() -> None:
    for n in (10**5, 10**6, 10**7):
        whole, memory, calls = process("-c", MILLION, str(n))
        ratios = f"{float(calls) / baseline():.2f} of baseline.c, {memory:.2f} GB"
        row(f"fit and test, {n:,} rows, cold", float(calls), f"{ratios}; {whole:.1f} s in all")


def growth() -> None:
    for n, d, draws in (
        (1000, 10, 999),
        (2000, 10, 999),
        (4000, 10, 999),
        (1000, 100, 999),
        (1000, 10, 9999),
    ):
        test = functools.partial(jd.spec_test, logit_fit(n, d), n_boot=draws)
        row(f"spec_test, n = {n:,}, d = {d}, B = {draws:,}", warm(test, 1), "")
    generator = np.random.default_rng(0)
    for levels in (4, 8):
        y, x = generator.integers(levels, size=1000), generator.normal(size=(1000, 10))
        test = functools.partial(jd.spec_test, jd.fit(jd.MultinomialLogit(), y=y, x=x))
        row(f"spec_test, n = 1,000, d = 10, B = 999, {levels} levels", warm(test), "")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    print(f"JAX {jax.__version__} on {jax.devices()}")
    row("job", "seconds", "ratio")
    # Jobs in new processes go first: a child's peak memory counts its parent's at the start.
    jobs = (cold, rerun, million, kernel, new_column, diagnosis, effects, batch, growth)
    for job in (*jobs, lags, refinement):
        if job.__name__ in sys.argv[1:] or not sys.argv[1:]:
            job()
