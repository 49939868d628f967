"""Size on true models made from real data, and the rule for a rare level. Prints Markdown rows.

python -m benchmarks.real {size,hard,approximate} [REPS] [DESIGN ...]
python -m benchmarks.real rare [REPS]
"""

import sys
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

import jaxdpro as jd
from benchmarks.real_designs import HARD, MADE_UP, REAL, Truth
from benchmarks.studies import rates, row

DRAWS = 199
TESTS = ("spec_test", "link_test", "diagnose")


def chosen(designs: Mapping[str, Any]) -> dict[str, Any]:
    """The designs that the command names, or else all."""
    return {name: designs[name] for name in sys.argv[3:] or designs}


def pvalues(fit: jd.Fit, seed: int, method: Any = "exact") -> list[float]:
    """Those of the `TESTS`. The first is also a term of the diagnosis."""
    options = {"seed": seed, "n_boot": DRAWS, "method": method}
    diagnosis = jd.diagnose(fit, **options)
    paper = diagnosis.table.set_index("term").pvalue["(projection kernel)"]
    return [paper, jd.link_test(fit, **options).pvalue, diagnosis.pvalue]


def replication(truth: Truth, number: int, method: Any = "exact") -> list[float]:
    """The p-values, which are NaN if the fit is refused."""
    try:
        return pvalues(truth.fit(number), number, method)
    except (jd.FitError, jd.InputError):
        return [np.nan] * len(TESTS)


def _size_of(truth: Truth, reps: int) -> list[float]:
    """Each test's size, and the share of fits that fail."""
    found = np.array([replication(truth, r) for r in range(reps)])
    is_fitted = np.isfinite(found).all(1)
    return [*rates(found[is_fitted]), float(1 - is_fitted.mean())]


def size(reps: int, designs: Mapping[str, Callable[[], Truth]] = REAL | MADE_UP) -> None:
    row("design", *TESTS, "failed")
    for name, make in chosen(designs).items():
        row(name, *_size_of(make(), reps))


def hard(reps: int) -> None:
    size(reps, HARD)


def approximate(reps: int) -> None:
    """Both methods on the same data."""
    found = []
    for make in chosen(REAL | MADE_UP).values():
        truth = make()
        found += [[replication(truth, r, m) for m in ("exact", "approximate")] for r in range(reps)]
    both = np.array(found)
    exact, rough = both[np.isfinite(both).all((1, 2))].swapaxes(0, 1)
    row("", *TESTS)
    row("exact", *rates(exact))
    row("approximate", *rates(rough))
    row("mean distance of p-values", *np.abs(exact - rough).mean(0).tolist())


def rare(reps: int) -> None:
    """A true logit on three rounded covariates, on each side of the rule."""
    row("n", "events", "oblique=False", "oblique=True")
    for n, counts in ((400, (20, 45, 100)), (6000, (30, 100, 300))):
        x = np.random.default_rng(1).normal(size=(n, 3)).round()
        for events in counts:
            level = brentq(lambda a, x=x, m=events: expit(a + 0.8 * x[:, 0]).sum() - m, -15, 5)
            found = []
            for r in range(reps):
                y = np.random.default_rng([r, 2]).logistic(size=n) < level + 0.8 * x[:, 0]
                try:
                    fit = jd.fit(jd.Logit(), y=y, x=x)
                except jd.FitError:
                    continue
                tests = (jd.spec_test(fit, seed=r, n_boot=DRAWS, oblique=v) for v in (False, True))
                found.append([test.pvalue for test in tests])
            row(n, events, *rates(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
