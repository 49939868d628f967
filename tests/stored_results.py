"""One small result of each kind, whose pickle every later release must open.

`python -m tests.stored_results FILE.zip` records them with whichever jaxdpro it imports.
"""

import json
import pickle
import sys
import warnings
import zipfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxdpro as jd
from configs import designs
from tests import golden
from tests.golden import DATA, FITS, LATER_FITS
from tests.helpers import INIT, logit_data, propensity, squared_slopes

FORMULA = "t ~ bs(a, df=3) + center(b) + C(g)"
COLUMNS = ["a", "b", "c"]


def _of_statsmodels():
    import statsmodels.api as sm

    x = sm.add_constant(DATA[COLUMNS])
    family = sm.families.Gamma(sm.families.links.Log())
    return jd.from_statsmodels(sm.GLM(DATA.positive, x, family).fit())


def _of_sklearn():
    from sklearn.linear_model import LogisticRegression

    x = DATA[COLUMNS]
    return jd.from_sklearn(LogisticRegression(tol=1e-10).fit(x, DATA.level), x, DATA.level)


def _batch():
    y, x = (np.stack(part) for part in zip(*map(logit_data, range(10)), strict=True))
    y[0] = 0
    return jd.spec_test_batch(jd.Logit(), y, x, seed=3, n_boot=199)


def _grid():
    def design(bend):
        return designs.logit(250, 3, lambda x: bend * designs.product(x))

    rivals = {"own": lambda key, y, x, theta: jax.random.uniform(key)}
    known = {"truth": {"x1": 0.4}, "null": {"bend": 0}}
    return jd.simulate_grid(design, {"bend": [0, 1]}, reps=8, n_boot=199, rivals=rivals, **known)


def _two_steps():
    first = jd.fit(jd.Linear(), "y ~ a + b", DATA)
    return jd.fit(jd.Logit(), "t ~ y + score", DATA.assign(score=first.residuals), first_step=first)


def _pure():
    generator = np.random.default_rng(0)
    e, g, x = (generator.normal(size=shape) for shape in ((40, 2), (40, 2, 3), (40, 3)))
    return jd.core.cvm_test(jax.random.key(0), e, g, jd.core.projection_kernel(x), 19)


RESULTS = {
    "logit": FITS["logit"],
    "formula": partial(jd.fit, jd.Logit(), FORMULA, DATA, weights="w", clusters="school"),
    "offset": partial(jd.fit, jd.Poisson(), "count ~ a + b + offset(c)", DATA),
    "ordered": FITS["ordered_logit"],
    "lasso": FITS["lasso"],
    "quantile": FITS["quantile"],
    "negative binomial": LATER_FITS["negative_binomial"],
    "tobit": LATER_FITS["tobit"],
    "own propensity": partial(
        jd.fit, jd.Propensity(propensity, INIT), "t ~ a + b + c", DATA, penalty=squared_slopes
    ),
    "own moments": LATER_FITS["instruments and clusters"],
    "predictions": LATER_FITS["predictions"],
    "statsmodels": _of_statsmodels,
    "scikit-learn": _of_sklearn,
    "spec_test": lambda: jd.spec_test(FITS["logit"]()),
    "approximate": lambda: jd.spec_test(FITS["logit"](), method="approximate"),
    "link_test": lambda: jd.link_test(FITS["logit"]()),
    "single_index_test": lambda: jd.single_index_test("y ~ a + b + c", DATA),
    "diagnosis": lambda: jd.diagnose(FITS["weights and clusters"]()),
    "diagnosis of moments": lambda: jd.diagnose(FITS["instrumental variables"]()),
    "diagnosis of a distribution": lambda: jd.diagnose(LATER_FITS["negative_binomial"]()),
    "misfit": lambda: jd.misfit(LATER_FITS["wrong"]()),
    "refinement": lambda: jd.refine(LATER_FITS["wrong"]()),
    "effects": lambda: jd.treatment_effects(FITS["logit"](), "y", n_boot=19),
    "batch": _batch,
    "pure layer": _pure,
    "model": jd.Tobit,
    "penalty": partial(jd.ridge, 0.1),
}
# Kinds of result that the first archives could not have.
LATER_RESULTS = {
    "confidence set": lambda: jd.confidence_set(jd.fit(jd.Linear(), "y ~ a | t ~ b", DATA), "t"),
    "shift": lambda: jd.effect_shift(FITS["logit"](), "y", n_boot=19),
    "effects by level": RESULTS["effects"],
}
STUDIES = {"grid": _grid, "batch with estimates": lambda: _grid().results[1]}
OF_THE_CORE = {
    "counts": lambda: jd.fit(jd.Logit(), "t ~ a + b + c", DATA, counts=1 + DATA.index % 3),
    "generated regressor": _two_steps,
    "pure estimate": lambda: jd.core.fit(jd.Logit(), DATA.t.to_numpy(), DATA[COLUMNS].to_numpy()),
}
AFTER_1_1_0 = {
    "equivalence": lambda: jd.equivalence_test(LATER_FITS["wrong"](), 0.05),
    "shift with a margin": lambda: jd.effect_shift(FITS["logit"](), "y", n_boot=19, margin=1),
    "event study": lambda: jd.fit(jd.Linear(), "y ~ a + i(t, ref=0) | school", DATA),
    "cox": lambda: jd.fit(jd.Cox(), "time + t ~ a + b", DATA.assign(time=np.exp(DATA.y))),
    "random intercept": lambda: jd.fit(jd.Logit(), "t ~ a + b + (1 | school)", DATA),
    "spline": lambda: jd.fit(jd.Linear(), "y ~ s(a) + b", DATA),
}
# What each archive holds. Those that are not named here have `RESULTS`.
IN_ARCHIVE = {
    "later-pickles-1": LATER_RESULTS,
    "later-pickles-2": STUDIES,
    "later-pickles-3": OF_THE_CORE,
    "later-pickles-4": AFTER_1_1_0,
}


