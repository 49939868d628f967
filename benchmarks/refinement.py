"""What `refine` adds to wrong models and to true ones. Prints Markdown rows.

python -m benchmarks.refinement [REPS]
"""

import sys
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxdpro as jd
from benchmarks.studies import COVARIATES, row

NORMAL = ["x1", "x2", "x3", "x4", "x5"]


def fits(reps: int, real: bool, wrong: bool) -> Iterator[tuple[int, jd.Fit]]:
    """A logit on 2,000 rows. Twenty replications in a row share their covariates."""
    births = jd.datasets.birthweight()[COVARIATES]
    for r in range(reps):
        g = np.random.default_rng([1, r // 20])
        if real:
            data = births.sample(2000, random_state=g)
            z = (data - births.mean()) / births.std()
            index, planted = -1.5, 0.4 * z.nprenatal * z.fbaby + 0.3 * z.mage**2
        else:
            z = data = pd.DataFrame(g.normal(size=(2000, 5)), columns=NORMAL)
            index, planted = 0.0, 0.5 * z.x1 * z.x2 + 0.3 * (z.x3**2 - 1)
        p = expit(index + 0.7 * z.sum(axis=1) / z.shape[1] ** 0.5 + wrong * planted)
        formula, t = f"t ~ {' + '.join(data)}", np.random.default_rng([2, r]).random(2000) < p
        yield r, jd.fit(jd.Logit(), formula, data.assign(t=t))


def study(reps: int) -> None:
    """Wrong models have a quarter as many replications."""
    row(
        "covariates",
        "model",
        "holdout",
        "both terms found",
        "and no other",
        "nothing added",
        "rejected at the end",
    )
    for real, wrong, holdout in (
        (False, False, 0),
        (True, False, 0),
        (False, True, 0),
        (True, True, 0),
        (False, True, 0.4),
    ):
        planted = {"nprenatal:fbaby", "I(mage ** 2)"} if real else {"x1:x2", "I(x3 ** 2)"}
        found = []
        for r, fit in fits(reps // 4 if wrong else reps, real, wrong):
            result = jd.refine(fit, holdout=holdout, seed=r, n_boot=499)
            added = set(result.steps.term)
            found.append([planted <= added, planted == added, not added, result.pvalue <= 0.05])
        names = ["normal", "real"][real], ["true", "wrong"][wrong], str(holdout)
        row(*names, *np.mean(found, axis=0).tolist())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    study(int(sys.argv[1]) if len(sys.argv) > 1 else 400)
