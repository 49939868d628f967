"""`from_moments`: a fit from the residuals, scores and influence function of any estimator."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, PyTree

from jaxdpro._errors import InputError, warn
from jaxdpro.core.moments import Influence, ModelEquations, standard_scores
from jaxdpro.data.design import Design, make_design
from jaxdpro.data.rows import as_table
from jaxdpro.fitting.checks.doubts import doubt_notes, refuse_too_few_rows
from jaxdpro.fitting.fit import Fit
from jaxdpro.fitting.fitted import Fitted
from jaxdpro.fitting.optimum import without_parameters
from jaxdpro.fitting.setup import Estimation
from jaxdpro.fitting.solver import padded_sample
from jaxdpro.models.base import Model, Outcome
from jaxdpro.models.binding import bind
from jaxdpro.runtime.arrays import AnyArray, pad_zeros, ratio, with_intercept
from jaxdpro.runtime.linalg import orthonormal_basis, reduced_basis

# Scores seem to depend on the outcome if the residuals are plainly correlated with what x leaves of
# them, and somewhat with the whole of them, as they are not after least squares. These are
# p-values.
_PLAIN = 1e-3
_SOME = 0.2
# A score is linear in x if x leaves less than this share of it.
_LINEAR = 1e-8
_AS_KNOWN = (
    "No `scores` were given, so the parameters are taken as known. If they were estimated from "
    "these rows, the p-value is not valid."
)


class OutsideMoments(Model):
    """Residuals that are given as they are, and stand in the place of y."""

    outcome: Outcome = "any"

    def __init__(self, names: Sequence[str]) -> None:
        self._names = list(names)

    def __repr__(self) -> str:
        return "given moments"

    def initial(self, columns: int, levels: int) -> PyTree:
        return np.zeros(0)

    def residuals(self, theta: PyTree, y: PyTree, x: Array) -> Array:
        return y

    def equation_names(self, count: int) -> list[str]:
        return self._names


@dataclasses.dataclass(frozen=True, eq=False)
class FittedOutside(Fitted):
    """A fit whose estimator we never see."""

    title = "Moments"

    @property
    def carries_error(self) -> bool:
        return self.estimate.equations.influence is not None

    def on_rows(self, keep: np.ndarray, why: str) -> Fitted:
        raise InputError(
            f"{why} The moments were estimated elsewhere, and cannot be made again on the rest."
        )


def _array(value: Any, what: str, design: Design, axes: int) -> np.ndarray:
    """Finite numbers for the rows in use, with so many axes. A missing axis is the second."""
    try:
        if isinstance(value, pd.Series | pd.DataFrame):
            value = design.rows.take(value, what)
        array = np.array(value, float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"`{what}` must be an array of numbers: {error}") from error
    if not 1 <= array.ndim <= axes or len(array) not in (len(design.rows.index), design.n):
        raise InputError(
            f"`{what}` must have a row for each of the {design.n:,} residuals, and at most {axes} "
            f"axes, not shape {array.shape}."
        )
    array = array if len(array) == design.n else array[design.rows.kept]
    if not np.isfinite(array).all():
        raise InputError(f"`{what}` has NaN or infinite values.")
    return array.reshape(len(array), *[1] * (axes - array.ndim), *array.shape[1:])


def _chance_of(terms: Float[np.ndarray, "n k"], design: Design) -> float:
    """The p-value of a score test that the terms have mean zero, under the rows' dependence."""
    from scipy.special import chdtrc

    basis = reduced_basis(terms)
    if not basis.size:
        return 1.0
    sums = basis.sum(0)
    return chdtrc(len(sums), sums @ np.linalg.pinv(design.dependence.variance(basis)) @ sums)


def _linear_in_x(scores: AnyArray, design: Design) -> np.ndarray:
    basis = orthonormal_basis(with_intercept(standard_scores(design.x)))
    return np.tensordot(basis, np.tensordot(basis.T, scores, 1), 1)


def _doubts(equations: ModelEquations, design: Design) -> Iterator[str]:
    """What shows that the arrays are not what they are taken for."""
    residuals, scores, _, influence = equations[:4]
    if influence is None:
        rest = scores - _linear_in_x(scores, design)
        rest *= np.linalg.norm(rest, axis=0) > _LINEAR * np.linalg.norm(scores, axis=0)
        of_rest, of_all = (
            _chance_of(np.einsum("n,nt,ntp->np", design.unit_weights, residuals, part), design)
            for part in (rest, scores)
        )
        if of_rest < _PLAIN and of_all < _SOME:
            yield (
                "The residuals are correlated with `scores`. If those depend on the outcome, as "
                "with an endogenous regressor, the test rejects a true model: pass `influence` as "
                "well."
            )
        return
    moved = np.einsum("ntp,pq,ntq->t", scores, influence.values.T @ influence.values, scores)
    if (moved > design.n**0.5 * (residuals**2).sum(0)).any():
        raise InputError(
            "`influence` is far too large for these scores and residuals. Its rows must add up to "
            "the estimate's error, so divide it by the number of rows if their mean does."
        )
    # A row pulls the estimate so as to shrink its own residual.
    pulls = np.einsum(
        "nt,ntp,np->n", ratio(residuals, (residuals**2).mean(0)), scores, influence.values
    )
    if pulls.sum() > 3 * np.linalg.norm(pulls):
        yield (
            "`scores` and `influence` seem to disagree in sign, and the p-value is then wrong. The "
            "scores are the residuals' derivatives: for y - x @ b they are -x."
        )


