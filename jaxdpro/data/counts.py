"""Rows that each stand for several: by a count, or as the successes of so many trials."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames
from jaxdpro.data.design import Design, check_inputs, copies_of, make_design, rows_for
from jaxdpro.data.outcomes import encode_levels
from jaxdpro.data.rows import Rows
from jaxdpro.runtime.arrays import first_rows

# Another library's share of successes, times its trials, is a whole number to this share.
_WHOLE = 1e-9


def _whole_numbers(column: pd.Series, what: str) -> np.ndarray:
    values = frames.numbers(column, what)
    is_wrong = (values < 0) | (np.abs(values - values.round()) > _WHOLE * np.abs(values))
    for place in np.flatnonzero(is_wrong)[:1]:
        raise InputError(
            f"`{what}` must be whole numbers of 0 or more, but {frames.row_name(column, place)} "
            f"has {values[place]:g}. Sampling weights go in `weights`."
        )
    return values.round()


def _successes(design: Design, trials: np.ndarray) -> np.ndarray:
    successes = design.y
    if not isinstance(successes, np.ndarray) or successes.ndim != 1:
        raise InputError("With `trials`, the outcome is one column, the number of successes.")
    is_whole = np.abs(successes - successes.round()) <= _WHOLE * trials
    for place in np.flatnonzero(~is_whole | (successes < 0) | (successes.round() > trials))[:1]:
        raise InputError(
            f"With `trials`, {design.outcome!r} must be a whole number of successes, but the row "
            f"{frames.plain_label(design.rows.labels[place])!r} has {successes[place]:g} of "
            f"{trials[place]:g}. Multiply a share by its trials."
        )
    return successes.round()


def _with_outcome(design: Design, succeeded: np.ndarray, discrete: bool) -> Design:
    if not discrete:
        return dataclasses.replace(design, y=1.0 * succeeded)
    y, levels, _, control = encode_levels(pd.Series(1 * succeeded), design.outcome, None)
    return dataclasses.replace(design, y=y, levels=levels, control=control)


def _reads_other_rows(design: Design, read: Callable[[Rows], Design]) -> bool:
    """Whether a term changes when some rows are repeated, as a centre or a spline's knots do."""
    if design.formula is None:
        return False
    rows = np.repeat(np.arange(design.n), np.where(np.arange(design.n) < design.n / 3, 3, 1))
    x = read(design.rows.keeping(rows)).x
    return x.shape != design.x[rows].shape or not np.allclose(x, design.x[rows], _WHOLE, 0)


def counted_design(
    formula: str | None,
    data: Any,
    y: Any,
    x: Any,
    *,
    discrete: bool,
    counts: Any,
    trials: Any,
    is_placed: bool = False,
    **others: Any,
) -> Design:
    """`make_design` for the rows written out, which are held as counts wherever that is the same.

    It is not if each copy of a row `is_placed` on its own, as in a series or a group.
    """
    if counts is None and trials is None:
        return make_design(formula, data, y, x, discrete=discrete, **others)
    if trials is not None and others.get("order") is not None:
        raise InputError("With `trials`, the levels are failure and success. Leave out `order`.")
    check_inputs(formula, data, y, x)
    rows, notes = rows_for(data, y, x)
    given = {"counts": counts, "trials": trials}
    columns = {name: rows.take_one(v, name) for name, v in given.items() if v is not None}
    keep, dropped = rows.complete([column.to_frame() for column in columns.values()])
    rows = rows.keeping(keep)
    copies, tried = np.ones((2, len(rows.index)))
    for name, column in columns.items():
        (copies if name == "counts" else tried)[rows.kept] = _whole_numbers(column[keep], name)
    rows = rows.keeping((copies * tried)[rows.kept] > 0)
    if not len(rows.kept):
        raise InputError("Every row has a count of zero.")

    def read(rows: Rows) -> Design:
        return make_design(formula, rows, y, x, discrete=discrete and trials is None, **others)

    is_placed |= bool(others.get("serial")) or others.get("time") is not None
    is_placed |= others.get("location") is not None
    design = None if is_placed else read(rows)
    is_by_row = design and design.dependence.stratum_count and design.dependence.groups is None
    if design is None or is_by_row or _reads_other_rows(design, read):
        width = 1 if design is None else len(design.columns)
        design = read(rows.keeping(copies_of((copies * tried)[rows.kept], width)))
        if trials is not None:
            kept = design.rows.kept
            ranks = np.arange(design.n) - first_rows(kept, kept >= 0)
            succeeded = ranks < _successes(design, tried[kept]) * copies[kept]
            design = _with_outcome(design, succeeded, discrete)
    elif trials is None:
        design = dataclasses.replace(design, counts=copies[design.rows.kept])
    else:
        kept = design.rows.kept
        successes = _successes(design, tried[kept])
        cells = np.column_stack([successes, tried[kept] - successes]) * copies[kept, None]
        places, has_failed = np.nonzero(cells)
        design = dataclasses.replace(design.repeating(places), counts=cells[places, has_failed])
        design = _with_outcome(design, has_failed == 0, discrete)
    return dataclasses.replace(design, notes=(*notes, *dropped, *design.notes))
