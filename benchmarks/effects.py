"""Coverage of overlap, trimmed and doubly robust effects. Prints Markdown rows.

python -m benchmarks.effects [REPS]
"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxdpro as jd
from benchmarks.studies import row

N, RIGHT, WRONG = 800, "a + b + c + a:b", "a + b + c"


def sample(seed: int, n: int) -> pd.DataFrame:
    """A normal, a dummy and a skewed covariate. The effect varies, and `p` is the true score."""
    g = np.random.default_rng(seed)
    a, b, c = g.normal(size=n), 1.0 * (g.random(n) < 0.3), g.gamma(4, 0.5, n) - 2
    p, effect = expit(-0.5 + 0.3 * a + 0.4 * b - 0.4 * c + 0.8 * a * b), 1 + 0.5 * a + 0.5 * c
    t = 1 * (g.random(n) < p)
    y = t * effect + a + b - 0.5 * c + 1.5 * a * b + g.normal(size=n)
    return pd.DataFrame({"a": a, "b": b, "c": c, "t": t, "y": y, "p": p, "effect": effect})


def truth(estimand: str = "ate", trim: float = 0, **others: Any) -> float:
    people = sample(10**6, 2_000_000)
    p = people.p.to_numpy()
    tilt = {"ate": 1, "att": p, "ato": p * (1 - p)}[estimand]
    return float(np.average(people.effect, weights=tilt * (np.minimum(p, 1 - p) >= trim)))


def coverage(reps: int) -> None:
    """The rows that are not expected to cover have half as many replications."""
    row("estimate", "score", "outcome model", "bias", "coverage")
    for name, score, options in (
        ("overlap", RIGHT, {"estimand": "ato"}),
        ("trimmed at 0.1", RIGHT, {"trim": 0.1}),
        ("trimmed at 0.15", RIGHT, {"trim": 0.15}),
        ("the same, doubly robust", RIGHT, {"trim": 0.15, "outcome_model": RIGHT}),
        ("doubly robust", RIGHT, {"outcome_model": RIGHT}),
        ("doubly robust", WRONG, {"outcome_model": RIGHT}),
        ("doubly robust", RIGHT, {"outcome_model": WRONG}),
        ("the same, for the treated", WRONG, {"outcome_model": RIGHT, "estimand": "att"}),
        ("weighting alone", WRONG, {}),
        ("weighting alone", None, {}),
        ("doubly robust", None, {"outcome_model": RIGHT}),
    ):
        found, wanted = [], truth(**options)
        for r in range(reps if score and options else reps // 2):
            data = sample(r, N)
            if score is None:  # fitted to other rows, and held fixed
                learnt = jd.fit(jd.Logit(), f"t ~ {RIGHT}", sample(10**5 + r, N)).predict(data)
                fit = jd.from_predictions("t", learnt, ["a", "b", "c"], data=data)
            else:
                fit = jd.fit(jd.Logit(), f"t ~ {score}", data)
            effect = jd.treatment_effects(fit, "y", n_boot=199, seed=r, **options).table.iloc[0]
            found.append([effect.estimate - wanted, effect.lower <= wanted <= effect.upper])
        words = {RIGHT: "right", WRONG: "wrong", None: ""}
        models = words[score] or "given predictions", words[options.get("outcome_model")]
        row(name, *models, *np.mean(found, axis=0).tolist())


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    coverage(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
