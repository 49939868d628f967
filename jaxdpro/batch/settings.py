"""What a batch does with each data set: its arguments, read against the first one."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

import numpy as np
import optax
from jaxtyping import PyTree

from jaxdpro import _limits
from jaxdpro._errors import InputError, check_choice, unknown
from jaxdpro._options import FIELDS, Options, TestName, choices
from jaxdpro.batch.program import Asking, DrawSettings, FitSettings, KernelSettings, Programs
from jaxdpro.batch.rivals import RivalFunctions, check_rivals
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.moments import standard_scores
from jaxdpro.data.outcomes import Level
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.penalties import PenaltyChoice
from jaxdpro.fitting.starts import Starts
from jaxdpro.inference.asking import (
    conditioner,
    made_up_points,
    numbered,
    read_kernel,
    refuse_outcome,
    refuse_propensity_kernel,
)
from jaxdpro.inference.conditioning import conditioning_sets
from jaxdpro.inference.diagnosis.battery import kernel_names, kernels_of, outline_of
from jaxdpro.inference.hypothesis import Question
from jaxdpro.inference.selection import select
from jaxdpro.inference.specification import refuse_link_test
from jaxdpro.models.base import Model, projection_of, require_model
from jaxdpro.pure.arrays import Arrays, Extent
from jaxdpro.pure.steps import FitStep, column_names, system_near_start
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
    theta: PyTree = None
    serial: int | None = None
    first_step: Model | None = None
    rivals: RivalFunctions | None = None
    reach: float | None = None
    latlon: bool = False

    @property
    def extent(self) -> Extent:
        return Extent(self.serial, self.reach, self.latlon)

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
    return settings


def _kernel_trial(first: Arrays, width: int, is_own: bool, options: Options) -> np.ndarray:
    """Points on which a user's kernel is tried: the first data set's, if they are known by now."""
    if not is_own:
        return made_up_points(width)
    values = first.x[:, :width] if first.condition_on is None else first.condition_on
    return standard_scores(np.asarray(values), options.standardize)


def programs_for(
    settings: Settings,
    step: FitStep,
    earlier: FitStep | None,
    first: Arrays,
    levels: Sequence[Any],
    has_order: bool,
) -> Programs:
    """What the programs are particular to, from the `first` data set."""
    model = step.model
    options = settings.options
    levels = levels if model.levels else ()
    selection, equations = select(
        options, model.equation_names, "y", levels, has_order, model.on_one_scale
    )
    columns = column_names(first.x.shape[1])
    names = columns[: step.arrangement.roles.columns]
    on = conditioner(first.condition_on, options.kernel)
    if first.condition_on is not None:
        variables = numbered(first.condition_on, "condition_on")
        refuse_outcome(first.y, variables)
        names = variables.names
    if settings.test == "link_test":
        refuse_link_test(model)
        on = "indexes"
        names = column_names(cast(Traced, model.index).shapes.size)
    elif on == "fitted":
        names = column_names(model.levels - 1 if model.levels else model.equations)
    system = system_near_start(step, first)
    sets = conditioning_sets(model, system, np.asarray(first.x), columns, on != "x")
    kernels: list[tuple[Kernel, ...]] = []
    outlines = []
    matrices = 0
    for own in sets:
        of_set = names if own.given is None else list(own.names)
        if not of_set:
            raise InputError(
                "In a batch, `given` must have a variable for each equation. A constant will do."
            )
        is_known = on in ("x", "chosen") and own.given is None
        points = _kernel_trial(first, len(of_set), is_known, options)
        if settings.test == "diagnose":
            tested = equations if len(sets) == 1 else [equations[t] for t in own.equations]
            outlines.append(outline_of(model, options, of_set, columns, tested))
            kernels.append(tuple(kernels_of(options, points).values()))
        else:
            kernels.append((read_kernel(options.kernel, points),))
        matrices += sum(kernel.rank(points) is None for kernel in kernels[-1])
    # Where the data are to decide, this is a guess: a bounded mean has a variance function.
    is_likely = model.has_loss_of_a_mean and model.limits is not None
    oblique = is_likely if options.oblique is None else bool(options.oblique)
    is_long = options.method == "auto" and len(first.x) > _limits.EXACT_ROWS and matrices
    in_turn = None
    if is_long or options.method == "approximate":
        in_turn = dataclasses.replace(options, kernel=Options.kernel)
    question = Question(selection, sets, on, oblique)
    of_draws = dataclasses.replace(options.of_the_draws(), oblique=None)
    return Programs(
        FitSettings(step, earlier),
        Asking(question, options.standardize, bool(outlines)),
        KernelSettings(tuple(kernels), options.precision),
        DrawSettings(
            options.seed,
            of_draws,
            tuple(outlines),
            tuple(kernel_names(options) if outlines else ()),
        ),
        in_turn,
        matrices,
    )