def stored_numbers(result):
    """What a result holds, which needs no computation."""
    if isinstance(result, jd.Fit):
        return {"table": result.table, "residuals": result.residuals[:5], "n": result.n}
    if isinstance(result, jd.SpecResult | jd.core.CvMResult):
        return golden.tested(result)
    if isinstance(result, jd.core.Estimate):
        return {"theta": ravel_pytree((result.theta, result.std_errors))[0]}
    if isinstance(result, jd.Diagnosis):
        return golden.diagnosed(result)
    if isinstance(result, jd.ConfidenceSet):
        return {"pvalue": result.table.pvalue, "ends": np.arctan(result.intervals)}
    if isinstance(result, jd.Misfit | jd.Effects | jd.EffectShift | jd.Equivalence):
        return {"table": result.table.select_dtypes("number")}
    if isinstance(result, jd.Refinement):
        return {"pvalue": result.pvalue, **stored_numbers(result.fit)}
    if isinstance(result, jd.GridResult):
        return {"table": result.table}
    if isinstance(result, jd.BatchResult) and len(result.rivals.columns):
        return {"summary": result.summary(), "rivals": result.rivals, "thetas": result.thetas}
    if isinstance(result, jd.BatchResult):
        return {"pvalue": result.pvalues, "failed": result.failed}
    return {"name": list(repr(result).encode())}


def computed_numbers(result):
    """What a loaded result can still be asked, without a function of the user's."""
    if isinstance(result, jd.Fit):
        return golden.tested(jd.spec_test(result))
    if isinstance(result, jd.core.Estimate):
        return golden.tested(jd.core.spec_test(jax.random.key(0), result))
    if isinstance(result, jd.Diagnosis):
        axes = result.plot(1).axes[-1]
        band = np.abs(axes.collections[0].get_paths()[0].vertices[:, 1]).max()
        return {"path": axes.lines[-1].get_ydata(), "band": band}
    return {}


def refitted_numbers(result):
    """What runs a loaded fit's model again: a refit without ten rows, and its predictions."""
    if not isinstance(result, jd.Fit):
        return {}
    numbers = {}
    has_parameters = len(result.table) > 0
    if result.to_dict()["formula"] or not has_parameters:  # these have the whole frame
        numbers["refitted"] = jd.spec_test(
            result, condition_on="incomplete", oblique=False
        ).statistic
    if result.fitted is not None and has_parameters:
        numbers["predicted"] = result.predict(DATA.head())
    return numbers


QUESTIONS = (stored_numbers, computed_numbers, refitted_numbers)

if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    with zipfile.ZipFile(sys.argv[1], "w", zipfile.ZIP_LZMA) as archive:
        archive.writestr("jax.txt", jax.__version__)
        for name, make in IN_ARCHIVE.get(Path(sys.argv[1]).stem, RESULTS).items():
            made = make()
            archive.writestr(f"{name}.pickle", pickle.dumps(made))
            answers = {ask.__name__: golden.numbers(ask(made)) for ask in QUESTIONS}
            archive.writestr(f"{name}.json", json.dumps(answers))
