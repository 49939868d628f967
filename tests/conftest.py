import os

# Set before NumPy loads: the test processes would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXDPRO_CACHE"] = ""

import jax
import pytest

import jaxdpro as jd


@pytest.fixture(scope="session")
def births():
    return jd.datasets.birthweight()


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    jax.jit(lambda value: value + 1)(1)
    assert events, "the listener hears nothing"
    events.clear()
    return events
