"""The projection M, which takes out of the residuals what the parameters can explain."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Float

from jaxdpro.core.absorption import ABSORBED, Demeaning
from jaxdpro.core.dependence import Dependence
from jaxdpro.core.moments import EstimationEffect, FittedEquations
from jaxdpro.runtime.arrays import (
    AnyArray,
    each,
    namespace_of,
    product,
    ratio,
    static,
    with_intercept,
)
from jaxdpro.runtime.linalg import orthonormal_basis, pseudo_inverse, reduced_basis


class Projection(Protocol):
    """A linear map with MG = 0. It is a pytree, so that a compiled program can take it."""

    def apply(self, columns: Float[AnyArray, "equations n draws"]) -> AnyArray:
        """M times each of the columns."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ScoreProjection:
    """M = I - G (HᵀG)⁺ Hᵀ, held as I - left @ right.T for each equation.

    The `joint` one is that of the equations stacked into one. Any `demeaning` comes first, and G
    and H are then what it leaves of them.
    """

    left: Float[AnyArray, "equations n p"]
    right: Float[AnyArray, "equations n p"]
    joint: bool = static()
    demeaning: Demeaning | None = None

    def apply(self, columns: AnyArray) -> AnyArray:
        columns = columns if self.demeaning is None else self.demeaning.apply(columns)
        coordinates = product(self.right.mT, columns)
        return columns - product(self.left, coordinates.sum(0) if self.joint else coordinates)


def _basis(columns: Float[AnyArray, "equations n p"], demeaning: Demeaning | None) -> Any:
    """An orthonormal basis of the columns, or of what is left of them once effects are absorbed."""
    if isinstance(columns, np.ndarray) and len(columns) > 1:
        basis = columns  # they are the largest array that there is, and are not needed again
        for own in basis:
            own[:] = orthonormal_basis(own)
    else:
        basis = each(orthonormal_basis, columns)
    if demeaning is None:
        return basis
    return orthonormal_basis(demeaning.apply(basis)[0], negligible=ABSORBED)[None]


def project_off_scores(equations: FittedEquations) -> ScoreProjection:
    """The equations' M, at any rank. Without instruments it is the paper's least squares."""
    scores = equations.scores
    instruments = equations.instruments
    count, n, p = scores.shape
    shape = (1, count * n, p) if equations.joint else scores.shape
    demeaning = equations.demeaning
    left = right = _basis(scores.reshape(shape), demeaning)
    if instruments is not None and scores.size:
        right = _basis(instruments.reshape(shape), demeaning and demeaning.transposed)
        left = product(left, each(pseudo_inverse, product(right.mT, left)))
    return ScoreProjection(
        left.reshape(scores.shape), right.reshape(scores.shape), equations.joint, demeaning
    )


class SingleIndexProjection(NamedTuple):
    """M (I - Wᵀ), or without `debias` M - Wᵀ, which also allows for a link that W has estimated."""

    off_scores: Projection
    smoother: Float[AnyArray, "n n"]
    debias: bool

    def apply(self, columns: AnyArray) -> AnyArray:
        smooth = product(self.smoother.T, columns)
        return self.off_scores.apply(columns - self.debias * smooth) - (1 - self.debias) * smooth


class Process(NamedTuple):
    """The projected residual process w(V) = M (V∘e + G Σᵢ Vᵢψᵢ), and how its V is drawn.

    Where G is a function of x alone there is no `estimation_effect`, and w is the paper's M (V∘e).
    A row that has `counts` holds the sums of its copies' residuals, and of their w. A draw's length
    is measured over the rows, and over the totals in each of the `dimensions`.
    """

    residuals: Float[AnyArray, "equations n"]
    estimation_effect: EstimationEffect | None
    projection: Projection
    dependence: Dependence
    counts: Float[AnyArray, " n"] | None = None
    dimensions: tuple[Dependence, ...] = ()

    @property
    def is_profiled(self) -> bool:
        return self.estimation_effect is not None and self.estimation_effect.profiling is not None

    def of_equation(self, place: int) -> "Process":
        """One equation's own, where each is projected by itself and nothing is profiled."""
        at = slice(place, place + 1)
        residuals, effect, projection = self[:3]
        assert isinstance(projection, ScoreProjection)
        return self._replace(
            residuals=residuals[at],
            estimation_effect=effect and effect._replace(scores=effect.scores[at]),
            projection=dataclasses.replace(
                projection, left=projection.left[at], right=projection.right[at]
            ),
        )

    def of(self, multipliers: Float[AnyArray, "n draws"]) -> Float[Any, "equations n draws"]:
        moved = 0 if self.estimation_effect is None else self.estimation_effect.of(multipliers)
        return self.projection.apply(self.residuals[..., None] * multipliers + moved)


