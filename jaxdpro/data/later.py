"""Inputs that come after the fit, such as `condition_on` and an outcome, read on its rows."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError
from jaxdpro.data import frames
from jaxdpro.data.design import Design
from jaxdpro.data.encoding import Encoder, table_encoder
from jaxdpro.data.outcomes import outcome_numbers
from jaxdpro.data.rows import names_columns


class LaterInput(NamedTuple):
    """Numbers for those of a design's rows on which none is missing.

    Attributes:
        values: a row for each row that is kept.
        names: of the columns.
        keep: which of the design's rows those are.
        dropped: what is to be said of the others.
        notes: on how the values were read.
    """

    values: np.ndarray
    names: list[str]
    keep: np.ndarray
    dropped: list[str]
    notes: list[str]


def _moves_with(outcome: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Which columns rank the rows just as the outcome does, or in reverse."""
    order = np.argsort(outcome)
    steps = np.sign(np.diff(outcome[order]))
    signs = (np.sign(np.diff(column[order])) for column in columns.T)
    return np.array([steps.any() and ((s == steps).all() or (s == -steps).all()) for s in signs])


def _as_covariate(design: Design, values: np.ndarray, keep: np.ndarray) -> list[str]:
    """The covariates that are this outcome, in any units."""
    variables = design.encoder.variables.select_dtypes(["number", "bool"])
    names = [*map(str, variables.columns), *design.columns]
    same = [_moves_with(values, x[keep]) for x in (variables.to_numpy(float), design.x)]
    return list(itertools.compress(names, np.concatenate(same)))


def _also_a_covariate(name: str) -> InputError:
    return InputError(
        f"The outcome {name!r} is also a covariate, so weighting would balance its effect "
        "away. Take it out of the model."
    )


def read_outcome(design: Design, outcome: Any) -> LaterInput:
    column, encoder = design.rows.take_one(outcome, "outcome"), design.encoder
    if isinstance(outcome, str):
        name = frames.find(design.rows.frame, outcome)
        if name in encoder.variables.columns:
            raise _also_a_covariate(name)
    keep, dropped = design.rows.complete([column.to_frame()])
    values, notes = outcome_numbers(column[keep], column.name)
    for name in _as_covariate(design, values, keep)[:1]:
        if encoder.named:
            raise _also_a_covariate(name)
        notes.append(f"The outcome is the covariate {name!r}, so its effect only shows imbalance.")
    return LaterInput(values, [str(column.name)], keep, dropped, notes)


def _named_columns(design: Design, names: list[str]) -> pd.DataFrame:
    """The frame's columns, or else the design's own."""
    frame, own = design.rows.frame, pd.DataFrame(design.x, design.rows.labels, design.columns)
    in_frame = [frame is not None and name in frame for name in names]
    for name in itertools.compress(names, in_frame):
        frames.refuse_marked(frame, name)
    columns = {
        name: frames.column(own, name).array
        if frame is None or (name in own and not found)
        else design.rows.take_one(name, "condition_on").array
        for name, found in zip(names, in_frame, strict=True)
    }
    return pd.DataFrame(columns, design.rows.labels)


def read_formula(design: Design, text: str) -> tuple[LaterInput, Encoder]:
    """The right side of a formula, on a design that has a frame."""
    from jaxdpro.data import formulas, parsing

    rows = design.rows
    parsed = parsing.parse(text, rows.frame, outcome=False)
    keep, dropped = rows.complete([formulas.needed(parsed, rows)])
    found = formulas.evaluate(parsed, rows.keeping(keep))
    keep[keep], dropped, encoder = found.keep, dropped + found.dropped, found.encoder
    return LaterInput(encoder.x, encoder.columns, keep, dropped, list(encoder.notes)), encoder


def read_conditioning(design: Design, given: Any) -> LaterInput:
    """Column names, the right side of a formula, or an array. None stands for the design's x."""
    rows = design.rows
    if given is None:
        return LaterInput(design.x, design.columns, np.ones(design.n, bool), [], [])
    frame = rows.frame
    if frame is not None and isinstance(given, str) and given not in (*frame, *design.columns):
        return read_formula(design, given)[0]
    if names_columns(given):
        table = _named_columns(design, [given] if isinstance(given, str) else list(given))
    else:
        table = rows.take(given, "condition_on")
    keep, dropped = rows.complete([table])
    encoder = table_encoder(table[keep])
    return LaterInput(encoder.x, encoder.columns, keep, dropped, list(encoder.notes))
