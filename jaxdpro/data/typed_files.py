"""Stata, SPSS, SAS and Parquet. They say what their columns hold, and are believed."""

import codecs
import io
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro._errors import InputError, listed
from jaxdpro.data import decoding, frames, quantities

Read = tuple[pd.DataFrame, list[str]]
READSTAT = {
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}
# Stata files before this format do not say how their text is encoded.
_UNICODE_STATA = 118


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """With rows numbered from 1, and dates in one type."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    for place, (_, values) in enumerate(frame.items()):
        if values.dtype == object and quantities.is_date(values):
            frame.isetitem(place, pd.to_datetime(values))
    return frame.set_axis(np.arange(1, len(frame) + 1))


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> Read:
    """Columns whose every value has a label become categoricals, in the order of their codes.

    These formats have no null for text: the empty string is it.
    """
    for name, values in frame.items():
        if frames.is_text(values) and (empty := values == "").any():
            frame[name] = values.mask(empty)
    notes, by_label = [], {}
    for name, mapping in labels.items():
        codes = sorted(frame[name].dropna().unique())
        texts = [str(mapping[code]).strip() for code in codes if code in mapping]
        if len(set(texts)) == len(codes):
            if pd.api.types.is_numeric_dtype(frame[name]):
                by_label[name] = dict(zip(texts, map(frames.plain_label, codes), strict=True))
            positions = pd.Index(codes).get_indexer(frame[name])
            frame[name] = pd.Categorical.from_codes(positions, texts, ordered=True)
        elif texts:
            notes.append(
                f"Column {name!r} has distinct labels for only some values ({listed(texts, 3)}), "
                "so it was read as numbers."
            )
    frame = _numbered(frame)
    frames.remember_codes(frame, by_label)
    return frame, notes


def stata(raw: bytes, encoding: str | None) -> Read:
    with pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to learn which set of labels a column uses.
        used = dict(zip(frame.columns, reader._lbllist, strict=True))
    version = int(raw[28:31]) if raw.startswith(b"<stata_dta>") else raw[0]
    if encoding is not None and version < _UNICODE_STATA:

        def again(text: str) -> str:
            return decoding.decode(text.encode("latin-1"), encoding)[0]

        sets = {key: {c: again(text) for c, text in texts.items()} for key, texts in sets.items()}
        for name in [name for name, values in frame.items() if frames.is_text(values)]:
            frame[name] = frame[name].map({text: again(text) for text in frame[name].unique()})
    return _labelled(frame, {name: sets[key] for name, key in used.items() if key in sets})


def readstat(raw: bytes, suffix: str, encoding: str | None) -> Read:
    import pyreadstat

    read, notes = getattr(pyreadstat, READSTAT[suffix]), []
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"data{suffix}")).write_bytes(raw)
        try:
            frame, meta = read(str(path), encoding=encoding and codecs.lookup(encoding).name)
        except (LookupError, UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, pyreadstat.ReadstatError) and "encoding" not in str(error):
                raise
            if encoding is not None:
                raise InputError(
                    f"The text cannot be decoded ({error}). Set `encoding`."
                ) from error
            frame, meta = read(str(path), encoding="cp1252")
            notes.append(decoding.guessed("cp1252"))
    frame, more = _labelled(frame, meta.variable_value_labels)
    return frame, notes + more


def parquet(raw: bytes) -> Read:
    return _numbered(pd.read_parquet(io.BytesIO(raw))), []
