"""Read a test's arguments against a single fit, and put names to its hypothesis."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxdpro._errors import REASONS, InputError, Status, listed
from jaxdpro._options import KernelChoice, Options
from jaxdpro.core.kernels import KERNELS
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.kernels.pairwise import FunctionKernel, kernel_between, reference_of
from jaxdpro.core.moments import FittedEquations, standard_scores
from jaxdpro.core.statistic import Statistics
from jaxdpro.data.design import read_conditioning
from jaxdpro.fitting.checks.columns import nothing_to_test
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.inference.conditioning import conditioning_sets
from jaxdpro.inference.hypothesis import (
    Conditioner,
    Question,
    Tested,
    hypothesis,
    link_points,
    selected,
)
from jaxdpro.inference.oblique import needs_oblique
from jaxdpro.inference.selection import Selection, select
from jaxdpro.runtime.arrays import AnyArray, only_columns, pad_repeat
from jaxdpro.runtime.checking import require
from jaxdpro.runtime.tracing import Traced

# A variable whose correlation with the outcome is this close to 1 is the outcome, in other units.
_SAME_VARIABLE = 1e-9
# A user's kernel is tried on this many rows, and may miss symmetry by float32's rounding.
_TRIAL_ROWS = 128
_ASYMMETRY = 1e-7
_NOTHING_VARIES = (
    "There is nothing to test: no conditioning variable varies. Name some in `condition_on`."
)


class Variables(NamedTuple):
    """What is conditioned on, in the rows of a design."""

    values: np.ndarray
    names: list[str]

    def varying(self) -> "Variables":
        varies: Any = standard_scores(self.values).any(0)
        if not varies.any():
            raise InputError(_NOTHING_VARIES)
        return Variables(
            only_columns(varies, self.values), list(itertools.compress(self.names, varies))
        )


def numbered(values: AnyArray, name: str) -> Variables:
    count = values.shape[1]
    names = [name if count == 1 else f"{name} {j + 1}" for j in range(count)]
    return Variables(np.asarray(values), names)


def refuse_outcome(y: Any, variables: Variables) -> None:
    """Conditioning on the outcome rejects every model, the true one included."""
    if not isinstance(y, np.ndarray) or y.ndim != 1:
        return
    points = standard_scores(np.column_stack([y, variables.values]))
    for name, correlation in zip(
        variables.names, points[:, 0] @ points[:, 1:] / len(y), strict=True
    ):
        if abs(correlation) > 1 - _SAME_VARIABLE:
            raise InputError(f"Cannot condition on {name!r}: it is the outcome itself.")


def conditioning_variables(fitted: Fitted, condition_on: Any) -> tuple[Fitted, Variables]:
    """Read `condition_on`. If it has missing values, the fit comes back without those rows."""
    later = fitted.usable(read_conditioning(fitted.design, condition_on))
    fitted = fitted.with_input(later)
    variables = Variables(later.values, later.names)
    if condition_on is not None:
        refuse_outcome(fitted.design.y, variables)
    return fitted, variables


def check_conditioning(kernel: Any, condition_on: Any, has_endogenous: bool = False) -> None:
    if kernel == "propensity" and has_endogenous:
        raise InputError("kernel='propensity' uses the fitted values, which here are endogenous.")
    if kernel == "propensity" and condition_on is not None:
        raise InputError("kernel='propensity' uses the fitted values. Leave out condition_on.")


def refuse_propensity_kernel(kernel: KernelChoice, test: str) -> None:
    """Refuse the kernel "propensity", which only chooses what `spec_test` conditions on."""
    if kernel == "propensity":
        raise InputError(f"kernel='propensity' is for spec_test, and has no meaning for {test}.")


def made_up_points(width: int) -> np.ndarray:
    """Points on which a user's kernel is tried, where the real ones have no values yet."""
    return np.random.default_rng(0).normal(size=(_TRIAL_ROWS, width))


