"""The fit, its hypothesis, the kernel and the bootstrap, vmapped over data sets and devices.

They are compiled apart. Only the fit calls the model's functions, so only that compiles again after
an edit.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Int

from jaxdpro._errors import Status
from jaxdpro._options import Options, Precision
from jaxdpro.batch.records import Records
from jaxdpro.core.bootstrap import Execution
from jaxdpro.core.kernels.base import BuiltKernel, Kernel, QuadraticForm
from jaxdpro.core.statistic import summed
from jaxdpro.execution.choice import on_local_devices
from jaxdpro.execution.exact import in_program
from jaxdpro.fitting.checks.doubts import Doubt, find_doubts
from jaxdpro.inference.diagnosis.battery import Covariates, Outline, merged, run_battery
from jaxdpro.inference.diagnosis.stepdown import overall_pvalue
from jaxdpro.inference.diagnosis.terms import FAMILY_COSTS, SEARCHES
from jaxdpro.inference.hypothesis import Question, Tested, hypothesis, link_points, test
from jaxdpro.inference.oblique import needs_oblique
from jaxdpro.pure.arrays import Arrays
from jaxdpro.pure.steps import Estimated, FitStep
from jaxdpro.runtime.arrays import AnyArray, namespace_of, static
from jaxdpro.runtime.checking import first_failure
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.devices import device_count
from jaxdpro.runtime.machine import across_devices


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Asking:
    question: Question
    standardize: bool = static()
    diagnosed: bool = static()


class FitSettings(NamedTuple):
    step: FitStep
    first_step: FitStep | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class KernelSettings:
    kernels: tuple[tuple[Kernel, ...], ...]  # of each conditioning set
    precision: Precision


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DrawSettings:
    """What the bootstrap of a batch is particular to. A diagnosis has `outlines`, one a set."""

    seed: int
    options: Options = static()
    outlines: tuple[Outline, ...] = static()
    kernel_names: tuple[str, ...] = static()


class Programs(NamedTuple):
    """What all data sets have in common.

    Attributes:
        in_turn: the options of a single test's execution, if each data set is to have that.
        matrices: how many of the kernels are n × n when they are exact.
    """

    fit: FitSettings
    asking: Asking
    kernel: KernelSettings
    draws: DrawSettings
    in_turn: Options | None
    matrices: int


class Untested(NamedTuple):
    """One data set between its fit and its test. The lists go by conditioning set."""

    parts: list[Tested]
    covariates: list[Covariates]
    status: Int[AnyArray, ""]


# Each conditioning set's points, and how often each occurs.
Conditioning = list[tuple[Any, AnyArray]]


def first_steps_arrays(arrays: Arrays) -> Arrays:
    """A first step's y and x, sampled as the second step's are."""
    assert arrays.first_step is not None
    y, x = arrays.first_step
    clusters = arrays.groups if arrays.clusters is None else arrays.clusters
    return arrays._replace(y=y, x=x, clusters=clusters, groups=None)


def _fit_one(steps: FitSettings, arrays: Arrays) -> Estimated:
    step, first_step = steps
    first = None if first_step is None else first_step(first_steps_arrays(arrays)).as_first_step
    return dataclasses.replace(step(arrays, first), model=step.model.without_functions())


def _hypothesis_of_one(
    settings: Asking, fit: tuple[Estimated, AnyArray | None]
) -> tuple[Records, Untested, Conditioning]:
    """What the fit alone gives of the records, and what the test needs."""
    done, condition_on = fit
    model = done.model
    data = done.data
    found = done.finite
    asked = hypothesis(model, data, found, settings.question, condition_on)
    covariates = []
    if settings.diagnosed:
        link = link_points(model, data, found, asked.whole)
        covariates = [Covariates.of(part, link, data, found) for part in asked.parts]
    doubts = find_doubts(model, done.found, data.y, data.regressors, data.sampling).flags
    doubts += needs_oblique(data, found) * Doubt.NEEDS_OBLIQUE.value
    status = first_failure(found.status, asked.status)
    theta, errors, freedom = (ravel_pytree(part)[0].astype(float) for part in done.shown)
    unknown = jnp.array(jnp.nan)
    records = Records(unknown, unknown, status, doubts, theta, errors, df=freedom)
    points = [(part.kernel_points(settings.standardize), part.copies) for part in asked.parts]
    return records, Untested(asked.parts, covariates, status), points


# A conditioning set's kernel matrices.
Matrices = list[QuadraticForm]


def _kernels_of_one(settings: KernelSettings, sets: Conditioning) -> list[Matrices]:
    return [
        [kernel.matrix(*rows, settings.precision) for kernel in kernels]
        for kernels, rows in zip(settings.kernels, sets, strict=True)
    ]


class Verdict(NamedTuple):
    """The fields of `Records` that a test gives."""

    pvalues: AnyArray
    statistics: AnyArray
    statuses: AnyArray


def _verdict(
    settings: DrawSettings,
    untested: Untested,
    kernels: Sequence[Sequence[Kernel]],
    execution: Execution,
) -> Verdict:
    options = settings.options
    parts = untested.parts
    if settings.outlines:
        named = [dict(zip(settings.kernel_names, own, strict=True)) for own in kernels]
        by_set = zip(settings.outlines, parts, untested.covariates, named, strict=True)
        found = [run_battery(*of_set, execution, options, {}) for of_set in by_set]
        seen = merged(found, len(settings.kernel_names))
        statistics = seen.statistics
        live = statistics.informative
        pvalue = overall_pvalue(
            seen.columns, seen.families, FAMILY_COSTS, seen.general, live, SEARCHES
        )
    else:
        pairs = zip(parts, kernels, strict=True)
        statistics = summed([test(part, kernel, execution, options) for part, (kernel,) in pairs])
        pvalue = statistics.pvalues[0]
    status = first_failure(untested.status, statistics.status)
    has_kernel = all("kernel" in outline.families for outline in settings.outlines)
    statistic = statistics.observed[0] if has_kernel else np.nan
    where = namespace_of(status).where
    return Verdict(where(status > 0, np.nan, pvalue), where(status > 0, np.nan, statistic), status)


def _test_one(settings: DrawSettings, data: tuple[Untested, list[Matrices]]) -> Verdict:
    untested, matrices = data
    execution = in_program(jax.random.key(settings.seed), settings.options.multipliers)
    return _verdict(
        settings, untested, [list(map(BuiltKernel, own)) for own in matrices], execution
    )


def _tests_in_turn(programs: Programs, untested: Untested, options: Options) -> Verdict:
    """Each data set's test on the host, where the approximation passes over its rows."""
    untested = jax.device_get(untested)
    verdicts = []
    for place, status in enumerate(untested.status):
        one = jax.tree.map(operator.itemgetter((place, ...)), untested)
        if not status and not all(part.kernel_points(True).size for part in one.parts):
            status = np.int64(Status.NOTHING_TO_TEST)
        verdict = Verdict(np.array(np.nan), np.array(np.nan), status)
        if not status:
            verdict = _verdict(
                programs.draws, one, programs.kernel.kernels, on_local_devices(options)
            )
        verdicts.append(verdict)
    return Verdict(*map(np.array, zip(*verdicts, strict=True)))


