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

from jaxdpro._errors import Status
from jaxdpro._options import Multipliers, Precision
from jaxdpro.core.dependence import Clusters, Dependence, Independent
from jaxdpro.core.kernels.base import BuiltKernel, Kernel, QuadraticForm
from jaxdpro.core.moments import FittedEquations, centred, sampling_of
from jaxdpro.core.statistic import run_usual_test
from jaxdpro.execution.exact import in_program
from jaxdpro.fitting.checks.doubts import find_doubts
from jaxdpro.fitting.estimate import estimate
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.solver import Sample
from jaxdpro.inference.diagnosis.battery import Covariates, Outline, run_battery
from jaxdpro.inference.diagnosis.stepdown import overall_pvalue
from jaxdpro.inference.diagnosis.terms import FAMILY_COSTS
from jaxdpro.inference.hypothesis import Selection, fitted_points, link_values
from jaxdpro.models.binding import BoundModel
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
    """What the bootstrap of a batch is particular to. With an `outline` it is a diagnosis."""

    seed: int
    n_boot: int = dataclasses.field(metadata={"static": True})
    calibrate: bool = dataclasses.field(metadata={"static": True})
    multipliers: Multipliers = dataclasses.field(metadata={"static": True})
    outline: Outline | None = dataclasses.field(metadata={"static": True})
    kernel_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})


class Programs(NamedTuple):
    """What all data sets have in common."""

    fit: FitSettings
    kernel: KernelSettings
    draws: DrawSettings


class Untested(NamedTuple):
    """One data set between its fit and its test."""

    hypothesis: FittedEquations
    status: Int[AnyArray, ""]
    doubts: Int[AnyArray, ""]
    covariates: Covariates | None


def _standardized(variables: AnyArray, indexes: AnyArray, present: AnyArray) -> Array:
    """An index that a single diagnosis would leave out becomes zero, and so has no features."""
    indexes = jnp.where(present[:, None], indexes, 0)
    indexes = jnp.where(jnp.isfinite(indexes).all(0), indexes, 0)
    return jnp.nan_to_num(centred(jnp.hstack([variables, indexes]), present, True))


def _dependence(data: Stack) -> Dependence:
    """The units are numbered as in a single fit, which never sees a row of weight zero."""
    if data.clusters is not None:
        return Clusters(data.clusters, data.clusters)
    return Independent(
        len(data.x), None if data.weights is None else (data.weights > 0).cumsum() - 1
    )


def _fit_one(settings: FitSettings, data: Stack) -> tuple[Untested, tuple[Any, AnyArray]]:
    model = settings.model
    sampling = sampling_of(jnp.ones(len(data.x)), data.weights, _dependence(data))
    sample = Sample(data.y, data.x, sampling.row_weights, sampling.dependence)
    fitted = estimate(model, settings.init, sample, settings.penalty, settings.optimizer, False)
    # A NaN can stall a decomposition.
    equations, probabilities = jax.tree.map(
        jnp.nan_to_num, (fitted.equations, fitted.probabilities)
    )
    variables = data.x if data.condition_on is None else data.condition_on
    covariates = None
    if settings.diagnosed:
        standardized = _standardized(variables, link_values(fitted), sampling.present > 0)
        covariates = Covariates(standardized, data.x, probabilities)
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
) -> tuple[list[QuadraticForm], Array]:
    """One data set's kernel matrices, and whether any conditioning variable varies."""
    variables, present = rows
    points = centred(variables, present > 0, settings.standardize)
    matrices = [kernel.matrix(points, present, settings.precision) for kernel in settings.kernels]
    return matrices, jnp.any(points * present[:, None])


def _test_one(
    settings: DrawSettings, data: tuple[Untested, tuple[list[QuadraticForm], Array]]
) -> Records:
    fitted, (matrices, varies) = data
    hypothesis = fitted.hypothesis
    kernels = [BuiltKernel(matrix) for matrix in matrices]
    execution = in_program(jax.random.key(settings.seed), settings.multipliers)
    if settings.outline is None or (covariates := fitted.covariates) is None:
        statistics = run_usual_test(
            hypothesis, kernels, execution, settings.n_boot, settings.calibrate
        )
        pvalue = statistics.pvalues[0]
    else:
        hypothesis = dataclasses.replace(hypothesis, conditioning=covariates.standardized)
        named = dict(zip(settings.kernel_names, kernels, strict=True))
        seen = run_battery(
            settings.outline, hypothesis, covariates, {}, named, execution, settings.n_boot
        )
        statistics = seen.statistics
        live = seen.statistics.informative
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