def read_kernel(choice: KernelChoice, points: np.ndarray) -> Kernel:
    """The kernel of that name, or the user's function, tried out on some of the points."""
    if not callable(choice):
        return KERNELS["projection" if choice == "propensity" else choice]
    try:
        function = Traced(choice, points[0], points[0])
    except Exception as error:
        raise InputError(f"The function `kernel` failed on two rows of x: {error}") from error
    if getattr(function.shapes, "size", None) != 1:
        raise InputError("The function `kernel` must return one number for two rows.")
    kernel = FunctionKernel(function)
    rows = pad_repeat(points[:: max(len(points) // _TRIAL_ROWS, 1)], _TRIAL_ROWS)
    reference = reference_of(rows, np.ones(_TRIAL_ROWS), _TRIAL_ROWS)
    matrix = np.asarray(kernel_between(kernel, rows, rows, reference))
    if not np.isfinite(matrix).all():
        raise InputError("The function `kernel` returns NaN or infinite values.")
    tolerance = _ASYMMETRY * np.abs(matrix).max()
    inner = matrix - matrix.mean(0) - matrix.mean(1, keepdims=True) + matrix.mean()
    if (
        np.abs(matrix - matrix.T).max() > tolerance
        or np.linalg.eigvalsh(inner)[0] < -_TRIAL_ROWS * tolerance
    ):
        raise InputError(
            "The function `kernel` must be symmetric and positive semi-definite, like "
            "exp(-|a - b|²). A distance is not: negate it."
        )
    return kernel


def kernel_for(part: Tested, options: Options, choice: KernelChoice | None = None) -> Kernel:
    """The options' kernel, or another `choice`, for one set of a single fit."""
    choice = choice or options.kernel
    if not callable(choice):
        return read_kernel(choice, np.empty(0))
    return read_kernel(choice, part.kernel_points(options.standardize)[part.in_use])


def options_for(fitted: Fitted, options: Options) -> Options:
    """The options, with those that are left to the model or to the data settled."""
    options = options.for_model(fitted.model.projection)
    if options.oblique is not None:
        return options
    return dataclasses.replace(options, oblique=bool(needs_oblique(fitted.data, fitted.estimate)))


def _selection_of(fitted: Fitted, options: Options) -> tuple[Selection, list[str]]:
    design = fitted.design
    model = fitted.model
    outcome = (design.outcome, design.levels, design.has_order)
    return select(options, model.equation_names, *outcome, model.on_one_scale)


def equations_of(fitted: Fitted, options: Options) -> FittedEquations:
    """The equations that are tested of a fit, whatever they are conditioned on."""
    oblique = bool(options_for(fitted, options).oblique)
    selection, _ = _selection_of(fitted, options)
    return selected(fitted.model, fitted.data, fitted.estimate, selection, oblique)


def link_of(fitted: Fitted, equations: FittedEquations) -> np.ndarray:
    """A fit's `link_points`, without the padding."""
    return link_points(fitted.model, fitted.data, fitted.estimate, equations)[: fitted.design.n]


class Conditioned(NamedTuple):
    """What is tested of a single fit: the whole hypothesis, its equations' names, and its sets.

    The sets have only the variables that vary. `doubts` are the notes that are also warnings.
    """

    whole: FittedEquations
    equations: list[str]
    sets: list[Tested]
    notes: tuple[str, ...]
    doubts: tuple[str, ...]

    @property
    def is_one_set(self) -> bool:
        return len(self.sets[0].places) == len(self.equations)

    def names_in(self, tested: Tested) -> list[str]:
        return [self.equations[t] for t in tested.places]

    @property
    def facts(self) -> dict[str, Any]:
        """What is conditioned on, and on how many rows: for each equation, if they differ."""

        def by_equation(of_set: Callable[[Tested], Any]) -> Any:
            if self.is_one_set:
                return of_set(self.sets[0])
            found = {t: of_set(own) for own in self.sets for t in own.places}
            return {self.equations[t]: found[t] for t in sorted(found)}

        facts = {"conditioned on": by_equation(lambda own: list(own.names))}
        if not all(own.copies.all() for own in self.sets):
            facts["rows tested"] = by_equation(lambda own: int(own.copies.sum()))
        return facts

    def in_order(self, statistics: Statistics) -> Statistics:
        """The `summed` sets' statistics with a part for each equation; 0 if it is left out."""
        parts = np.zeros((len(self.equations), statistics.parts.shape[1]))
        parts[[t for own in self.sets for t in own.places]] = statistics.parts
        return statistics._replace(parts=parts)


def _with_names(part: Tested, names: Sequence[str]) -> Tested:
    """A set with only the variables that vary, and their names."""
    varies = part.points(part.values, True).any(0)
    return dataclasses.replace(
        part,
        values=only_columns(varies, part.values),
        left_out=part.left_out[varies],
        names=tuple(itertools.compress(names, varies)),
    )


def _note_on_dummies(part: Tested) -> str:
    return (
        f"The kernel leaves out {part.left_out.sum():,} dummies "
        f"({listed(itertools.compress(part.names, part.left_out))}), as it does absorbed effects. "
        "They are still projected out, and `diagnose` tries their products."
    )


def conditioned(
    fitted: Fitted,
    options: Options,
    on: Conditioner,
    variables: Variables | None = None,
    found: Optimum | None = None,
) -> Conditioned:
    """The `hypothesis` about a fit, or about another estimate that was `found` on its data.

    The options are those of `options_for`. The caller warns of the `doubts`.
    """
    design = fitted.design
    found = found or fitted.tested
    selection, equations = _selection_of(fitted, options)
    sets = conditioning_sets(fitted.model, found.system, design.x, design.columns, on != "x")
    question = Question(selection, sets, on, bool(options.oblique))
    values = None if variables is None else variables.values
    whole, parts = asked = hypothesis(fitted.model, fitted.data, found, question, values)
    require(not asked.has_too_few_clusters, Status.FEW_CLUSTERS)
    doubts = []
    tested = []
    for own, part in zip(sets, parts, strict=True):
        if not part.hypothesis.equation_weights.any():
            continue
        part = dataclasses.replace(part, values=np.asarray(part.values)[: design.n])
        subject = listed(equations[t] for t in part.places)
        if not np.isfinite(part.values).all():
            if own.given is None:
                raise InputError(REASONS[Status.NO_CONDITIONING])
            raise InputError(f"`given` is NaN or infinite on some rows that have {subject}.")
        named = variables or numbered(part.values, "index" if on == "indexes" else "fitted value")
        part = _with_names(part, named.names if own.given is None else own.names)
        if part.names:
            tested.append(part)
        elif len(sets) == 1:
            raise nothing_to_test(_NOTHING_VARIES, design)
        else:
            doubts.append(f"Nothing varies that {subject} is conditioned on, so it is left out.")
    if not tested:
        raise InputError(" ".join(["There is no equation left to test.", *fitted.notes, *doubts]))
    notes = [_note_on_dummies(part) for part in tested if part.left_out.any()]
    return Conditioned(whole, equations, tested, (*notes, *doubts), tuple(doubts))


def conditioner(condition_on: Any, kernel: KernelChoice = "projection") -> Conditioner:
    """What a test with these arguments conditions on."""
    if kernel == "propensity":
        return "fitted"
    return "x" if condition_on is None else "chosen"
