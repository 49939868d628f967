"""The variables that a test conditions on, and the kernel that compares their rows."""

from typing import Any, NamedTuple

import numpy as np

from jaxdpro._errors import InputError
from jaxdpro._options import KernelChoice
from jaxdpro._status import REASONS, Status
from jaxdpro.core import kernels
from jaxdpro.core.points import centred
from jaxdpro.core.schedules.tiling import kernel_between
from jaxdpro.data.later import read_conditioning
from jaxdpro.fitting.estimate import Estimate
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.runtime.arrays import AnyArray, namespace_of
from jaxdpro.runtime.padding import pad_repeat
from jaxdpro.runtime.tracing import Traced

# A variable whose correlation with the outcome is this close to 1 is the outcome, in other units.
_SAME_VARIABLE = 1e-9
# Probabilities are kept this far from 0 and 1, so that their log odds are finite.
_LEAST_PROBABILITY = 1e-12
# A user's kernel is tried on this many rows, and may miss symmetry by float32's rounding.
_TRIAL_ROWS, _ASYMMETRY = 128, 1e-7


class Variables(NamedTuple):
    values: np.ndarray
    names: list[str]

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
        return Variables(self.values[:, varies], np.array(self.names)[varies].tolist())

    def points(self, standardize: bool) -> np.ndarray:
        return np.asarray(centred(self.values, np.ones(len(self.values), bool), standardize))


def numbered(values: AnyArray, name: str) -> Variables:
    count = values.shape[1]
    names = [name if count == 1 else f"{name} {j + 1}" for j in range(count)]
    return Variables(np.asarray(values), names)


def refuse_outcome(y: Any, variables: Variables) -> None:
    """Conditioning on the outcome rejects every model, the true one included."""
    if not isinstance(y, np.ndarray) or y.ndim != 1:
        return
    points = Variables(np.column_stack([y, variables.values]), []).points(True)
    for name, correlation in zip(
        variables.names, points[:, 0] @ points[:, 1:] / len(y), strict=True
    ):
        if abs(correlation) > 1 - _SAME_VARIABLE:
            raise InputError(f"Cannot condition on {name!r}: it is the outcome itself.")


def conditioning_variables(fitted: Fitted, condition_on: Any) -> tuple[Fitted, Variables]:
    """Read `condition_on`. If it has missing values, the fit comes back without those rows."""
    later = read_conditioning(fitted.design, condition_on)
    fitted, variables = fitted.beside(later), Variables(later.values, later.names)
    if condition_on is not None:
        refuse_outcome(fitted.design.y, variables)
    return fitted, variables


def check_conditioning(kernel: Any, condition_on: Any) -> None:
    if kernel == "propensity" and condition_on is not None:
        raise InputError("kernel='propensity' uses the fitted values. Leave out condition_on.")


def fitted_points(estimate: Estimate) -> AnyArray:
    """Fitted values as columns. Of probabilities that sum to 1, the first says nothing new."""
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


def link_points(fitted: Fitted) -> np.ndarray:
    """Those of the `link_values` that vary."""
    indexes = np.asarray(link_values(fitted.estimate))[: fitted.design.n]
    indexes = indexes[:, np.isfinite(indexes).all(0)]  # a distribution may have no mean
    return indexes[:, Variables(indexes, []).points(True).any(0)]


def read_kernel(choice: KernelChoice, points: np.ndarray) -> kernels.Kernel:
    """The kernel of that name, or the user's function, tried out on some of the points."""
    if not callable(choice):
        return kernels.NAMED.get(choice, kernels.projection)
    try:
        function = Traced(choice, points[0], points[0])
    except Exception as error:
        raise InputError(f"The function `kernel` failed on two rows of x: {error}") from error
    if getattr(function.shapes, "size", None) != 1:
        raise InputError("The function `kernel` must return one number for two rows.")
    kernel = kernels.Pairwise(function)
    rows = pad_repeat(points[:: max(len(points) // _TRIAL_ROWS, 1)], _TRIAL_ROWS)
    reference = kernels.reference_of(rows, np.ones(_TRIAL_ROWS), _TRIAL_ROWS)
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
