"""The pure layer: arrays in, arrays out, under `jax.jit` and `jax.vmap`."""

from jaxdpro.core.statistic import CvMResult, cvm_test
from jaxdpro.core.tiling import projection_kernel

__all__ = ["CvMResult", "cvm_test", "projection_kernel"]
