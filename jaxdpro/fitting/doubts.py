"""Reasons to distrust a p-value that was computed, found by one rule for a test and for a batch.

It runs on NumPy arrays for one fit, whose notes then name the culprits, and traced in a batch.
"""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro.core.equations import Sampling
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.models.bound import BoundModel
from jaxdpro.models.distributions.continuous import STEP
from jaxdpro.runtime.arrays import AnyArray, group_sums, row_blocks

# A level with fewer rows than this gives residuals too skewed for the bootstrap.
FEW_ROWS = 10
# With fewer effective clusters or rows than this, or than so many a parameter, the size drifts.
_FEW_UNITS, _UNITS_PER_PARAMETER = 30, 4
# A probability this close to 0 or 1 comes from a coefficient that is running off.
CERTAIN = 1e-10
# Ties matter if two rows are equal with this chance, or if one value holds this share and count.
_TIED_PAIRS, _HEAP_SHARE, _HEAP_ROWS = 0.01, 0.03, 5


class Doubt(enum.IntFlag):
    """Checkpoints store these numbers."""

    RARE_LEVEL = 1
    FEW_CLUSTERS = 2
    WEAKLY_IDENTIFIED = 4
    UNEVEN_WEIGHTS = 8
    QUASI_SEPARATED = 16
    FAR_FROM_FITTING = 32
    POLYNOMIALS_ADDED = 64
    RUNAWAY = 128
    AT_BOUNDARY = 256
    TIES = 512


IN_BRIEF = {
    Doubt.RARE_LEVEL: "a level has only a handful of rows",
    Doubt.FEW_CLUSTERS: "there are few clusters for the number of parameters",
    Doubt.WEAKLY_IDENTIFIED: "the instruments identify theta only weakly",
    Doubt.UNEVEN_WEIGHTS: "the weights leave few effective rows",
    Doubt.QUASI_SEPARATED: "some rows have no overlap (quasi-separation)",
    Doubt.FAR_FROM_FITTING: "the penalty keeps theta far from the values that fit",
    Doubt.POLYNOMIALS_ADDED: "1 and x did not identify theta, so polynomials in x were added",
    Doubt.RUNAWAY: "a parameter runs off to infinity",
    Doubt.AT_BOUNDARY: "a parameter is at its boundary, so the simpler family there is tested",
    Doubt.TIES: "a continuous outcome has many ties",
}


class Overlap(NamedTuple):
    """Where a treatment's levels are missing. A mean's are: at its lowest, between, at its highest.

    Attributes:
        counts: each level's rows in each group: a dummy's two values, then any further groups.
        separated: the groups in which that leaves a coefficient unbounded.
        certain: how many rows have a probability of 0 or 1, or a mean at a limit.
    """

    counts: Float[AnyArray, "groups levels"]
    separated: Bool[AnyArray, " groups"]
    certain: Int[AnyArray, ""]


class Doubts(NamedTuple):
    """The doubts about a fit, and the evidence for them.

    Attributes:
        flags: a sum of `Doubt`s.
        effective_units: Kish's effective number of clusters, or else of rows.
        ties: for each row of a continuous outcome, how many have its value; 0 at a mass.
    """

    flags: Int[AnyArray, ""]
    effective_units: Float[AnyArray, ""]
    overlap: Overlap | None
    ties: Int[AnyArray, " n"] | None


def level_counts(y: AnyArray, present: AnyArray, levels: int) -> Float[AnyArray, " levels"]:
    return group_sums(present, y, levels)


def margins_of(
    model: BoundModel, y: AnyArray, fitted: AnyArray, present: AnyArray
) -> Float[Any, "n predictions"]:
    """How near each probability, or mean, is to a limit that only an infinite θ reaches."""
    xp = fitted.__array_namespace__()
    if model.limits is None:
        return xp.minimum(fitted, 1 - fitted)
    if model.distribution and not model.distribution.counts:  # a normal's tail is that thin
        return xp.ones_like(fitted)[:, None]
    low, high = model.limits
    return xp.minimum(fitted - low, high - fitted)[:, None] * present.sum() / (present @ y)


