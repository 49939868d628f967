"""Reasons to distrust a p-value: flags that a test and a batch share, and one fit's words for them.

One rule finds them, on NumPy arrays for a single fit and traced in a batch.
"""

import enum
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro._errors import InputError, Status, error_for, listed, reasons_with
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.moments import Sampling, dummies_in
from jaxdpro.data.design import Design
from jaxdpro.fitting.checks.repeats import repeats_as_a_panel
from jaxdpro.fitting.estimators.base import FEW_ROWS, STRONG
from jaxdpro.fitting.estimators.gmm import monomial_names
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.setup import Estimation
from jaxdpro.fitting.solver import Sample
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.distributions.continuous import STEP
from jaxdpro.runtime.arrays import AnyArray, group_sums, namespace_of, pad_zeros, row_blocks

# With fewer effective clusters or rows than this, or than so many a parameter, the size drifts.
_FEW_UNITS = 30
_UNITS_PER_PARAMETER = 4
# With fewer than so many a moment, optimal weights are noisy, and their intervals too short.
_UNITS_PER_MOMENT = 10
# An equation that so small a share of the rows have would add nothing to the statistic.
_LEAST_SHARE = 5e-4
# A probability this close to 0 or 1 comes from a coefficient that is running off.
CERTAIN = 1e-10
# Ties matter if two rows are equal with this chance, or if one value holds this share and count.
_TIED_PAIRS = 0.01
_HEAP_SHARE = 0.03
_HEAP_ROWS = 5


class Doubt(enum.IntFlag):
    """Checkpoints store these numbers. The last is no doubt if the test was oblique.

    `NARROW_INSTRUMENTS`, `FEW_CARRY_VARIANCE` and `UNEVEN_WITH_DUMMIES` are only in stored results.
    """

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
    SHORT_SERIES = 1024
    SPARSE_EQUATION = 2048
    IDLE = 4096
    NARROW_INSTRUMENTS = 8192
    MANY_MOMENTS = 16384
    REPEATED_ROWS = 32768
    FEW_CARRY_VARIANCE = 65536
    UNEVEN_WITH_DUMMIES = 131072
    NEEDS_OBLIQUE = 262144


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
    Doubt.SHORT_SERIES: "the series is short for the lag in `serial`",
    Doubt.SPARSE_EQUATION: "an equation has too few rows, and is left out",
    Doubt.IDLE: "a parameter has no effect at the best of several starts, as in a dead component",
    Doubt.NARROW_INSTRUMENTS: (
        "an equation is conditioned on columns that its instruments leave out; if those are not "
        "exogenous in it, say what is with `given`"
    ),
    Doubt.MANY_MOMENTS: "there are many moments for optimal weights",
    Doubt.REPEATED_ROWS: "rows repeat as a panel's do, and no `clusters` are given",
    Doubt.FEW_CARRY_VARIANCE: "a handful of rows carry most of the variance",
    Doubt.UNEVEN_WITH_DUMMIES: "there are many dummies, and rows of high leverage vary most",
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
        effective_units: Kish's effective number of clusters, of a series' stretches, or of rows.
        ties: for each row of a continuous outcome, how many have its value; 0 at a mass.
    """

    flags: Int[AnyArray, ""]
    effective_units: Float[AnyArray, ""]
    overlap: Overlap | None
    ties: Int[AnyArray, " n"] | None


def level_counts(y: AnyArray, present: AnyArray, levels: int) -> Float[AnyArray, " levels"]:
    return group_sums(present, y, levels)


def distance_to_limits(
    model: BoundModel, y: AnyArray, fitted: AnyArray, present: AnyArray
) -> Float[Any, "n predictions"]:
    """How near each probability, or mean, is to a limit that only an infinite θ reaches."""
    xp = fitted.__array_namespace__()
    if model.limits is None:
        return xp.minimum(fitted, 1 - fitted)
    if model.outcome == "continuous":  # a normal's tail is that thin
        return xp.ones_like(fitted)[:, None]
    low, high = model.limits
    return xp.minimum(fitted - low, high - fitted)[:, None] * present.sum() / (present @ y)


def _overlap(
    model: BoundModel, y: AnyArray, x: AnyArray, present: AnyArray, fitted: AnyArray, more: AnyArray
) -> Overlap:
    xp = x.__array_namespace__()
    used = present[:, None] > 0
    levels = model.levels
    distances = distance_to_limits(model, y, fitted, present)
    if model.limits is not None:
        low, high = model.limits
        y = 1 * (y > low) + (y >= high)
        levels = 3
    is_dummy, lowest, highest = dummies_in(x, present)
    taken = present[:, None] * (y[:, None] == np.arange(levels))
    parts = row_blocks(len(x))
    by_value = sum(
        xp.stack([(x[at] == end).T @ taken[at] for end in (highest, lowest)], 1) for at in parts
    )
    by_value = by_value * is_dummy[:, None, None]
    counts = xp.concatenate([by_value.reshape(-1, levels), more.T @ taken])
    sizes = counts.sum(1)
    # One slope serves all thresholds of an ordered model, so a gap between its ends does no harm.
    at_one_end = (counts[:, 0] == sizes) | (counts[:, -1] == sizes)
    separated = (sizes > 0) & (
        at_one_end if model.ordered or model.limits else (counts == 0).any(1)
    )
    certain = (used & (distances < CERTAIN)).any(1).sum()
    return Overlap(counts, separated, certain)


def _ties(y: AnyArray, steps: AnyArray, present: AnyArray) -> Int[AnyArray, " n"]:
    xp = steps.__array_namespace__()
    counted = (present > 0) & (steps[:, 1] - steps[:, 0] <= STEP)
    values = xp.searchsorted(xp.sort(y), y)
    return group_sums(present * counted, values, len(y))[values].astype(int) * counted


def too_sparse(
    has: Bool[AnyArray, "n equations"], copies: AnyArray
) -> Bool[AnyArray, " equations"]:
    """The equations that some rows lack, and too few have to be tested."""
    rows = copies @ has
    n = copies.sum()
    return (rows < n) & ((rows < FEW_ROWS) | (rows < _LEAST_SHARE * n))


def _effective_units(dependence: Dependence, weights: Float[AnyArray, " n"]) -> Any:
    """Kish's number of independent units, in one dimension."""
    if dependence.lag:
        totals = group_sums(weights, dependence.multiplied, len(weights))
        return weights.sum() ** 2 / (totals**2).sum() / (1 + dependence.lag)
    if dependence.reach:
        totals = group_sums(weights, dependence.neighbourhoods, len(weights))
    else:
        totals = dependence.totals(weights[:, None])
    effective = weights.sum() ** 2 / (totals**2).sum()
    strata = dependence.stratum_count
    return effective * (1 if strata is None else 1 - (strata - 1) / (dependence.units.max() + 1))


