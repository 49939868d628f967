"""The maths of the test. Its public part is the pure layer: arrays in, arrays out."""

import importlib as _importlib
import typing as _typing

__all__ = ["CvMResult", "cvm_test", "projection_kernel"]

if _typing.TYPE_CHECKING:
    from jaxdpro.execution.pure import CvMResult, cvm_test, projection_kernel
else:
    # The pure layer is built on this package, so it is imported only when it is asked for.
    def __getattr__(name: str) -> _typing.Any:
        if name in __all__:
            return getattr(_importlib.import_module("jaxdpro.execution.pure"), name)
        raise AttributeError(f"module 'jaxdpro.core' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return list(__all__)
