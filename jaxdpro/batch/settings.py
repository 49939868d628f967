"""What a batch does with each data set: its arguments, read against the first one."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from jaxdpro._errors import InputError, check_choice, unknown, warn
from jaxdpro._options import FIELDS, Options, TestName, choices
from jaxdpro.batch.program import (
    DrawSettings,
    FitSettings,
    FitStep,
    KernelSettings,
    Programs,
    Stack,
)
from jaxdpro.batch.rivals import RivalFunctions, check_rivals
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.moments import ModelEquations, standard_scores
from jaxdpro.data.outcomes import Level
from jaxdpro.fitting.checks.functions import check_groups
from jaxdpro.fitting.checks.steps import check_steps, with_steps
from jaxdpro.fitting.estimate import System, may_be_masked, system_of
from jaxdpro.fitting.estimators.base import Problem
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.fitted import Choices, Estimation, set_up
from jaxdpro.fitting.penalties import PenaltyChoice
from jaxdpro.fitting.solver import Sample
from jaxdpro.fitting.starts import Starts, nudged
from jaxdpro.inference.conditioning import ConditioningSet, conditioning_sets
from jaxdpro.inference.diagnosis.battery import kernel_names, kernels_of, outline_of
from jaxdpro.inference.hypothesis import (
    numbered,
    read_kernel,
    refuse_outcome,
    refuse_propensity_kernel,
    select,
)
from jaxdpro.inference.specification import NEEDS_INDEXES, refuse_link_test
from jaxdpro.models.base import Model, projection_of, require_model
from jaxdpro.models.binding import BoundModel
from jaxdpro.models.pytrees import Layout
from jaxdpro.runtime.compiling import tuned_jit
from jaxdpro.runtime.tracing import Traced

TESTS = {"spec_test": "specification tests", "link_test": "link tests", "diagnose": "diagnoses"}


def check_test(test: str, given: Mapping[str, Any]) -> None:
    """Refuse an unknown test, and an option that the test has no use for."""
    check_choice("test", test, choices(TestName))
    if test != "spec_test":
        refuse_propensity_kernel(given.get("kernel", Options.kernel), test)
    if test == "link_test" and given.get("condition_on") is not None:
        raise InputError('`condition_on` has no effect with test="link_test". Leave it out.')
    if test != "diagnose" and given.get("families") is not None:
        raise InputError('`families` has no effect without test="diagnose". Leave it out.')


@dataclasses.dataclass(frozen=True)
class Settings:
    """What a batch does with each data set."""

    model: Model
    options: Options
    optimizer: optax.GradientTransformation | None = None
    penalty: PenaltyChoice = None
    order: Sequence[Level] | None = None
    memory_budget: float | None = None
    test: TestName = "spec_test"
    starts: Starts = 1
    fixed: PyTree = None
    serial: int | None = None
    first_step: Model | None = None
    rivals: RivalFunctions | None = None

    def in_force(self) -> dict[str, Any]:
        # Checkpoints of the other tests name no kernel, unless it is not the paper's.
        quiet = () if self.test == "spec_test" else ("kernel",)
        return {"test": self.test, **self.options.in_force(*quiet)}


FIRST_STEP_OF_A_BATCH = (
    "Each data set needs a first step of its own. Give spec_test_batch first_step=(model, y, x). "
    'Give simulate first_step=model, and return (y, x, {"first_step": (its y, its x)}) '
    "from `sample`."
)


def read_settings(model: Model, given: Mapping[str, Any]) -> Settings:
    require_model(model)
    of_test = list(FIELDS)
    of_fit = [field.name for field in dataclasses.fields(Settings)][2:]
    for name in given.keys() - {*of_test, *of_fit}:
        raise unknown("option", name, [*of_test, *of_fit])
    options = Options.among(given).for_model(projection_of(model))
    settings = Settings(model, options, **{name: given[name] for name in of_fit if name in given})
    check_test(settings.test, given)
    check_rivals(settings.rivals)
    if isinstance(settings.first_step, Fit | tuple):
        raise InputError(FIRST_STEP_OF_A_BATCH)
    budget = settings.memory_budget
    if budget is not None and not (isinstance(budget, Real) and 0 < budget < np.inf):
        raise InputError("memory_budget must be a positive number of bytes.")
    if options.method == "approximate":
        raise InputError(
            f'A batch is always exact. For method="approximate", loop over {settings.test}.'
        )
    return settings


def step_for(
    family: Model, sample: Sample, levels: Sequence[Any], layout: Layout | None, choices: Choices
) -> tuple[FitStep, Estimation]:
    """A model that is set up and checked on one data set."""
    n, d = sample.x.shape
    x = np.asarray(sample.x)
    lengths = tuple(places.shape[1] for places in sample.groups or ())
    model, estimation = set_up(family, sample.y, x, _columns(d), levels, layout, choices, lengths)
    if model.sees_groups:
        check_groups(model, sample)
    model = with_steps(model, model.init, sample, at_start=False)
    warn(check_steps(model, model.init, sample, model.parameter_names))
    penalty = estimation.penalty.for_rows(n)
    return FitStep(model.init, penalty, estimation.starts, model, choices.optimizer), estimation


def _columns(count: int) -> list[str]:
    return [f"x{j + 1}" for j in range(count)]


@functools.partial(tuned_jit, static=("model",), runs_once=True)
def _system_near_start(model: BoundModel, init: PyTree, sample: Sample) -> System | None:
    problem = Problem(model, init, sample)
    residuals = problem.by_row(model.residuals, nudged(ravel_pytree(init)[0], sample.x))
    return system_of(problem, ModelEquations(residuals, residuals[..., None]))


def _sets_in(
    model: BoundModel, sample: Sample, x: np.ndarray, names: list[str] | None
) -> tuple[ConditioningSet, ...]:
    """The conditioning sets, as the first data set shows them before it is fitted."""
    system = None
    is_given = model.given or model.is_given_instruments
    if is_given or model.where or (may_be_masked(model) and model.equations > 1):
        system = jax.device_get(_system_near_start(model, model.init, sample))
    columns = _columns(x.shape[1])
    return conditioning_sets(
        model, system, x, columns, names or columns, is_chosen=names is not None
    )


def programs_for(
    settings: Settings,
    step: FitStep,
    earlier: FitStep | None,
    first: Stack,
    sample: Sample,
    levels: Sequence[Any],
    has_order: bool,
    lag: int | None,
) -> Programs:
    """What the programs are particular to, from the `first` data set."""
    model = step.model
    options = settings.options
    selection, equations = select(
        options, model.equation_names, "y", levels, has_order, model.on_one_scale
    )
    names = None
    if first.condition_on is not None:
        variables = numbered(first.condition_on, "condition_on")
        refuse_outcome(first.y, variables)
        names = variables.names
    on: Any = "fitted" if options.kernel == "propensity" else "variables"
    if settings.test == "link_test":
        refuse_link_test(model)
        if model.index is None:
            raise InputError(NEEDS_INDEXES)
        on = "indexes"
        names = _columns(cast(Traced, model.index).shapes.size)
    sets = _sets_in(model, sample, np.asarray(first.x), names)
    if not all(own.names for own in sets):
        raise InputError(
            "In a batch, `given` must have a variable for each equation. A constant will do."
        )
    kernels: list[tuple[Kernel, ...]] = []
    outlines = []
    for own in sets:
        points = np.random.default_rng(0).normal(size=(len(sample.x), len(own.names)))
        if on == "variables" and own.given is None:
            values = first.x if first.condition_on is None else first.condition_on
            points = standard_scores(np.asarray(values), options.standardize)
        if settings.test != "diagnose":
            kernels.append((read_kernel(options.kernel, points),))
            continue
        tested = equations if len(sets) == 1 else [equations[t] for t in own.equations]
        outlines.append(
            outline_of(model, options, list(own.names), _columns(first.x.shape[1]), tested)
        )
        kernels.append(tuple(kernels_of(options, points).values()))
    # Where the data are to decide, this is a guess: a bounded mean has a variance function.
    is_likely = model.has_loss_of_a_mean and model.limits is not None
    oblique = is_likely if options.oblique is None else bool(options.oblique)
    return Programs(
        FitSettings(step, earlier, selection, sets, lag, on, bool(outlines), oblique),
        KernelSettings(tuple(kernels), options.standardize, options.precision),
        DrawSettings(
            options.seed,
            options.n_boot,
            options.calibrate,
            options.multipliers,
            tuple(outlines),
            tuple(kernel_names(options) if outlines else ()),
        ),
    )
