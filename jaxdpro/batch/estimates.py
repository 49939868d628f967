"""The columns of a batch's estimates, and their bias and coverage over a study."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxdpro._errors import InputError, listed, unknown
from jaxdpro.fitting.checks.functions import parameter_labels
from jaxdpro.fitting.covariance import critical_values
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.setup import shown_part
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import nudged
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.families.panels import Roles
from jaxdpro.models.pytrees import as_parameters, flatten, unflatten
from jaxdpro.pure.steps import shown_places
from jaxdpro.runtime.compiling import tuned_jit


class ParameterLayout(NamedTuple):
    """The columns of a batch's estimates.

    Attributes:
        names: as in a fit's `table`.
        by_key: the columns under each key of `Fit.theta`, and each entry such as "b[0]".
    """

    names: tuple[str, ...]
    by_key: Mapping[Any, Int[np.ndarray, " size"]]


def shown_template(model: BoundModel, roles: Roles) -> PyTree:
    """The structure of a single fit's `theta`, filled with each number's column."""
    columns = np.arange(len(shown_places(model, roles)))
    return unflatten(columns, shown_part(model, roles, model.init))


@functools.partial(tuned_jit, static=("model",), optimize=False, quick_compile=True)
def _jacobian(model: BoundModel, theta: PyTree, sample: Sample) -> Array:
    problem = Problem(model, theta, sample)
    return jax.jacfwd(problem.residuals)(ravel_pytree(theta)[0])


def parameter_layout(model: BoundModel, sample: Sample, roles: Roles) -> ParameterLayout:
    """Whether a user's parameters are named by their columns is judged near the start."""
    names: Sequence[str] = model.parameter_names
    if model.named_by_column and not model.built_in:
        theta = unflatten(nudged(flatten(model.init), np.asarray(sample.x)), model.init)
        names = parameter_labels(model, theta, _jacobian(model, theta, sample), sample)
    template = shown_template(model, roles)
    parts = template if isinstance(template, dict) else {}
    places = shown_places(model, roles)
    entries = {model.parameter_names[place]: np.array([k]) for k, place in enumerate(places)}
    return ParameterLayout(
        tuple(names[place] for place in places),
        entries | {key: flatten(part).astype(int) for key, part in parts.items()},
    )


def read_truth(truth: Any, layout: ParameterLayout) -> Float[np.ndarray, " p"]:
    """The true values by column, with NaN for those that are not given."""
    values = np.full(len(layout.names), np.nan)
    if truth is None:
        return values

    def fill(columns: Any, given: Any, what: str) -> None:
        numbers = flatten(as_parameters(given, what))
        if len(numbers) != len(columns):
            names = listed(layout.names[column] for column in columns)
            raise InputError(
                f"`{what}` has {len(numbers):,} value(s), and needs one for each of {names}. To "
                "give only some, use a dict of their names."
            )
        values[columns] = numbers

    if not isinstance(truth, Mapping | pd.Series):
        fill(np.arange(len(values)), truth, "truth")
        return values
    known = {name: [column] for column, name in enumerate(layout.names)} | dict(layout.by_key)
    for name, given in truth.items():
        if name not in known:
            raise unknown("parameter", name, known)
        fill(known[name], given, f"truth[{name!r}]")
    return values


def summary_of(
    thetas: Float[np.ndarray, "sets p"],
    errors: Float[np.ndarray, "sets p"],
    freedom: Float[np.ndarray, "sets p"],
    layout: ParameterLayout,
    truth: Any,
    alpha: float,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `BatchResult.summary`, and what its reader should be warned of."""
    names = pd.Index(layout.names, name="parameter")
    estimates = pd.DataFrame(thetas, columns=names)
    std_errors = pd.DataFrame(errors, columns=names)
    table = pd.DataFrame(
        {"mean": estimates.mean(), "spread": estimates.std(), "std_error": std_errors.mean()}
    )
    lacking = estimates.count() - std_errors.count()
    lacking = lacking[(lacking > 0) & (std_errors.count() > 0)]
    notes = []
    if len(lacking):
        notes.append(
            f"Up to {lacking.max():,} of {len(thetas):,} fits have no standard error for "
            f"{listed(lacking.index)}, which their data do not determine, which rests on one "
            "cluster or row, or which is at a boundary. They count in the bias and the spread, but "
            "not in the coverage."
        )
    if truth is None:
        return table, notes
    true = read_truth(truth, layout)
    misses = estimates - true
    covers = 1.0 * (misses.abs() <= critical_values(freedom, alpha) * std_errors)
    covers = covers.where((misses + std_errors).notna())
    coverage = covers.mean()
    table.insert(0, "truth", true)
    table.insert(2, "bias", misses.mean())
    table.insert(3, "bias_error", misses.sem())
    return table.assign(
        rmse=np.sqrt((misses**2).mean()),
        coverage=coverage,
        coverage_error=np.sqrt(coverage * (1 - coverage) / covers.count()),
    ), notes
