"""Put a failed fit into words, and find what a reader should know about one that succeeded."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxdpro._errors import FitError, InputError, listed
from jaxdpro.data.design import Design
from jaxdpro.fitting.estimate import Estimate, Status, weakly_identified
from jaxdpro.fitting.scores import Equations
from jaxdpro.models.base import Model

FEW_ROWS = 10

REASONS = {
    Status.BAD_DATA: "The data have NaN or infinite values, or negative weights.",
    Status.LEVEL_ABSENT: "A level of the treatment has no rows.",
    Status.OUT_OF_RANGE: (
        "The outcome has values outside the model's range, such as negative counts."
    ),
    Status.NOT_PROBABILITIES: (
        "The function returns probabilities outside [0, 1]. Pass the index through a link such as "
        "jax.nn.sigmoid or jax.nn.softmax."
    ),
    Status.NOT_SUMMING_TO_ONE: (
        "The function's probabilities do not sum to 1. Return one for every level, the "
        "base included."
    ),
    Status.SEPARATED: (
        "Complete separation: the covariates predict a level of the treatment perfectly, so the "
        "likelihood has no maximum and the groups do not overlap. Remove the covariate that gives "
        "the treatment away."
    ),
    Status.PERFECT_FIT: "The model fits the data exactly, so there is nothing to test.",
    Status.NOT_FINITE: (
        "The model or its derivative is NaN or infinite on these data. Look for a logarithm, root "
        "or power of zero or of a negative number, and try another `init`."
    ),
    Status.FLAT: (
        "The model's Jacobian in theta is zero on every row. If it has a step in theta, "
        "write it as "
        "Moments with `score=`, or use Quantile; otherwise try another `init`."
    ),
    Status.UNIDENTIFIED: (
        "x does not identify theta: some combination of the parameters has no detectable effect on "
        "E[rho | x]. Condition on stronger instruments, or fix a parameter."
    ),
    Status.TIED_QUANTILE: (
        "Many rows lie exactly on the fitted quantile, so the outcome is not continuous there and "
        "P(y <= quantile | x) cannot equal tau. Model P(y <= c | x) with Logit instead."
    ),
    Status.NOT_CONVERGED: (
        "The fit did not converge. Try another `init`, the default optimizer, or a `penalty`."
    ),
    Status.NOTHING_TO_TEST: (
        "There is nothing to test: the model is saturated, so it can match any function of the "
        "conditioning variables. Name further variables in `condition_on`."
    ),
}
_OF_THE_FIT = (Status.SEPARATED, Status.NOT_FINITE, Status.UNIDENTIFIED, Status.NOT_CONVERGED)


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


def raise_failure(result: Estimate, design: Design) -> None:
    status = Status(int(result.status))
    if status == Status.OK:
        return
    message = REASONS[status]
    if status == Status.SEPARATED and (columns := _separating_columns(design)):
        message += f" It is separated by {listed(columns)}."
    if status == Status.NOT_CONVERGED:
        message += f" It stopped {np.sqrt(result.distance):.3g} standard errors from an optimum."
    raise (FitError if status in _OF_THE_FIT else InputError)(message)


def aliased_columns(x: np.ndarray) -> np.ndarray:
    """Which columns are a linear combination of a constant and the columns before them."""
    triangle = np.asarray(np.linalg.qr(np.column_stack([np.ones(len(x)), x]), mode="r"))
    basis, aliased = np.empty((len(triangle), 0)), []
    for column in triangle.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        aliased.append(np.linalg.norm(rest) <= 1e-10 * np.linalg.norm(column))
        if not aliased[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(aliased[1:], bool)


def column_notes(design: Design, aliased: np.ndarray, zeroed: bool) -> Iterator[str]:
    constant = np.ptp(design.x, axis=0) == 0
    outcome = "Their coefficients are fixed at 0." if zeroed else "The fit and test carry on."
    for which, what in (
        (constant, "Constant columns"),
        (aliased & ~constant, "Columns collinear with earlier ones"),
    ):
        if which.any():
            yield f"{what}: {listed(np.array(design.columns)[which].tolist())}. {outcome}"


def _groups(design: Design) -> Iterator[tuple[str, np.ndarray]]:
    """The rows picked out by each dummy, and by each factor's base level."""
    for name, values in zip(design.columns, design.x.T, strict=True):
        low, high = values.min(), values.max()
        if low < high and ((values == low) | (values == high)).all():
            yield from ((f"{name!r} is {value:g}", values == value) for value in (high, low))
    for name, positions in design.factors.items():
        if len(positions) > 1:
            yield f"{name!r} is at its base level", np.abs(design.x[:, positions]).sum(1) == 0


