"""JAX's threads do not survive a fork, so a child that computed would wait for them for ever."""

import os
import sys

_jax_was_running = False
_is_stranded = False


def _before_a_fork() -> None:
    """JAX has no public way to ask whether it has started, other than by starting it."""
    global _jax_was_running
    has_started = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    _jax_was_running = has_started is not None and has_started()


def _in_the_child() -> None:
    global _is_stranded
    _is_stranded = _jax_was_running


def watch_for_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_before_a_fork, after_in_child=_in_the_child)


def refuse_if_forked() -> None:
    if _is_stranded:
        raise RuntimeError(
            "This process was forked from one in which JAX was running, so it would hang. Start "
            'workers with the "spawn" method, as in multiprocessing.get_context("spawn").Pool(), '
            "or run many tests at once with simulate or spec_test_batch."
        )