def find_doubts(
    model: BoundModel,
    estimate: Optimum,
    y: AnyArray,
    x: Float[AnyArray, "n d"],
    sampling: Sampling,
    groups: Bool[AnyArray, "n groups"] | None = None,
    idle: int = 0,
) -> Doubts:
    """The doubts about a fit, of whose parameters so many are `idle` and do not count.

    `groups` marks further sets of rows with their own coefficient.
    """
    copies = sampling.copies
    n = copies.sum()
    parameters = estimate.equations.scores.shape[-1] - idle
    lag = sampling.dependence.lag
    by_part = [_effective_units(part, sampling.row_weights) for part in sampling.dependence.parts]
    effective = namespace_of(by_part).stack(by_part).min()
    few = effective < max(_FEW_UNITS, _UNITS_PER_PARAMETER * parameters)
    found = {}
    overlap = None
    ties = None
    if sampling.dependence.is_clustered or sampling.dependence.reach:
        found[Doubt.FEW_CLUSTERS] = few
    elif lag:
        found[Doubt.SHORT_SERIES] = few
    elif sampling.weights is not None:
        found[Doubt.UNEVEN_WEIGHTS] = few & (effective < n / 2)
    if sampling.counts is None and not (sampling.dependence.relates_rows or model.sees_groups):
        residuals = estimate.equations.residuals
        found[Doubt.REPEATED_ROWS] = repeats_as_a_panel(y, x, residuals, sampling.present)
    if model.levels:
        found[Doubt.RARE_LEVEL] = level_counts(y, copies, model.levels).min() < FEW_ROWS
    fitted = estimate.fitted if model.limits else estimate.probabilities
    if fitted is not None:
        more = np.zeros((len(x), 0), bool) if groups is None else groups
        overlap = _overlap(model, y, x, copies, fitted, more)
        found[Doubt.QUASI_SEPARATED] = overlap.separated.any() | (overlap.certain > 0)
    if estimate.first_stage is not None:
        found[Doubt.WEAKLY_IDENTIFIED] = estimate.first_stage.is_weak
    if model.instruments == "fewest" and estimate.polynomials is not None:
        added, complete = estimate.polynomials
        found[Doubt.POLYNOMIALS_ADDED] = added.any() | complete
    if estimate.at_floor is not None:
        found[Doubt.AT_BOUNDARY] = estimate.at_floor.any()
    if estimate.steps is not None and model.outcome == "continuous":
        ties = _ties(y, estimate.steps, copies)
        heaped = (ties.max() >= _HEAP_ROWS) & (ties.max() >= _HEAP_SHARE * n)
        found[Doubt.TIES] = heaped | (copies @ (ties - 1).clip(0) > _TIED_PAIRS * n**2)
    if estimate.runaway is not None:
        found[Doubt.RUNAWAY] = estimate.runaway.any()
    if estimate.idle is not None:
        found[Doubt.IDLE] = estimate.idle.any()
    if estimate.hansen is not None:
        found[Doubt.MANY_MOMENTS] = effective < _UNITS_PER_MOMENT * (
            estimate.hansen[1] + parameters
        )
    if estimate.system is not None and estimate.system.has is not None:
        found[Doubt.SPARSE_EQUATION] = too_sparse(estimate.system.has, copies).any()
    if estimate.explained is not None:
        # A root-n consistent θ leaves about χ²(p), which is far below both of these bounds.
        largest = estimate.explained.max()
        found[Doubt.FAR_FROM_FITTING] = (largest > 2 * parameters + 20) & (largest > 2 * n**0.5)
    flags = sum((holds * doubt.value for doubt, holds in found.items()), (n < 0) * 0)
    return Doubts(flags, effective, overlap, ties)


