"""Coverage of effects, and of each level's mean. Prints Markdown rows.

python -m benchmarks.effects {coverage,cohorts,dependence} [REPS] [DESIGN ...]
"""

import functools
import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import jaxdpro as jd
from benchmarks.real import DRAWS, chosen
from benchmarks.shift import nhefs
from benchmarks.studies import row
from benchmarks.system_designs import RESIDUALS
from jaxdpro.fitting.fit import inside
from jaxdpro.inference.effects.study import EffectChoices, percentile_table, study_of, usable_draws
from jaxdpro.runtime.compiling import float64_scope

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


COVARIATES = "age + sex + race + smokeintensity + smokeyrs + wt71"


@functools.cache
def smokers() -> pd.DataFrame:
    """NHEFS's people, with their fitted chances of quitting and odds of death."""
    pool = nhefs()
    quits, dies = (jd.fit(jd.Logit(), f"{y} ~ {COVARIATES}", pool) for y in ("qsmk", "death"))
    return pool.assign(p=quits.fitted, odds=np.log(dies.fitted / (1 - dies.fitted)))


def risks(people: pd.DataFrame, rarity: float) -> np.ndarray:
    """Without the treatment, and with it."""
    return expit(people.odds.to_numpy()[:, None] - rarity + [0, -0.4])


def cohort(number: int, rarity: float = 0, n: int = 1629) -> pd.DataFrame:
    """About a fifth are lost, and more of the old and the treated."""
    generator = np.random.default_rng([number, 26])
    data = smokers().sample(n, replace=True, random_state=generator).reset_index(drop=True)
    treated = 1 * (generator.random(n) < data.p)
    died = 1.0 * (generator.random(n) < risks(data, rarity)[np.arange(n), treated])
    seen = generator.random(n) < expit(1.7 - 0.05 * (data.age - 44) - 0.6 * treated)
    return data.assign(t=treated, y=died, seen=seen, recorded=np.where(seen, died, np.nan))


