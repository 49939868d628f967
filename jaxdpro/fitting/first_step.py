"""Carry a first step's error into a fit: through θ, or through a regressor that the step made."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxdpro._errors import InputError
from jaxdpro.core.moments import Generated
from jaxdpro.data.changes import Slope, changes
from jaxdpro.data.design import Design
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.solver import GeneratedColumns
from jaxdpro.models.binding import BoundModel
from jaxdpro.runtime.arrays import pad_zeros

_SAME_ROWS = (
    "Fit both steps on the same rows. If the second equation holds on only some of them, as after "
    "selection, fill its missing values and say so with Moments(where=...)."
)
_AS_A_FUNCTION = (
    "Otherwise write the model as your own function, whose `init` is a dict, and which finds the "
    'first estimate in theta["first_step"].'
)
# A column is a first step's output if they agree to this share of its size, as they do in float32.
_SAME_VALUES = 1e-6


def places_of_first_step(first: Design, design: Design) -> np.ndarray:
    """Where each of the first step's rows is among the design's."""
    if first.dependence.relates_rows and not design.dependence.relates_rows:
        raise InputError(
            "`first_step` has `clusters` or `serial`, or a `location`. Give this fit the same."
        )
    return first.places_among(design, "first_step", _SAME_ROWS)


def on_rows_of(size: int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A first step's values on so many of another fit's rows. They are 0 on one that it lacked."""
    found = np.zeros((size, *values.shape[1:]))
    found[places] = values[: len(places)]
    return found


class StepOutputs(NamedTuple):
    """A fit's residuals and then its fitted values, and their derivatives in its θ."""

    values: Float[np.ndarray, "n outputs"]
    slopes: Float[np.ndarray, "n outputs p"]

    @classmethod
    def of(cls, model: BoundModel, found: Optimum, n: int) -> "StepOutputs":
        """There are none if the model's scores are not the derivatives of its residuals."""
        residuals, scores = (np.asarray(part)[:n] for part in found.equations[:2])
        if not has_smooth_residuals(model):
            return cls(residuals[:, :0], scores[:, :0])
        if found.fitted is None or np.size(found.fitted[:n]) != residuals.size:
            return cls(residuals, scores)
        fitted = np.reshape(found.fitted[:n], residuals.shape)
        return cls(np.hstack([residuals, fitted]), np.hstack([scores, -scores]))


def columns_among(table: pd.DataFrame, outputs: Float[np.ndarray, "n outputs"]) -> dict[str, int]:
    """The columns of a table, on the same rows, that are one of the outputs; and which they are."""
    allowed = _SAME_VALUES * np.abs(outputs).max(0)
    found = {}
    for name, column in table.select_dtypes("floating").items():
        gaps = np.abs(column.to_numpy(float, na_value=np.nan)[:, None] - outputs).max(0)
        for place in np.flatnonzero(gaps <= allowed)[:1]:
            found[name] = int(place)
    return found


def has_smooth_residuals(model: BoundModel) -> bool:
    is_expected = model.transforms or model.scores or model.steps
    return not is_expected and model.quantile_level is None


def _refuse_unless_carried(model: BoundModel, first: Design, design: Design) -> None:
    if not has_smooth_residuals(model):
        raise InputError(
            f"{model.name} has no derivative in a generated regressor. {_AS_A_FUNCTION}"
        )
    own, earlier = (set(one.absorption.names if one.absorption else ()) for one in (design, first))
    if earlier - own:
        raise InputError(
            "`first_step` absorbs a factor that this fit does not, so the error in its effects "
            "would stay in the regressor. Absorb the same factors in both."
        )


def generated_columns(
    model: BoundModel, first: Design, outputs: StepOutputs, influence: np.ndarray, design: Design
) -> GeneratedColumns:
    """How the design's x moves with a first step, whose `outputs` are among its variables."""
    _refuse_unless_carried(model, first, design)
    places = places_of_first_step(first, design)
    variables = design.encoder.variables.iloc[places]
    made = columns_among(variables, outputs.values) if first.n == design.n else {}
    slopes = [
        change
        for change in changes(design.encoder)
        if isinstance(change, Slope) and change.name in made and change.direction is not None
    ]
    if not slopes:
        raise InputError(
            f"{model.name} can use `first_step` only through a regressor that is its `fitted` or "
            f"its `residuals`, on the same rows, and has none. {_AS_A_FUNCTION}"
        )
    size = len(influence)
    directions = pad_zeros(np.stack([np.asarray(slope.direction) for slope in slopes], 2), size)
    if design.absorption is not None:  # the effects bring an offset
        directions = pad_zeros(directions, design.roles.columns + 1, 1)
    of_variables = outputs.slopes[:, [made[slope.name] for slope in slopes]]
    return GeneratedColumns(
        directions, Generated(on_rows_of(size, places, of_variables), influence)
    )


def regenerated(
    table: pd.DataFrame, rows: np.ndarray, before: np.ndarray, after: np.ndarray
) -> pd.DataFrame:
    """A table in which a first step's outputs, on these of its rows, are those of its new fit."""
    table = table.copy(deep=False)
    for name, place in columns_among(table.iloc[rows], before).items():
        values = table[name].to_numpy(float, copy=True, na_value=np.nan)
        values[rows] = after[:, place]
        table[name] = values
    return table
