"""Set a model up on one data set, and then fit it to any others of that shape."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from jaxdpro._errors import InputError, Status, warn
from jaxdpro.core.moments import ModelEquations
from jaxdpro.core.spatial import refuse_stray_reach
from jaxdpro.fitting.checks.functions import check_groups
from jaxdpro.fitting.checks.samples import check_sample
from jaxdpro.fitting.checks.steps import check_steps, with_steps
from jaxdpro.fitting.covariance import Covariance, covariance, sensitivity_if_any
from jaxdpro.fitting.estimate import Data, estimate
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.estimators.influence import Sensitivity
from jaxdpro.fitting.optimum import Optimum, System, may_be_masked, system_of
from jaxdpro.fitting.panels import refuse_other_levels
from jaxdpro.fitting.setup import (
    Choices,
    Columns,
    Estimation,
    family_under,
    refuse_stray_groups,
    set_up,
    shown_part,
)
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import Start, nudged
from jaxdpro.models.base import Model, has_levels, sees_groups, sees_sample
from jaxdpro.models.binding import BoundModel, at_masses
from jaxdpro.models.families.mixed import NO_GROUPS, has_random_intercept
from jaxdpro.models.families.panels import Roles, exact_limits, is_conditional, reads_no_first_step
from jaxdpro.models.pytrees import Layout, flatten, unflatten
from jaxdpro.pure.arrays import Arrangement, Arrays, Extent, data_of, period_count
from jaxdpro.runtime.arrays import AnyArray, static
from jaxdpro.runtime.checking import first_failure, statuses
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.derivatives import root


class Earlier(NamedTuple):
    """What a fit needs of its first step."""

    theta: PyTree
    influence: Float[AnyArray, "n parameters"]
    has_failed: Bool[AnyArray, ""]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Estimated:
    """One data set and its estimate, inside a program."""

    data: Data
    found: Optimum
    sensitivity: Sensitivity | None
    model: BoundModel = static()

    @functools.cached_property
    def _covariance(self) -> Covariance:
        return covariance(self.model, self.data, self.found, self.sensitivity)

    @property
    def shown(self) -> list[PyTree]:
        """θ, its standard errors and their degrees of freedom, as a single fit shows them.

        They are NaN if the fit failed.
        """
        matrix, determined, freedom, *_ = self._covariance
        theta, unravel = ravel_pytree(self.found.theta)
        has_error = determined & ~jnp.isnan(freedom)
        errors = jnp.where(has_error, root(jnp.diag(matrix)), jnp.nan)
        freedom = jnp.where(has_error, jax.lax.stop_gradient(freedom), jnp.nan)
        parts = (jnp.where(self.found.status > 0, jnp.nan, v) for v in (theta, errors, freedom))
        return [shown_part(self.model, self.data.roles, unravel(part)) for part in parts]

    @property
    def as_first_step(self) -> Earlier:
        """It has failed too if it has no standard errors, since its error cannot be carried."""
        _, determined, *_, influence = self._covariance
        if influence is None:
            influence = jnp.zeros((len(self.data.x), len(determined)))
        has_failed = (self.found.status > 0) | ~determined.any() | ~jnp.isfinite(influence).all()
        theta = shown_part(self.model, self.data.roles, self.found.theta)
        places = shown_places(self.model, self.data.roles)
        return Earlier(theta, jnp.nan_to_num(influence[:, places]), has_failed)

    @property
    def finite(self) -> Optimum:
        """The estimate of a failed fit without its NaN, which could stall a decomposition."""
        parts = ("equations", "probabilities", "variances")
        values = {part: getattr(self.found, part) for part in parts}
        return self.found._replace(**jax.tree.map(jnp.nan_to_num, values))


def shown_places(model: BoundModel, roles: Roles) -> np.ndarray:
    """Where the parameters of a fit's `table` lie in the flat θ."""
    places = unflatten(np.arange(len(model.held)), model.init)
    return flatten(shown_part(model, roles, places)).astype(int)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitStep:
    """How one step's θ is found.

    Attributes:
        per_row: whether the penalty is still to be divided by the number of observations.
    """

    start: Start
    model: BoundModel = static()
    arrangement: Arrangement = static()
    masses: tuple[float, ...] = static()
    per_row: bool = static()

    def __call__(self, arrays: Arrays, first: Earlier | None = None) -> Estimated:
        """The fit to one `coded` data set."""
        with statuses() as faults:
            data = data_of(arrays._replace(y=at_masses(arrays.y, self.masses)), self.arrangement)
        start = self.start
        if self.per_row:
            penalty = jax.tree.map(lambda size: size / data.sampling.copies.sum(), start.penalty)
            start = dataclasses.replace(start, penalty=penalty)
        if first is not None:
            data = dataclasses.replace(data, first_step=first.influence, carries_error=True)
            start = start.after(first.theta)
            faults.append(first.has_failed * Status.FIRST_STEP_FAILED.value)
        found, sample = estimate(self.model, data, start)
        found = found._replace(status=first_failure(*faults, found.status))
        sensitivity = sensitivity_if_any(self.model, sample, found, start.penalty)
        return Estimated(data, found, sensitivity, self.model)


