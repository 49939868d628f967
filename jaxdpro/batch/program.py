"""The fit, the kernel and the bootstrap, vmapped over data sets and sharded over devices.

They are compiled apart, so that models with the same shapes share the last two.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from jaxdpro._errors import Status
from jaxdpro._options import Multipliers, Precision
from jaxdpro.batch.estimates import estimates_and_errors
from jaxdpro.core.absorption import Factors
from jaxdpro.core.dependence import Clusters, Dependence, Independent, with_serial
from jaxdpro.core.kernels.base import BuiltKernel, Kernel, QuadraticForm
from jaxdpro.core.moments import FittedEquations, Sampling, centred, sampling_of
from jaxdpro.core.statistic import Statistics, run_usual_test, summed
from jaxdpro.core.strata import Stratified
from jaxdpro.execution.exact import in_program
from jaxdpro.fitting.checks.doubts import Doubt, find_doubts
from jaxdpro.fitting.concentration import concentrated, restored, with_offset_column
from jaxdpro.fitting.estimate import Estimate, estimate, influence_at
from jaxdpro.fitting.penalties import Penalty
from jaxdpro.fitting.solver import Sample
from jaxdpro.inference.conditioning import ConditioningSet, may_be_endogenous, separated
from jaxdpro.inference.diagnosis.battery import (
    BatteryResults,
    Covariates,
    Outline,
    merged,
    run_battery,
)
from jaxdpro.inference.diagnosis.stepdown import overall_pvalue
from jaxdpro.inference.diagnosis.terms import FAMILY_COSTS, SEARCHES
from jaxdpro.inference.hypothesis import Selection, fitted_points, link_values
from jaxdpro.inference.oblique import (
    efficient_index,
    left_out_of_kernel,
    made_oblique,
    needs_oblique,
)
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.pytrees import FIRST_STEP
from jaxdpro.runtime.arrays import AnyArray, namespace_of
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.devices import device_count
from jaxdpro.runtime.machine import across_devices


class Stack(NamedTuple):
    """Data sets on a leading axis.

    Attributes:
        groups: the rows' labels; in a program, their `Places`.
        first_step: that step's y and x.
        strata: the rows' labels; in a program, their numbers beside their strata's sizes.
        absorb: the rows' levels of the absorbed factors.
        endogenous, instruments: further columns. In a program they are the last of x.
    """

    y: PyTree
    x: Float[AnyArray, "sets n d"]
    weights: Float[AnyArray, "sets n"] | None = None
    clusters: Shaped[AnyArray, "sets n"] | None = None
    condition_on: Float[AnyArray, "sets n variables"] | None = None
    groups: PyTree = None
    first_step: tuple[PyTree, Float[AnyArray, "sets n columns"]] | None = None
    strata: Shaped[AnyArray, "sets n"] | None = None
    absorb: Shaped[AnyArray, "sets n factors"] | None = None
    endogenous: Float[AnyArray, "sets n regressors"] | None = None
    instruments: Float[AnyArray, "sets n excluded"] | None = None


# The status of a replication that is yet to run.
NOT_RUN = -1


class Records(NamedTuple):
    """What is kept of each data set. See `Status` and `Doubt` for the codes.

    The last three are None in what an earlier release stored.
    """

    pvalues: Float[AnyArray, " sets"]
    statistics: Float[AnyArray, " sets"]
    statuses: Int[AnyArray, " sets"]
    doubts: Int[AnyArray, " sets"]
    thetas: Float[AnyArray, "sets p"] | None = None
    std_errors: Float[AnyArray, "sets p"] | None = None
    rivals: Float[AnyArray, "sets rivals"] | None = None

    @classmethod
    def blank(cls, count: int, parameters: int, rivals: int) -> "Records":
        pvalues, statistics = np.full((2, count), np.nan)
        thetas, errors = np.full((2, count, parameters), np.nan)
        codes = np.full(count, NOT_RUN), np.zeros(count, int)
        return cls(pvalues, statistics, *codes, thetas, errors, np.full((count, rivals), np.nan))

    def fill(self, first: int, block: "Records") -> None:
        """Write a block's records over these from `first`, as far as these reach."""
        for own, part in zip(self, block, strict=True):
            if part is not None:
                place = np.asarray(own)[first : first + len(part)]
                place[:] = part[: len(place)]

    def of(self, sets: slice) -> "Records":
        return jax.tree.map(lambda part: part[sets], self)