def cross_fitted(data: pd.DataFrame) -> dict[str, np.ndarray]:
    """A boosted model of the outcome, in DoubleML's shapes."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    x = data[["t", *COVARIATES.split(" + ")]]
    found = np.zeros((2, len(data), 1, 1))
    for held in (data.index % 2 == 0, data.index % 2 == 1):
        learner = HistGradientBoostingRegressor(max_iter=30, max_depth=3)
        learner.fit(x[~held], data.y[~held])
        found[:, held, 0, 0] = [learner.predict(x[held].assign(t=t)) for t in (0, 1)]
    return {"ml_g0": found[0], "ml_g1": found[1]}


def censored(data: pd.DataFrame) -> dict[str, Any]:
    censoring = jd.fit(jd.Logit(), f"seen ~ t + {COVARIATES}", data)
    return {"outcome": "recorded", "censoring": censoring}


# The outcome's rarity, and the arguments for a data set.
COHORTS: dict[str, tuple[float, Any]] = {
    "plain": (0, lambda data: {"outcome": "y"}),
    "rare events": (2.2, lambda data: {"outcome": "y"}),
    "censored": (0, censored),
    "censored, doubly robust": (0, lambda data: censored(data) | {"outcome_model": jd.Linear()}),
    "cross-fitted": (0, lambda data: {"outcome": "y", "outcome_model": cross_fitted(data)}),
}


def cohorts(reps: int) -> None:
    """The three scales share their resamples, so this takes the steps of `treatment_effects`."""
    scales = {"difference": lambda r: r[1] - r[0], "ratio": lambda r: r[1] / r[0]}
    scales["odds_ratio"] = lambda r: scales["ratio"](r / (1 - r))
    row("design", *scales, "untreated risk", "treated risk")
    for name, (rarity, arguments) in chosen(COHORTS).items():
        means = risks(smokers(), rarity).mean(0)
        covered: dict[str, list[Any]] = {kind: [] for kind in [*scales, "levels"]}
        for r in range(reps):
            data = cohort(r, rarity)
            fit = jd.fit(jd.Logit(), f"t ~ {COVARIATES}", data)
            choices = EffectChoices("ate", None, 0.5, None, None, "difference", None)
            options = arguments(data)
            with float64_scope():
                study = study_of(inside(fit), options.pop("outcome"), choices._replace(**options))
                arms = study.arms()
                draws = study.draws(DRAWS, r)
            draws = draws[usable_draws(draws[..., 0])[0]]
            truths = {"levels": (percentile_table(arms[::-1, 0], draws[:, ::-1, 0], 0.05), means)}
            for scale, compare in scales.items():
                on_scale = study._replace(choices=choices._replace(scale=scale))
                table = percentile_table(*map(on_scale.compared, (arms, draws)), 0.05)
                truths[scale] = (table, compare(means))
            for kind, (table, wanted) in truths.items():
                covered[kind].append((table.lower <= wanted) & (wanted <= table.upper))
        row(name, *np.concatenate([np.mean(own, 0) for own in covered.values()]).tolist())


TRIAL = "16 clusters, each treated as a whole"


def _sharing(labels: np.ndarray) -> np.ndarray:
    return 1.0 * (labels[:, None] == np.unique(labels))


def _overlapping(periods: np.ndarray) -> np.ndarray:
    return sum(np.eye(periods.max() + 3)[periods + lag] for lag in range(3))


def related_rows() -> dict[str, tuple[np.ndarray, dict[str, Any]]]:
    """For each design, which shocks each of 400 rows shares, and the arguments that say so."""
    rows = np.arange(400)
    uneven = np.searchsorted(np.geomspace(1, 10, 10).cumsum(), rows * 0.102)
    places = np.random.default_rng(0).random((400, 2))
    near = 1.0 * (np.linalg.norm(places[:, None] - places, axis=2) <= 0.05)
    firms, years = np.divmod(rows, 16)
    both = np.hstack([_sharing(firms), _sharing(years)])
    two_way = {"clusters": np.column_stack([firms, years])}
    return {
        "8 clusters": (_sharing(rows // 50), {"clusters": rows // 50}),
        "10 clusters, whose sizes differ tenfold": (_sharing(uneven), {"clusters": uneven}),
        TRIAL: (_sharing(rows // 25), {"clusters": rows // 25}),
        "40 clusters": (_sharing(rows // 10), {"clusters": rows // 10}),
        "25 firms in 16 years, shocks to both": (both, two_way),
        "the same, shocks to neither": (np.eye(400), two_way),
        "a series": (_overlapping(rows), {"serial": 2}),
        "10 units in 40 periods": (_overlapping(rows // 10), {"serial": 2, "time": rows // 10}),
        "400 places on a map": (near, {"location": places, "reach": 0.1}),
    }


def related_sample(shocks: np.ndarray, seed: int, is_trial: bool) -> pd.DataFrame:
    """Half of each variable's variance is shared. The effect varies, and its mean is 1."""
    generator = np.random.default_rng([seed, 1])
    mixing = np.hstack([shocks / np.linalg.norm(shocks, axis=1, keepdims=True), np.eye(400)])
    a, b, choice, gain = generator.normal(size=(4, mixing.shape[1])) @ mixing.T / 2**0.5
    errors = mixing @ generator.choice(RESIDUALS, mixing.shape[1]) / 2**0.5
    t = 1 * (ndtr(choice) < expit(0.5 * a - 0.3 * b))
    if is_trial:
        t = shocks @ generator.permutation(np.arange(shocks.shape[1]) % 2)
    return pd.DataFrame({"a": a, "b": b, "t": t, "y": t * (1 + 0.5 * gain) + a + b + errors})


def dependence(reps: int) -> None:
    row("design", "coverage", "length over that of an exact interval")
    for name, (shocks, arguments) in chosen(related_rows()).items():
        fits = (
            jd.fit(jd.Logit(), "t ~ a + b", related_sample(shocks, r, name == TRIAL), **arguments)
            for r in range(reps)
        )
        tables = [
            jd.treatment_effects(f, "y", n_boot=DRAWS, seed=r).table for r, f in enumerate(fits)
        ]
        found = pd.concat(tables)
        exact = np.ptp(found.estimate.quantile([0.025, 0.975]))
        covers = (found.lower <= 1) & (found.upper >= 1)
        row(name, covers.mean(), (found.upper - found.lower).median() / exact)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    study = {"coverage": coverage, "cohorts": cohorts, "dependence": dependence}[sys.argv[1]]
    study(int(sys.argv[2]) if sys.argv[2:] else 1000)
