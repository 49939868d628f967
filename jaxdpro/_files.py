"""Stored files: written whole or not at all, and read only in a format that is known."""

import os
import uuid
from pathlib import Path

from jaxdpro._errors import InputError


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` with `content` in one step; on any failure the old file stays."""
    target = path.resolve()
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("xb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {str(path)!r}: {error.strerror}.") from error


def check_format_version(found: object, newest: int, path: Path) -> None:
    if type(found) is not int or found < 1:
        raise InputError(
            f"{str(path)!r} has format version {found!r}. It must be a whole number from 1, "
            "without quotes."
        )
    if found > newest:
        raise InputError(
            f"{str(path)!r} has format version {found!r}, and this jaxdpro reads up to {newest}. "
            "Upgrade jaxdpro."
        )
