"""Outcomes as numbers. One with two labels is 0 and 1."""

import numpy as np
import pandas as pd

from jaxdpro.data import frames, quantities
from jaxdpro.data.treatment import named_as_untreated


def _zero_and_one(values: pd.Series) -> list[str] | None:
    """The labels that stand for 0 and 1, if the codes, the words or the order tell."""
    if sorted((codes := frames.codes_of(values)).values()) == [0, 1]:
        return sorted(codes, key=codes.__getitem__)
    is_categorical = values.dtype == "category"
    if not (is_categorical or frames.is_text(values)):
        return None
    labels = list(values.cat.categories if is_categorical else values.unique())
    if len(labels) != 2 or not all(isinstance(label, str) for label in labels):
        return None
    if (zero := named_as_untreated(labels)) is not None:
        return sorted(labels, key=lambda label: label != zero)
    return labels if is_categorical and values.cat.ordered else None


def outcome_numbers(values: pd.Series, name: object) -> tuple[np.ndarray, list[str]]:
    """The numbers, and a note unless they are the column's own."""
    frames.refuse_missing(values, name)
    if (labels := _zero_and_one(values)) is None:
        notes = frames.reading_notes(values, values, name) if quantities.is_time(values) else []
        return frames.numbers(values, name), notes
    is_coded = frames.codes_of(values) == {labels[0]: 0, labels[1]: 1}
    note = f"The outcome {name!r} is 1 for {labels[1]!r} and 0 for {labels[0]!r}."
    return np.array(values == labels[1], float), [] if is_coded else [note]