_MOST_GROUPS_NAMED = 5


def refuse_too_few_rows(parameters: int, rows: int) -> None:
    if parameters >= rows:
        raise InputError(
            f"There is nothing to test: the model has {parameters:,} parameters for {rows:,} rows."
        )


def _separating_columns(design: Design) -> list[str]:
    found = np.zeros(len(design.columns), bool)
    for level in range(len(design.levels)):
        inside = design.x[design.y == level]
        outside = design.x[design.y != level]
        found |= (inside.min(0) > outside.max(0)) | (inside.max(0) < outside.min(0))
    return [name for name, separates in zip(design.columns, found, strict=True) if separates]


def raise_failure(
    model: BoundModel, result: Optimum, design: Design, causes: Sequence[str]
) -> None:
    """Raise the error for a failed fit. `causes` are the notes that it would otherwise have had."""
    status = int(result.status)
    if status == Status.OK:
        return
    message = reasons_with(model.fault_messages)[status]
    columns = _separating_columns(design) if status == Status.SEPARATED else []
    if columns:
        message += f" It is separated by {listed(columns)}."
    if status == Status.NOT_CONVERGED:
        message += f" It stopped {np.sqrt(result.distance):.3g} standard errors from an optimum."
    raise error_for(status, " ".join([message, *causes, *design.notes]))


def rare_level_notes(design: Design) -> Iterator[str]:
    if not design.levels:
        return
    counts = level_counts(design.y, design.sampling(design.n).copies, len(design.levels))
    for level, count in zip(design.levels, counts, strict=True):
        if count < FEW_ROWS:
            yield (
                f"Level {level!r} of {design.outcome!r} has only {count:.0f} row(s), too few for a "
                "reliable p-value. Consider merging it with another level."
            )


