"""What is tested of a fit: which equations, with what weights, given what, under which kernel."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxdpro._errors import REASONS, InputError, Status, listed
from jaxdpro._options import KernelChoice, Options
from jaxdpro.core.kernels import KERNELS
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.kernels.pairwise import FunctionKernel, kernel_between, reference_of
from jaxdpro.core.moments import FittedEquations, ModelEquations, Sampling, centred, standard_scores
from jaxdpro.data.design import read_conditioning
from jaxdpro.data.outcomes import no_order
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.prediction import without_offset
from jaxdpro.inference.oblique import efficient_index, made_oblique, needs_oblique
from jaxdpro.runtime.arrays import AnyArray, namespace_of, pad_repeat
from jaxdpro.runtime.tracing import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Selection:
    """The options `levels`, `level_weights` and `projection`, read against a model.

    Attributes:
        combinations: of the model's equations; None tests them as they are.
        fixed_weights: a(t), where it is given as numbers.
        by_share: picks each equation's level, where a(t) is that level's share of the rows.
        equalize: probabilities share a scale, as a distribution's equations do. Of others, one
            could drown the rest.
    """

    combinations: Float[AnyArray, "tested equations"] | None
    fixed_weights: Float[AnyArray, " tested"]
    by_share: Float[AnyArray, "tested levels"] | None
    equalize: bool = dataclasses.field(metadata={"static": True})
    joint: bool = dataclasses.field(metadata={"static": True})

    def hypothesis(
        self,
        equations: ModelEquations,
        sampling: Sampling,
        y: PyTree,
        probabilities: AnyArray | None = None,
    ) -> FittedEquations:
        weights = self.fixed_weights
        if self.by_share is not None:
            taken = y[:, None] == np.arange(self.by_share.shape[1])
            weights = self.by_share @ (sampling.row_weights @ taken / sampling.row_weights.sum())
        return FittedEquations(
            equations,
            sampling,
            self.combinations,
            weights,
            self.equalize,
            self.joint,
            probabilities,
        )


def _given_weights(given: Any, labels: Sequence[Any]) -> np.ndarray:
    try:
        if isinstance(given, Mapping):
            by_text = {str(label): weight for label, weight in given.items()}
            given = [by_text.pop(str(label)) for label in labels] + list(by_text.values())
        weights = np.array(given, float, ndmin=1)
    except (KeyError, TypeError, ValueError):
        weights = np.empty(0)
    if weights.shape != (len(labels),) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError(
            f"level_weights needs {len(labels)} finite, non-negative number(s), one for each of "
            f"the equations {listed(labels)}."
        )
    if not weights.any():
        raise InputError("level_weights are all zero.")
    return weights


def select(
    options: Options,
    equations: Sequence[str],
    outcome: str,
    levels: Sequence[Any],
    has_order: bool,
    on_one_scale: bool = False,
) -> tuple[Selection, list[str]]:
    """The selection, and a name for each equation in it. `equations` names a non-treatment's."""
    by_share = isinstance(options.level_weights, str) and options.level_weights == "share"
    if not levels and (options.levels != "all" or by_share):
        raise InputError(
            "`levels` and level_weights='share' are for models of a treatment's levels."
        )
    identity = np.eye(len(levels))
    combinations = None
    relation = "="
    if len(levels) == 2:
        tested = slice(1, None)
    elif options.levels == "cumulative":
        if not has_order:
            raise no_order(outcome, levels, "levels='cumulative'")
        tested = slice(-1)
        combinations = np.tri(len(levels))[:-1]
        relation = "<="
    else:
        tested = slice(int(options.levels == "non_base"), None)
        combinations = identity[tested] if levels else None
    labels = levels[tested] or equations
    given = options.level_weights
    fixed = np.ones(len(labels)) if isinstance(given, str) else _given_weights(given, labels)
    names = [f"{outcome} {relation} {level}" for level in levels[tested]] or list(equations)
    equalize = not (levels or on_one_scale) and len(names) > 1
    joint = options.projection == "joint" and len(names) > 1
    shares = identity[tested] if by_share else None
    return Selection(combinations, fixed, shares, equalize, joint), names


def options_for(fitted: Fitted, options: Options) -> Options:
    """The options, with those that are left to the model or to the data settled."""
    options = options.for_model(fitted.model.projection)
    if options.oblique is not None:
        return options
    is_needed = needs_oblique(fitted.estimate, fitted.sample.y, fitted.sampling.present)
    # The scores depend on an offset, and a treatment's H = G / Var need not.
    is_needed |= fitted.design.encoder.offset and bool(fitted.design.levels)
    return dataclasses.replace(options, oblique=bool(is_needed))


