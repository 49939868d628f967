"""Is my model for a propensity score, or any conditional moment, correctly specified?

The public interface is what `__all__` lists here and in `jaxdpro.core` and `jaxdpro.datasets`.

The examples in the docstrings start from:

    import jax, jax.numpy as jnp, numpy as np, pandas as pd
    import jaxdpro as jd

    births = jd.datasets.birthweight()

    def sample(key):
        for_x, for_y = jax.random.split(key)
        x = jax.random.normal(for_x, (250, 3))
        return jax.random.bernoulli(for_y, jax.nn.sigmoid(x[:, 0])), x
"""

import importlib as _importlib
import sys as _sys
import typing as _typing

from jaxdpro._forks import watch_for_forks as _watch_for_forks
from jaxdpro._names import HOMES as _HOMES
from jaxdpro._old_names import OldModules as _OldModules
from jaxdpro._version import __version__ as __version__

_watch_for_forks()
_sys.meta_path.append(_OldModules())

if _typing.TYPE_CHECKING:
    from jaxdpro import core as core
    from jaxdpro import datasets as datasets
    from jaxdpro._exports import *  # noqa: F403
    from jaxdpro.models.families import *  # noqa: F403
else:
    __all__ = sorted([*_HOMES, "core", "datasets"])

    def __getattr__(name: str) -> _typing.Any:
        if name in ("core", "datasets"):
            return _importlib.import_module(f"jaxdpro.{name}")
        if name in _HOMES:
            return getattr(_importlib.import_module(_HOMES[name]), name)
        raise AttributeError(f"module 'jaxdpro' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
