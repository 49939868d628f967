"""What the test is given: a fitted model's equations, and how the rows were sampled."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxdpro.runtime.arrays import AnyArray


class Influence(NamedTuple):
    """How the estimate responds to each row, for scores that depend on the outcome.

    Attributes:
        values: ψ, with θ̂ - θ ≈ Σᵢ ψᵢ. It includes any sampling weights.
        of_x_alone: the columns of the scores that do not depend on the outcome after all.
    """

    values: Float[AnyArray, "n p"]
    of_x_alone: Bool[AnyArray, "equations p"]


class Equations(NamedTuple):
    """A fitted model's conditional moments, row by row.

    Attributes:
        residuals: e, with E[e | x] = 0 if the model is right.
        scores: G, the derivative of e with respect to the parameters.
        instruments: H, a function of x alone that stands for G. None where G is one itself.
        influence: if given, it allows for the estimation of θ in place of H.
        variance_ratios: where the model gives e's variance, that over its mean square.
    """

    residuals: Float[AnyArray, "n equations"]
    scores: Float[AnyArray, "n equations p"]
    instruments: Float[AnyArray, "n equations p"] | None = None
    influence: Influence | None = None
    variance_ratios: Float[AnyArray, " equations"] | None = None


class Sampling(NamedTuple):
    """How the rows were drawn.

    Attributes:
        present: 1 for a row in use, and 0 for padding or a weight of zero.
        weights: sampling weights, with mean 1 over the rows in use. None if all are equal.
        clusters: numbered from 0 in the order in which they first occur. None for independent rows.
    """

    present: Float[AnyArray, " n"]
    weights: Float[AnyArray, " n"] | None = None
    clusters: Int[AnyArray, " n"] | None = None

    @property
    def row_weights(self) -> Float[AnyArray, " n"]:
        return self.present if self.weights is None else self.weights

    @property
    def units(self) -> Int[AnyArray, " n"]:
        """Each row's independent unit: its cluster, or its place among the rows in use."""
        if self.clusters is not None:
            return self.clusters
        if self.weights is None:  # padding comes last; and a batch then draws its multipliers once
            return np.arange(len(self.present))
        return (self.present > 0).cumsum() - 1


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Hypothesis:
    """What is tested: E[e | x] = 0 for some combinations of a model's equations.

    Attributes:
        equations: the fitted model's.
        sampling: its rows' weights and clusters.
        combinations: of equations in the same units, such as probabilities; None tests
            them as they are.
        equation_weights: a(t).
        equalize: divide each equation by its mean square, as those in different units need.
        joint: project all equations at once, off their stacked scores.
        probabilities: of a treatment's levels, if the equations are theirs.
    """

    equations: Equations
    sampling: Sampling
    combinations: Float[AnyArray, "tested equations"] | None
    equation_weights: Float[AnyArray, " tested"]
    equalize: bool = dataclasses.field(default=False, metadata={"static": True})
    joint: bool = dataclasses.field(default=False, metadata={"static": True})
    probabilities: Float[AnyArray, "n levels"] | None = None


def sampling_of(
    rows: Float[AnyArray, " n"], weights: AnyArray | None, clusters: AnyArray | None
) -> Sampling:
    """The sampling of the rows where `rows` is 1, from weights on any scale."""
    if weights is None:
        return Sampling(rows, None, clusters)
    present = rows * (weights > 0)
    return Sampling(present, weights * (present.sum() / weights.sum()), clusters)
