"""Make a design ready for a random intercept, or for absorbed effects, which drop some rows."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jaxdpro._errors import InputError, Status
from jaxdpro.core.dependence import Dependence
from jaxdpro.data.design import Design
from jaxdpro.data.panels import pruned
from jaxdpro.models.base import Model, families_for, has_levels, sees_groups
from jaxdpro.models.families.mixed import (
    NO_GROUPS,
    ONE_GROUP,
    RandomIntercept,
    has_random_intercept,
    in_groups,
    without_random_intercept,
)
from jaxdpro.models.families.panels import can_absorb, exact_limits, is_conditional
from jaxdpro.runtime.arrays import AnyArray, is_nested
from jaxdpro.runtime.checking import require

# From this many levels, a factor's dummies swamp the kernel.
_SWAMPING_LEVELS = 100


def informative(
    design: Design, model: Model, keep: np.ndarray, singletons: bool = True
) -> tuple[np.ndarray, list[str]]:
    """Those of the rows to `keep` that any absorbed effects do not fit exactly, and notes."""
    if design.absorption is None:
        return keep, []
    limits = exact_limits(model)
    copies = keep if design.counts is None else keep * design.counts
    found = pruned(design.absorption.codes, design.y, copies, limits, singletons)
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
    return np.asarray(found.keep), notes


def check_units(
    units: AnyArray,
    dependence: Dependence,
    weights: AnyArray | None,
    present: AnyArray | None = None,
) -> None:
    """A likelihood that is of a whole unit. That must have one cluster and one weight."""
    for part in dependence.parts:
        require(is_nested(units, part.multiplied, present), Status.CLUSTERS_IN_UNIT)
    if weights is not None:
        require(is_nested(units, weights, present), Status.WEIGHTS_IN_UNIT)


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
    if design.absorption is not None and is_conditional(model):
        design = design.written_out()  # a unit's likelihood is of its rows together
    if design.absorption is None:
        return design
    exact_limits(model)
    if not isinstance(design.y, np.ndarray) or design.y.ndim != 1:
        raise InputError(f"{model!r} takes one outcome column. For several, use Moments.")
    if is_conditional(model):
        refuse_other_levels(design.levels)
        units = design.absorption.codes[0]
        check_units(units, design.dependence, design.weights)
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


def with_any_random_intercept(design: Design, model: Model) -> tuple[Design, Model]:
    """A design's groups have one, unless the model sees them itself or absorbs their effects."""
    is_asked_for = design.groups is not None or has_random_intercept(model)
    if sees_groups(model) or design.absorption is not None or not is_asked_for:
        return design, model
    family = without_random_intercept(model)
    model = RandomIntercept(family)
    design = design.written_out()
    if design.groups is None:
        raise InputError(NO_GROUPS)
    if not design.groups.any():
        raise InputError(ONE_GROUP)
    check_units(design.groups, design.dependence, design.weights)
    outcome = design.outcome
    if has_levels(family):
        if len(design.levels) != 2:
            raise InputError(
                f"{family!r} needs an outcome with two levels, and this one has "
                f"{len(design.levels)}. For successes out of several, give `trials`."
            )
        outcome = f"{outcome} = {design.levels[1]}"
    y = in_groups(design.y, design.groups)
    return dataclasses.replace(design, y=y, outcome=outcome, levels=(), control=None), model
