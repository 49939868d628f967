"""Read a data file as people save them."""

import codecs
import gzip
import io
import os
import tempfile
import warnings
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, listed, warn
from jaxdpro.data import frames
from jaxdpro.data.frames import LARGEST_EXACT, as_dates, as_pandas, is_date
from jaxdpro.io import decoding, grids
from jaxdpro.io.grids import SIGNATURES, read_sheet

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
# Up to this format, Stata's integers have one code for a missing value: the largest of their type.
_ONE_MISSING_CODE = 111


def _numbered(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with its rows numbered from 1, and its dates in one type."""
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    for place, (_, values) in enumerate(frame.items()):
        if values.dtype == object and is_date(values):
            frame.isetitem(place, as_dates(values).array)
    return frame.set_axis(np.arange(1, len(frame) + 1))


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> Read:
    """Columns whose every value has a label become categoricals, in the order of their codes.

    These formats have no null for text: the empty string is it.
    """
    for name, values in frame.items():
        if frames.is_text(values) and (empty := values == "").any():
            frame[name] = values.mask(empty)
    notes = []
    by_label = {}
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


def _label_sets(raw: bytes, version: int, columns: int) -> list[str]:
    """The name of each column's set of labels, which pandas does not give out."""
    if raw.startswith(b"<stata_dta>"):
        start = raw.index(tag := b"</formats><value_label_names>") + len(tag)
        width = 33 if version < _UNICODE_STATA else 129
    else:
        header = (
            (10 if version > 102 else 8)
            + (81 if version > 105 else 32)
            + (18 if version > 104 else 0)
        )
        width = 33 if version > 108 else 9
        format_width = 49 if version > 113 else 12 if version > 104 else 7
        start = header + columns * (1 + width + format_width) + 2 * (columns + 1)
    names = (raw[at : at + width] for at in range(start, start + columns * width, width))
    encoding = "latin-1" if version < _UNICODE_STATA else "utf-8"
    return [name.partition(b"\0")[0].decode(encoding, "replace") for name in names]


def _restore_large_integers(frame: pd.DataFrame, raw: bytes) -> None:
    """pandas 2 takes the 26 values below that code as missing too, as later formats do."""
    plain = {"convert_categoricals": False, "convert_dates": False}
    for name, cells in pd.read_stata(io.BytesIO(raw), convert_missing=True, **plain).items():
        if cells.dtype == object and frame[name].dtype.kind == "f":
            is_number = cells.map(
                lambda cell: str(cell) != ".z" and getattr(cell, "value", 0) < 2**31
            )
            lost = frame[name].isna() & is_number
            frame.loc[lost, name] = [float(cell.value) for cell in cells[lost]]


def stata(raw: bytes, encoding: str | None) -> Read:
    with pd.read_stata(io.BytesIO(raw), iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        sets = reader.value_labels()
    version = int(raw[28:31]) if raw.startswith(b"<stata_dta>") else raw[0]
    used = dict(zip(frame.columns, _label_sets(raw, version, frame.shape[1]), strict=True))
    if version <= _ONE_MISSING_CODE and int(pd.__version__.partition(".")[0]) < 3:
        _restore_large_integers(frame, raw)
    if encoding is not None and version < _UNICODE_STATA:

        def again(text: str) -> str:
            return decoding.decode(text.encode("latin-1"), encoding)[0]

        sets = {key: {c: again(text) for c, text in texts.items()} for key, texts in sets.items()}
        for name in [name for name, values in frame.items() if frames.is_text(values)]:
            frame[name] = frame[name].map({text: again(text) for text in frame[name].unique()})
    return _labelled(frame, {name: sets[key] for name, key in used.items() if key in sets})


def readstat(raw: bytes, suffix: str, encoding: str | None) -> Read:
    import pyreadstat

    read = getattr(pyreadstat, READSTAT[suffix])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"data{suffix}")).write_bytes(raw)
        try:
            frame, meta = read(str(path), encoding=encoding and codecs.lookup(encoding).name)
        except (LookupError, UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, pyreadstat.ReadstatError) and "encoding" not in str(error):
                raise
            raise InputError(
                f"The text cannot be decoded ({error}). Set `encoding`, such as 'cp1252'."
            ) from error
    return _labelled(frame, meta.variable_value_labels)


def parquet(raw: bytes) -> Read:
    """Whole numbers beside a null come as floats, so any that are too long are read again."""
    frame = pd.read_parquet(io.BytesIO(raw))
    for name, values in frame.items():
        if values.dtype == float and values.abs().max() >= LARGEST_EXACT:
            exact = pd.read_parquet(io.BytesIO(raw), columns=[name], dtype_backend="numpy_nullable")
            if exact.dtypes.iloc[0].kind in "iu":
                frame[name] = exact.iloc[:, 0].array
    return _numbered(as_pandas(frame)), []


_UNSUPPORTED = (".json", ".jsonl", ".pkl", ".pickle", ".rds", ".rdata", ".zip", ".ods", ".feather")


def _read(
    path: Path, delimiter: str | None, decimal: str | None, encoding: str | None, sheet: str | None
) -> Read:
    raw = path.read_bytes()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if suffix in _UNSUPPORTED:
        raise InputError(f"Files of type {suffix} are not supported. Save the table as CSV.")
    if suffix == ".dta":
        return stata(raw, encoding)
    if suffix in (".parquet", ".pq") or raw.startswith(b"PAR1\x15"):
        return parquet(raw)
    if suffix in READSTAT:
        return readstat(raw, suffix, encoding)
    if raw.startswith(SIGNATURES) or suffix in (".xlsx", ".xlsm"):
        return read_sheet(raw, sheet, decimal)
    text, notes = decoding.decode(raw, encoding)
    frame, more = grids.frame_of(*decoding.split_cells(text, delimiter), decimal)
    return frame, notes + more


def read_data(
    path: str | os.PathLike[str],
    *,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read delimited text or Stata, and with the `files` extra Excel, Parquet, SPSS or SAS.

    The index is each row's line in the file, so that a message can point to it. The arguments are
    needed only where the file is ambiguous.

    Args:
        path: the file, which may be gzipped.
        delimiter: one character, "tab" or "space".
        decimal: "." or ",".
        encoding: such as "cp1250".
        sheet: the name of a workbook's sheet, if several hold data.

    Returns:
        The table, with text columns as labels and missing cells as NaN.

    Example:
        >>> births.to_stata("births.dta", write_index=False)
        >>> data = jd.read_data("births.dta")
        >>> jd.spec_test(jd.fit(jd.Logit(), "smoker ~ mage + medu", data)).pvalue
        0.001
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    start = f"Cannot read {os.fspath(path)!r}."
    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            frame, notes = _read(Path(path), delimiter, decimal, encoding, sheet)
    except InputError as error:
        raise InputError(f"{start} {error}") from error
    except ImportError as error:
        raise InputError(f"{start} This format needs jaxdpro's `files` extra.") from error
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{start} {getattr(error, 'strerror', None) or error}.") from error
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(f"{start} It is damaged or of another type: {error}") from error
    if frame.shape[1] > _limits.FILE_COLUMNS:
        raise InputError(f"{start} It has more than {_limits.FILE_COLUMNS:,} columns.")
    frames.mark_stray_text(frame)
    warn(notes)
    return frame
