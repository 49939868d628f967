"""Each data set's estimates and standard errors, and their bias and coverage over a study."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, PyTree

from jaxdpro._errors import InputError, listed, unknown
from jaxdpro.core.absorption import Factors
from jaxdpro.core.moments import Sampling
from jaxdpro.fitting.checks.functions import parameter_labels
from jaxdpro.fitting.estimate import Estimate, influence_at
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.fitted import own_part
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import nudged
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.pytrees import as_parameters, flatten, unflatten
from jaxdpro.runtime.arrays import AnyArray
from jaxdpro.runtime.compiling import tuned_jit


def shown_places(model: BoundModel, absorbs: bool) -> Int[np.ndarray, " p"]:
    """Where the parameters of a fit's `table` lie in the flat θ.

    A first step's are left out, and so is an intercept that absorbed effects hold.
    """
    places = np.delete(np.arange(len(model.held)), model.first_step)
    return places[1:] if absorbs and model.linear_indexes else places


def estimates_and_errors(
    model: BoundModel,
    found: Estimate,
    sample: Sample,
    penalty: Penalty,
    sampling: Sampling,
    factors: Int[AnyArray, "n factors"] | None,
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """The first two columns of a single fit's `table`, inside a program. NaN if the fit failed."""
    theta = jnp.where(found.status > 0, jnp.nan, ravel_pytree(found.theta)[0])
    errors = jnp.full_like(theta, jnp.nan)
    if penalty.l1 is None and theta.size:
        influence, determined = influence_at(
            model, found.theta, sample, penalty, found.equations, found.polynomials, found.pilot
        )
        variances = jnp.diag(sampling.dependence.meat(influence))
        if factors is not None:
            n = sampling.present.sum()
            absorbed = Factors(tuple(factors.T), (len(factors),) * factors.shape[1])
            spent = absorbed.levels_across(sampling.present > 0, sampling.dependence.units)
            variances *= n / jnp.maximum(n - spent, 1)
        errors = jnp.where(determined & (found.status == 0), jnp.sqrt(variances), jnp.nan)
    places = shown_places(model, factors is not None)
    return theta[places], errors[places]


class ParameterLayout(NamedTuple):
    """The columns of a batch's estimates.

    Attributes:
        names: as in a fit's `table`.
        by_key: the columns under each key of `Fit.theta`, and each entry such as "b[0]".
    """

    names: tuple[str, ...]
    by_key: Mapping[Any, Int[np.ndarray, " size"]]


def shown_template(model: BoundModel, absorbs: bool) -> PyTree:
    """The structure of a single fit's `theta`, filled with each number's column."""
    columns = np.arange(len(shown_places(model, absorbs)))
    if absorbs and model.linear_indexes:
        return columns
    return unflatten(columns, own_part(model, model.init))


@functools.partial(tuned_jit, static=("model",), optimize=False, quick_compile=True)
def _jacobian(model: BoundModel, theta: PyTree, sample: Sample) -> Array:
    problem = Problem(model, theta, sample)
    return jax.jacfwd(problem.residuals)(ravel_pytree(theta)[0])


def parameter_layout(model: BoundModel, sample: Sample, absorbs: bool) -> ParameterLayout:
    """Whether a user's parameters are named by their columns is judged near the start."""
    names: Sequence[str] = model.parameter_names
    if model.named_by_column and not model.built_in:
        theta = unflatten(nudged(flatten(model.init), np.asarray(sample.x)), model.init)
        names = parameter_labels(model, theta, _jacobian(model, theta, sample), sample)
    template = shown_template(model, absorbs)
    parts = template if isinstance(template, dict) else {}
    places = shown_places(model, absorbs)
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
    layout: ParameterLayout,
    truth: Any,
    alpha: float,
) -> tuple[pd.DataFrame, list[str]]:
    """The table of `BatchResult.summary`, and what its reader should be warned of."""
    from scipy.special import ndtri

    names = pd.Index(layout.names, name="parameter")
    estimates = pd.DataFrame(thetas, columns=names)
    std_errors = pd.DataFrame(errors, columns=names)
    table = pd.DataFrame(
        {"mean": estimates.mean(), "spread": estimates.std(), "std_error": std_errors.mean()}
    )
    lacking = estimates.count() - std_errors.count()
    lacking = lacking[(lacking > 0) & (std_errors.count() > 0)]
    notes = [
        f"Up to {lacking.max():,} of {len(thetas):,} fits have no standard error for "
        f"{listed(lacking.index)}, which their data do not determine or which is at a boundary. "
        "They count in the bias and the spread, but not in the coverage."
    ] * (len(lacking) > 0)
    if truth is None:
        return table, notes
    true = read_truth(truth, layout)
    misses = estimates - true
    covers = 1.0 * (misses.abs() <= ndtri(1 - alpha / 2) * std_errors)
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
