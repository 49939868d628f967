"""Keep the draws of a treatment's diagnosis honest where a term rests on few events.

A few rows that happen to have no event have small residuals, all of one sign. Multipliers take
their size for the variance, and would find their sum far too large.
"""

from collections.abc import Sequence

from jaxdpro.core.equations import Hypothesis
from jaxdpro.inference.scheduling import Features
from jaxdpro.runtime.arrays import AnyArray, namespace_of, pieces, ratio

_CHUNK = 512


def draw_factors(
    hypothesis: Hypothesis, probabilities: AnyArray, features: Sequence[Features], rows: AnyArray
) -> AnyArray:
    """For each of the features' statistics, the model's variance over the residuals', or else 1."""
    xp, n, combinations = namespace_of(rows), len(rows), hypothesis.combinations
    residuals, chances = hypothesis.equations.residuals[:n], probabilities[:n, 1:]
    if combinations is not None:
        residuals, chances = residuals @ combinations.T, probabilities[:n] @ combinations.T
    both = xp.stack([chances * (1 - chances), residuals**2]) @ hypothesis.equation_weights
    both = both * hypothesis.sampling.row_weights[:n] ** 2
    shares, parts = ratio(both, both.sum(1, keepdims=True)).T, pieces(rows, _CHUNK)
    totals = [sum((of(rows[part]) ** 2).sum(1) @ shares[part] for part in parts) for of in features]
    return xp.maximum(ratio(*xp.vstack(totals).T), 1)
