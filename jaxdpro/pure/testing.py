"""`core.spec_test`: the default test, as a pure function."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxdpro._errors import InputError
from jaxdpro._options import (
    KernelChoice,
    Levels,
    LevelWeights,
    Multipliers,
    Options,
    Precision,
    ProjectionChoice,
)
from jaxdpro.core.kernels.base import BuiltKernel, Kernel
from jaxdpro.core.kernels.pairwise import FunctionKernel
from jaxdpro.core.statistic import summed
from jaxdpro.execution.exact import in_program
from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.inference.asking import check_conditioning, conditioner, made_up_points, read_kernel
from jaxdpro.inference.hypothesis import Hypothesis, Question, Tested, hypothesis, test
from jaxdpro.inference.oblique import needs_oblique
from jaxdpro.inference.selection import select
from jaxdpro.models.binding import BoundModel
from jaxdpro.pure.arrays import (
    Arrays,
    read_arrays,
)
from jaxdpro.pure.fitting import Estimate
from jaxdpro.pure.given import CvMResult
from jaxdpro.pure.probes import keeping_tracers, standing_in
from jaxdpro.pure.scope import compiled, in_callers_precision, in_own_scope
from jaxdpro.runtime.arrays import AnyArray, is_traced
from jaxdpro.runtime.checking import first_failure
from jaxdpro.runtime.tracing import Traced


class _Settings(NamedTuple):
    """What the program is particular to."""

    model: BoundModel
    kernels: tuple[Kernel, ...]
    options: Options


def _tested(
    settings: _Settings,
    key: PRNGKeyArray,
    question: Question,
    data: Data,
    found: Optimum,
    variables: AnyArray | None,
) -> CvMResult:
    """Where the data decide the projection, the program has both, on one kernel."""
    model, kernels, options = settings
    is_oblique = needs_oblique(data, found) if options.oblique is None else options.oblique
    cases = (True, False) if is_traced(is_oblique) else (bool(is_oblique),)
    asked = [
        hypothesis(model, data, found, dataclasses.replace(question, oblique=case), variables)
        for case in cases
    ]

    def built(kernel: Kernel, part: Tested) -> Kernel:
        points = jnp.nan_to_num(part.kernel_points(options.standardize))
        return BuiltKernel(kernel.matrix(points, part.copies, options.precision))

    ready = list(map(built, kernels, asked[0].parts))
    execution = in_program(key, options.multipliers)

    def result(of_case: Hypothesis) -> CvMResult:
        pairs = zip(of_case.parts, ready, strict=True)
        statistics = summed([test(part, kernel, execution, options) for part, kernel in pairs])
        status = first_failure(found.status, of_case.status, statistics.status)
        pvalue, draws = jax.lax.stop_gradient((statistics.pvalues[0], statistics.draws[0]))
        values = (statistics.observed[0], pvalue, draws)
        return CvMResult(*(jnp.where(status > 0, jnp.nan, value) for value in values))

    if len(asked) == 1:
        return result(asked[0])
    return jax.lax.cond(is_oblique, *(functools.partial(result, case) for case in asked))


def _kernels(choice: KernelChoice, widths: list[int]) -> tuple[tuple[Kernel, ...], bool]:
    """A kernel for sets of so many variables, and whether it closes over no tracer."""
    trials = [made_up_points(width) for width in widths]
    with standing_in() as tracers:
        kernels = tuple(read_kernel(choice, points) for points in trials)
    if not (tracers and callable(choice)):
        return kernels, True
    with keeping_tracers():
        return tuple(FunctionKernel(Traced(choice, *points[:2])) for points in trials), False


def _test_estimate(
    key: PRNGKeyArray, estimate: Estimate, options: Options, condition_on: AnyArray | None
) -> CvMResult:
    model, projection, equations, sets, sets_by_rows = estimate._skeleton
    data = estimate._data
    if estimate.status.ndim:
        raise InputError("The estimate is of several data sets. Put spec_test under jax.vmap too.")
    variables = None
    width = data.roles.columns
    if condition_on is not None:
        read, _ = read_arrays(Arrays(data.y, data.x, condition_on=condition_on), False, axes=1)
        variables = jnp.where(data.sampling.present[:, None] > 0, jnp.asarray(read.condition_on), 0)
        width = variables.shape[1]
    on = conditioner(condition_on, options.kernel)
    sets = sets if on == "x" else sets_by_rows
    levels = range(model.levels)
    options = options.for_model(projection)
    selection, _ = select(options, equations, "y", levels, True, model.on_one_scale)
    kernels, is_closed = _kernels(options.kernel, [len(own.columns) or width for own in sets])
    settings = _Settings(model, kernels, options.of_the_draws())
    question = Question(selection, sets, on, False)
    return compiled(_tested, is_closed, settings, key, question, data, estimate._found, variables)


def spec_test(
    key: PRNGKeyArray,
    estimate: Estimate,
    *,
    n_boot: int = 999,
    kernel: KernelChoice = "projection",
    condition_on: Float[AnyArray, "n variables"] | None = None,
    standardize: bool = True,
    calibrate: bool = True,
    levels: Levels = "all",
    level_weights: LevelWeights = "equal",
    multipliers: Multipliers = "rademacher",
    precision: Precision = "float64",
    projection: ProjectionChoice = None,
    oblique: bool | None = None,
) -> CvMResult:
    """`jaxdpro.spec_test`, as a pure function for `jax.jit`, `jax.vmap` and `jax.grad`.

        CvM = Σ_t a(t) · wᵀKw / n²,    w = M e

    It is always exact. With `jax.random.key(seed)` its draws are those of that `seed`. The
    statistic has a derivative in all that the estimate has one in, in a given θ, and in whatever a
    kernel closes over. The p-value and the draws are constants.

    Args:
        key: the source of the multipliers.
        estimate: from `core.fit`.
        condition_on: an array of variables, in place of the model's own.
        n_boot, kernel, standardize, calibrate, levels, level_weights, multipliers, precision,
            projection, oblique: as for `jaxdpro.spec_test`. None of them may be traced.

    Returns:
        The statistic, its p-value and the draws. All are NaN if the fit failed, or if there is
        nothing to test.

    References:
        Sant'Anna and Song (2020), <https://arxiv.org/abs/2003.13803>.

    Example:
        >>> def pvalue(key):
        ...     of_data, of_draws = jax.random.split(key)
        ...     estimate = jd.core.fit(jd.Logit(), *sample(of_data))
        ...     return jd.core.spec_test(of_draws, estimate, n_boot=199).pvalue
        >>> keys = jax.random.split(jax.random.key(0), 3)
        >>> print(jax.jit(jax.vmap(pvalue))(keys))
        [0.09  0.955 0.165]
    """
    options = Options.among(locals())
    check_conditioning(kernel, condition_on)
    if not isinstance(estimate, Estimate):
        raise InputError(
            f"Expected what core.fit returns, not {type(estimate).__name__}. The key is first."
        )
    return in_callers_precision(
        in_own_scope(lambda: _test_estimate(key, estimate, options, condition_on))
    )