def over_sets(step: Callable[[Any, Any], Any], name: str) -> Callable[[Any, Any], Any]:
    """`step(settings, one)` for each of some data sets, with a share of them on each device."""

    def on_device(own: Any, shared: Any) -> Array:
        return jax.vmap(functools.partial(step, shared))(own)

    def program(settings: Any, sets: Any) -> Any:
        return across_devices(on_device)(sets, settings)

    program.__name__ = name
    return program


STEPS = [
    over_sets(_fit_one, "batch_of_fits"),
    over_sets(_hypothesis_of_one, "batch_of_hypotheses"),
    over_sets(_kernels_of_one, "batch_of_kernels"),
    over_sets(_test_one, "batch_of_tests"),
]
_kernels = tuned_jit(STEPS[2], one_core=True)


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
        share = count // device_count()
        if share == 1:
            matrices = _kernels(settings, rows)
        else:
            of_one = _kernels(settings, _first_on_each_device(rows, 1))
            matrices = _first_on_each_device(of_one, share)
        self._kept = rows, matrices
        return matrices


def compiled_steps(optimize_fit: bool) -> list[Callable[..., Any]]:
    """The `STEPS` of one batch, compiled."""
    quickly = functools.partial(tuned_jit, one_core=True, quick_compile=True)
    of_fit = [quickly(step, optimize=optimize_fit) for step in STEPS[:2]]
    return [*of_fit, KeptKernels(), quickly(STEPS[3])]


def run_stack(programs: Programs, stack: Arrays, steps: Sequence[Callable[..., Any]]) -> Records:
    fit, ask, kernel, draw = steps
    records, untested, rows = ask(programs.asking, (fit(programs.fit, stack), stack.condition_on))
    if programs.in_turn is None:
        verdict = draw(programs.draws, (untested, kernel(programs.kernel, rows)))
    else:
        verdict = _tests_in_turn(programs, untested, programs.in_turn)
    return jax.device_get(records._replace(**verdict._asdict()))
