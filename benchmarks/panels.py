"""Size, power and cost with absorbed effects and strata. Prints Markdown rows.

python -m benchmarks.panels {size,approximate,power} [REPS] [DESIGN ...]
python -m benchmarks.panels million [ROWS]
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

import jaxdpro as jd
from benchmarks.panel_designs import PANELS, Panel
from benchmarks.real import DRAWS, chosen
from benchmarks.studies import rates, row

PERIODS = 20


def pvalues(fit: jd.Fit, seed: int, method: str = "exact") -> list[float]:
    """Those of `spec_test`, which is a term of the diagnosis, and of `diagnose`."""
    diagnosis = jd.diagnose(fit, seed=seed, n_boot=DRAWS, method=method)
    return [diagnosis.table.set_index("term").pvalue["(projection kernel)"], diagnosis.pvalue]


def size(reps: int, method: str = "exact") -> None:
    row("design", "rows", "spec_test", "diagnose")
    for name, make in chosen(PANELS).items():
        panel = make()
        found = [pvalues(panel.fit(r), r, method) for r in range(reps)]
        row(name, panel.fit(0).n, *rates(found))


def approximate(reps: int) -> None:
    size(reps, "approximate")


def square_in(panel: Panel, bend: float, numbers: range) -> pd.DataFrame:
    """For each data set, the square's row of the table in the model that has it."""
    return pd.DataFrame([panel.fit(r, bend, square=True).table.loc["I(x ** 2)"] for r in numbers])


def bend_for(panel: Panel, t: float, pilot: range) -> float:
    """The square's coefficient at which its own t statistic is about `t` on those data sets."""
    bend = t * square_in(panel, 0.0, pilot).std_error.mean()
    for _ in range(3):
        bend *= t / square_in(panel, bend, pilot).z.mean()
    return bend


def power(reps: int) -> None:
    """The omitted square is set on other data sets than those that are tested."""
    row("design", "mean t", "its SD under the null", "spec_test", "diagnose")
    for name, make in chosen(PANELS).items():
        panel = make()
        bend = bend_for(panel, -5, range(reps, reps + 30))
        found = [pvalues(panel.fit(r, bend), r) for r in range(reps)]
        mean = square_in(panel, bend, range(reps)).z.mean()
        spread = square_in(panel, 0.0, range(reps)).z.std()
        row(name, f"{mean:.1f}", f"{spread:.2f}", *rates(found))


def _large_panel(rows: int) -> pd.DataFrame:
    """Each unit is seen in 10 of the 20 years."""
    generator = np.random.default_rng(0)
    unit = np.arange(rows) // 10
    year = generator.permuted(np.tile(np.arange(PERIODS), (rows // 10, 1)), axis=1)[:, :10].ravel()
    effects = generator.normal(size=rows // 10)[unit] + 0.05 * year
    x = generator.normal(size=(rows, 5)) + effects[:, None]
    y = x.sum(1) + effects + generator.normal(size=rows)
    return pd.DataFrame(x, columns=list("abcde")).assign(y=y, unit=unit, year=year)


def _timed(job: str, rows: int) -> None:
    """Print the seconds of a job's first and second run, and the process's peak in GB."""
    data = _large_panel(rows)
    formula = "y ~ a + b + c + d + e" + " | unit + year" * (job != "no effects")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        if job == "pyfixest":
            import pyfixest

            pyfixest.feols(formula, data, vcov={"CRV1": "unit"})
        else:
            fit = jd.fit(jd.Linear(), formula, data)
            _ = fit.table if job == "fit alone" else jd.spec_test(fit)
            del fit
        seconds.append(time.perf_counter() - start)
    print(json.dumps([*seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20]))


def million(rows: int) -> None:
    """Each job has a process of its own."""
    found = {}
    for job in ("no effects", "effects", "fit alone", "pyfixest"):
        code = f"from benchmarks.panels import _timed; _timed({job!r}, {rows})"
        found[job] = np.array(json.loads(subprocess.check_output([sys.executable, "-c", code])))
    row("job", "first run", "second run", "GB")
    for job, figures in found.items():
        row(job, *figures.tolist())
    for job, base in (
        ("effects", "no effects"),
        ("effects", "pyfixest"),
        ("fit alone", "pyfixest"),
    ):
        row(f"{job} over {base}", *(found[job] / found[base]).tolist())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    default = 1_000_000 if sys.argv[1] == "million" else 1000
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else default)
