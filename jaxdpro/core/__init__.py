"""The maths of the test. Its public part is the pure layer, for a user's own JAX programs."""

import importlib as _importlib
import typing as _typing

__all__ = ["CvMResult", "Estimate", "cvm_test", "fit", "projection_kernel", "spec_test"]

if _typing.TYPE_CHECKING:
    from jaxdpro.pure.fitting import Estimate, fit
    from jaxdpro.pure.given import CvMResult, cvm_test, projection_kernel
    from jaxdpro.pure.testing import spec_test
else:
    _HOMES = {"Estimate": "fitting", "fit": "fitting", "spec_test": "testing"}

    # The pure layer is built on this package, so it is imported only when it is asked for.
    def __getattr__(name: str) -> _typing.Any:
        if name not in __all__:
            raise AttributeError(f"module 'jaxdpro.core' has no attribute {name!r}")
        return getattr(_importlib.import_module(f"jaxdpro.pure.{_HOMES.get(name, 'given')}"), name)

    def __dir__() -> list[str]:
        return list(__all__)
