"""Columns that say nothing new: constant, collinear, or absorbed by fixed effects."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxdpro._errors import InputError, listed
from jaxdpro.core.absorption import ABSORBED
from jaxdpro.data.design import Design
from jaxdpro.models.families.panels import Roles
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import (
    AnyArray,
    namespace_of,
    pieces,
    ratio,
    repeat_while,
    with_intercept,
)

# A column is collinear if earlier ones leave less than this share of its length.
_COLLINEAR = 1e-10
_ROWS_AT_ONCE = 8192


def aliased_columns(
    x: Float[AnyArray, "n d"], present: AnyArray, intercept: bool = True, least: float = _COLLINEAR
) -> Bool[Any, " d"]:
    """Which columns are a linear combination of any intercept and the columns before them."""
    xp = namespace_of(x, present)
    blocks = (with_intercept(x[at]) * present[at, None] for at in pieces(x, _ROWS_AT_ONCE))
    triangle = linalg.triangular_factor(xp.vstack(list(map(linalg.triangular_factor, blocks))))
    places = np.arange(triangle.shape[1])
    triangle = triangle * ((places > 0) | intercept)

    def one_more(state: tuple[Any, Any]) -> tuple[Any, Any]:
        """Gram and Schmidt's basis, in which an aliased column stays zero."""
        place, basis = state
        column = triangle[:, place]
        rest = column - basis @ (basis.T @ column)
        rest = rest - basis @ (basis.T @ rest)
        length = xp.linalg.norm(rest)
        direction = ratio(rest, length * (length > least * xp.linalg.norm(column)))
        return place + 1, xp.where(places == place, direction[:, None], basis)

    _, basis = repeat_while(lambda state: state[0] < len(places), one_more, (0, 0 * triangle))
    return ~basis.any(0)[1:]


def aliased_in(
    roles: Roles, x: Float[AnyArray, "n d"], present: AnyArray, curved: Sequence[int] = ()
) -> Bool[Any, " d"]:
    """The same for all of x, which is demeaned if effects are absorbed. An offset is not aliased.

    The endogenous columns and the instruments are each judged beside the controls alone. A spline's
    `curved` columns have no part in it, since their penalty decides them.
    """
    if curved:
        is_plain = ~np.isin(np.arange(x.shape[1]), curved)
        return aliased_in(roles, x * is_plain, present) & is_plain
    xp = namespace_of(x, present)
    least = ABSORBED if roles.factors else _COLLINEAR
    if not roles.endogenous:
        aliased = aliased_columns(x[:, : roles.columns], present, roles.intercept, least)
        return xp.pad(aliased, (0, x.shape[1] - roles.columns))
    controls = np.delete(np.arange(roles.columns), roles.endogenous + roles.excluded)
    aliased = xp.zeros(x.shape[1], bool)
    for side in (roles.endogenous, roles.excluded):
        at = np.append(controls, side).astype(int)
        found = aliased_columns(x[:, at], present, roles.intercept, least)
        aliased |= found @ (at[:, None] == np.arange(x.shape[1]))
    return aliased


def nothing_to_test(reason: str, design: Design) -> InputError:
    """The error for a design that leaves nothing to test, which says what could be tested."""
    sentences = [reason]
    frame = design.rows.frame
    if frame is not None:
        words = set(re.findall(r"\w+", f"{design.formula or ''} {design.outcome}"))
        words |= set(design.encoder.variables)
        unused = [
            name for name in frame if name not in words and f"`{name}`" not in str(design.formula)
        ]
        if unused:
            sentences.append(
                f"That tests whether the model lacks them. The data also have {listed(unused)}."
            )
    if design.absorption is not None:
        sentences.append(
            "In a difference-in-differences, condition on the periods since the treatment, as in "
            'condition_on="i(period, ref=-1)". That tests parallel trends together with a constant '
            "effect. For parallel trends alone, fit the effects to the untreated rows, as in "
            '"y ~ 1 | state + year", and condition on the same.'
        )
    return InputError(" ".join(sentences))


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
        way_out = "To test the effects alone, write 1 for the regressors, and give `condition_on`."
        raise nothing_to_test(" ".join([start, *notes, way_out]), design)


def column_notes(design: Design, aliased: np.ndarray, zeroed: bool) -> Iterator[str]:
    if not aliased.any():
        return
    constant = aliased & (np.ptp(design.x, axis=0) == 0)
    outcome = "Their coefficients are fixed at 0." if zeroed else "The fit and test carry on."
    collinear = "Columns collinear with earlier ones"
    if design.absorption is not None:
        collinear = "Columns that the fixed effects absorb, alone or with earlier ones"
    elif isinstance(design.y, dict) and "stratum" in design.y:
        collinear = "Columns that the strata absorb, alone or with earlier ones"
    for which, what in (
        (constant, "Constant columns"),
        (aliased & ~constant, collinear),
    ):
        if which.any():
            yield f"{what}: {listed(np.array(design.columns)[which].tolist())}. {outcome}"
