"""Size, power and coverage of the other tests and of effects. Prints Markdown rows.

python -m benchmarks.studies {diagnosis,link,single_index} [REPS]
python -m benchmarks.studies {coverage,real,sources} [REPS]
python -m benchmarks.studies published 9999
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.special import expit

import jaxdpro as jd
from configs import designs
from jaxdpro.fitting.covariance import critical_values

COVARIATES = [
    "mage",
    "nprenatal",
    "alcohol",
    "prenatal1",
    "deadkids",
    "highschool",
    "college",
    "fbaby",
]
NULLS = {"normal": designs.normal, "skewed": designs.skewed, "mixed": designs.mixed}


def covers(coefficient: Any, truth: float) -> float:
    """Whether the 95% interval from a row of a fit's table holds the truth; NaN if it has none."""
    reach = critical_values(coefficient.get("df", np.inf), 0.05) * coefficient.std_error
    return np.nan if np.isnan(reach) else 1.0 * (abs(coefficient.estimate - truth) < reach)


def row(*cells: Any) -> None:
    shown = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in cells)
    print("|", " | ".join(shown), "|", flush=True)


def rates(pvalues: Any) -> list[float]:
    return np.atleast_1d(np.mean(np.array(pvalues) <= 0.05, axis=0)).tolist()


def fits(design: designs.Design, reps: int) -> Iterator[tuple[int, jd.Fit]]:
    model, sample = design[0], jax.jit(design[1])
    for r in range(reps):
        y, x = sample(jax.random.key(r))
        yield r, jd.fit(model, y=y, x=x)


