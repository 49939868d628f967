"""The command line owns its process, so it turns JAX's persistent cache on."""

import contextlib
import os
import stat
from pathlib import Path

# Past this size, JAX drops the programs that were used longest ago.
_MOST_BYTES = 2**27


def _is_private(folder: Path) -> bool:
    """A program is code, so one that another user could have written is never run."""
    if not hasattr(os, "getuid"):
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def turn_on_cache() -> None:
    """JAXDPRO_CACHE names the folder, or if empty turns it off. JAX's own setting comes first."""
    import jax

    named = os.environ.get("JAXDPRO_CACHE")
    if named == "" or jax.config.values["jax_compilation_cache_dir"]:
        return
    with contextlib.suppress(OSError, RuntimeError):  # it cannot be made, or there is no home
        base = named or Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxdpro")
        folder = Path(base).expanduser() / "programs"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder) and os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
