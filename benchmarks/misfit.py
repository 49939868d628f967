"""How well `misfit` measures, and what holds for a learner's predictions. Prints Markdown rows.

python -m benchmarks.misfit {accuracy,true_models,predictions} [REPS]
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

import jaxdpro as jd
from benchmarks.studies import COVARIATES, rates, row

BIRTHS = jd.datasets.birthweight()[COVARIATES].to_numpy(float)
REAL = (BIRTHS - BIRTHS.mean(0)) / BIRTHS.std(0)
Generator = np.random.Generator
Departure = Callable[[np.ndarray], Any]


class Case(NamedTuple):
    """A fit, and the true mean of what it predicts for each of its rows."""

    fit: jd.Fit
    truth: np.ndarray
    weights: np.ndarray | None = None

    def misfit(self) -> float:
        errors = (self.truth - self.fit.fitted).reshape(self.fit.n, -1) ** 2
        return float(np.average(errors.mean(1), weights=self.weights) ** 0.5)


def covariates(g: Generator, n: int, real: bool = False) -> tuple[np.ndarray, np.ndarray]:
    x = REAL[g.integers(len(REAL), size=n)] if real else g.normal(size=(n, 6))
    return x, x.sum(1) / x.shape[1] ** 0.5


def product(size: float) -> Departure:
    return lambda x: size * x[:, 0] * x[:, 1]


def binary(
    g: Generator, n: int, departure: Departure, level: float = 0, real: bool = False
) -> Case:
    x, v = covariates(g, n, real)
    p = expit(level + 0.7 * v + departure(x))
    return Case(jd.fit(jd.Logit(), y=g.random(n) < p, x=x), p)


def weighted(g: Generator, n: int, departure: Departure) -> Case:
    x, v = covariates(g, 3 * n)
    p = expit(0.7 * v + departure(x))
    y = g.random(3 * n) < p
    chance = np.where(y & (np.abs(v) > 0.7), 0.9, 0.35)
    rows = np.flatnonzero(g.random(3 * n) < chance)[:n]
    fit = jd.fit(jd.Logit(), y=y[rows], x=x[rows], weights=1 / chance[rows])
    return Case(fit, p[rows], 1 / chance[rows])


def clustered(g: Generator, n: int, departure: Departure) -> Case:
    """100 clusters, with half of the variance of the error and of each covariate."""
    clusters = np.arange(n) % 100
    z = (g.normal(size=(100, 7))[clusters] + g.normal(size=(n, 7))) / 2**0.5
    mean = z[:, :6].sum(1) / 3 + departure(z)
    return Case(jd.fit(jd.Linear(), y=mean + z[:, 6], x=z[:, :6], clusters=clusters), mean)


def counts(g: Generator, n: int, departure: Departure) -> Case:
    x, v = covariates(g, n)
    mean = np.exp(0.5 + 0.4 * v + departure(x))
    return Case(jd.fit(jd.Poisson(), y=g.poisson(mean), x=x), mean)


def levels(g: Generator, n: int, departure: Departure) -> Case:
    x, v = covariates(g, n)
    p = softmax(np.column_stack([0 * v, 0.7 * v + departure(x), (x[:, 0] - x[:, 2]) / 2]), 1)
    y = (g.random((n, 1)) > p.cumsum(1)).sum(1)
    return Case(jd.fit(jd.MultinomialLogit(), y=y, x=x), p)


def accuracy(reps: int) -> None:
    """The larger samples have a quarter as many replications."""
    row("design", "n", "truth", "estimate", "within 25%", "bound", "it holds")
    cases: list[tuple[str, int, Callable[..., Case], Departure, dict[str, Any]]] = [
        ("logit, 0.55·x₁x₂", 2000, binary, product(0.55), {}),
        ("logit, 0.3·x₁x₂", 2000, binary, product(0.3), {}),
        ("logit, 0.27·x₁x₂", 20_000, binary, product(0.27), {}),
        (
            "logit, 18% treated, real covariates",
            2000,
            binary,
            product(0.5),
            {"level": -1.7, "real": True},
        ),
        ("logit, 0.8·sin 3x₁", 2000, binary, lambda x: 0.8 * np.sin(3 * x[:, 0]), {}),
        (
            "logit, 1.5·sin 2.5x₁·sin 2.5x₂",
            2000,
            binary,
            lambda x: 1.5 * np.sin(2.5 * x[:, :2]).prod(1),
            {},
        ),
        ("logit, informative weights", 2000, weighted, product(0.55), {}),
        ("multinomial logit", 2000, levels, product(0.7), {}),
        ("Poisson", 2000, counts, product(0.2), {}),
        ("linear, 100 clusters", 2000, clustered, product(0.5), {}),
    ]
    for name, n, make, departure, options in cases:
        found = []
        for r in range(reps if n <= 2000 else reps // 4):
            case = make(np.random.default_rng([n, r]), n, departure, **options)
            result = jd.misfit(case.fit, seed=r)
            found.append([case.misfit(), result.estimate, result.lower])
        truth, estimate, lower = np.array(found).T
        near = np.abs(estimate / truth - 1) <= 0.25
        row(
            name,
            n,
            *(float(v.mean()) for v in (truth, estimate, near, lower, lower <= truth.mean())),
        )


def _quantile(g: Generator, n: int) -> jd.Fit:
    x, v = covariates(g, n)
    return jd.fit(jd.Quantile(0.5), y=v + np.exp(0.4 * x[:, 0]) * g.normal(size=n), x=x)


def _rho(theta: Any, y: Any, x: Any) -> Any:
    return y["demand"] - theta[0] - theta[1] * y["price"] - x[1:] @ theta[2:]


def _instrumented(g: Generator, n: int) -> jd.Fit:
    """The first stage is curved, so the error in θ shows along the instrument's square."""
    x, error = covariates(g, n)[0], g.normal(size=n)
    price = 0.3 * x[:, 0] + 0.3 * x[:, 0] ** 2 + 0.6 * error + 0.8 * g.normal(size=n)
    return jd.fit(jd.Moments(_rho, np.zeros(7)), y={"demand": error - price, "price": price}, x=x)


