"""The kernels K, by the names that a test takes. A new one is a file, and a line here."""

from jaxdpro.core.kernels.arcsine import ArcsineKernel
from jaxdpro.core.kernels.base import Kernel
from jaxdpro.core.kernels.half_spaces import HalfSpaceKernel
from jaxdpro.core.kernels.pairwise import EnergyKernel, GaussianKernel, IndicatorKernel

KERNELS: dict[str, Kernel] = {
    "projection": HalfSpaceKernel(),
    "arcsine": ArcsineKernel(),
    "gaussian": GaussianKernel(),
    "energy": EnergyKernel(),
    "indicator": IndicatorKernel(),
}
