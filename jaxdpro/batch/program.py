"""The fit, the kernel and the bootstrap, vmapped over data sets and sharded over devices.

They are compiled apart, so that models with the same shapes share the last two.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxdpro._options import Multipliers, Precision
from jaxdpro._status import Status
from jaxdpro.core.equations import Hypothesis, sampling_of
from jaxdpro.core.kernels import Kernel, is_line
from jaxdpro.core.pipeline import Choice, run_test
from jaxdpro.core.points import centred
from jaxdpro.core.quadratic_forms import FeatureKernels, Form, KernelMatrix, in_panels, on_a_line
from jaxdpro.core.schedules.chunked import traced_schedule
from jaxdpro.core.schedules.tiling import traced_kernel_matrix
from jaxdpro.core.statistic import Statistics
from jaxdpro.core.stepdown import overall_pvalue
from jaxdpro.fitting.doubts import find_doubts
from jaxdpro.fitting.estimate import estimate
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Sample
from jaxdpro.inference.conditioning import fitted_points, link_values
from jaxdpro.inference.selection import Selection
from jaxdpro.inference.survey import Covariates, Outline, survey
from jaxdpro.inference.terms import FAMILY_COSTS, KERNELS, Battery
from jaxdpro.models.bound import BoundModel
from jaxdpro.runtime.arrays import AnyArray
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.machine import across_devices


class Stack(NamedTuple):
    """Data sets on a leading axis."""

    y: PyTree
    x: Float[AnyArray, "sets n d"]
    weights: Float[AnyArray, "sets n"] | None = None
    clusters: Shaped[AnyArray, "sets n"] | None = None
    condition_on: Float[AnyArray, "sets n variables"] | None = None


class Records(NamedTuple):
    """What is kept of each data set's test: see `Status` and `Doubt` for the last two."""

    pvalues: Float[AnyArray, " sets"]
    statistics: Float[AnyArray, " sets"]
    statuses: Int[AnyArray, " sets"]
    doubts: Int[AnyArray, " sets"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitSettings:
    """The test is conditioned `on` the data's variables, or on something of the fit's."""

    init: PyTree
    penalty: Penalty
    selection: Selection
    model: BoundModel = dataclasses.field(metadata={"static": True})
    optimizer: optax.GradientTransformation | None = dataclasses.field(metadata={"static": True})
    on: Literal["variables", "fitted", "indexes"] = dataclasses.field(metadata={"static": True})
    diagnosed: bool = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KernelSettings:
    kernels: tuple[Kernel, ...]
    standardize: bool
    precision: Precision


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DrawSettings:
    """With an `outline`, the test is a diagnosis."""

    seed: int
    n_boot: int = dataclasses.field(metadata={"static": True})
    calibrate: bool = dataclasses.field(metadata={"static": True})
    multipliers: Multipliers = dataclasses.field(metadata={"static": True})
    outline: Outline | None = dataclasses.field(metadata={"static": True})


class Programs(NamedTuple):
    """What all data sets have in common."""

    fit: FitSettings
    kernel: KernelSettings
    draws: DrawSettings


class Untested(NamedTuple):
    """One data set between its fit and its test."""

    hypothesis: Hypothesis
    status: Int[AnyArray, ""]
    doubts: Int[AnyArray, ""]
    covariates: Covariates | None


def _units(variables: AnyArray, indexes: AnyArray, present: AnyArray) -> Array:
    """An index that a single diagnosis would leave out becomes zero, and so has no features."""
    indexes = jnp.where(present[:, None], indexes, 0)
    indexes = jnp.where(jnp.isfinite(indexes).all(0), indexes, 0)
    return jnp.nan_to_num(centred(jnp.hstack([variables, indexes]), present, True))


def _fit_one(settings: FitSettings, data: Stack) -> tuple[Untested, tuple[Any, AnyArray]]:
    model, sampling = (
        settings.model,
        sampling_of(jnp.ones(len(data.x)), data.weights, data.clusters),
    )
    sample = Sample(data.y, data.x, sampling.row_weights, sampling.units)
    fitted = estimate(model, settings.init, sample, settings.penalty, settings.optimizer, False)
    # A NaN can stall a decomposition.
    equations, probabilities = jax.tree.map(
        jnp.nan_to_num, (fitted.equations, fitted.probabilities)
    )
    variables, covariates = data.x if data.condition_on is None else data.condition_on, None
    if settings.diagnosed:
        units = _units(variables, link_values(fitted), sampling.present > 0)
        covariates = Covariates(units, data.x, probabilities)
    untested = Untested(
        settings.selection.hypothesis(equations, sampling, data.y, probabilities),
        fitted.status,
        find_doubts(model, fitted, data.y, data.x, sampling).flags,
        covariates,
    )
    of_fit = fitted_points(fitted) if settings.on == "fitted" else fitted.indexes
    points = variables if settings.on == "variables" else jnp.asarray(of_fit)
    is_undefined = (fitted.status == 0) & ~jnp.isfinite(points).all()
    status = jnp.where(is_undefined, Status.NO_CONDITIONING.value, fitted.status)
    return untested._replace(status=status), (points, sampling.present)


def _kernels_of_one(
    settings: KernelSettings, rows: tuple[Array, Array]
) -> tuple[list[Form], Array]:
    """And whether any variable varies."""
    variables, present = rows
    points = jnp.asarray(centred(variables, present > 0, settings.standardize), settings.precision)

    def form(kernel: Kernel) -> Form:
        if is_line(kernel, points):
            return on_a_line(points[:, 0], present)
        return in_panels(traced_kernel_matrix(kernel, points, present.astype(points.dtype)))

    return list(map(form, settings.kernels)), (points * present[:, None]).any()


def _test_one(settings: DrawSettings, data: tuple[Untested, tuple[list[Form], Array]]) -> Records:
    fitted, (kernels, varies) = data

    def run(hypothesis: Hypothesis, forms: list[Form], choice: Choice | None = None) -> Statistics:
        dtypes = [form.panels[0].dtype for form in forms if isinstance(form, KernelMatrix)]
        key = jax.random.key(settings.seed)
        dtype = dtypes[0] if dtypes else jnp.dtype(float)
        schedule = traced_schedule(key, settings.multipliers, forms, dtype)
        return run_test(hypothesis, schedule, settings.n_boot, settings.calibrate, choice)

    if settings.outline is None or (covariates := fitted.covariates) is None:
        statistics = run(fitted.hypothesis, kernels)
        pvalue = statistics.pvalues[0]
    else:

        def of_battery(hypothesis: Hypothesis, battery: Battery) -> Statistics:
            own = [kernels[KERNELS.index(kernel)] for kernel in battery.kernels]
            features = [FeatureKernels(of(covariates.units)) for of in battery.features]
            return run(hypothesis, [*own, *features], battery.choice)

        seen = survey(settings.outline, fitted.hypothesis, covariates, {}, of_battery)
        statistics, live = seen.statistics, seen.statistics.informative
        pvalue = overall_pvalue(seen.columns, seen.families, FAMILY_COSTS, seen.general, live)
    status = jnp.where(varies, statistics.status, Status.NOTHING_TO_TEST.value)
    status = jnp.where(fitted.status > 0, fitted.status, status)
    pvalue, statistic = (
        jnp.where(status > 0, jnp.nan, v) for v in (pvalue, statistics.observed[0])
    )
    return Records(pvalue, statistic, status, fitted.doubts)


def _over_sets(step: Callable[[Any, Any], Any], settings: Any, sets: Any) -> Any:
    def on_device(own: Any, shared: Any) -> Array:
        return jax.vmap(functools.partial(step, shared))(own)

    return across_devices(on_device)(sets, settings)


STEPS = [functools.partial(_over_sets, step) for step in (_fit_one, _kernels_of_one, _test_one)]
_COMPILED = [
    tuned_jit(step, one_core=True, quick_compile=quick)
    for step, quick in zip(STEPS, (True, False, True), strict=True)
]


def run_stack(
    programs: Programs, stack: Stack, steps: Sequence[Callable[..., Any]] = _COMPILED
) -> Records:
    fit, kernel, test = steps
    untested, rows = fit(programs.fit, stack)
    return test(programs.draws, (untested, kernel(programs.kernel, rows)))