def true_models(reps: int) -> None:
    row("true model", "n", "bound above 0", "mean estimate")
    none = product(0)
    cases: dict[tuple[str, int], Callable[[Generator, int], jd.Fit]] = {
        ("logit", 2000): lambda g, n: binary(g, n, none).fit,
        ("logit, 18% treated, real covariates", 500): lambda g, n: (
            binary(g, n, none, -1.7, True).fit
        ),
        ("logit, informative weights", 500): lambda g, n: weighted(g, n, none).fit,
        ("multinomial logit", 500): lambda g, n: levels(g, n, none).fit,
        ("Poisson", 500): lambda g, n: counts(g, n, none).fit,
        ("linear, 100 clusters", 1000): lambda g, n: clustered(g, n, none).fit,
        ("heteroskedastic median", 500): _quantile,
        ("linear IV", 500): _instrumented,
    }
    for (name, n), make in cases.items():
        found = [jd.misfit(make(np.random.default_rng(r), n), seed=r) for r in range(reps)]
        row(name, n, *np.mean([(one.lower > 0, one.estimate) for one in found], axis=0).tolist())


def _learnt(
    g: Generator, x: np.ndarray, y: np.ndarray, p: np.ndarray
) -> Iterator[tuple[str, np.ndarray, Any]]:
    """Each learner's name, predictions and folds. The first three cost nothing, and come first."""
    from sklearn.ensemble import GradientBoostingClassifier, RandomForestClassifier
    from sklearn.linear_model import LogisticRegression

    yield "the truth", p, None
    yield "its log odds times 1.5", expit(1.5 * logit(p)), None
    yield "the same, about their mean", expit(1.5 * logit(p) - logit(p).mean() / 2), None
    folds = g.permutation(len(y)) % 5
    for name, learner in (
        ("logit", LogisticRegression()),
        ("forest", RandomForestClassifier(50, min_samples_leaf=10, random_state=0)),
        ("boosting", GradientBoostingClassifier()),
    ):
        crossed = np.empty(len(y))
        for held in folds == np.arange(5)[:, None]:
            crossed[held] = learner.fit(x[~held], y[~held]).predict_proba(x[held])[:, 1]
        yield f"{name}, cross-fitted", crossed, folds
        yield f"{name}, in sample", learner.fit(x, y).predict_proba(x)[:, 1], None


def predictions(reps: int) -> None:
    """The truth is a logit. Ten replications in a row share their 1,000 real covariates.

    Forests and boosting have a tenth of the replications, and the rest but the truth 30%.
    """
    row(
        "predictions",
        "spec_test",
        "diagnose",
        "warned",
        "true misfit",
        "estimate",
        "its bound holds",
    )
    found: dict[str, list[list[float]]] = {}
    for r in range(reps):
        x, v = covariates(np.random.default_rng([1, r // 10]), 1000, True)
        g, p = np.random.default_rng([2, r]), expit(v - 0.8)
        y, count = g.random(1000) < p, 9 if r % 10 == 0 else 5 if r % 4 == 0 else 1
        for _, (name, predicted, folds) in zip(range(count), _learnt(g, x, y, p), strict=False):
            fit = jd.from_predictions(y, predicted, x, folds=folds)
            cells = [np.nan, np.nan, any("in sample" in note for note in fit.notes), *[np.nan] * 3]
            if not name.endswith("in sample"):
                cells[:2] = rates(
                    [[test(fit, seed=r, n_boot=199).pvalue for test in (jd.spec_test, jd.diagnose)]]
                )
                size, truth = jd.misfit(fit, seed=r), Case(fit, p).misfit()
                cells[3:] = truth, size.estimate, size.lower <= truth
            found.setdefault(name, []).append(cells)
    for name, cells in found.items():
        row(name, *("" if np.isnan(mean) else mean for mean in np.mean(cells, axis=0).tolist()))


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
