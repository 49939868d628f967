"""How much memory this process may use, and the guard that refuses a job past it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import jax

from jaxdpro._errors import InputError

_ASSUMED = 16e9  # where the system does not say
_NEGLIGIBLE = 2e7  # far less than JAX itself takes, and not worth reading the limits for


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text().splitlines()
    except (OSError, ValueError):
        return []


def _mounts(root: Path, version_1: bool) -> Iterator[tuple[str, str]]:
    """Where the memory controller's groups are mounted, each with the group at its top."""
    yield "/", "/sys/fs/cgroup/memory" if version_1 else "/sys/fs/cgroup"
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, kind = (part.split() for part in line.partition(" - "))
        has_memory = kind[:1] == ["cgroup"] and "memory" in kind[-1].split(",")
        if has_memory if version_1 else kind[:1] == ["cgroup2"]:
            yield place[3], place[4]


def cgroup_limits(root: Path = Path("/")) -> Iterator[float]:
    """Of the process's control groups and all their parents. Slurm limits the job, not its step."""
    for line in ["0::/", "0:memory:/", *_lines(root / "proc/self/cgroup")]:
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", PurePosixPath(group)
        for top, mount in _mounts(root, bool(controllers)):
            for level in (level for level in (own, *own.parents) if level.is_relative_to(top)):
                for text in _lines(root / mount.lstrip("/") / level.relative_to(top) / name):
                    if text.strip().isdigit():
                        yield float(text)


def _ulimits() -> Iterator[float]:
    """What `ulimit -v` and `-d` leave. They count all that is mapped, which JAX makes large."""
    with contextlib.suppress(ImportError):
        import resource

        status = dict(line.partition(":")[::2] for line in _lines(Path("/proc/self/status")))
        for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield max(limit - 1024.0 * int(status.get(field, "0").split()[0]), 0)


def memory_bytes() -> float:
    """The least of the host's, the job's, the process's and the device's limits."""
    device = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    limits = [*cgroup_limits(), *_ulimits(), *([device] if device else [])]
    try:
        host = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        host = min(limits, default=_ASSUMED)
    return min([host, *limits])


def require_memory(needed: float, what: str, way_out: str) -> None:
    """Refuse, before allocating, a job that cannot fit."""
    if needed > _NEGLIGIBLE and needed > (available := memory_bytes()):
        raise InputError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and this process may use "
            f"{available / 1e9:,.1f} GB. {way_out}"
        )
