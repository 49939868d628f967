"""Read a data file as people save them."""

import gzip
import os
import warnings
import zlib
from pathlib import Path

import pandas as pd

from jaxdpro import _limits
from jaxdpro._errors import InputError, warn
from jaxdpro.data import decoding, frames, grids, typed_files, workbooks

_UNSUPPORTED = (".json", ".jsonl", ".pkl", ".pickle", ".rds", ".rdata", ".zip", ".ods", ".feather")


def _read(
    path: Path, delimiter: str | None, decimal: str | None, encoding: str | None, sheet: str | None
) -> typed_files.Read:
    raw = path.read_bytes()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if suffix in _UNSUPPORTED:
        raise InputError(f"Files of type {suffix} are not supported. Save the table as CSV.")
    if suffix == ".dta":
        return typed_files.stata(raw, encoding)
    if suffix in (".parquet", ".pq") or raw.startswith(b"PAR1\x15"):
        return typed_files.parquet(raw)
    if suffix in typed_files.READSTAT:
        return typed_files.readstat(raw, suffix, encoding)
    if raw.startswith(workbooks.SIGNATURES) or suffix in (".xlsx", ".xlsm"):
        return workbooks.read_sheet(raw, sheet, decimal)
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
        >>> births.to_csv("births.csv", index=False, sep=";")
        >>> len(jd.read_data("births.csv"))
        250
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