def joined(parts: Sequence[Records]) -> Records:
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def where_chosen(is_chosen: AnyArray, chosen: Any, other: Any) -> Any:
    """Two pytrees whose leaves have the data sets on their first axis, merged set by set."""

    def of_leaf(first: AnyArray, second: AnyArray) -> AnyArray:
        xp = namespace_of(is_chosen, first, second)
        return xp.where(is_chosen.reshape(-1, *[1] * (first.ndim - 1)), first, second)

    return jax.tree.map(of_leaf, chosen, other)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitStep:
    """How one step's θ is found."""

    init: PyTree
    penalty: Penalty
    starts: np.ndarray | None
    model: BoundModel = dataclasses.field(metadata={"static": True})
    optimizer: optax.GradientTransformation | None = dataclasses.field(metadata={"static": True})

    def estimated(self, sample: Sample, init: PyTree) -> Estimate:
        return estimate(
            self.model, init, sample, self.penalty, self.optimizer, False, False, self.starts
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FitSettings:
    """The test is conditioned `on` the data's variables, or on something of the fit's."""

    step: FitStep
    first_step: FitStep | None
    selection: Selection
    sets: tuple[ConditioningSet, ...] = dataclasses.field(metadata={"static": True})
    serial: int | None = dataclasses.field(metadata={"static": True})
    on: Literal["variables", "fitted", "indexes"] = dataclasses.field(metadata={"static": True})
    diagnosed: bool = dataclasses.field(metadata={"static": True})
    oblique: bool = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KernelSettings:
    kernels: tuple[tuple[Kernel, ...], ...]  # of each conditioning set
    standardize: bool
    precision: Precision


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DrawSettings:
    """What the bootstrap of a batch is particular to. A diagnosis has `outlines`, one a set."""

    seed: int
    n_boot: int = dataclasses.field(metadata={"static": True})
    calibrate: bool = dataclasses.field(metadata={"static": True})
    multipliers: Multipliers = dataclasses.field(metadata={"static": True})
    outlines: tuple[Outline, ...] = dataclasses.field(metadata={"static": True})
    kernel_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})


class Programs(NamedTuple):
    """What all data sets have in common."""

    fit: FitSettings
    kernel: KernelSettings
    draws: DrawSettings


class Untested(NamedTuple):
    """One data set between its fit and its test. The lists go by conditioning set."""

    hypotheses: list[FittedEquations]
    status: Int[AnyArray, ""]
    covariates: list[Covariates]


def _standardized(variables: AnyArray, indexes: AnyArray, present: AnyArray) -> Array:
    """An index that a single diagnosis would leave out becomes zero, and so has no features."""
    indexes = jnp.where(present[:, None], indexes, 0)
    indexes = jnp.where(jnp.isfinite(indexes).all(0), indexes, 0)
    return jnp.nan_to_num(centred(jnp.hstack([variables, indexes]), present, True))


def sampling_in(settings: FitSettings, data: Stack) -> Sampling:
    """The units are numbered as in a single fit, which never sees a row of weight zero."""
    numbers = None if data.weights is None else (data.weights > 0).cumsum() - 1
    dependence: Dependence = Independent(len(data.x), numbers)
    if data.strata is not None:
        units = jnp.asarray(dependence.units).clip(0) if data.clusters is None else data.clusters
        in_use = 1 if data.weights is None else data.weights > 0
        units *= in_use
        strata, sizes = data.strata.T
        dependence = Stratified(units, units, strata, data.clusters is not None, sizes * in_use)
    elif data.clusters is not None:
        dependence = Clusters(data.clusters, data.clusters)
    return sampling_of(
        jnp.ones(len(data.x)), data.weights, with_serial(dependence, settings.serial)
    )


def estimated(settings: FitSettings, data: Stack, sampling: Sampling) -> tuple[Estimate, Sample]:
    """The fit, after any first step on the same rows; and the sample that it was made on."""
    step = settings.step
    sample = Sample(data.y, data.x, sampling.row_weights, sampling.dependence, data.groups)
    if data.absorb is not None:
        factors = Factors(tuple(data.absorb.T), (len(data.x),) * data.absorb.shape[1])
        sample = sample._replace(x=with_offset_column(data.x, False))
        within = concentrated(step.model, sample, factors)
        inner = sample._replace(x=within.x)
        found, _ = restored(step.model, step.estimated(inner, step.init), sample, factors, within)
        return found, inner
    if (first := settings.first_step) is None or data.first_step is None:
        return step.estimated(sample, step.init), sample
    earlier = Sample(*data.first_step, sampling.row_weights, sampling.dependence)
    found = first.estimated(earlier, first.init)
    influence, _ = influence_at(
        first.model,
        found.theta,
        earlier,
        first.penalty,
        found.equations,
        found.polynomials,
        found.pilot,
    )
    sample = sample._replace(first_step=jnp.nan_to_num(influence))
    fitted = step.estimated(sample, {**step.init, FIRST_STEP: found.theta})
    has_failed = (found.status > 0) | ~jnp.isfinite(influence).all()
    status = jnp.where(has_failed, Status.FIRST_STEP_FAILED.value, fitted.status)
    return fitted._replace(status=status), sample