def process_of(
    equations: FittedEquations, projection: Projection, dependence: Dependence
) -> Process:
    return Process(
        equations.residuals,
        equations.estimation_effect,
        projection,
        dependence,
        equations.sampling.counts,
        dependence.dimensions,
    )


class LinearForm(NamedTuple):
    """The projected residuals as a function of the multipliers: V∘e - directions @ loadings.T @ V.

    It shows each row's own part in them, so sums over the rows can be taken before any draw. With
    absorbed effects, V∘e goes through their `demeaning`.
    """

    residuals: Float[AnyArray, "equations n"]
    directions: Float[AnyArray, "equations n k"]
    loadings: Float[AnyArray, "equations n k"]
    demeaning: Demeaning | None = None

    def contributions(self, features: Float[AnyArray, "n q"]) -> Float[Any, "equations n q"]:
        """Each row's term in featuresᵀ w: what its multiplier is multiplied by."""
        explained = self.loadings @ (self.directions.mT @ features)
        if self.demeaning is not None:
            features = self.demeaning.transposed.apply(features[None])
        return self.residuals[..., None] * features - explained


def linear_form(process: Process, some: slice = slice(None)) -> LinearForm:
    """The w of `quadratic_forms` for some of the equations, as a linear function of V."""
    residuals, effect, projection = process[:3]
    assert isinstance(projection, ScoreProjection), "only a projection of low rank has this form"
    assert not process.is_profiled, "a profiled process has it only `as_seen_by` some features"
    xp = namespace_of(residuals)
    directions = projection.left[some]
    if projection.joint:
        of_all = xp.einsum("tnp,tn->np", projection.right, residuals)
        loadings = xp.broadcast_to(of_all, directions.shape)
    else:
        loadings = projection.right[some] * residuals[some, :, None]
    if effect is not None:
        moved = -projection.apply(effect.scores)[some]
        directions = xp.concatenate([directions, moved], 2)
        loadings = xp.concatenate([loadings, xp.broadcast_to(effect.influence, moved.shape)], 2)
    return LinearForm(residuals[some], directions, loadings, projection.demeaning)


def as_seen_by(
    process: Process, features: Float[np.ndarray, "n q"], negligible: float | None = None
) -> Process:
    """On the host, a process that has a `linear_form`, and the same featuresᵀ w for every V.

    Any profiling R becomes R Z Zᵀ, where Z spans V = 1 and what a constant and the features see of
    R. It may leave out a direction that is a `negligible` share of a feature's spread.
    """
    residuals, effect, projection = process[:3]
    if effect is None or effect.profiling is None:
        return process
    assert isinstance(projection, ScoreProjection)
    transposed = ScoreProjection(projection.right, projection.left, projection.joint)
    columns = with_intercept(features)
    spreads = np.sqrt(residuals**2 @ columns**2)
    by_equation = (
        effect.profiling.transposed(transposed.apply(own[:, None, None] * ratio(columns, sizes)))
        for own, sizes in zip(np.eye(len(residuals)), spreads, strict=True)
    )
    seen = np.stack(list(by_equation), 2)
    exact = reduced_basis(with_intercept(seen[:, 0]))
    rest = seen[:, 1:].reshape(len(seen), -1)
    rest = reduced_basis(rest - exact @ (exact.T @ rest), negligible)
    basis = reduced_basis(np.hstack([exact, rest]))
    scores = np.concatenate([effect.scores, effect.profiling.of(basis)], 2)
    influence = np.concatenate([effect.influence, basis[None]], 2)
    return process._replace(estimation_effect=EstimationEffect(scores, influence))


def own_process(equations: FittedEquations) -> Process:
    """That of a fit's equations, projected off their own scores."""
    return process_of(equations, project_off_scores(equations), equations.sampling.dependence)


def projected_residuals(equations: FittedEquations) -> Float[Any, "tested n"]:
    """The data's own w, whose multipliers are all 1."""
    ones = namespace_of(equations).ones_like(equations.present[:, None], float)
    return own_process(equations).of(ones)[..., 0]
