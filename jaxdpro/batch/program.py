"""The fit, the kernel and the bootstrap, vmapped over data sets and sharded over devices.

They are compiled apart, so that models with the same shapes share the last two.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxdpro._options import Multipliers, Precision
from jaxdpro.core.equations import Hypothesis, sampling_of
from jaxdpro.core.kernels import Kernel
from jaxdpro.core.pipeline import run_test
from jaxdpro.core.points import centred
from jaxdpro.core.quadratic_forms import in_panels
from jaxdpro.core.schedules.chunked import traced_schedule
from jaxdpro.core.schedules.tiling import traced_kernel_matrix
from jaxdpro.fitting.doubts import find_doubts
from jaxdpro.fitting.estimate import estimate
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.problem import Sample
from jaxdpro.inference.conditioning import fitted_points
from jaxdpro.inference.selection import Selection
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
    """`on_fitted` conditions the test on the fitted values."""

    init: PyTree
    penalty: Penalty
    selection: Selection
    model: BoundModel = dataclasses.field(metadata={"static": True})
    optimizer: optax.GradientTransformation | None = dataclasses.field(metadata={"static": True})
    on_fitted: bool = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KernelSettings:
    kernel: Kernel
    standardize: bool
    precision: Precision


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DrawSettings:
    seed: int
    n_boot: int = dataclasses.field(metadata={"static": True})
    calibrate: bool = dataclasses.field(metadata={"static": True})
    multipliers: Multipliers = dataclasses.field(metadata={"static": True})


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


def _fit_one(settings: FitSettings, data: Stack) -> tuple[Untested, tuple[AnyArray, AnyArray]]:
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
    variables = data.x if data.condition_on is None else data.condition_on
    untested = Untested(
        settings.selection.hypothesis(equations, sampling, data.y, probabilities),
        fitted.status,
        find_doubts(model, fitted, data.y, data.x, sampling).flags,
    )
    return untested, (fitted_points(fitted) if settings.on_fitted else variables, sampling.present)


def _kernel_of_one(settings: KernelSettings, rows: tuple[Array, Array]) -> Float[Array, "n n"]:
    """Zero if no variable varies, which leaves nothing to test."""
    variables, present = rows
    points = jnp.asarray(centred(variables, present > 0, settings.standardize), settings.precision)
    matrix = traced_kernel_matrix(settings.kernel, points, present.astype(points.dtype))
    return jnp.where(points.any(), matrix, 0)


def _test_one(settings: DrawSettings, data: tuple[Untested, Array]) -> Records:
    fitted, matrix = data
    schedule = traced_schedule(
        jax.random.key(settings.seed), settings.multipliers, [in_panels(matrix)], matrix.dtype
    )
    statistics = run_test(fitted.hypothesis, schedule, settings.n_boot, settings.calibrate)
    status = jnp.where(fitted.status > 0, fitted.status, statistics.status)
    pvalue, statistic = (
        jnp.where(status > 0, jnp.nan, value[0])
        for value in (statistics.pvalues, statistics.observed)
    )
    return Records(pvalue, statistic, status, fitted.doubts)


def _over_sets(step: Callable[[Any, Any], Any], settings: Any, sets: Any) -> Any:
    def on_device(own: Any, shared: Any) -> Array:
        return jax.vmap(functools.partial(step, shared))(own)

    return across_devices(on_device)(sets, settings)


STEPS = [functools.partial(_over_sets, step) for step in (_fit_one, _kernel_of_one, _test_one)]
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
