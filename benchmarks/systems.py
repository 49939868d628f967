"""Size, coverage and power on the designs of system_designs.py. Prints Markdown rows.

python -m benchmarks.systems {spec_test,diagnose} [REPS] [PART OF A DESIGN'S NAME ...]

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
from benchmarks.system_designs import DESIGNS, Design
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
    main(*sys.argv[1:])
