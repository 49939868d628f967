"""A folder of compiled programs that outlasts the process. Its every failure is a miss."""

import contextlib
import hashlib
import os
import re
import uuid
from pathlib import Path

MOST_BYTES = 2**29
_OURS = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{32})?\.program")
_CHECK = hashlib.sha256().digest_size


def folder() -> Path | None:
    """JAXDPRO_CACHE names it, or if empty turns it off. It is made if it is not there."""
    try:
        if (named := os.environ.get("JAXDPRO_CACHE")) is None:
            home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            named = os.path.join(home, "jaxdpro")
        if not named:
            return None
        (path := Path(os.path.expanduser(named))).mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):  # it cannot be made, or there is no home
        return None
    return path


def _path(within: Path, key: str) -> Path:
    """Each user has files of their own in a shared folder."""
    user = os.getuid() if hasattr(os, "getuid") else ""
    return within / f"{hashlib.sha256(f'{user} {key}'.encode()).hexdigest()}.program"


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _is_private(status: os.stat_result) -> bool:
    """A program is code, so one that another user could have written is never run."""
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o22)


def read(within: Path, key: str) -> bytes | None:
    path = _path(within, key)
    try:
        with path.open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                return None
            check, content = stream.read(_CHECK), stream.read()
    except OSError:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return content if check == _checksum(key, content) else None


def _trim(within: Path) -> None:
    """Drop the programs that were used longest ago. No other file is touched."""
    found, total = [], 0
    for entry in os.scandir(within):
        with contextlib.suppress(OSError):
            if _OURS.fullmatch(entry.name):
                found.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    for _, size, path in sorted(found, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)


def write(within: Path, key: str, content: bytes) -> None:
    if len(content) > MOST_BYTES / 4:
        return
    path = _path(within, key)
    scratch = path.with_suffix(f".{uuid.uuid4().hex}.program")
    with contextlib.suppress(OSError):
        try:
            with open(scratch, "xb", opener=lambda name, how: os.open(name, how, 0o600)) as stream:
                stream.write(_checksum(key, content) + content)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
        _trim(within)
