"""The projected residual process: what the statistic measures and the bootstrap perturbs.

With multipliers V, which are all 1 for the statistic itself, an equation's projected residuals are

    w = M (V∘e)                  where the scores G are a function of x alone, and
    w = P (V∘e + G Σᵢ Vᵢ ψᵢ)     where they depend on the outcome.

ψ is the estimator's influence function, and P projects off those columns of G that x alone decides.
Both are linear in V, and of the form V∘e - directions @ loadings.T @ V.
"""

from typing import Any, NamedTuple

from jaxtyping import Float, Int

from jaxdpro.core.equations import Hypothesis
from jaxdpro.core.projection import Projection, make_projection, without_noise
from jaxdpro.runtime import linalg
from jaxdpro.runtime.arrays import AnyArray, namespace_of, product, ratio


class Process(NamedTuple):
    """Rows that are padding are zero throughout.

    Attributes:
        residuals: e, times any sampling weights.
        directions: what is taken out of V∘e.
        loadings: how much of each direction a row's multiplier takes out.
        units: rows of one unit share a multiplier.
        clusters: numbered from 0; None for independent rows.
    """

    residuals: Float[AnyArray, "equations n"]
    directions: Float[AnyArray, "equations n k"]
    loadings: Float[AnyArray, "equations n k"]
    units: Int[AnyArray, " n"]
    clusters: Int[AnyArray, " n"] | None = None


def loadings_of(
    right: Float[AnyArray, "equations n k"], residuals: Float[AnyArray, "equations n"], joint: bool
) -> Float[AnyArray, "equations n k"]:
    """The loadings of a projection. Under the joint one, all equations share their coordinates."""
    xp, loadings = right.__array_namespace__(), right * residuals[..., None]
    return xp.broadcast_to(loadings.sum(0), loadings.shape) if joint else loadings


def _projected(projection: Projection, columns: AnyArray, joint: bool) -> AnyArray:
    amounts = product(projection.right.mT, columns)
    return columns - product(projection.left, amounts.sum(0) if joint else amounts)


def _likelihood_instruments(
    scores: AnyArray, probabilities: AnyArray, combinations: AnyArray
) -> Float[AnyArray, "tested n p"]:
    """H = G / P(level), so that Hᵀe is the likelihood's score, for the tested combinations.

    At the maximum M then leaves e as it is. Least squares would move θ, and take away part of a
    difference in slopes. The levels' residuals sum to 0, so the combinations give them all back.
    """
    back = linalg.solve(combinations.T @ combinations + 1, combinations.T)
    return namespace_of(scores).tensordot(back, ratio(scores, probabilities[..., None]), (0, 1))


def make_process(hypothesis: Hypothesis) -> Process:
    """With sampling weights s, the residuals are s∘e, the scores s∘G and the instruments H.

    NumPy arrays are projected on the host, where no shape needs a program.
    """
    xp = namespace_of(hypothesis)
    equations, sampling = hypothesis.equations, hypothesis.sampling
    combinations, joint, influence = hypothesis.combinations, hypothesis.joint, equations.influence
    sizes = xp.ones(equations.residuals.shape[1], equations.residuals.dtype)
    if joint and hypothesis.equalize:  # stacked, they must already have one scale
        sizes = xp.sqrt(sampling.row_weights**2 @ equations.residuals**2 / sampling.present.sum())
    per_size = ratio(xp.ones_like(sizes), sizes)

    def by_equation(array: AnyArray, scale: AnyArray) -> AnyArray:
        factor = per_size[:, None] * scale
        arranged = xp.moveaxis(array, 1, 0) * (factor[..., None] if array.ndim == 3 else factor)
        if combinations is None:
            return arranged
        arranged = xp.tensordot(combinations, arranged, 1)
        return without_noise(arranged) if array.ndim == 3 else arranged

    scores, instruments = equations.scores, equations.instruments
    if influence is not None:
        of_x = xp.asarray(influence.of_x_alone)
        of_x = of_x.all(0) if joint or combinations is not None else of_x
        scores, instruments, of_outcome = scores * of_x, None, scores * ~of_x
    if instruments is None and sampling.weights is not None:
        instruments = scores
    right = None if instruments is None else by_equation(instruments, sampling.present)
    probabilities = hypothesis.probabilities if joint and influence is None else None
    if probabilities is not None and combinations is not None:
        right = _likelihood_instruments(scores, probabilities, combinations)
        right *= sampling.present[:, None]
    projection = make_projection(by_equation(scores, sampling.row_weights), right, joint)
    residuals = by_equation(equations.residuals, sampling.row_weights)
    directions, loadings = projection.left, loadings_of(projection.right, residuals, joint)
    if influence is not None:
        effect = _projected(projection, by_equation(of_outcome, sampling.row_weights), joint)
        directions = xp.concatenate([directions, -effect], 2)
        loadings = xp.concatenate([loadings, xp.broadcast_to(influence.values, effect.shape)], 2)
    return Process(residuals, directions, loadings, sampling.units, sampling.clusters)


def coordinates_of(
    process: Process, multipliers: Float[AnyArray, "n draws"]
) -> Float[Any, "equations k draws"]:
    """How much of each direction is taken out. It adds up over blocks of rows."""
    return product(process.loadings.mT, multipliers)


def projected_residuals(
    residuals: Float[AnyArray, " n"],
    directions: Float[AnyArray, "n k"],
    coordinates: Float[AnyArray, "k draws"],
    multipliers: Float[AnyArray, "n draws"],
) -> Float[Any, "n draws"]:
    """One equation's w, given its `coordinates_of`."""
    return residuals[:, None] * multipliers - product(directions, coordinates)
