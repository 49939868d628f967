"""Make a design ready for absorbed effects: drop the rows that they fit exactly, and say so."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxdpro._errors import InputError
from jaxdpro.core.absorption import is_nested
from jaxdpro.data.design import Design
from jaxdpro.data.panels import pruned
from jaxdpro.models.base import Model, families_for
from jaxdpro.models.families.panels import Roles, can_absorb, exact_limits, is_conditional

# From this many levels, a factor's dummies swamp the kernel.
_SWAMPING_LEVELS = 100


def roles_in(design: Design) -> Roles:
    encoder = design.encoder
    factors = 0 if design.absorption is None else len(design.absorption.codes)
    columns = design.regressors.shape[1]
    return Roles(columns, encoder.endogenous, encoder.excluded, factors, encoder.intercept)


def refuse_beside_effects(absorbs: bool, **arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None and absorbs:
            raise InputError(
                f"`{name}` cannot go with absorbed effects. With few levels, write the factor as "
                "dummies, as in C(year). A known coefficient can be an offset(...)."
            )


def informative(
    design: Design, model: Model, keep: np.ndarray, singletons: bool = True
) -> tuple[np.ndarray, list[str]]:
    """Those of the rows to `keep` that any absorbed effects do not fit exactly, and notes."""
    if design.absorption is None:
        return keep, []
    limits = exact_limits(model)
    found = pruned(design.absorption.codes, design.y, keep, limits, singletons)
    how = "never changes" if len(limits) > 1 else "is always 0"
    reasons = {
        "that are alone in a level of an absorbed factor (singletons)": found.singletons,
        f"of levels in which {design.outcome!r} {how}": found.at_limit,
    }
    notes = [
        f"Dropped {count:,} of {keep.sum():,} rows {why}. Their effects fit them exactly."
        for why, count in reasons.items()
        if count
    ]
    if not found.keep.any():
        raise InputError(" ".join(["The absorbed effects leave no row to fit.", *notes]))
    return found.keep, notes


def check_units(units: np.ndarray, clusters: np.ndarray, weights: np.ndarray | None) -> None:
    """A conditional likelihood is of a whole unit, which must have one cluster and one weight."""
    for name, values in (("clusters", clusters), ("weights", weights)):
        if values is not None and not is_nested(units, values):
            raise InputError(
                f"`{name}` differ within a level of the absorbed factor. The conditional logit "
                "takes a level's rows together, so they must share theirs."
            )


def refuse_other_levels(levels: Sequence[object]) -> None:
    if len(levels) != 2:
        raise InputError(
            f"Logit() needs an outcome with two levels, and this one has {len(levels)}. "
            f"{families_for(levels)} Only Linear and Poisson can absorb effects for it; with few "
            "levels, write the factor as dummies, as in C(year)."
        )


def _advice_to_absorb(design: Design) -> Iterator[str]:
    for name, dummies in design.encoder.factors.items():
        if len(dummies) + 1 >= _SWAMPING_LEVELS:
            yield (
                f"{name!r} has {len(dummies) + 1:,} levels. So many dummies swamp the kernel, and "
                "the test then misses what it would find. Absorb it by writing its column after a "
                "bar, as in 'y ~ x | firm'."
            )


def as_panel(design: Design, model: Model, singletons: bool = True) -> Design:
    """The design on its informative rows, with advice to absorb any very long run of dummies."""
    if can_absorb(model):
        design = dataclasses.replace(design, notes=(*design.notes, *_advice_to_absorb(design)))
    if design.absorption is None:
        return design
    exact_limits(model)
    if not isinstance(design.y, np.ndarray) or design.y.ndim != 1:
        raise InputError(f"{model!r} takes one outcome column. For several, use Moments.")
    if is_conditional(model):
        refuse_other_levels(design.levels)
        units = design.absorption.codes[0]
        check_units(units, np.asarray(design.dependence.units), design.weights)
        design = dataclasses.replace(
            design,
            y=1.0 * design.y,
            outcome=f"{design.outcome} = {design.levels[1]}",
            levels=(),
            control=None,
            groups=units,
        )
    keep, notes = informative(design, model, np.ones(design.n, bool), singletons)
    return design if keep.all() else design.keeping(keep, notes)
