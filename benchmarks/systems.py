"""Size and power on the designs of system_designs.py. Prints Markdown rows.

python -m benchmarks.systems {spec_test,diagnose} [REPS] [PART OF A DESIGN'S NAME ...]
python -m benchmarks.systems single [REPS]

Power is measured on 200 replications.
"""

import sys
import warnings
from functools import partial

import jax
import numpy as np

import jaxdpro as jd
from benchmarks.studies import row
from benchmarks.system_designs import DESIGNS, Design, control_function, dynamic_panel, overlapping
from jaxdpro.runtime.compiling import float64_scope

# These take a third of a second or more for each replication.
_MOST = {
    "logit demand": 500,
    "differential equation by diffrax": 500,
    "GARCH, 3,000 days of skewed errors": 500,
}


def true_and_wrong(design: Design, reps: int, test: str = "spec_test") -> jd.GridResult:
    def cell(wrong: float) -> tuple:
        count = min(reps, 200) if wrong else reps
        return design.model, partial(design.sample, wrong=wrong), {**design.options, "reps": count}

    return jd.simulate_grid(cell, {"wrong": [0, 1]}, reps=reps, n_boot=199, test=test)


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
    row("design", "replications", "size", "failed", "power")
    for name, make in DESIGNS.items():
        if names and not any(part in name for part in names):
            continue
        count = min(int(reps), _MOST.get(name, int(reps)))
        found = true_and_wrong(make(), count, test)
        true, wrong = found.table.to_dict("records")
        failed = true["failed"] / count
        row(name, count, true["rejection_rate"], failed, wrong["rejection_rate"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", jd.JaxdproWarning)
    if sys.argv[1] == "single":
        single(*map(int, sys.argv[2:]))
    else:
        main(*sys.argv[1:])
