"""Size, coverage and power on the designs of system_designs.py. Prints Markdown rows.

python -m benchmarks.systems {spec_test,diagnose} [REPS] [PART OF A DESIGN'S NAME ...]
python -m benchmarks.systems single [REPS]

Power is measured on 200 replications.
"""

import sys
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxdpro as jd
from benchmarks.studies import row
from benchmarks.system_designs import DESIGNS, Design, control_function, dynamic_panel, overlapping
from jaxdpro.batch.program import FitSettings, Stack, estimated, sampling_in
from jaxdpro.batch.settings import read_settings
from jaxdpro.batch.study import BLOCK, Study
from jaxdpro.fitting.estimate import influence_at
from jaxdpro.runtime.compiling import float64_scope

# These take a third of a second or more for each replication.
_MOST = {
    "logit demand": 500,
    "differential equation by diffrax": 500,
    "GARCH, 3,000 days of skewed errors": 500,
}


@float64_scope()
def standardized_errors(design: Design, reps: int) -> np.ndarray:
    """(estimate - truth) / standard error, by a batch's own fit. NaN where that fails."""
    study = Study(
        read_settings(design.model, design.options), partial(design.sample, wrong=0), False
    )
    place = study.plan.programs.fit.step.model.parameter_names.index(design.parameter)

    def of_data_set(settings: FitSettings, data: Stack) -> jax.Array:
        step = settings.step
        sampling = sampling_in(settings, data)
        found, sample = estimated(settings, data, sampling)
        influence, _ = influence_at(
            step.model,
            found.theta,
            sample,
            step.penalty,
            found.equations,
            found.polynomials,
            found.pilot,
        )
        error = jax.flatten_util.ravel_pytree(found.theta)[0][place] - design.truth
        variance = sampling.dependence.meat(influence)[place, place]
        return jnp.where(found.status == 0, error / jnp.sqrt(variance), jnp.nan)

    of_block = partial(
        jax.jit(lambda shared, block: jax.lax.map(partial(of_data_set, shared), block)),
        study.plan.programs.fit,
    )
    blocks = (study.replications(first, BLOCK) for first in range(0, reps, BLOCK))
    return np.concatenate([of_block(study.plan.encoded(block)[0]) for block in blocks])[:reps]


def simulated(design: Design, reps: int, wrong: float, test: str = "spec_test") -> jd.BatchResult:
    sample = partial(design.sample, wrong=wrong)
    return jd.simulate(
        design.model,
        sample,
        reps=reps,
        n_boot=199,
        test=test,
        **design.options,
    )


@float64_scope()
def one_fit(design: Design, number: int, wrong: float) -> jd.Fit:
    y, x, *extras = jax.device_get(design.sample(jax.random.key(number), wrong))
    keywords = {**design.options, **(extras[0] if extras else {})}
    keywords.pop("kernel", None)
    if "first_step" in keywords:
        outcome, regressors = keywords["first_step"]
        keywords["first_step"] = jd.fit(design.options["first_step"], y=outcome, x=regressors)
    return jd.fit(design.model, y=y, x=x, **keywords)


def single(reps: int = 400) -> None:
    """What a batch does not run. Each figure is the share of data sets found at fault."""

    def by_j(fit: jd.Fit) -> bool:
        return fit.to_dict()["j_p_value"] <= 0.05

    def by_misfit(fit: jd.Fit) -> bool:
        return jd.misfit(fit).lower > 0

    def approximately(fit: jd.Fit) -> bool:
        return jd.spec_test(fit, n_boot=199, method="approximate", kernel="arcsine").pvalue <= 0.05

    row("design", "by", "true", "wrong")
    for name, design, by, rejects in (
        ("Arellano–Bond", dynamic_panel(weighting="optimal"), "Hansen's J", by_j),
        ("Arellano–Bond", dynamic_panel(), "the misfit's bound", by_misfit),
        ("control function", control_function(False), "the misfit's bound", by_misfit),
        ("four periods overlap", overlapping(4), "the misfit's bound", by_misfit),
        (
            "four periods overlap, n = 6,000",
            overlapping(4, 6000),
            "the approximation",
            approximately,
        ),
    ):
        design = design._replace(sample=jax.jit(design.sample))
        shares = (
            np.mean([rejects(one_fit(design, number, wrong)) for number in range(count)])
            for wrong, count in ((0.0, reps), (1.0, reps // 8))
        )
        row(name, by, *shares)


def main(test: str, reps: str = "2000", *names: str) -> None:
    row("design", "replications", "size", *["coverage"] * (test == "spec_test"), "failed", "power")
    for name, make in DESIGNS.items():
        if names and not any(part in name for part in names):
            continue
        design = make()
        count = min(int(reps), _MOST.get(name, int(reps)))
        true = simulated(design, count, 0, test)
        coverage = []
        if test == "spec_test":
            errors = standardized_errors(design, count)
            coverage = [np.mean(np.abs(errors[~np.isnan(errors)]) < 1.96)]
        power = simulated(design, min(count, 200), 1, test).rejection_rate()
        row(name, count, true.rejection_rate(), *coverage, true.failed.mean(), power)


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    if sys.argv[1] == "single":
        single(*map(int, sys.argv[2:]))
    else:
        main(*sys.argv[1:])