def _overlap(
    model: BoundModel, y: AnyArray, x: AnyArray, present: AnyArray, fitted: AnyArray, more: AnyArray
) -> Overlap:
    xp, used, levels = x.__array_namespace__(), present[:, None] > 0, model.levels
    margins = margins_of(model, y, fitted, present)
    if model.limits is not None:
        low, high = model.limits
        y, levels = 1 * (y > low) + (y >= high), 3
    at_high = x == x.max(0, where=used, initial=-np.inf)
    at_low = x == x.min(0, where=used, initial=np.inf)
    is_dummy = ((at_high != at_low) | ~used).all(0)
    taken = present[:, None] * (y[:, None] == np.arange(levels))
    parts = row_blocks(len(x))
    by_value = sum(
        xp.stack([at_high[at].T @ taken[at], at_low[at].T @ taken[at]], 1) for at in parts
    )
    by_value = by_value * is_dummy[:, None, None]
    counts = xp.concatenate([by_value.reshape(-1, levels), more.T @ taken])
    sizes = counts.sum(1)
    # One slope serves all thresholds of an ordered model, so a gap between its ends does no harm.
    at_one_end = (counts[:, 0] == sizes) | (counts[:, -1] == sizes)
    separated = (sizes > 0) & (
        at_one_end if model.ordered or model.limits else (counts == 0).any(1)
    )
    certain = (used & (margins < CERTAIN)).any(1).sum()
    return Overlap(counts, separated, certain)


def _ties(y: AnyArray, steps: AnyArray, present: AnyArray) -> Int[AnyArray, " n"]:
    xp = steps.__array_namespace__()
    counted = (present > 0) & (steps[:, 1] - steps[:, 0] <= STEP)
    ordered = xp.sort(xp.where(counted, y, xp.inf))
    return (xp.searchsorted(ordered, y, side="right") - xp.searchsorted(ordered, y)) * counted


def find_doubts(
    model: BoundModel,
    estimate: Estimate,
    y: AnyArray,
    x: Float[AnyArray, "n d"],
    sampling: Sampling,
    groups: Bool[AnyArray, "n groups"] | None = None,
) -> Doubts:
    """`groups` marks further sets of rows that have a coefficient of their own."""
    n, parameters = sampling.present.sum(), estimate.equations.scores.shape[-1]
    totals = group_sums(sampling.row_weights, sampling.units, len(x))
    effective = totals.sum() ** 2 / (totals**2).sum()
    few = effective < max(_FEW_UNITS, _UNITS_PER_PARAMETER * parameters)
    found, overlap, ties = {}, None, None
    if sampling.clusters is not None:
        found[Doubt.FEW_CLUSTERS] = few
    elif sampling.weights is not None:
        found[Doubt.UNEVEN_WEIGHTS] = few & (effective < n / 2)
    if model.levels:
        found[Doubt.RARE_LEVEL] = level_counts(y, sampling.present, model.levels).min() < FEW_ROWS
    if (fitted := estimate.fitted if model.limits else estimate.probabilities) is not None:
        more = np.zeros((len(x), 0), bool) if groups is None else groups
        overlap = _overlap(model, y, x, sampling.present, fitted, more)
        found[Doubt.QUASI_SEPARATED] = overlap.separated.any() | (overlap.certain > 0)
    if estimate.first_stage is not None:
        found[Doubt.WEAKLY_IDENTIFIED] = estimate.first_stage.is_weak
    if model.instruments == "fewest" and (chosen := estimate.polynomials) is not None:
        found[Doubt.POLYNOMIALS_ADDED] = chosen.added.any() | chosen.complete
    if estimate.at_floor is not None:
        found[Doubt.AT_BOUNDARY] = estimate.at_floor.any()
    if estimate.steps is not None and model.distribution and not model.distribution.counts:
        ties = _ties(y, estimate.steps, sampling.present)
        heaped = (ties.max() >= _HEAP_ROWS) & (ties.max() >= _HEAP_SHARE * n)
        found[Doubt.TIES] = heaped | (((ties - 1) * (ties > 0)).sum() > _TIED_PAIRS * n**2)
    if estimate.runaway is not None:
        found[Doubt.RUNAWAY] = estimate.runaway.any()
    if estimate.explained is not None:
        # A root-n consistent θ leaves about χ²(p), which is far below both of these bounds.
        largest = estimate.explained.max()
        found[Doubt.FAR_FROM_FITTING] = (largest > 2 * parameters + 20) & (largest > 2 * n**0.5)
    flags = sum((holds * doubt.value for doubt, holds in found.items()), (n < 0) * 0)
    return Doubts(flags, effective, overlap, ties)
