"""Columns that say nothing new: constant, collinear, or absorbed by fixed effects."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxdpro._errors import InputError, listed
from jaxdpro.core.absorption import ABSORBED
from jaxdpro.data.design import Design
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import row_blocks

# A column is collinear if earlier ones leave less than this share of its length.
_COLLINEAR = 1e-10


def aliased_columns(x: np.ndarray, intercept: bool = True, least: float = _COLLINEAR) -> np.ndarray:
    """Which columns are a linear combination of any intercept and the columns before them."""
    blocks = (np.insert(x[at], 0, 1.0 * intercept, axis=1) for at in row_blocks(len(x)))
    triangle = linalg.triangular_factor(np.vstack(list(map(linalg.triangular_factor, blocks))))
    basis = np.empty((len(triangle), 0))
    aliased = []
    for column in triangle.T:
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        aliased.append(np.linalg.norm(rest) <= least * np.linalg.norm(column))
        if not aliased[-1]:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(aliased[1:], bool)


def aliased_in(design: Design, x: np.ndarray) -> np.ndarray:
    """The same for the design's regressors, which `x` has demeaned if it absorbs effects.

    The endogenous columns and the instruments are each judged beside the controls alone.
    """
    encoder = design.encoder
    least = _COLLINEAR if design.absorption is None else ABSORBED
    aliased = np.zeros(len(design.columns), bool)
    count = design.regressors.shape[1]
    if not encoder.endogenous:
        aliased[:count] = aliased_columns(x[: design.n, :count], encoder.intercept, least)
        return aliased
    controls = np.delete(np.arange(count), encoder.endogenous + encoder.excluded)
    for side in (encoder.endogenous, encoder.excluded):
        at = np.append(controls, side).astype(int)
        aliased[at] = aliased_columns(x[: design.n, at], encoder.intercept, least)
    return aliased


def refuse_unidentified(design: Design, aliased: np.ndarray, notes: Sequence[str]) -> None:
    """Refuse a design with no regressor left by its effects, or with too few instruments."""
    encoder = design.encoder
    endogenous, excluded = (
        (~aliased[list(at)]).sum() for at in (encoder.endogenous, encoder.excluded)
    )
    if excluded < endogenous:
        start = f"The model has {endogenous} endogenous column(s) and {excluded} instrument(s)."
        need = "It needs one instrument for each, and a control does not count."
        raise InputError(" ".join([start, need, *notes]))
    coefficients = np.delete(aliased[: design.regressors.shape[1]], encoder.excluded)
    if design.absorption is not None and coefficients.size and coefficients.all():
        start = "There is nothing to test: no regressor varies once the effects are absorbed."
        raise InputError(" ".join([start, *notes]))


def column_notes(design: Design, aliased: np.ndarray, zeroed: bool) -> Iterator[str]:
    if not aliased.any():
        return
    constant = aliased & (np.ptp(design.x, axis=0) == 0)
    outcome = "Their coefficients are fixed at 0." if zeroed else "The fit and test carry on."
    collinear = "Columns collinear with earlier ones"
    if design.absorption is not None:
        collinear = "Columns that the fixed effects absorb, alone or with earlier ones"
    for which, what in (
        (constant, "Constant columns"),
        (aliased & ~constant, collinear),
    ):
        if which.any():
            yield f"{what}: {listed(np.array(design.columns)[which].tolist())}. {outcome}"
