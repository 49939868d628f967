"""The variables that a test conditions on, and the kernel that compares their rows."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.core import kernels
from jaxdpro.core.points import centred
from jaxdpro.core.runtime import pad_repeat, pin, tuned_jit
from jaxdpro.core.tiling import apply_kernel
from jaxdpro.data import frames
from jaxdpro.data.rows import names_columns
from jaxdpro.fitting.fit import on_complete_rows
from jaxdpro.fitting.result import Fit

_apply_kernel = tuned_jit(apply_kernel, static=("kernel",))


class Variables(NamedTuple):
    values: np.ndarray
    names: list[str]

    def varying(self) -> "Variables":
        varies = centred(self.values, np.ones(len(self.values), bool), True).any(0)
        if not varies.any():
            raise InputError(
                "There is nothing to test: no conditioning variable varies. Name some in "
                "`condition_on`."
            )
        return Variables(self.values[:, varies], np.array(self.names)[varies].tolist())

    def points(self, standardize: bool) -> np.ndarray:
        return centred(self.values, np.ones(len(self.values), bool), standardize)


def _refuse_outcome(fit: Fit, variables: Variables) -> None:
    """Conditioning on the outcome rejects every model, the true one included."""
    y = fit._design.y
    if not isinstance(y, np.ndarray) or y.ndim != 1:
        return
    points = Variables(np.column_stack([y, variables.values]), []).points(True)
    for name, correlation in zip(
        variables.names, points[:, 0] @ points[:, 1:] / len(y), strict=True
    ):
        if abs(correlation) > 1 - 1e-9:
            raise InputError(f"Cannot condition on {name!r}: it is the outcome itself.")


def _from_formula(fit: Fit, text: str) -> tuple[Fit, Variables]:
    from jaxdpro.data import formulas

    parsed = formulas.parse(text, fit._design.rows.frame, outcome=False)
    table = fit._design.rows.take_columns(list(parsed.columns))
    fit, keep = on_complete_rows(fit, table)
    values, names, _ = formulas.covariates(parsed, table[keep])
    return fit, Variables(values, names)


def conditioning_variables(fit: Fit, condition_on: Any) -> tuple[Fit, Variables]:
    """Read `condition_on`. If it has missing values, the fit comes back without those rows."""
    design, frame = fit._design, fit._design.rows.frame
    if condition_on is None:
        return fit, Variables(design.x, design.columns)
    if not names_columns(condition_on):
        table = design.rows.take(condition_on, "condition_on")
    else:
        names = [condition_on] if isinstance(condition_on, str) else list(condition_on)
        own = pd.DataFrame(design.x, design.rows.labels, design.columns)
        in_frame = [frame is not None and name in frame for name in names]
        for name in itertools.compress(names, in_frame):
            frames.refuse_marked(frame, name)
        if (
            frame is not None
            and isinstance(condition_on, str)
            and not (in_frame[0] or names[0] in own)
        ):
            fit, variables = _from_formula(fit, condition_on)
            _refuse_outcome(fit, variables)
            return fit, variables
        columns = {
            name: frames.column(own, name).array
            if frame is None or (name in own and not found)
            else design.rows.take_one(name, "condition_on").array
            for name, found in zip(names, in_frame, strict=True)
        }
        table = pd.DataFrame(columns, design.rows.labels)
    fit, keep = on_complete_rows(fit, table)
    variables = Variables(*frames.covariate_matrix(table[keep]))
    _refuse_outcome(fit, variables)
    return fit, variables


def check_conditioning(kernel: Any, condition_on: Any) -> None:
    if kernel == "propensity" and condition_on is not None:
        raise InputError("kernel='propensity' uses the fitted values. Leave out condition_on.")


def fitted_points(fitted: Any, discrete: bool) -> Any:
    """Fitted values as columns. Of probabilities that sum to 1, the first says nothing new."""
    if fitted is None:
        raise InputError("kernel='propensity' needs fitted values, which Moments does not have.")
    columns = fitted.reshape(len(fitted), -1)
    return columns[:, 1:] if discrete and columns.shape[1] > 1 else columns


def read_kernel(choice: Any, points: np.ndarray) -> kernels.Kernel:
    """The kernel of that name, or the user's function, tried out on some of the points."""
    if not callable(choice):
        return kernels.NAMED.get(choice, kernels.projection)
    try:
        function, result = pin(choice, points[0], points[0])
    except Exception as error:
        raise InputError(f"The function `kernel` failed on two rows of x: {error}") from error
    if getattr(result, "size", None) != 1:
        raise InputError("The function `kernel` must return one number for two rows.")
    kernel, rows = (
        kernels.Pairwise(function),
        pad_repeat(points[:: max(len(points) // 128, 1)], 128),
    )
    reference = kernels.reference_of(rows, np.ones(128), 128)
    matrix = np.asarray(_apply_kernel(kernel, rows, rows, reference))
    if not np.isfinite(matrix).all():
        raise InputError("The function `kernel` returns NaN or infinite values.")
    tolerance = 1e-7 * np.abs(matrix).max()
    inner = matrix - matrix.mean(0) - matrix.mean(1, keepdims=True) + matrix.mean()
    if (
        np.abs(matrix - matrix.T).max() > tolerance
        or np.linalg.eigvalsh(inner)[0] < -128 * tolerance
    ):
        raise InputError(
            "The function `kernel` must be symmetric and positive semi-definite, like "
            "exp(-|a - b|²). A distance is not: negate it."
        )
    return kernel
