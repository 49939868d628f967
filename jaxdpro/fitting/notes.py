"""Put one fit's failure, and the doubts about one that succeeded, into words that name names."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxdpro._errors import InputError, listed
from jaxdpro._status import Status, error_for, reasons_with
from jaxdpro.core.equations import Sampling
from jaxdpro.data.design import Design
from jaxdpro.fitting.doubts import FEW_ROWS, Doubt, Overlap, find_doubts, level_counts
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.estimators.first_stage import STRONG
from jaxdpro.fitting.estimators.instruments import monomial_names
from jaxdpro.fitting.problem import Sample
from jaxdpro.models.bound import BoundModel
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import row_blocks
from jaxdpro.runtime.padding import pad_zeros

# A column is collinear if earlier ones leave less than this share of its length.
_COLLINEAR = 1e-10
_MOST_GROUPS_NAMED = 5


def refuse_too_few_rows(parameters: int, rows: int) -> None:
    if parameters >= rows:
        raise InputError(
            f"There is nothing to test: the model has {parameters:,} parameters for {rows:,} rows."
        )


def _separating_columns(design: Design) -> list[str]:
    found = np.zeros(len(design.columns), bool)
    for level in range(len(design.levels)):
        inside, outside = design.x[design.y == level], design.x[design.y != level]
        found |= (inside.min(0) > outside.max(0)) | (inside.max(0) < outside.min(0))
    return [name for name, separates in zip(design.columns, found, strict=True) if separates]


def raise_failure(
    model: BoundModel, result: Estimate, design: Design, causes: Sequence[str]
) -> None:
    """`causes` are the notes that a fit which had converged there would have had."""
    if (status := int(result.status)) == Status.OK:
        return
    message = reasons_with(model.fault_messages)[status]
    if status == Status.SEPARATED and (columns := _separating_columns(design)):
        message += f" It is separated by {listed(columns)}."
    if status == Status.NOT_CONVERGED:
        message += f" It stopped {np.sqrt(result.distance):.3g} standard errors from an optimum."
    raise error_for(status, " ".join([message, *causes, *design.notes]))


def aliased_columns(x: np.ndarray, intercept: bool = True) -> np.ndarray:
    """Which columns are a linear combination of any intercept and the columns before them."""
    blocks = (np.insert(x[at], 0, 1.0 * intercept, axis=1) for at in row_blocks(len(x)))
    triangle = linalg.triangular_factor(np.vstack(list(map(linalg.triangular_factor, blocks))))
    basis, aliased = np.empty((len(triangle), 0)), []
    for column in triangle.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        aliased.append(np.linalg.norm(rest) <= _COLLINEAR * np.linalg.norm(column))
        if not aliased[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(aliased[1:], bool)


def column_notes(design: Design, aliased: np.ndarray, zeroed: bool) -> Iterator[str]:
    if not aliased.any():
        return
    constant = aliased & (np.ptp(design.x, axis=0) == 0)
    outcome = "Their coefficients are fixed at 0." if zeroed else "The fit and test carry on."
    for which, what in (
        (constant, "Constant columns"),
        (aliased & ~constant, "Columns collinear with earlier ones"),
    ):
        if which.any():
            yield f"{what}: {listed(np.array(design.columns)[which].tolist())}. {outcome}"


def rare_level_notes(design: Design) -> Iterator[str]:
    if not design.levels:
        return
    counts = level_counts(design.y, np.ones(design.n), len(design.levels))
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
    named, rest = separated[:_MOST_GROUPS_NAMED], len(separated) - _MOST_GROUPS_NAMED
    more = f"; and {rest} more" if rest > 0 else ""
    harm = "have no overlap" if limits is None else "are fitted exactly"
    return (
        f"Quasi-separation in {design.outcome!r}: {'; '.join(named)}{more}. Those rows {harm}, "
        "and the coefficients involved may be unbounded."
    )


def source_notes(source: str | None, penalty_is_unknown: bool, result: Estimate) -> Iterator[str]:
    """Why an adapter's fit has no standard errors."""
    if penalty_is_unknown:
        yield (
            f"{source} does not record its penalty or constraint in a form that can be repeated, "
            "so there are no standard errors, and a bootstrap of effects refits without it."
        )
    elif source is not None and not result.at_optimum:
        yield (
            f"The coefficients of {source} are {np.sqrt(result.distance):.3g} standard errors from "
            "the optimum on these data, so no errors are shown. It has not converged, or was "
            "fitted on other rows or weights."
        )


def folds_of(design: Design) -> str | None:
    folds = design.predictions and design.predictions.folds
    return f"{folds:,} folds" if folds else None


def added_instruments(result: Estimate, design: Design) -> list[str]:
    """The polynomials among GMM's instruments. They are in centred columns."""
    if result.polynomials is None:
        return []
    if result.polynomials.complete:
        return ["polynomials in x"]
    return np.array(monomial_names(design.columns))[result.polynomials.added].tolist()


def doubt_notes(
    model: BoundModel,
    result: Estimate,
    design: Design,
    sample: Sample,
    sampling: Sampling,
    names: Sequence[str],
) -> Iterator[str]:
    """A sentence for each of `find_doubts`."""
    factors = {name: at for name, at in design.encoder.factors.items() if len(at) > 1}
    at_base = np.zeros((len(sample.x), len(factors)), bool)
    for j, dummies in enumerate(factors.values()):
        at_base[: design.n, j] = ~design.x[:, dummies].any(1)
    x = pad_zeros(design.regressors, len(sample.x))
    flags, effective, overlap, ties = find_doubts(model, result, sample.y, x, sampling, at_base)
    doubts, parameters = Doubt(int(flags)), result.equations.scores.shape[-1]
    if Doubt.RARE_LEVEL in doubts:
        yield from rare_level_notes(design)
    if Doubt.QUASI_SEPARATED in doubts and overlap is not None:
        yield _separation_note(design, overlap, list(factors), model.limits)
    if Doubt.FEW_CLUSTERS in doubts:
        yield (
            f"There are {design.cluster_count:,} clusters ({effective:.0f} allowing for their "
            f"sizes) for {parameters} parameters. With so few, the p-value may be unreliable."
        )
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
    if Doubt.WEAKLY_IDENTIFIED in doubts and (strength := result.first_stage) is not None:
        yield (
            "The instruments identify theta only weakly, if at all: the first-stage F is "
            f"{strength.statistic:.3g} and the effective F {strength.effective:.3g}, and below "
            f"{STRONG} the estimate, its intervals and the p-value may be unreliable."
        )
    if Doubt.RUNAWAY in doubts:
        yield (
            f"The parameter(s) {listed(np.array(names)[result.runaway].tolist())} run off to "
            "infinity: the fit is no worse however far they go, so no best value exists, and their "
            "estimates and errors mean nothing. A constraint may bind: fix them, or add a penalty."
        )
    if Doubt.AT_BOUNDARY in doubts:
        yield (
            f"{listed(np.array(names)[result.at_floor].tolist())} is at its boundary: the data ask "
            "for none of it, and it has no standard error. What is tested is the simpler family "
            "there, such as the Poisson."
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
