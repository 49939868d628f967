"""A hypothesis's modelled variances, for its calibration and for the weights of a diagnosis."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Float

from jaxdpro.core.calibration import efficient_residuals
from jaxdpro.core.moments import FittedEquations
from jaxdpro.fitting.variance import along_covariates, along_variance_function, events_in
from jaxdpro.runtime.arrays import AnyArray, each, may_hold, namespace_of, ratio, repeat_while
from jaxdpro.runtime.derivatives import constant

# Residuals that rest on this many events are calibrated without a model of their variance.
AMPLE_EVENTS = 200
_VARIANCE_ROUNDS = 2


def modelled_variances(
    hypothesis: FittedEquations, function: AnyArray | None
) -> Float[Any, "tested n"] | None:
    """A treatment's variances, or the best power of a mean's variance `function`, if it has one."""
    if function is None:
        return hypothesis.level_variances
    residuals = hypothesis.of_model.residuals[:, 0]
    return along_variance_function(function, residuals, hypothesis.sampling.copies)[None]


def estimated_variances(
    hypothesis: FittedEquations,
    function: AnyArray | None,
    standardized: AnyArray,
    residuals: Float[AnyArray, "tested n"] | None = None,
) -> Float[Any, "tested n"]:
    """Each tested equation's variance given x, up to a factor. A treatment's is the model's own.

    Any other's is fitted to the unweighted `residuals`, which by default are the hypothesis's.
    """
    xp = namespace_of(hypothesis, standardized)
    if hypothesis.level_variances is not None:
        return hypothesis.level_variances
    copies = hypothesis.sampling.copies
    points = xp.pad(standardized, ((0, len(copies) - len(standardized)), (0, 0)))

    def of_equation(own: AnyArray) -> AnyArray:
        known = xp.ones_like(own)
        if function is not None:
            known = along_variance_function(function, own, copies)
        return along_covariates(known, own, points, copies)

    return each(of_equation, hypothesis.unweighted_residuals if residuals is None else residuals)


def with_variances(
    hypothesis: FittedEquations, function: AnyArray | None, covariates: Callable[[], AnyArray]
) -> FittedEquations:
    """The hypothesis with its `estimated_variances`, if the residuals rest on few events.

    A model of the whole distribution has its own. In a system, one equation's fault may be
    another's variance, and a model of that would hide it. The `covariates` are made on demand.
    """
    if hypothesis.variance_ratios is not None or hypothesis.equalize:
        return hypothesis
    xp = namespace_of(hypothesis)
    sampling = hypothesis.sampling
    residuals = sampling.per_copy(hypothesis.residuals)
    events = xp.stack([events_in(one[:, None], sampling.counts) for one in residuals])
    has_few = events.min() < AMPLE_EVENTS
    if not may_hold(has_few):
        return hypothesis
    found = dataclasses.replace(hypothesis, has_few_events=has_few)
    if hypothesis.level_variances is not None:
        return dataclasses.replace(found, expected_squares=hypothesis.level_variances)
    fixed, function, points = jax.tree.map(constant, (found, function, covariates()))

    def again(state: tuple[int, AnyArray, AnyArray]) -> tuple[int, AnyArray, AnyArray]:
        """The fit spreads the noisiest rows' errors, and so hides how uneven the variance is."""
        rounds, left, _ = state
        variances = estimated_variances(fixed, function, points, left)
        left = efficient_residuals(dataclasses.replace(fixed, expected_squares=variances))
        return rounds + 1, ratio(left, fixed.row_weights), variances

    start = (0, fixed.unweighted_residuals, xp.zeros_like(fixed.residuals))
    *_, variances = repeat_while(lambda state: state[0] < _VARIANCE_ROUNDS, again, start)
    return dataclasses.replace(found, expected_squares=variances)


def at_efficient_estimate(hypothesis: FittedEquations) -> FittedEquations:
    """The hypothesis with its `efficient_residuals`, which give the same statistics.

    A weighted statistic rests on the precise rows, where the fit's own error can drown theirs.
    """
    if hypothesis.expected_squares is None or hypothesis.probabilities is not None:
        return hypothesis
    residuals = ratio(efficient_residuals(hypothesis), hypothesis.row_weights).T
    of_model = hypothesis.of_model._replace(residuals=residuals)
    return dataclasses.replace(hypothesis, of_model=of_model)