# Each conditioning set's variables, as its kernel sees them, and the rows that have them.
Conditioning = list[tuple[Any, AnyArray]]


def _fit_one(settings: FitSettings, data: Stack) -> tuple[Records, Untested, Conditioning]:
    """What the fit alone gives of the records, and what the test needs."""
    model = settings.step.model
    sampling = sampling_in(settings, data)
    fitted, sample = estimated(settings, data, sampling)
    # A NaN can stall a decomposition.
    equations, probabilities, variances = jax.tree.map(
        jnp.nan_to_num, (fitted.equations, fitted.probabilities, fitted.variances)
    )
    hypothesis = settings.selection.hypothesis(equations, sampling, data.y, probabilities)
    if settings.oblique:
        hypothesis = made_oblique(hypothesis, variances)
    indexes = efficient_index(link_values(fitted), fitted, hypothesis)
    variables = data.x if data.condition_on is None else data.condition_on
    if settings.on != "variables":
        variables = jnp.asarray(fitted_points(fitted) if settings.on == "fitted" else indexes)
    strict = may_be_endogenous(model, data.condition_on is not None)
    _, parts, hold_x = separated(
        hypothesis, model, fitted.system, settings.sets, variables, data.x, strict
    )
    rows = [
        (own.values(fitted.system, variables, part.present > 0), part.present)
        for own, part in zip(settings.sets, parts, strict=True)
    ]
    covariates = [
        Covariates(_standardized(values, indexes * holds_x, present > 0), data.x, variances)
        for (values, present), holds_x in zip(rows, hold_x, strict=True)
        if settings.diagnosed
    ]
    doubts = find_doubts(model, fitted, data.y, data.x, sampling).flags
    doubts += needs_oblique(fitted, data.y, sampling.present) * Doubt.NEEDS_OBLIQUE.value
    is_defined = jnp.stack([jnp.isfinite(values).all() for values, _ in rows]).all()
    status = jnp.where(
        (fitted.status == 0) & ~is_defined, Status.NO_CONDITIONING.value, fitted.status
    )
    if fitted.system is None and not strict:
        rows = [(values * ~left_out_of_kernel(values, hypothesis), used) for values, used in rows]
    estimates = estimates_and_errors(
        model, fitted, sample, settings.step.penalty, sampling, data.absorb
    )
    unknown = jnp.array(jnp.nan)
    records = Records(unknown, unknown, status, doubts, *estimates)
    return records, Untested(parts, status, covariates), rows


# A conditioning set's kernel matrices, and whether any of its variables varies.
Matrices = tuple[list[QuadraticForm], Array]


def _kernels_of_one(settings: KernelSettings, sets: Conditioning) -> list[Matrices]:
    def of_set(kernels: tuple[Kernel, ...], rows: tuple[Array, AnyArray]) -> Matrices:
        variables, present = rows
        points = centred(variables, present > 0, settings.standardize)
        matrices = [kernel.matrix(points, present, settings.precision) for kernel in kernels]
        return matrices, jnp.any(jnp.abs(points) * present[:, None] > 0)

    return list(map(of_set, settings.kernels, sets))


def _unless_constant(statistics: Statistics, varies: Array) -> Statistics:
    """A set in which nothing varies has no statistic."""
    parts, draws, informative = (jnp.where(varies, v, jnp.zeros_like(v)) for v in statistics[:3])
    return Statistics(parts, draws, informative)


