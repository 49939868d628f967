"""Which devices the programs run on, and whether they can."""

import functools
from typing import Any

import jax
import numpy as np

from jaxdpro._errors import InputError

# Added to 1, it is kept by float64 and lost by float32, or by a pair of them that stands for one.
_LAST_BIT = 2.0**-52
# No float32 is this large.
_HUGE = 1e200


def chosen_device() -> Any:
    """What `jax.default_device` has named in this thread: a device, a platform, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def devices() -> list[Any]:
    """The device that the user has chosen; or else all local ones of the default platform."""
    chosen = chosen_device()
    if chosen is None:
        return jax.local_devices()
    return jax.local_devices(backend=chosen) if isinstance(chosen, str) else [chosen]


def device_count() -> int:
    return len(devices())


def on_cpu() -> bool:
    chosen = chosen_device()
    return getattr(chosen, "platform", chosen or jax.default_backend()) == "cpu"


def full_precision() -> str:
    """The setting under which a matrix product keeps all its digits.

    A CPU always keeps them. Asked for the "highest", XLA may compute a vector times a matrix there
    by a plain loop across memory, which is five times as slow.
    """
    return "default" if on_cpu() else "highest"


@functools.cache
def has_float64(device: Any) -> bool:
    """Whether sums and products on the device have float64's digits and its range."""
    given = np.array([_LAST_BIT, _HUGE])
    try:
        with jax.enable_x64(True), jax.default_device(device), jax.disable_jit(False):
            found = np.asarray(jax.jit(lambda v: 2 * (1 + v)).lower(given).compile()(given))
    except Exception:  # each platform refuses a dtype in its own way
        return False
    return bool((found == 2 * (1 + given)).all())


def require_float64() -> None:
    if on_cpu() or has_float64(device := devices()[0]):
        return
    raise InputError(
        f"The device {device} cannot compute in float64, which the fit and the projection need "
        'even with precision="float32". Run on the CPU: put the call under '
        '`with jax.default_device("cpu"):`, or set the environment variable JAX_PLATFORMS=cpu.'
    )
