"""What the adapters share: turn outside coefficients into a `Fit`, and check it against them."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, warn
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.rows import Rows
from jaxdpro.fitting.fitted import Recipe, Reported, fit_design, make_recipe
from jaxdpro.fitting.penalties import PenaltyRule
from jaxdpro.fitting.result import Fit
from jaxdpro.models.base import Model
from jaxdpro.models.binary import Cloglog, Logit, Probit
from jaxdpro.models.glm import Coefficients, GeneralizedLinear, LinearIndex, Variance
from jaxdpro.models.multinomial import MultinomialLogit
from jaxdpro.models.parameters import INTERCEPT
from jaxdpro.models.poisson import Poisson
from jaxdpro.models.propensity import Propensity
from jaxdpro.models.regression import Linear

# How closely, relative to the largest, fitted values must agree to be those of the same model.
_SAME, _SAME_IN_FLOAT32 = 1e-6, 1e-4
# A coefficient with no larger share in any free direction is fixed, but for rounding.
_FIXED = 1e-12

GAUSSIAN, POISSON, GAMMA = Variance(0), Variance(1), Variance(2)
UNKNOWN_PENALTY = PenaltyRule(function_name="the source's, of unknown strength", unknown=True)

_BUILT_IN: dict[tuple[Variance | None, str], Callable[[], Model]] = {
    (None, "logit"): Logit,
    (None, "probit"): Probit,
    (None, "cloglog"): Cloglog,
    (None, "softmax"): MultinomialLogit,
    (GAUSSIAN, "identity"): Linear,
    (POISSON, "log"): Poisson,
}


class Source(NamedTuple):
    """What another library has estimated.

    Attributes:
        theta: the parameters, in the layout of `model`.
        linear_index: how they enter, unless `model` is a built-in family with names of its own.
        fitted: its own fitted values, on the rows that it used.
        rows: the user's rows, and which of them those are.
    """

    name: str
    model: Model
    theta: np.ndarray
    linear_index: LinearIndex | None
    fitted: np.ndarray
    rows: Rows
    penalty: PenaltyRule
    notes: Sequence[str] = ()
    in_float32: bool = False


def index_model(
    variance: Variance | None, mean: LinearIndex, theta: np.ndarray
) -> tuple[Model, LinearIndex | None]:
    """The model of a mean with that variance, or without one of a treatment's levels."""
    plain = mean.intercept and not mean.offset and mean.coefficients is None
    if plain and (variance, mean.link) in _BUILT_IN:
        return _BUILT_IN[variance, mean.link](), None
    if variance is not None:
        return GeneralizedLinear(mean, theta, variance), mean
    return Propensity(mean, theta, index=dataclasses.replace(mean, link="identity")), mean


def within(
    constraints: np.ndarray, values: np.ndarray, theta: np.ndarray
) -> tuple[Coefficients, np.ndarray]:
    """The coefficients for which `constraints @ theta` is `values`, and the free parameters."""
    from scipy.linalg import null_space

    basis = null_space(constraints)
    basis[np.abs(basis).max(1, initial=0) < _FIXED] = 0
    return Coefficients(np.linalg.pinv(constraints) @ values, basis), basis.T @ theta


def _refuse_new_rows(variables: pd.DataFrame) -> np.ndarray:
    raise InputError(
        "The source's inputs are not a plain table, so other rows cannot be passed through its "
        "transforms. Use the source's own predict."
    )


def through(
    design: Design,
    read_variables: Callable[[], pd.DataFrame],
    transform: Callable[[pd.DataFrame], Any],
    named: bool,
) -> Design:
    """The design, knowing that its x came from some variables by the source's own `transform`.

    The test does not need them, so a source whose variables cannot be read is still accepted.
    """
    try:
        table = read_variables().iloc[design.rows.kept].reset_index(drop=True)
        text = [name for name, values in table.items() if frames.is_text(values)]
        variables = table.astype(dict.fromkeys(text, "category"))
    except (ValueError, TypeError, LookupError, MemoryError):
        variables, transform = design.encoder.variables, _refuse_new_rows
    encoder = dataclasses.replace(
        design.encoder,
        variables=variables,
        transform=transform,
        named=named,
        runs_users_code=True,
        stored=tuple(variables.dtypes),
    )
    return dataclasses.replace(design, encoder=encoder)


def clusters_on(rows: Rows, clusters: Any) -> Any:
    """The user's `clusters` on the rows that the source used."""
    if clusters is None:
        return None
    return dataclasses.replace(rows, from_source=True).take_one(clusters, "clusters").array


def _coefficient_names(index: LinearIndex, design: Design) -> list[str]:
    columns = [INTERCEPT] * index.intercept + design.columns[: len(design.columns) - index.offset]
    if index.link != "softmax":
        return columns
    return [f"{level}: {name}" for name in columns for level in design.levels[1:]]


def _as_the_source_shows_it(source: Source, design: Design) -> Recipe:
    recipe = make_recipe(source.model, design, theta=source.theta, source=source.name)
    binding, reported = recipe.binding, None
    if (index := source.linear_index) is not None:
        names = _coefficient_names(index, design)
        if index.coefficients is None:
            binding = dataclasses.replace(binding, parameter_names=names)
        else:
            reported = Reported(index.coefficients, names)
    binding = dataclasses.replace(binding, named_by_column={})
    return dataclasses.replace(recipe, binding=binding, penalty=source.penalty, reported=reported)


def adopt(source: Source, design: Design) -> Fit:
    """The fit at the source's θ, provided that it gives the source's own fitted values.

    `design` was made from the rows that the source used, by position.
    """
    theirs, rows = np.asarray(source.fitted, float)[design.rows.kept], source.rows
    rows = dataclasses.replace(rows, kept=rows.kept[design.rows.kept], from_source=True)
    encoder, notes = design.encoder, (*source.notes, *design.notes)
    if (index := source.linear_index) is not None:
        encoder = dataclasses.replace(encoder, intercept=index.intercept)
    design = dataclasses.replace(design, rows=rows, encoder=encoder, notes=notes)
    result = Fit(fit_design(_as_the_source_shows_it(source, design), design))
    ours, tolerance = np.asarray(result.fitted), _SAME_IN_FLOAT32 if source.in_float32 else _SAME
    if ours.shape != theirs.shape or np.abs(ours - theirs).max() > tolerance * np.abs(theirs).max():
        raise InputError(
            f"The fitted values of {source.name} cannot be reproduced from its coefficients, so "
            "it uses a feature that is not supported. Write it as a Propensity or Regression."
        )
    warn(result.notes)
    return result