def _test_one(settings: DrawSettings, data: tuple[Untested, list[Matrices]]) -> tuple[Any, ...]:
    """The p-value, the statistic and the status."""
    fitted, sets = data
    execution = in_program(jax.random.key(settings.seed), settings.multipliers)

    def tested(hypothesis: FittedEquations, of_set: Matrices) -> Statistics:
        kernels = list(map(BuiltKernel, of_set[0]))
        found = run_usual_test(hypothesis, kernels, execution, settings.n_boot, settings.calibrate)
        return _unless_constant(found, of_set[1])

    def diagnosed(
        hypothesis: FittedEquations, of_set: Matrices, outline: Outline, covariates: Covariates
    ) -> BatteryResults:
        hypothesis = dataclasses.replace(hypothesis, conditioning=covariates.standardized)
        named = dict(zip(settings.kernel_names, map(BuiltKernel, of_set[0]), strict=True))
        seen = run_battery(outline, hypothesis, covariates, {}, named, execution, settings.n_boot)
        return seen._replace(statistics=_unless_constant(seen.statistics, of_set[1]))

    if settings.outlines:
        found = map(diagnosed, fitted.hypotheses, sets, settings.outlines, fitted.covariates)
        seen = merged(list(found), len(settings.kernel_names))
        statistics = seen.statistics
        live = statistics.informative
        pvalue = overall_pvalue(
            seen.columns, seen.families, FAMILY_COSTS, seen.general, live, SEARCHES
        )
    else:
        statistics = summed(list(map(tested, fitted.hypotheses, sets)))
        pvalue = statistics.pvalues[0]
    status = jnp.where(fitted.status > 0, fitted.status, statistics.status)
    has_kernel = all("kernel" in outline.families for outline in settings.outlines)
    statistic = statistics.observed[0] if has_kernel else jnp.nan
    pvalue, statistic = (jnp.where(status > 0, jnp.nan, v) for v in (pvalue, statistic))
    return pvalue, statistic, status


def over_sets(step: Callable[[Any, Any], Any], settings: Any, sets: Any) -> Any:
    """`step(settings, one)` for each of the data sets, with a share of them on each device."""

    def on_device(own: Any, shared: Any) -> Array:
        return jax.vmap(functools.partial(step, shared))(own)

    return across_devices(on_device)(sets, settings)


STEPS = [functools.partial(over_sets, step) for step in (_fit_one, _kernels_of_one, _test_one)]
_fit = tuned_jit(STEPS[0], one_core=True, quick_compile=True)
_fit_unoptimized = tuned_jit(STEPS[0], one_core=True, quick_compile=True, optimize=False)
_kernels = tuned_jit(STEPS[1], one_core=True)
_test = tuned_jit(STEPS[2], one_core=True, quick_compile=True)


@functools.partial(tuned_jit, runs_once=True)
def _all_are_the_first_of(rows: Conditioning, other: Conditioning) -> Array:
    equal = jax.tree.map(lambda ours, theirs: (ours == theirs[0]).all(), rows, other)
    return jnp.stack(jax.tree.leaves(equal)).all()


@functools.partial(tuned_jit, static=("times",), runs_once=True)
def _first_on_each_device(sets: Any, times: int) -> Any:
    def on_device(own: Any, shared: None) -> Any:
        return jax.tree.map(lambda leaf: jnp.repeat(leaf[:1], times, 0), own)

    return across_devices(on_device)(sets, None)


class KeptKernels:
    """A batch's kernels. Data sets that all have the same variables share theirs.

    That is so in a study with fixed covariates, and the kernel is most of a test's cost.
    """

    def __init__(self) -> None:
        self._kept: tuple[Conditioning, list[Matrices]] | None = None

    def __call__(self, settings: KernelSettings, rows: Conditioning) -> list[Matrices]:
        count = len(rows[0][1])
        kept = self._kept  # another thread may replace it
        if kept and len(kept[0][0][1]) == count and _all_are_the_first_of(rows, kept[0]):
            return kept[1]
        if not _all_are_the_first_of(rows, rows):
            return _kernels(settings, rows)
        if (share := count // device_count()) == 1:
            matrices = _kernels(settings, rows)
        else:
            of_one = _kernels(settings, _first_on_each_device(rows, 1))
            matrices = _first_on_each_device(of_one, share)
        self._kept = rows, matrices
        return matrices


def compiled_steps(optimize_fit: bool) -> list[Callable[..., Any]]:
    """The `STEPS` of one batch, compiled."""
    return [_fit if optimize_fit else _fit_unoptimized, KeptKernels(), _test]


def run_stack(programs: Programs, stack: Stack, steps: Sequence[Callable[..., Any]]) -> Records:
    fit, kernel, test = steps
    records, untested, rows = fit(programs.fit, stack)
    return Records(*test(programs.draws, (untested, kernel(programs.kernel, rows))), *records[3:])
