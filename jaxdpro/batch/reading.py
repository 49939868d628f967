"""Open a stored result or a checkpoint, whichever release wrote it."""

import json
import os
from pathlib import Path
from typing import Any

from jaxdpro._errors import InputError
from jaxdpro._files import check_format_version
from jaxdpro.batch.checkpoint import result_of, stored_in
from jaxdpro.batch.results import BatchResult
from jaxdpro.report.render import RESULT_FORMAT


def _with_last_line_ended(content: bytes) -> bytes:
    """A last line that was cut off in writing is left out. One that only lacks its end is not."""
    try:
        json.loads(content.rpartition(b"\n")[2])
    except ValueError:
        return content
    return content + b"\n"


def read_result(path: str | os.PathLike[str]) -> dict[str, Any] | BatchResult:
    """Open a file from `--json` or `to_dict()`, or a checkpoint, of this or any earlier format.

    Args:
        path: the file. A grid's folder has a checkpoint for each cell.

    Returns:
        A result's values, as plain lists and dicts. For a checkpoint, a `BatchResult` with every
        replication that it holds; any that a stopped study passed over count as failed.

    Example:
        >>> import json
        >>> fit = jd.fit(jd.Logit(), "smoker ~ mage + medu", births)
        >>> with open("test.json", "w") as file:
        ...     json.dump(jd.spec_test(fit).to_dict(), file)
        >>> jd.read_result("test.json")["pvalue"]
        0.001
    """
    file = Path(path)
    if file.is_dir():
        raise InputError(
            f"{str(path)!r} is a folder. A grid's has a checkpoint for each cell, which ends in "
            ".jsonl. Pass one of those."
        )
    try:
        content = file.read_bytes()
        stored = stored_in(_with_last_line_ended(content), file)
        values = None if stored else json.loads(content)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the result {str(path)!r}: {error}") from error
    if stored:
        return result_of(stored)
    if not isinstance(values, dict) or "jaxdpro_version" not in values:
        raise InputError(f"{str(path)!r} is not a jaxdpro result.")
    check_format_version(values.get("format_version"), RESULT_FORMAT, file)
    return values
