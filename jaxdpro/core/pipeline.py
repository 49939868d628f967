"""The one road from equations to a p-value. A single test, a batch and the pure layer all take it.

equations -> projection -> draws -> statistics
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int

from jaxdpro.core.bootstrap import FIRST_DRAW
from jaxdpro.core.equations import Equations, Hypothesis
from jaxdpro.core.process import Process
from jaxdpro.core.statistic import (
    Evaluate,
    Statistics,
    cluster_likeness,
    cramer_von_mises,
    squared_lengths,
)
from jaxdpro.runtime.arrays import AnyArray, ratio


class Schedule(NamedTuple):
    """How the steps are carried out. It holds the kernels and the source of the multipliers.

    Attributes:
        project: `make_process`, or one that adds to it.
        evaluate: `bootstrap_columns`, over all the columns.
        kernel_dtype: the precision of the kernels.
        evaluate_probe: where it differs, the same for residuals whose mean is not zero.
    """

    project: Callable[[Hypothesis], Process]
    evaluate: Evaluate
    kernel_dtype: DTypeLike
    evaluate_probe: Evaluate | None = None


class Choice(NamedTuple):
    """Statistics that each sum only some of the equations.

    Attributes:
        kernels: for each, which of the schedule's kernels it has.
        equations: 1 for the equations that it sums.
        trusts_variance: whether its draws take the model's variances. If not, a wrong variance is
            no evidence for it.
    """

    kernels: Int[AnyArray, " statistics"]
    equations: Float[AnyArray, "equations statistics"]
    trusts_variance: Bool[AnyArray, " statistics"]


def _without_outcomes(hypothesis: Hypothesis) -> Hypothesis:
    """The same rows and scores with residuals of 1, each equation projected on its own."""
    residuals, scores, instruments, influence, _ = hypothesis.equations
    ones = residuals.__array_namespace__().ones_like(residuals)
    equations = Equations(ones, scores, instruments)
    if influence is not None and instruments is not None:
        equations = Equations(ones, instruments)
    return dataclasses.replace(hypothesis, equations=equations, joint=False)


def run_test(
    hypothesis: Hypothesis,
    schedule: Schedule,
    n_boot: int,
    calibrate: bool,
    choice: Choice | None = None,
) -> Statistics:
    """CvM = Σ_t a(t) · wᵀKw / n², with w = M e, and its draws, with w = M (V∘e)."""
    sampling, weights = hypothesis.sampling, hypothesis.equation_weights
    process = schedule.project(hypothesis)
    forms = schedule.evaluate(process, FIRST_DRAW + n_boot)
    n = sampling.present.sum()
    if hypothesis.equalize and not hypothesis.joint:
        weights = ratio(n * weights, forms.row_norms[:, 0])
    lengths = likeness = None
    if calibrate and sampling.clusters is not None:
        probe = schedule.project(_without_outcomes(hypothesis))
        evaluate = schedule.evaluate_probe or schedule.evaluate
        likeness = cluster_likeness(evaluate, probe, sampling.present)
    if calibrate:
        lengths = squared_lengths(forms, likeness)
        if hypothesis.joint:
            lengths = (lengths * weights[:, None, None]).sum(0, keepdims=True)
    values = forms.values * (weights / n**2)[:, None, None]
    if choice is not None:
        values = values[:, choice.kernels] * choice.equations[..., None]
        if lengths is not None and lengths.shape[1] > 1:
            lengths = lengths[:, choice.kernels]
    if calibrate and (ratios := hypothesis.equations.variance_ratios) is not None:
        # Skewed residuals have a small mean square just when their sum is low, and would reject.
        trusted = True if choice is None else choice.trusts_variance[:, None]
        is_draw = np.arange(values.shape[2]) >= FIRST_DRAW
        values = values * (1 + (ratios[:, None, None] - 1) * (is_draw & trusted))
    return cramer_von_mises(values, lengths, schedule.kernel_dtype)