def column_names(count: int) -> list[str]:
    return [f"x{j + 1}" for j in range(count)]


def arranged(
    model: Model, arrays: Arrays, roles: Roles, levels: Sequence[Any], extent: Extent
) -> tuple[Model, Arrangement]:
    """What a model becomes on data like these, and their arrangement but for any buckets."""
    refuse_stray_groups(model, arrays.groups)
    if has_random_intercept(model) and arrays.groups is None:
        raise InputError(NO_GROUPS)
    refuse_stray_reach(arrays.location, extent.reach, extent.latlon)
    family = family_under(model, roles)
    if roles.factors and is_conditional(family):
        refuse_other_levels(levels)
    is_by_row = arrays.strata is not None and arrays.clusters is arrays.absorb is None
    is_placed = extent.serial or extent.reach or arrays.time is not None
    has_groups = sees_groups(family) or arrays.groups is not None
    if arrays.counts is not None and (is_placed or is_by_row or has_groups):
        raise InputError(
            "With `serial`, `location`, groups, or `strata` of single rows, each copy of a row has "
            "a place of its own, so `counts` would change the shapes. Repeat the rows, or use "
            "`fit`."
        )
    limits = exact_limits(family) if roles.factors else ()
    return family, Arrangement(roles, extent, limits, periods=period_count(arrays))


def step_for(
    family: Model,
    probe: Arrays,
    arrangement: Arrangement,
    levels: Sequence[Any],
    layout: Layout | None,
    choices: Choices,
) -> tuple[FitStep, Estimation]:
    """A model that is set up and checked on one `coded` data set, which has values."""
    if choices.first_step is not None and reads_no_first_step(family):
        raise InputError(
            f"{family!r} could use a first step only through a regressor, and here the arrays are "
            "given before that step is fitted. Write the model as your own function, whose `init` "
            'is a dict, and which finds the first estimate in theta["first_step"].'
        )
    data = data_of(probe, arrangement)
    x = np.asarray(data.x)
    lengths = () if arrangement.buckets is None else arrangement.buckets.lengths
    lengths = (len(x),) if sees_sample(family) else lengths
    levels = levels if has_levels(family) else ()
    columns = Columns(column_names(x.shape[1]), data.roles, levels, layout, lengths)
    model, estimation = set_up(family, data.y, x, columns, choices)
    sample = data.sample(model)
    if model.sees_groups:
        check_groups(model, sample._replace(dependence=data.sampling.dependence))
    check_sample(model, sample)
    model = with_steps(model, model.init, sample, at_start=False)
    warn(check_steps(model, model.init, sample, model.parameter_names))
    per_row = estimation.penalty.per_row
    return FitStep(
        estimation.start(model, 1), model, arrangement, model.masses, per_row
    ), estimation


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _system_near(model: BoundModel, init: PyTree, sample: Sample) -> System | None:
    problem = Problem(model, init, sample)
    residuals: Array = problem.by_row(model.residuals, nudged(ravel_pytree(init)[0], sample.x))
    return system_of(problem, ModelEquations(residuals, residuals[..., None]))


def system_near_start(step: FitStep, probe: Arrays) -> System | None:
    """What sets the equations apart, as a data set shows it before it is fitted."""
    model = step.model
    is_given = model.given or model.is_given_instruments
    if not (is_given or model.where or (may_be_masked(model) and model.equations > 1)):
        return None
    sample = data_of(probe, step.arrangement).sample(model)
    return jax.device_get(_system_near(model, model.init, sample))