def _separation_note(
    design: Design, overlap: Overlap, factors: list[str], limits: tuple[float, float] | None
) -> str:
    ends = zip(design.columns, design.regressors.max(0), design.regressors.min(0), strict=False)
    groups = [f"{name!r} is {value:g}" for name, *values in ends for value in values]
    groups += [f"{name!r} is at its base level" for name in factors]
    separated = []
    for group in np.flatnonzero(overlap.separated):
        counts = overlap.counts[group]
        absent = listed(v for v, count in zip(design.levels, counts, strict=False) if not count)
        fact = f"never {absent}" if limits is None else f"always {limits[int(not counts[0])]:g}"
        separated.append(f"where {groups[group]} ({counts.sum():,.0f} rows) it is {fact}")
    if not separated and limits is not None:
        return (
            f"{overlap.certain:,} row(s) have a fitted mean at the end of its range to ten digits: "
            "possible quasi-separation, and the coefficients involved may be unbounded."
        )
    if not separated:
        return (
            f"{overlap.certain:,} row(s) have a fitted probability of 0 or 1 to ten digits: "
            "possible quasi-separation, and no overlap for those rows."
        )
    named = separated[:_MOST_GROUPS_NAMED]
    rest = len(separated) - _MOST_GROUPS_NAMED
    more = f"; and {rest} more" if rest > 0 else ""
    harm = "have no overlap" if limits is None else "are fitted exactly"
    return (
        f"Quasi-separation in {design.outcome!r}: {'; '.join(named)}{more}. Those rows {harm}, "
        "and the coefficients involved may be unbounded."
    )


def source_notes(estimation: Estimation, result: Optimum) -> Iterator[str]:
    """Why an adapter's fit has no standard errors."""
    source = estimation.source
    if estimation.penalty.unknown:
        yield (
            f"{source} does not record its penalty or constraint in a form that can be repeated, "
            "so there are no standard errors, and a bootstrap of effects refits without it."
        )
    elif source is not None and estimation.covariance is None and not result.at_optimum:
        yield (
            f"The coefficients of {source} are {np.sqrt(result.distance):.3g} standard errors from "
            "the optimum on these data, so no errors are shown. It has not converged, or was "
            "fitted on other rows or weights."
        )


def added_instruments(result: Optimum, design: Design) -> list[str]:
    """The polynomials among GMM's instruments. They are in centred columns."""
    if result.polynomials is None:
        return []
    if result.polynomials.complete:
        return ["polynomials in x"]
    return np.array(monomial_names(design.columns))[result.polynomials.added].tolist()


def _notes_on_rows(model: BoundModel, has: np.ndarray, present: AnyArray) -> Iterator[str]:
    for t in np.flatnonzero(too_sparse(has, present)):
        name = model.equation_names[t]
        yield (
            f"Only {present @ has[:, t]:,.0f} row(s) have the equation {name!r}, too few to test "
            "it. It is left out of the tests, and has little weight in GMM."
        )
    count = int(present @ ~has.any(1))
    if count and model.where and model.loss and model.scores_may_depend_on_y:
        yield (
            f"{count:,} row(s) have no equation, and still count in `loss`. If they should not, "
            "mask them there too, with jnp.where."
        )


def _few_clusters_note(design: Design, effective: AnyArray, parameters: int) -> str:
    if len(design.dependence.parts) > 1 or design.dependence.reach:
        return (
            f"The rows are worth about {effective:.0f} independent clusters, for {parameters} "
            "parameters. With so few, the p-value may be unreliable."
        )
    beside = "" if design.dependence.stratum_count is None else " and the strata"
    note = (
        f"There are {design.cluster_count:,} clusters ({effective:.0f} allowing for their "
        f"sizes{beside}) for {parameters} parameters. With so few, the p-value may be unreliable."
    )
    if design.absorption is None or not design.absorption.gives_clusters:
        return note
    return (
        f"{note} They are the levels of {design.absorption.names[0]!r}, the first absorbed factor. "
        "If smaller units are independent of each other, put their factor first or give them as "
        "`clusters`. For independent rows, give a column of row numbers."
    )


