"""The equations of a distribution: four polynomials in the probability transform.

If the model is right, U = F(y | x) is uniform given x, so E[φ(U) | x] = 0 for any φ of mean zero.
Where y has a mass, φ is averaged over the step from F(y−) to F(y), which keeps that mean exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import Polynomial
from numpy.polynomial.legendre import leggauss

NAMES = ("location", "spread", "skewness", "tails")
# Their standard deviations. The higher ones count for less, as in a Cramér–von Mises statistic.
_SIZES = (1.0, 1.0, 0.8, 0.6)
# An indicator's standard deviation is at most ½, so this puts a mass's equation on their scale.
MASS_SIZE = 2.0
# Over a step narrower than this, the mean of φ is its value in the middle.
_NARROW = 1e-6
_NODES = 16


class Transforms(NamedTuple):
    """What the test needs of a row, or of all rows on a leading axis.

    Attributes:
        lower, upper: F(y− | x) and F(y | x).
        residuals: the components, then that of any mass.
        scores: ∂E[residuals | x]/∂θ, a function of x alone.
        variances: of the residuals under the model, or an unbiased estimate of them.
        faults: whether each of the distribution's own sentences holds.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    residuals: Float[Array, "... equations"]
    scores: Float[Array, "... equations p"]
    variances: Float[Array, "... equations"]
    faults: Bool[Array, "... faults"]


def _polynomials() -> list[Polynomial]:
    """Orthonormal in s = 2u - 1, from powers of s + 0.9 s⁵.

    That is close to a normal score between the 1% points, so they are nearly Hermite's, which see
    tails far better than Legendre's. But they are bounded, which the multipliers need.
    """
    score = Polynomial([0, 1, 0, 0, 0, 0.9])
    found = [Polynomial([1.0])]

    def mean(polynomial: Polynomial) -> float:
        return polynomial.integ(lbnd=-1)(1) / 2

    for power in range(1, len(NAMES) + 1):
        rest = score**power - sum(mean(score**power * earlier) * earlier for earlier in found)
        found.append(rest / np.sqrt(mean(rest**2)))
    return [size * polynomial for size, polynomial in zip(_SIZES, found[1:], strict=True)]


def _table(polynomials: list[Polynomial]) -> np.ndarray:
    """Coefficients from the highest power down, a column for each polynomial."""
    width = max(len(p.coef) for p in polynomials)
    return np.column_stack([np.pad(p.coef, (0, width - len(p.coef)))[::-1] for p in polynomials])


_PHI = _polynomials()
_VALUES = _table(_PHI)
_INTEGRALS = _table([p.integ(lbnd=-1) / 2 for p in _PHI])
_POINTS, _WEIGHTS = leggauss(_NODES)

# The score of a component is ∫ φ′(u) · ∂F/∂θ du, with F taken at its own u-quantile.
LEVELS = (_POINTS + 1) / 2
QUADRATURE = np.array([p.deriv()(_POINTS) * _WEIGHTS for p in _PHI])


def _evaluate(table: np.ndarray, u: Array) -> Float[Array, "... components"]:
    s = 2 * jnp.clip(u, 0, 1)[..., None] - 1
    total = table[0]
    for coefficients in table[1:]:
        total = total * s + coefficients
    return total


def integrals(u: Array) -> Float[Array, "... components"]:
    """∫ φ from 0 to u."""
    return _evaluate(_INTEGRALS, u)


def residuals(lower: Array, upper: Array) -> Float[Array, " components"]:
    lower = jnp.clip(lower, 0, 1)
    upper = jnp.clip(upper, 0, 1)
    ends = integrals(jnp.stack([lower, upper]))
    width = upper - lower
    averaged = (ends[1] - ends[0]) / jnp.maximum(width, _NARROW)
    return jnp.where(width > _NARROW, averaged, _evaluate(_VALUES, (lower + upper) / 2))


def variances(lower: Array, upper: Array) -> Float[Array, " components"]:
    """The variances of φ, less what averaging over this row's step takes away."""
    values = _evaluate(_VALUES, lower + (upper - lower) * LEVELS)
    return jnp.square(jnp.array(_SIZES)) - _WEIGHTS @ (values - _WEIGHTS @ values / 2) ** 2 / 2