def hypothesis_of(fitted: Fitted, options: Options) -> tuple[FittedEquations, list[str]]:
    """What is tested of a fit, and a name for each equation in it."""
    design = fitted.design
    equations = fitted.model.equation_names
    selection, names = select(
        options,
        equations,
        design.outcome,
        design.levels,
        design.has_order,
        fitted.model.on_one_scale,
    )
    found = fitted.estimate
    y = fitted.sample.y
    hypothesis = selection.hypothesis(found.equations, fitted.sampling, y, found.probabilities)
    if options_for(fitted, options).oblique:
        hypothesis = made_oblique(hypothesis, found.variances)
    return dataclasses.replace(hypothesis, borrows=fitted.borrows), names


# A variable whose correlation with the outcome is this close to 1 is the outcome, in other units.
_SAME_VARIABLE = 1e-9
# Probabilities are kept this far from 0 and 1, so that their log odds are finite.
_LEAST_PROBABILITY = 1e-12
# A user's kernel is tried on this many rows, and may miss symmetry by float32's rounding.
_TRIAL_ROWS = 128
_ASYMMETRY = 1e-7


class Variables(NamedTuple):
    """What is conditioned on: in all rows, or only in those that are marked as its `rows`."""

    values: np.ndarray
    names: list[str]
    rows: Bool[np.ndarray, " n"] | None = None

    def varying(self) -> "Variables":
        if not np.isfinite(self.values).all():
            raise InputError(REASONS[Status.NO_CONDITIONING])
        varies = self.points(True).any(0)
        if not varies.any():
            raise InputError(
                "There is nothing to test: no conditioning variable varies. Name some in "
                "`condition_on`."
            )
        if varies.all():
            return self
        return Variables(self.values[:, varies], np.array(self.names)[varies].tolist(), self.rows)

    def points(self, standardize: bool) -> np.ndarray:
        if self.rows is None:
            return standard_scores(self.values, standardize)
        return np.asarray(centred(self.values, self.rows, standardize)) * self.rows[:, None]

    @property
    def in_use(self) -> np.ndarray | slice:
        return slice(None) if self.rows is None else self.rows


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


def fitted_points(estimate: Estimate) -> AnyArray:
    """Fitted values as columns. Of probabilities that sum to 1, the first says nothing new.

    Estimated effects depend on the outcomes, so a model that has them gives its index.
    """
    if estimate.equations.effects is not None and estimate.indexes is not None:
        return estimate.indexes
    if estimate.probabilities is not None:
        return estimate.probabilities[:, 1:]
    if estimate.fitted is None:
        raise InputError("kernel='propensity' needs fitted values, which Moments does not have.")
    return estimate.fitted.reshape(len(estimate.fitted), -1)


def link_values(estimate: Estimate) -> AnyArray:
    """What the link acts on: the declared indexes, or else the fitted values or their log odds."""
    if estimate.indexes is not None:
        return estimate.indexes
    if estimate.fitted is None:
        return estimate.equations.residuals[:, :0]
    if estimate.probabilities is None:
        return fitted_points(estimate)
    chances = fitted_points(estimate).clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return namespace_of(chances).log(chances / (1 - chances))


def propensity_points(fitted: Fitted) -> np.ndarray:
    """A single fit's `fitted_points`. Under an offset they are its indexes, which leave it out."""
    estimate = without_offset(fitted)
    has_offset = fitted.design.offset is not None
    points = link_values(estimate) if has_offset else fitted_points(estimate)
    return np.asarray(points)[: fitted.design.n]


def tested_indexes(fitted: Fitted, hypothesis: FittedEquations) -> np.ndarray:
    """A single fit's `link_values` without any offset, as this hypothesis sees them."""
    estimate = without_offset(fitted)
    offset = fitted.design.offset
    if offset is not None:
        offset = pad_repeat(offset, len(fitted.sample.x))
    indexes = efficient_index(link_values(estimate), estimate, hypothesis, offset)
    return np.asarray(indexes)[: fitted.design.n]


def link_points(fitted: Fitted, hypothesis: FittedEquations) -> np.ndarray:
    """Those of the `tested_indexes` that are finite and vary."""
    indexes = tested_indexes(fitted, hypothesis)
    indexes = indexes[:, np.isfinite(indexes).all(0)]  # a distribution may have no mean
    return indexes[:, standard_scores(indexes).any(0)]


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
