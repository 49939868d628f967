"""A progress bar on standard error, shown only on a terminal."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from jaxdpro.report import escape

_DELAY = 0.3  # seconds; a bar for anything quicker would only flicker


@contextlib.contextmanager
def progress(label: str, total: int | None = 1) -> Iterator[Callable[[float], None]]:
    """Yield a function that advances the bar by a share of the whole."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield lambda share: None
        return
    from rich.console import Console
    from rich.markup import escape as literal
    from rich.progress import Progress

    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)
    task, began = bar.add_task(literal(escape.terminal(label)), total=total), time.monotonic()

    def advance(share: float) -> None:
        bar.advance(task, share)
        if time.monotonic() - began > _DELAY:
            bar.start()

    try:
        yield advance
    finally:
        if bar.live.is_started:
            bar.stop()


@contextlib.contextmanager
def waiting(label: str) -> Iterator[Callable[[], None]]:
    """For work of unknown length: yield a function that keeps a pulsing bar alive."""
    with progress(label, None) as advance:
        yield lambda: advance(0)