def _equations(
    residuals: np.ndarray, scores: Any, influence: Any, design: Design
) -> ModelEquations:
    if scores is None:
        if influence is not None:
            raise InputError("`influence` acts on the residuals through `scores`. Pass those too.")
        return ModelEquations(residuals, np.zeros((*residuals.shape, 0)))
    slopes = _array(scores, "scores", design, 3)
    if slopes.shape[1] != residuals.shape[1]:
        raise InputError(
            f"`scores` must have shape (rows, {residuals.shape[1]} equation(s), parameters), not "
            f"{np.shape(scores)}."
        )
    if influence is None:
        return ModelEquations(residuals, slopes)
    values = _array(influence, "influence", design, 2)
    if values.shape[1] != slopes.shape[2]:
        raise InputError(
            f"`influence` has {values.shape[1]} parameter(s), and `scores` has {slopes.shape[2]}."
        )
    of_x = _linear_in_x(slopes, design)
    return ModelEquations(
        residuals, slopes, of_x, Influence(values, np.zeros(slopes.shape[1:], bool))
    )


def from_moments(
    residuals: Any,
    x: Any,
    *,
    scores: Any = None,
    influence: Any = None,
    weights: Any = None,
    clusters: Any = None,
    serial: int | None = None,
    time: Any = None,
    location: Any = None,
    reach: float | None = None,
    latlon: bool = False,
) -> Fit:
    """A `Fit` for the hypothesis E[residuals | x] = 0, from any outside estimator's arrays.

    A draw is w = M (V∘e) without `influence`, and w = V∘e + G Σᵢ Vᵢψᵢ with it.

    Args:
        residuals: e at the estimate, (n,) or (n, T). A frame's columns name the equations.
        x: what is conditioned on.
        scores: G = ∂e/∂θ, (n, p) or (n, T, p), with a column for every estimated parameter, those
            of any first step included. Left out, θ is taken as known.
        influence: ψ, (n, p), with θ̂ - θ ≈ Σᵢ ψᵢ, and any weights included. It is needed unless the
            scores are functions of x alone, which are projected out whatever the estimator.
        weights, clusters, serial, time, location, reach, latlon: as for `fit`.

    Returns:
        A fit for `spec_test`, `diagnose` and `misfit`. It has no coefficients of its own.

    Example:
        >>> x = births[["smoker", "mage"]]
        >>> regressors = np.column_stack([np.ones(len(x)), x])
        >>> e = births.bweight - regressors @ np.linalg.lstsq(regressors, births.bweight)[0]
        >>> jd.spec_test(jd.from_moments(e, x, scores=-regressors)).pvalue
        0.11
    """
    table = as_table(residuals, "rho")
    labelled = table if isinstance(residuals, pd.Series | pd.DataFrame) else table.to_numpy()
    sampling = {"weights": weights, "clusters": clusters, "serial": serial, "time": time}
    sampling |= {"location": location, "reach": reach, "latlon": latlon}
    design = make_design(None, None, labelled, x, discrete=False, **sampling)
    design = dataclasses.replace(design, outcome="the residuals")
    model = bind(OutsideMoments(list(map(str, table.columns))), design.y, design.columns, ())
    equations = _equations(design.y.reshape(design.n, -1), scores, influence, design)
    refuse_too_few_rows(equations.scores.shape[2], design.n)
    doubts = [_AS_KNOWN] if scores is None else list(_doubts(equations, design))
    sample = padded_sample(design.y, design.x, design.unit_weights)
    size = len(sample.x)
    padded = jax.tree.map(lambda leaf: pad_zeros(leaf, size), equations._replace(influence=None))
    if equations.influence is not None:
        values = pad_zeros(equations.influence.values, size)
        padded = padded._replace(influence=equations.influence._replace(values=values))
    result = without_parameters(padded)
    doubts += doubt_notes(model, result, design, sample, design.sampling(size), [])
    notes = (*design.notes, *doubts)
    warn(notes)
    return Fit(FittedOutside(model, Estimation(), design, sample, result, [], None, notes))