def rare_level_notes(design: Design) -> Iterator[str]:
    for t, level in enumerate(design.levels):
        if (count := (design.y == t).sum()) < FEW_ROWS:
            yield (
                f"Level {level!r} of {design.outcome!r} has only {count} row(s), too few for a "
                "reliable p-value. Consider merging it with another level."
            )


def _separation_notes(model: Model, design: Design, fitted: np.ndarray) -> Iterator[str]:
    separated = []
    for description, rows in _groups(design):
        seen = np.bincount(design.y[rows], minlength=len(design.levels))
        at_one_end = rows.sum() in (seen[0], seen[-1])
        if rows.any() and (at_one_end if model._ordered else not seen.all()):
            absent = listed(
                level for level, count in zip(design.levels, seen, strict=True) if not count
            )
            separated.append(f"where {description} ({rows.sum():,} rows) it is never {absent}")
    certain = (np.minimum(fitted, 1 - fitted) < 1e-10).reshape(design.n, -1).any(1).sum()
    if separated:
        more = f"; and {len(separated) - 5} more" if len(separated) > 5 else ""
        yield (
            f"Quasi-separation in {design.outcome!r}: {'; '.join(separated[:5])}{more}. Those rows "
            "have no overlap, and the coefficients involved may be unbounded."
        )
    elif certain:
        yield (
            f"{certain:,} row(s) have a fitted probability of 0 or 1 to ten digits: possible "
            "quasi-separation, and no overlap for those rows."
        )


def effective_count(weights: Any) -> Any:
    """Kish's effective sample size."""
    return weights.sum() ** 2 / (weights**2).sum()


def fewest_units(parameters: int) -> int:
    """The effective number of clusters, or of weighted rows, below which the size can drift."""
    return max(30, 4 * parameters)


def _sampling_notes(design: Design, parameters: int) -> Iterator[str]:
    if design.clusters is not None:
        totals = np.bincount(design.clusters, design.unit_weights)
        effective = effective_count(totals)
        if effective < fewest_units(parameters):
            yield (
                f"There are {len(totals):,} clusters ({effective:.0f} allowing for "
                "their sizes) for "
                f"{parameters} parameters. With so few, the p-value may be unreliable."
            )
    elif design.weights is not None:
        effective = effective_count(design.weights)
        if effective < min(fewest_units(parameters), design.n / 2):
            yield (
                f"The weights leave an effective sample of {effective:.0f} rows for {parameters} "
                "parameters. With so few, the p-value may be unreliable."
            )


def _far_from_solution(equations: Equations, design: Design) -> bool:
    """Whether the scores explain more of the residuals than root-n estimation error would."""
    n, root = design.n, np.sqrt(design.unit_weights)
    scores = equations.scores if equations.instruments is None else equations.instruments
    for t in range(scores.shape[1]):
        columns, residuals = root[:, None] * scores[:n, t], root * equations.residuals[:n, t]
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        explained = columns @ np.linalg.lstsq(columns, residuals, rcond=1e-10)[0]
        if (
            n * (explained**2).sum()
            > max(2 * scores.shape[2] + 20, 2 * n**0.5) * (residuals**2).sum()
        ):
            return True
    return False


def fit_notes(
    model: Model, design: Design, result: Estimate, names: Sequence[str], pulled: bool
) -> Iterator[str]:
    """Warnings about a fit. `pulled` says that θ was given or penalised."""
    if design.levels:
        yield from rare_level_notes(design)
        yield from _separation_notes(model, design, result.fitted[: design.n])
    yield from _sampling_notes(design, len(names))
    strength = result.equations.strength
    if strength is not None and weakly_identified(strength):
        yield (
            "x identifies theta only weakly, if at all. The test assumes a root-n consistent "
            "estimate, so its p-value may be unreliable."
        )
    if pulled and _far_from_solution(result.equations, design):
        yield (
            "theta is far from the values that fit these data, through a heavy penalty "
            "or as given. "
            "The test assumes a root-n consistent estimate, so it may reject a correct model."
        )
