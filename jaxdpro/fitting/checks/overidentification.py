"""Hansen's (1982) J for a linear model that was estimated by two-stage least squares."""

import numpy as np

from jaxdpro.fitting.estimate import Data
from jaxdpro.fitting.optimum import Optimum
from jaxdpro.fitting.solver import Sample
from jaxdpro.runtime.arrays import with_intercept
from jaxdpro.runtime.linalg import reduced_basis

# An eigenvalue of the moments' variance below this share of the largest is zero.
_SINGULAR = 1e-10


def overidentification(data: Data, sample: Sample, found: Optimum) -> tuple[float, int]:
    """J at the efficient two-step estimate, and its degrees of freedom.

        J = min over θ of m(θ)ᵀ V⁻¹ m(θ),    m(θ) = Σᵢ zᵢ eᵢ(θ)

    V is the variance of m under the data's dependence, from the fit's own residuals. There are no
    degrees of freedom if the model is just identified, or if too few clusters leave V singular.
    """
    roles = data.roles
    exogenous = np.delete(np.asarray(sample.x)[:, : roles.columns], roles.endogenous, 1)
    if roles.intercept and not roles.factors:
        exogenous = with_intercept(exogenous)
    instruments = reduced_basis(np.asarray(sample.weights)[:, None] * exogenous)
    equations = found.equations
    terms = instruments * np.asarray(equations.residuals)
    moments = terms.sum(0)
    if equations.generated is not None:
        slopes, influence = equations.generated
        terms = terms + influence @ (slopes[:, 0].T @ instruments)
    values, vectors = np.linalg.eigh(data.sampling.dependence.variance(terms))
    if values[0] <= _SINGULAR * values[-1]:
        return np.nan, 0
    whitener = vectors / np.sqrt(values)
    fitted = reduced_basis(whitener.T @ (instruments.T @ np.asarray(equations.scores)[:, 0]))
    whitened = moments @ whitener
    rest = whitened - fitted @ (fitted.T @ whitened)
    return float(rest @ rest), len(moments) - fitted.shape[1]
