"""One small job for each family and option, whose numbers every release must keep.

`python -m tests.golden NUMBER FILE` records the jobs of one golden file, with whichever jaxdpro it
imports.
"""

import json
import sys
import warnings
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpro as jd
from tests.helpers import INIT, flat, frame, iv_data, iv_rho, logit_data, propensity

DATA = frame().assign(school=np.arange(250) // 4)
DATA["count"] = np.random.default_rng(2).negative_binomial(2, 1 / (1 + np.exp(DATA.a / 2)))
DATA["positive"] = np.exp(DATA.y / 4)
DATA["censored"] = DATA.y.clip(lower=0)
DATA["bent"] = logit_data(departure=lambda x: 1.5 * x[:, 0] * x[:, 1])[0]
DATA["incomplete"] = DATA.a.where(DATA.index >= 10)
DATA["score"] = 1 / (1 + np.exp(-0.3 * (DATA.a + DATA.b)))


def _line(theta, x):
    return theta["a"] + x @ theta["b"]


def _gap(theta, y, x):
    return y - theta[0] - x @ theta[1:]


def _laplace(a, b):
    return jnp.exp(-jnp.abs(a - b).sum())


def _fit(model, outcome, **options):
    return partial(jd.fit, model, f"{outcome} ~ a + b + c", DATA, **options)


def _iv(**options):
    y, x = iv_data()
    return partial(jd.fit, jd.Moments(iv_rho, np.zeros(2), **options), y=y, x=x)


FITS = {
    "logit": _fit(jd.Logit(), "t"),
    "probit": _fit(jd.Probit(), "t"),
    "cloglog": _fit(jd.Cloglog(), "t"),
    "het_probit": _fit(jd.HetProbit(), "t"),
    "ordered_logit": _fit(jd.OrderedLogit(), "level"),
    "ordered_probit": _fit(jd.OrderedProbit(), "level"),
    "multinomial_logit": _fit(jd.MultinomialLogit(), "level"),
    "linear": _fit(jd.Linear(), "y"),
    "poisson": _fit(jd.Poisson(), "level"),
    "mean_variance": _fit(jd.MeanVariance(), "y"),
    "quantile": _fit(jd.Quantile(0.3), "y"),
    "propensity": _fit(jd.Propensity(propensity, INIT), "t"),
    "regression": _fit(jd.Regression(_line, INIT), "y"),
    "own quantile": _fit(jd.Quantile(0.3, _line, INIT), "y"),
    "moments of x alone": _fit(jd.Moments(_gap, np.zeros(4)), "y"),
    "moments with a loss": _fit(
        jd.Moments(_gap, np.zeros(4), loss=lambda *row: jnp.hypot(1, _gap(*row))), "y"
    ),
    "moments with a score": _iv(score=lambda theta, x: -jnp.array([1, x.sum()])),
    "instrumental variables": _iv(),
    "weights": _fit(jd.Logit(), "t", weights="w"),
    "clusters": _fit(jd.Logit(), "t", clusters="school"),
    "weights and clusters": _fit(jd.Linear(), "y", weights="w", clusters="school"),
    "ridge": _fit(jd.Logit(), "t", penalty=jd.ridge(0.05)),
    "lasso": _fit(jd.Linear(), "y", penalty=jd.lasso(0.15)),
    "given theta": _fit(jd.Logit(), "t", theta=[0.1, 0.4, 0.4, 0.4]),
}
OPTIONS = {
    "seed and n_boot": ("logit", {"seed": 7, "n_boot": 299}),
    "standardize": ("logit", {"standardize": False}),
    "calibrate": ("logit", {"calibrate": False}),
    "non_base": ("multinomial_logit", {"levels": "non_base"}),
    "cumulative": ("ordered_logit", {"levels": "cumulative"}),
    "share": ("multinomial_logit", {"level_weights": "share"}),
    "level_weights": ("mean_variance", {"level_weights": [1, 3]}),
    "mammen": ("logit", {"multipliers": "mammen"}),
    "normal": ("logit", {"multipliers": "normal"}),
    "condition_on": ("logit", {"condition_on": "a + I(b * c) + g"}),
    "one column": ("logit", {"condition_on": "a"}),
    "gaussian": ("logit", {"kernel": "gaussian"}),
    "energy": ("logit", {"kernel": "energy"}),
    "indicator": ("logit", {"kernel": "indicator"}),
    "fitted values": ("logit", {"kernel": "propensity"}),
    "own kernel": ("logit", {"kernel": _laplace}),
    "approximate": ("logit", {"method": "approximate"}),
    "approximate with clusters": ("clusters", {"method": "approximate"}),
    "float32": ("logit", {"precision": "float32"}),
}


def tested(result):
    return {"statistic": result.statistic, "pvalue": result.pvalue, "draws": result.draws[:5]}


def fitted(fit):
    estimates = {"theta": flat(fit.theta), "std_error": fit.table.std_error, "loglik": fit.loglik}
    return estimates | tested(jd.spec_test(fit))


def diagnosed(result):
    table = result.table.sort_values("term")
    return {"pvalue": result.pvalue, "adjusted_pvalue": table.adjusted_pvalue}


def _effects(name, **options):
    table = jd.treatment_effects(FITS[name](), "y", n_boot=19, **options).table
    return {"estimate": table.estimate, "std_error": table.std_error}


def _batch():
    y, x = (np.stack(part) for part in zip(*map(logit_data, range(10)), strict=True))
    result = jd.spec_test_batch(jd.Logit(), y, x, seed=3, n_boot=199)
    return {"statistic": result.statistics, "pvalue": result.pvalues}


def _pure():
    generator = np.random.default_rng(0)
    e, g, x = (generator.normal(size=shape) for shape in ((40, 2), (40, 2, 3), (40, 3)))
    with jax.enable_x64():
        return tested(jd.core.cvm_test(jax.random.key(0), e, g, jd.core.projection_kernel(x), 19))


def _option(name, options):
    return tested(jd.spec_test(FITS[name](), **options))


JOBS = {
    **{name: lambda make=make: fitted(make()) for name, make in FITS.items()},
    **{name: partial(_option, *arguments) for name, arguments in OPTIONS.items()},
    "link_test": lambda: tested(jd.link_test(FITS["logit"]())),
    "link_test, two indexes": lambda: tested(jd.link_test(FITS["multinomial_logit"]())),
    "diagnose": lambda: diagnosed(jd.diagnose(FITS["logit"]())),
    "diagnose, ordered": lambda: diagnosed(jd.diagnose(FITS["ordered_logit"]())),
    "single_index_test": lambda: tested(jd.single_index_test("y ~ a + b + c", DATA)),
    "single_index_test, levels": lambda: tested(
        jd.single_index_test("level ~ a + b + c", DATA, debias=False)
    ),
    "ate": partial(_effects, "logit"),
    "att": partial(_effects, "logit", estimand="att"),
    "qte": partial(_effects, "multinomial_logit", estimand="qte", tau=[0.25, 0.5], reference=2),
    "batch": _batch,
    "pure layer": _pure,
}


def _clustered_iv():
    y, x = iv_data()
    return jd.fit(jd.Moments(iv_rho, np.zeros(2)), y=y, x=x, clusters=DATA.school, weights=DATA.w)


def _long(**options):
    """More rows than the approximation has blocks."""
    t, x = logit_data(n=5000)
    return jd.fit(jd.Logit(), y=t, x=x, **options)


LATER_FITS = {
    "normal": _fit(jd.Normal(), "y"),
    "gamma": _fit(jd.Gamma(), "positive"),
    "tobit": _fit(jd.Tobit(), "censored"),
    "poisson distribution": _fit(jd.Poisson(distribution=True), "count"),
    "negative_binomial": _fit(jd.NegativeBinomial(), "count"),
    "zero_inflated_poisson": _fit(jd.ZeroInflatedPoisson(), "count"),
    "normal with clusters": _fit(jd.Normal(), "y", clusters="school"),
    "default instruments": _iv(),
    "instruments and clusters": _clustered_iv,
    "wrong": _fit(jd.Logit(), "bent"),
    "predictions": partial(jd.from_predictions, "t", "score", ["a", "b", "c"], folds=5, data=DATA),
}
_ANY_FIT = FITS | LATER_FITS
_ANY_FIT |= {"long": _long, "long with clusters": partial(_long, clusters=np.arange(5000) // 2)}


def _later_test(name, **options):
    return tested(jd.spec_test(_ANY_FIT[name](), **options))


def _later_diagnosis(name, **options):
    return diagnosed(jd.diagnose(_ANY_FIT[name](), **options))


def _later_effects(name, **options):
    table = jd.treatment_effects(_ANY_FIT[name](), "y", n_boot=19, **options).table
    return {"estimate": table.estimate, "std_error": table.std_error}


def _later_batch(test, **arrays):
    y, x = (np.stack(part) for part in zip(*map(logit_data, range(10)), strict=True))
    arrays = {name: np.tile(values, (10, 1)) for name, values in arrays.items()}
    result = jd.spec_test_batch(jd.Logit(), y, x, seed=3, n_boot=199, test=test, **arrays)
    return {"statistic": result.statistics, "pvalue": result.pvalues}


def _refinement(**options):
    result = jd.refine(LATER_FITS["wrong"](), **options)
    return {"pvalue": result.pvalue, "theta": result.fit.theta}


_approximate = partial(_later_test, method="approximate")
_DIAGNOSED = ("wrong", "ordered_logit", "weights and clusters", "default instruments")
_DIAGNOSED += ("normal", "negative_binomial", "predictions")
LATER_JOBS = {
    **{name: lambda make=make: fitted(make()) for name, make in LATER_FITS.items()},
    **{f"diagnosis: {name}": partial(_later_diagnosis, name) for name in _DIAGNOSED},
    "diagnosis: approximate": partial(_later_diagnosis, "wrong", method="approximate"),
    "joint": partial(_later_test, "ordered_logit", projection="joint"),
    "joint, in two units": partial(_later_test, "mean_variance", projection="joint"),
    **{
        f"approximate: {name}": partial(_approximate, name)
        for name in ("long", "long with clusters", "instruments and clusters", "normal")
    },
    **{
        f"approximate: {kernel}": partial(_approximate, "long", kernel=kernel)
        for kernel in ("gaussian", "energy", "indicator")
    },
    "misfit": lambda: {"table": jd.misfit(LATER_FITS["wrong"]()).table},
    "misfit with clusters": lambda: {
        "table": jd.misfit(_fit(jd.Logit(), "bent", clusters="school")()).table
    },
    "refine": _refinement,
    "refine with a holdout": partial(_refinement, holdout=0.3),
    "effects: clusters": partial(_later_effects, "clusters"),
    "effects: robust": partial(_later_effects, "logit", trim=0.2, outcome_model=jd.Linear()),
    "effects: predictions": partial(_later_effects, "predictions", estimand="ato"),
    "batch of diagnoses": partial(_later_batch, "diagnose"),
    "batch of link tests": partial(
        _later_batch, "link_test", weights=DATA.w - 1, clusters=DATA.school
    ),
}


def numbers(values):
    return {name: np.array(value, float).ravel().tolist() for name, value in values.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    jobs = {"1": JOBS, "2": LATER_JOBS}[sys.argv[1]]
    lines = (f"{json.dumps(name)}: {json.dumps(numbers(job()))}" for name, job in jobs.items())
    Path(sys.argv[2]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