def doubt_notes(
    model: BoundModel,
    result: Optimum,
    design: Design,
    sample: Sample,
    sampling: Sampling,
    names: Sequence[str],
    idle: int = 0,
) -> Iterator[str]:
    """A sentence for each of `find_doubts`."""
    factors = {name: at for name, at in design.encoder.factors.items() if len(at) > 1}
    at_base = np.zeros((len(sample.x), len(factors)), bool)
    for j, dummies in enumerate(factors.values()):
        at_base[: design.n, j] = ~design.x[:, dummies].any(1)
    x = pad_zeros(design.regressors, len(sample.x))
    if design.encoder.curved:
        x = x * ~np.isin(np.arange(x.shape[1]), design.encoder.curved)
    flags, effective, overlap, ties = find_doubts(
        model, result, sample.y, x, sampling, at_base, idle
    )
    doubts = Doubt(int(flags))
    parameters = result.equations.scores.shape[-1] - idle
    if Doubt.RARE_LEVEL in doubts:
        yield from rare_level_notes(design)
    if Doubt.QUASI_SEPARATED in doubts and overlap is not None:
        yield _separation_note(design, overlap, list(factors), model.limits)
    if Doubt.FEW_CLUSTERS in doubts:
        yield _few_clusters_note(design, effective, parameters)
    lone = design.dependence.lone_units()
    if lone:
        yield (
            f"{lone:,} of the strata have only one sampling unit. Each is taken as drawn from "
            "the whole population, which overstates the variance. Merge it with a like stratum."
        )
    if Doubt.REPEATED_ROWS in doubts:
        yield (
            f"Rows repeat as a panel's do: covariates and {design.outcome!r} recur together far "
            "more often than by chance. If such rows are one unit's, a true model will be "
            "rejected. Give the units as `clusters`, or keep one row for each."
        )
    if Doubt.SHORT_SERIES in doubts:
        yield (
            f"With serial={design.dependence.lag} the series is worth about {effective:.0f} "
            f"independent {'rows' if design.periods is None else 'periods'}, for {parameters} "
            "parameters. With so few, the p-value and the standard errors may be unreliable."
        )
    if Doubt.MANY_MOMENTS in doubts:
        yield (
            f"The optimal weights come from only {effective:.0f} independent units, which is few "
            "for so many moments. The standard errors may be too small, and Hansen's J unreliable. "
            "Use fewer instruments, or leave out `weighting`."
        )
    if Doubt.IDLE in doubts and Doubt.RUNAWAY not in doubts:
        yield (
            f"The parameter(s) {listed(np.array(names)[result.idle].tolist())} have no effect at "
            "the best of several starts, as when a mixture's component dies or equals another. "
            "Try more `starts`, another `init`, or a smaller model."
        )
    if result.system is not None and result.system.has is not None:
        yield from _notes_on_rows(model, np.asarray(result.system.has), sampling.copies)
    if Doubt.UNEVEN_WEIGHTS in doubts:
        yield (
            f"The weights leave an effective sample of {effective:.0f} rows for {parameters} "
            "parameters. With so few, the p-value may be unreliable."
        )
    if Doubt.POLYNOMIALS_ADDED in doubts:
        yield (
            "1 and x did not identify theta, so these were added to the instruments: "
            f"{', '.join(added_instruments(result, design))}. Choose your own with `instruments=`."
        )
    strength = result.first_stage
    if Doubt.WEAKLY_IDENTIFIED in doubts and strength is not None:
        yield (
            "The instruments identify theta only weakly, if at all: the first-stage F is "
            f"{strength.statistic:.3g} and the effective F {strength.effective:.3g}, and below "
            f"{STRONG} the estimate and the test's p-value may be unreliable, and the "
            "coefficients get no z or p-value. `confidence_set` gives an interval that holds "
            "however weak they are."
        )
    if Doubt.RUNAWAY in doubts:
        yield (
            f"The parameter(s) {listed(np.array(names)[result.runaway].tolist())} run off to "
            "infinity: the fit is no worse however far they go, so no best value exists, and their "
            "estimates and errors mean nothing. A constraint may bind: fix them, or add a penalty."
        )
    if Doubt.AT_BOUNDARY in doubts:
        yield (
            f"{listed(np.array(names)[result.at_floor].tolist())} is at its boundary: it is "
            "estimated at its lower bound, and has no standard error. What is tested is the "
            "simpler model there, such as the Poisson, or one without a random intercept."
        )
    if Doubt.TIES in doubts and ties is not None:
        yield (
            f"{design.outcome!r} has ties or heaps: {(ties > 1).sum():,} rows share a value, and "
            f"{ties.max():,} are at {sample.y[ties.argmax()]:g}. The model is continuous, so the "
            "test may reject it for the rounding alone. For counts or a censored outcome, use "
            "their families."
        )
    if Doubt.FAR_FROM_FITTING in doubts:
        yield (
            "theta is far from the values that fit these data, through a heavy penalty or as "
            "given. The test assumes a root-n consistent estimate, so it may reject a correct "
            "model."
        )
