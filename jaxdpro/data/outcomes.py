"""Outcomes in any coding, read as numbers or as a treatment's levels numbered from 0."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, listed
from jaxdpro.data import frames
from jaxdpro.data.frames import as_typed, is_single, is_time
from jaxdpro.models.base import families_for

Level = str | int | float


# Labels that name the untreated, and prefixes that turn another label into one.
_UNTREATED = re.compile(
    r"(no|not|non|none|never|without|control|controls|ctrl|comparison|placebo|sham|false|absent|off"
    r"|untreated|unexposed|usual|standard|baseline)\b.*|n|0"
)
_NEGATIONS = ("un", "non", "not", "no", "in")


class Order(NamedTuple):
    """Levels as the user listed them. Unless they are `ranked`, only the first was chosen."""

    levels: Sequence[Any]
    ranked: bool = True


class Control(NamedTuple):
    """The level that effects are measured against, and why that may be the wrong one."""

    level: Level
    doubt: str | None = None


class Treatment(NamedTuple):
    codes: np.ndarray
    levels: tuple[Level, ...]
    has_order: bool  # false where the levels are merely sorted as text
    control: Control


def match_level(wanted: Any, levels: Sequence[Any]) -> int | None:
    """The position of a level given as itself or, as on a command line, as its text."""
    for candidates, key in ((list(levels), wanted), ([str(v) for v in levels], str(wanted))):
        if key in candidates:
            return candidates.index(key)
    return None


def columns_by_level(
    levels: Sequence[Level], labels: pd.Index, named: bool, what: str
) -> tuple[list[int], list[str]]:
    """Each level's column: by its label, or else in sorted order, as scikit-learn gives them."""
    places = [match_level(level, list(labels)) for level in levels]
    # pandas may also store names such as 1 and 0 as a range.
    is_numbered = isinstance(labels, pd.RangeIndex) and list(labels) == list(range(len(labels)))
    has_own_names = named and not is_numbered
    if has_own_names and None not in places:
        return [place for place in places if place is not None], []
    in_order = sorted(levels, key=lambda level: (isinstance(level, str), level))
    note = f"The columns of `{what}` were taken as the levels {listed(in_order)}, in that order."
    is_unsorted = has_own_names and list(labels) != sorted(labels, key=str)
    doubtful = in_order != list(levels) or is_unsorted
    return [in_order.index(level) for level in levels], [note] * doubtful


def named_as_untreated(levels: Sequence[Level]) -> Level | None:
    """The one label, if there is one, that says "no"."""
    words = {v: re.sub(r"[\W_]+", " ", v).strip().casefold() for v in levels if isinstance(v, str)}
    negated = {prefix + word for word in words.values() for prefix in _NEGATIONS}
    found = [v for v, word in words.items() if _UNTREATED.fullmatch(word) or word in negated]
    return found[0] if len(found) == 1 else None


def control_among(levels: Sequence[Level], name: str, ordered: bool = False) -> Control:
    """The untreated level, among levels in the data's own order.

    That order says nothing if it is the alphabet's.
    """
    if not all(isinstance(level, str) for level in levels):
        return Control(levels[0])
    named = named_as_untreated(levels)
    is_guess = not ordered and list(levels) in (frames.sorted_labels(levels), sorted(levels))
    if not is_guess and named in (None, levels[0]):
        return Control(levels[0])
    level = named if is_guess and named is not None and len(levels) == 2 else levels[0]
    why = "as its label suggests" if level == named else "since it comes first"
    hint = "" if named in (None, level) else f" {named!r} may be meant."
    return Control(
        level,
        f"{level!r} was taken as the untreated level of {name!r}, {why}.{hint} Say which it is "
        "with `reference`, or with `order` in the fit.",
    )


def describe_treatment(name: str, levels: Sequence[Level], control: Level) -> str:
    """Who is treated, in words."""
    treated = " or ".join(repr(level) for level in levels if level != control)
    return f"{name} = {treated}, against {control!r}"


def encode_levels(values: pd.Series, name: str, order: Sequence[Any] | None = None) -> Treatment:
    frames.refuse_missing(values, name)
    if is_time(values):
        values = values.astype(str)
    tidied = frames.tidy(values, name)
    factor = pd.Categorical(as_typed(tidied) if is_single(values) else tidied)
    levels = [frames.plain_label(level) for level in factor.categories]
    if len(levels) < 2:
        raise InputError(
            f"The treatment {name!r} has only one level, {listed(levels)}. It needs two or more."
        )
    if len(levels) > _limits.TREATMENT_LEVELS:
        raise InputError(
            f"The treatment {name!r} has {len(levels):,} levels, and the limit is "
            f"{_limits.TREATMENT_LEVELS}. {families_for(levels)}"
        )
    numeric = not any(isinstance(level, str) for level in levels)
    positions = list(range(len(levels)))
    if order is not None:
        found = [match_level(level, levels) for level in order]
        positions = [position for position in found if position is not None]
        if isinstance(order, str) or sorted(positions) != list(range(len(levels))):
            raise InputError(
                f"`order` must list each level of {name!r} once: {listed(levels, 50)}."
            )
    elif numeric and not factor.ordered:
        positions.sort(key=levels.__getitem__)
    levels = [levels[position] for position in positions]
    ordered = bool(factor.ordered)
    return Treatment(
        np.argsort(positions)[factor.codes],
        tuple(levels),
        order is not None or numeric or ordered or len(levels) == 2,
        control_among(levels, name, ordered) if order is None else Control(levels[0]),
    )


def no_order(name: str, levels: Sequence[Any], needed_by: str) -> InputError:
    return InputError(
        f"{needed_by} needs the order of the levels of {name!r}, and the labels {listed(levels)} "
        "do not give one. List them from lowest to highest in `order`, or use an ordered "
        "categorical column."
    )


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
        notes = frames.reading_notes(values, values, name) if is_time(values) else []
        return frames.numbers(values, name), notes
    is_coded = frames.codes_of(values) == {labels[0]: 0, labels[1]: 1}
    note = f"The outcome {name!r} is 1 for {labels[1]!r} and 0 for {labels[0]!r}."
    return np.array(values == labels[1], float), [] if is_coded else [note]