def diagnosis(reps: int) -> None:
    row("design", "diagnose", "true term first", "its projection kernel alone")
    cases = [(f"true, {name}", {"covariates": of}, None) for name, of in NULLS.items()]
    cases += [
        (departure.__name__, {"departure": departure}, term)
        for departure, term in (
            (designs.product, "x1:x2"),
            (designs.square, "x1"),
            (designs.bend, "link"),
            (designs.wave, "x1"),
            (designs.oblique, None),
            (designs.bowl, None),
            (designs.kink, None),
        )
    ]
    larger = [
        ("triple", {"departure": designs.triple}, "x1:x2:x3"),
        ("ripple", {"departure": designs.ripple}, "ripple in x1:x2"),
    ]
    for name, arguments, term in [*cases, *larger]:
        pvalues, first = [], []
        shape, count = ((600, 8), reps // 2) if name in ("triple", "ripple") else ((400, 10), reps)
        for r, fit in fits(designs.logit(*shape, **arguments), count):
            result = jd.diagnose(fit, seed=r, n_boot=499)
            pvalues.append(
                [result.pvalue, result.table.set_index("term").pvalue["(projection kernel)"]]
            )
            first += [result.table.term[0] == term] * (result.pvalue <= 0.05)
        row(name, rates(pvalues)[0], float(np.mean(first)) if term else "", rates(pvalues)[1])


def link(reps: int) -> None:
    cases = {f"logit, {name}": designs.logit(300, 5, covariates=of) for name, of in NULLS.items()}
    cases |= {"multinomial": designs.multinomial(300, 5), "bend": designs.logit_bend(300, 5)}
    found = jd.simulate_grid(
        lambda design: design, {"design": cases}, reps=reps, n_boot=299, test="link_test"
    )
    print(found.to_markdown())


def single_index(reps: int) -> None:
    links: dict[str, Callable[..., Any]] = {
        "binary, logistic(1.5v)": lambda g, v, x: g.random(len(v)) < expit(1.5 * v),
        "v + v³/3 + ε": lambda g, v, x: v + v**3 / 3 + g.normal(size=len(v)),
        "v + sin 2v + 0.3ε": lambda g, v, x: v + np.sin(2 * v) + 0.3 * g.normal(size=len(v)),
        "three ordered levels": lambda g, v, x: np.digitize(
            1.5 * v + g.logistic(size=len(v)), [-1, 1]
        ),
        "two indexes: v + 0.5(x₁ - x₂)²/2 + ε": lambda g, v, x: (
            v + 0.25 * (x[:, 0] - x[:, 1]) ** 2 + g.normal(size=len(v))
        ),
    }
    row("outcome", "n", "single_index_test", "link_test of a linear or logit model")
    for n in (300, 600):
        for name, outcome in list(links.items())[: 5 if n == 300 else 3]:
            pvalues = []
            for r in range(reps):
                generator = np.random.default_rng([n, r])
                x = generator.normal(size=(n, 4))
                y = outcome(generator, x.sum(1) / 2, x)
                model = jd.Linear() if y.dtype == float else jd.OrderedLogit()
                tests = (
                    partial(jd.single_index_test, y=y, x=x),
                    partial(jd.link_test, jd.fit(model, y=y, x=x)),
                )
                pvalues.append([test(seed=r, n_boot=199).pvalue for test in tests])
            row(name, n, *rates(pvalues))


def coverage(reps: int) -> None:
    """The effect is 1 for every row, so every estimand is 1."""
    row("estimand", "coverage of the 95% interval")
    for estimand in ("ate", "att", "qte"):
        covered = []
        for r in range(reps):
            generator = np.random.default_rng(r)
            x = generator.normal(size=(500, 3))
            treated = generator.random(500) < expit(0.4 * x.sum(1))
            outcome = treated + 0.5 * x.sum(1) + generator.normal(size=500)
            fit = jd.fit(jd.Logit(), y=treated, x=x)
            table = jd.treatment_effects(fit, outcome, estimand=estimand, n_boot=199, seed=r).table
            covered.append(table.lower.item() <= 1 <= table.upper.item())
        row(estimand, float(np.mean(covered)))


def real(reps: int) -> None:
    """True models on the birthweight mothers, with their rare dummies and rare levels."""
    row("model", "of", "n", "spec_test", "link_test", "diagnose")
    births = jd.datasets.birthweight()
    x = births[COVARIATES].to_numpy()
    for model, treatment, n in (
        (jd.Logit(), "smoker", 1000),
        (jd.MultinomialLogit(), "msmoke", 1000),
        (jd.Logit(), "smoker", 400),
        (jd.Logit(), "lbweight", 700),
    ):
        fitted = np.asarray(jd.fit(model, y=births[treatment], x=x).fitted)
        cumulative = 1 - fitted[:, None] if fitted.ndim == 1 else fitted.cumsum(1)[:, :-1]
        pvalues = []
        for r in range(reps):
            generator = np.random.default_rng(r)
            rows = generator.choice(len(x), n, replace=False)
            fit = jd.fit(model, y=(generator.random((n, 1)) > cumulative[rows]).sum(1), x=x[rows])
            result = jd.diagnose(fit, seed=r, n_boot=199)
            paper = result.table.set_index("term").pvalue["(projection kernel)"]
            pvalues.append([paper, jd.link_test(fit, seed=r, n_boot=199).pvalue, result.pvalue])
        row(model, treatment, n, *rates(pvalues))


def sources(reps: int) -> None:
    """Offsets and other libraries' estimators, on 400 of the birthweight mothers."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf
    from sklearn.linear_model import LogisticRegression

    names = ["mage", "medu", "nprenatal", "fbaby"]
    births, right = jd.datasets.birthweight()[names], " ~ " + " + ".join(names)
    births = (births - births.mean()) / births.std()

    def exposure(data: Any, index: Any, g: np.random.Generator) -> jd.Fit:
        years = g.lognormal(size=len(data))
        data = data.assign(years=years, y=g.poisson(years * np.exp(index)))
        return jd.fit(jd.Poisson(), f"y{right} + offset(log(years))", data)

    def gamma(data: Any, index: Any, g: np.random.Generator) -> jd.Fit:
        data, family = data.assign(y=g.gamma(2, np.exp(index))), sm.families.Gamma
        return jd.from_statsmodels(
            smf.glm(f"y{right}", data, family=family(sm.families.links.Log())).fit()
        )

    def constrained(data: Any, index: Any, g: np.random.Generator) -> jd.Fit:
        data = data.assign(y=1 * (g.logistic(size=len(data)) < index))
        model = smf.glm(f"y{right}", data, family=sm.families.Binomial())
        return jd.from_statsmodels(model.fit_constrained("mage = medu"))

    def multinomial(data: Any, index: Any, g: np.random.Generator) -> jd.Fit:
        y = (np.outer(index, [0, 1, -1]) + g.gumbel(size=(len(data), 3))).argmax(1)
        return jd.from_sklearn(LogisticRegression().fit(data, y), data, y)

    row("fit", "size", "coverage", "power")
    for make in (exposure, gamma, constrained, multinomial):
        pvalues, covered = {0.0: [], 0.3: []}, []  # type: ignore[var-annotated]
        for bend, r in [(0.0, r) for r in range(reps)] + [(0.3, r) for r in range(reps // 5)]:
            generator = np.random.default_rng(r)
            data = births.sample(400, random_state=generator)
            fit = make(data, 0.3 * data.sum(axis=1) + bend * data.mage * data.fbaby, generator)
            pvalues[bend].append(jd.spec_test(fit, seed=r, n_boot=199).pvalue)
            slope = fit.table.filter(like="mage", axis=0).iloc[0]
            covered += [] if bend else [covers(slope, 0.3)]
        row(make.__name__, *rates(pvalues[0.0]), float(np.nanmean(covered)), *rates(pvalues[0.3]))


def published(draws: int) -> None:
    """The tables of docs/birthweight.md."""
    births = jd.datasets.birthweight()
    for model, treatment, levels in (
        (jd.Logit(), "smoker", ["all"]),
        (jd.OrderedLogit(), "msmoke", ["cumulative", "all"]),
        (jd.MultinomialLogit(), "msmoke", ["non_base", "all"]),
    ):
        fit = jd.fit(model, y=births[treatment], x=births[COVARIATES])
        for chosen, standardize in [*((name, False) for name in levels), ("all", True)]:
            result = jd.spec_test(
                fit, levels=chosen, standardize=standardize, calibrate=False, n_boot=draws
            )
            row(model, chosen, standardize, f"{result.statistic:.8f}", result.pvalue)
        for contrast, effect in jd.treatment_effects(
            fit, births.bweight, n_boot=draws
        ).table.iterrows():
            row(model, contrast, f"{effect.estimate:.2f}", f"{effect.std_error:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    globals()[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 1000)
