"""One rule for data that have values and for those that are traced: an error, or else a status."""

import contextlib
import contextvars
from collections.abc import Iterator
from typing import Any

from jaxdpro._errors import REASONS, InputError, Status
from jaxdpro.runtime.arrays import namespace_of

_FOUND: contextvars.ContextVar[list[Any] | None] = contextvars.ContextVar("found", default=None)


def require(holds: Any, otherwise: Status) -> None:
    """Raise the error for a status unless this `holds`. Under `statuses`, record it instead."""
    found = _FOUND.get()
    if found is not None:
        found.append(namespace_of(holds).where(holds, Status.OK.value, otherwise.value))
    elif not holds:
        raise InputError(REASONS[otherwise])


@contextlib.contextmanager
def statuses() -> Iterator[list[Any]]:
    """Yield a list that gets a status for each `require` within the block."""
    found: list[Any] = []
    token = _FOUND.set(found)
    try:
        yield found
    finally:
        _FOUND.reset(token)


def first_failure(*found: Any) -> Any:
    """The first of the statuses that is a failure, or else `Status.OK`."""
    xp = namespace_of(found)
    status = xp.asarray(Status.OK.value)
    for earlier in reversed(found):
        status = xp.where(earlier != Status.OK.value, earlier, status)
    return status
